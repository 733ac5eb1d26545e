"""The loss of signal in the only nonlinear step of a search, the estimation of the weights.

The weights are measured with the signal in the data, so they are slightly lower where it is strong. This
costs about 1% of its amplitude, and more if there are only a few hundred samples. Injections into the
projections do not include this loss. It is measured here by cleaning simulated noise with and without a
signal.
"""

from dataclasses import replace

import numpy as np

from nbdask.arrays import Complexes
from nbdask.io.sources.series import Series
from nbdask.phasor import phasor
from nbdask.preprocess.cleaning import weigh
from nbdask.search.observation import Observation

#: This many samples give the loss to about 1/√150,000 = 0.3%. Shorter data are simulated several times, up to
#: the second number. workflows/measure_limit_coverage.py checks the limits that result.
_SAMPLES, _MOST_DRAWS = 150_000, 12


def kept_by_cleaning(observation: Observation, level: float, rng: np.random.Generator) -> float:
    """Return the fraction of its amplitude that a signal keeps if its 2F is about ``level``."""
    samples = sum(len(stream.tau) for stream in observation.streams)
    # The signal is at least as loud as the mean of 2F in noise, which is 4.
    size = np.sqrt(max(level, 4) / 2 / np.trace(observation.matrix))
    gained = expected = 0.0
    for stream in observation.streams * int(np.clip(_SAMPLES // samples, 1, _MOST_DRAWS)):
        used = slice(1 + len(stream.tau) * _SAMPLES // samples)
        gps, series = stream.weighted.series.gps[used], stream.weighted.series
        sigma = np.sqrt(stream.weighted.variance[used]) / observation.unit
        noise = sigma * (rng.standard_normal((len(gps), 2)) @ [1, 1j]) / np.sqrt(2)
        offset = series.half_band * rng.uniform(-0.5, 0.5)
        signal = size * sigma * np.hypot(*stream.patterns[:, used]) * phasor(offset * (gps - gps[0]))
        (before, optimal), (after, _) = (
            filter_output(replace(series, gps=gps, samples=each.astype(np.complex64)), signal)
            for each in (noise, noise + signal)
        )
        gained, expected = gained + (after - before) * optimal, expected + optimal**2
    return float(np.clip(gained / expected, 0.1, 1)) if expected else 1.0


def filter_output(series: Series, signal: Complexes) -> tuple[float, float]:
    """Return the output of the matched filter for ``signal``, and the signal's expected contribution."""
    weighted = weigh(series)
    signal = signal[np.searchsorted(series.gps, weighted.series.gps)]
    optimal = float(np.sqrt(np.sum(np.abs(signal) ** 2 / weighted.variance)))
    return float(np.vdot(signal / weighted.variance, weighted.series.samples).real) / (optimal or 1), optimal
