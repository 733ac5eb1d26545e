"""The one step of a search that is not linear: the weights are measured with the signal in the data.

They follow it a little, which costs about 1% of its amplitude, and more in a few hundred samples. Injections
into the projections cannot see that, so it is measured by cleaning noise like the data's with and without a
wave.
"""

from dataclasses import replace

import numpy as np

from nbdask.arrays import Complexes
from nbdask.io.sources.series import Series
from nbdask.phasor import phasor
from nbdask.preprocess.cleaning import weigh
from nbdask.search.observation import Observation

#: So many samples in all give the loss to about 0.2%. Shorter data are drawn several times.
_SAMPLES, _MOST_DRAWS = 150_000, 12


def kept_by_cleaning(observation: Observation, level: float, rng: np.random.Generator) -> float:
    """The share of its amplitude that a wave keeps if its 2F is about ``level``."""
    samples = sum(len(stream.tau) for stream in observation.streams)
    size = np.sqrt(max(level, 4) / 2 / np.trace(observation.matrix))
    gained = due = 0.0
    for stream in observation.streams * int(np.clip(_SAMPLES // samples, 1, _MOST_DRAWS)):
        used = slice(1 + len(stream.tau) * _SAMPLES // samples)
        gps, series = stream.weighted.series.gps[used], stream.weighted.series
        sigma = np.sqrt(stream.weighted.variance[used]) / observation.unit
        noise = sigma * (rng.standard_normal((len(gps), 2)) @ [1, 1j]) / np.sqrt(2)
        offset = series.half_band * rng.uniform(-0.5, 0.5)
        signal = size * sigma * np.hypot(*stream.patterns[:, used]) * phasor(offset * (gps - gps[0]))
        (before, optimal), (after, _) = (
            _filtered(replace(series, gps=gps, samples=each.astype(np.complex64)), signal)
            for each in (noise, noise + signal)
        )
        gained, due = gained + (after - before) * optimal, due + optimal**2
    return float(np.clip(gained / due, 0.1, 1)) if due else 1.0


def _filtered(series: Series, signal: Complexes) -> tuple[float, float]:
    """The matched filter's output for ``signal``, and what the wave would add to it with these weights."""
    weighted = weigh(series)
    signal = signal[np.searchsorted(series.gps, weighted.series.gps)]
    optimal = float(np.sqrt(np.sum(np.abs(signal) ** 2 / weighted.variance)))
    return float(np.vdot(signal / weighted.variance, weighted.series.samples).real) / (optimal or 1), optimal
