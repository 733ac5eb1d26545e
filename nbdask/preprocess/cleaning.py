"""From a series to what a search filters: outliers out, noise white, and its level known at every time."""

from dataclasses import replace

import numpy as np

from nbdask.arrays import Complexes, Flags, Floats
from nbdask.io.sources.band import Band
from nbdask.io.sources.series import Series
from nbdask.preprocess.separation import POWER_RANGE, Parts, separate
from nbdask.preprocess.timeline import Timeline
from nbdask.preprocess.variance import block_levels
from nbdask.preprocess.weighted import WeightedSeries
from nbdask.preprocess.whitening import apply_filter, filter_gains, limit_gain, log_spectrum, whitening_taps

#: A variance is the mean of at most this many samples, or this many seconds if that is more.
_BLOCK_SAMPLES, _BLOCK_SECONDS = 384, 7200.0
#: The least variance, as a share of the loud waves' power. It matters only in data without noise.
_LEAST_VARIANCE = 1e-4
_FLAT = np.zeros(1), np.ones(1)


def weigh(series: Series, band: Band | None = None) -> WeightedSeries:
    """The series without its outliers and whitened, with the variance of each sample's noise.

    Loud waves stay in the samples, and do not count as noise. Given the ``band`` that is to be searched, that
    holds too for a wave that an orbit sweeps quickly through the data.
    """
    unit, usable = _usual_size(series.samples)
    if not usable.any():
        return WeightedSeries(series.select(usable), np.empty(0), series.gps, *_FLAT)
    measured = series.select(usable)
    timeline = Timeline.of(measured)
    parts = separate(measured, unit, timeline, band)
    noise, levels, taps = _whiten(parts, timeline, series)
    usable[usable.copy()] = parts.good[timeline.present]
    variance = np.repeat(levels * unit**2, timeline.cell_counts(parts.good))
    if taps is None:
        return WeightedSeries(series.select(usable), variance, series.gps[~usable], *_FLAT)
    samples = (noise if parts.tones is None else noise + apply_filter(parts.tones, taps))[parts.good]
    samples *= np.float32(unit)
    offsets, gains = filter_gains(taps)
    whitened = replace(series, gps=series.gps[usable], samples=samples)
    return WeightedSeries(whitened, variance, series.gps[~usable], offsets / series.step, gains)


def _usual_size(samples: Complexes) -> tuple[float, Flags]:
    """A typical modulus, and which samples are measurements: finite, not zero and not absurd."""
    sizes = np.abs(samples)
    usable = (sizes > 1e-37) & (sizes < 1e27)
    stride = 1 + np.count_nonzero(usable) // 10_000
    some = sizes[::stride][usable[::stride]]
    if not len(some) and not len(some := sizes[usable]):
        return 1.0, usable
    unit = float(np.quantile(some, 0.5, method="lower"))
    usable &= (sizes > unit / POWER_RANGE**0.5) & (sizes < unit * POWER_RANGE**0.5)
    return unit, usable


def _whiten(parts: Parts, timeline: Timeline, series: Series) -> tuple[Complexes, Floats, Complexes | None]:
    """The whitened noise, its variance in each cell, and the filter, if it needs one."""
    noise, taps, log_power = parts.noise, None, np.zeros(1)
    levels = _cell_levels(noise, parts, timeline, series.step)
    # Strong colour leaks through gaps and hides itself, so it is measured again once most of it is gone.
    for _ in range(3):
        if (left := log_spectrum(replace(parts, noise=noise), levels, timeline)) is None:
            break
        log_power = log_power + left
        limited, dilution = limit_gain(log_power, series.half_band * series.step)
        taps = whitening_taps(limited)
        noise = apply_filter(parts.noise, taps)
        noise *= parts.good
        levels = _cell_levels(noise, parts, timeline, series.step)
        if dilution < 0.999:
            return noise, levels / dilution, taps
        if np.ptp(left) < 0.5:
            break
    return noise, levels, taps


def _cell_levels(noise: Complexes, parts: Parts, timeline: Timeline, step: float) -> Floats:
    """The variance in each cell. Those without samples get one."""
    counts = timeline.cell_counts(parts.good)
    cells = noise.view(np.float32).reshape(len(noise), -1, 2 * timeline.cell)
    # The fit of the tones took the noise of their bins with it.
    unfitted = np.maximum(1 - parts.fitted_bins / timeline.bins, 0.5)
    energy = (np.einsum("ijk,ijk->ij", cells, cells) / unfitted[:, None]).ravel() + counts / POWER_RANGE
    levels, filled = np.ones(len(counts)), counts > 0
    levels[filled] = block_levels(energy[filled], counts[filled], max(_BLOCK_SAMPLES, _BLOCK_SECONDS / step))
    return np.maximum(levels, _LEAST_VARIANCE * parts.tone_power)
