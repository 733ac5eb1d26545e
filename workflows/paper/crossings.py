"""The amplitude at which each of many injections is first detected, from only three searches.

At any template the statistic is a·x² + b·x + c, where x multiplies a signal's amplitude. Searches at x = 0,
1 and −1 give a, b and c, and so the x at which a template near the signal first reaches the threshold. The
signals are weak and far apart, so that many share one search and hardly move its noise estimate.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

import nbdask


def spread_over(rng, ends, count):
    """A random frequency in the middle half of each of ``count`` equal parts of a band."""
    return ends[0] + (ends[1] - ends[0]) * (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count


def added_and_subtracted(noise, signals):
    opposite = [
        replace(each, amplitude=replace(each.amplitude, phase=each.amplitude.phase + np.pi))
        for each in signals
    ]
    return [reduce(nbdask.add_signal, each, noise) for each in (signals, opposite)]


def crossings(grids, threshold, signals, reach):
    """Each signal's h₀. ``grids`` are at x = 0, 1 and −1; templates within ``reach`` Hz of it count."""
    frequencies, values = (
        grids[0]["frequency"].values,
        [grid.transpose("frequency", ...).values for grid in grids],
    )
    # The signals raise the noise estimate slightly. Measure that at distant templates, and divide it out.
    values = [each / np.median(each[::37] / values[0][::37]) for each in values]
    amplitudes = []
    for signal in signals:
        near = slice(*np.searchsorted(frequencies, [signal.frequency - reach, signal.frequency + reach]))
        c, plus, minus = (each[near].astype(float) for each in values)
        a, b, deficit = (
            np.maximum((plus + minus) / 2 - c, 1e-9),
            (plus - minus) / 2,
            np.maximum(threshold - c, 0),
        )
        roots = np.where(deficit > 0, (np.sqrt(b * b + 4 * a * deficit) - b) / (2 * a), 0)
        amplitudes.append(signal.amplitude.h0 * roots.min())
    return amplitudes


def resampled(amplitudes):
    """Each row as it is, and then 400 resamplings of its injections, along a new middle axis."""
    amplitudes = np.asarray(amplitudes)
    count = amplitudes.shape[1]
    return amplitudes[
        :, np.vstack([np.arange(count), np.random.default_rng(0).integers(count, size=(400, count))])
    ]


def with_error(values):
    return float(values[0]), float(values[1:].std())
