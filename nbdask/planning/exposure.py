"""The noise-weighted exposure across a band, and its measurement in a few slices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Floats
from nbdask.atoms import response
from nbdask.inference.grid_loss import TIME_BINS
from nbdask.io.sources.band import Band
from nbdask.search.grid import Grid
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.timing.template import Template

#: The number of frequencies at which a band is sampled, and of times at which a series is.
FREQUENCIES, _TIMES = 32, 64


@dataclass(frozen=True, eq=False)
class BandExposure:
    """The first axis of ``exposures`` and ``gains`` runs evenly across the band. See `SourceLocation`."""

    exposures: Floats
    gains: Floats
    #: The weight of each of `TIME_BINS` equal time bins.
    weights: Floats
    #: For each detector, its seconds of data and the stationary √Sₙ that gives the same sensitivity.
    seconds: dict[str, float]
    noise: dict[str, float] | None


def sample_frequencies(band: Band, count: int) -> Floats:
    """The middles of ``count`` equal parts of the band, Hz."""
    return band.low + (band.high - band.low) * (np.arange(count) + 0.5) / count


def slice_at(layouts: Sequence[Layout], frequency: float) -> tuple[Layout, Grid]:
    """The slice that holds a frequency, and its layout. A very wide search has too many to list."""
    layout = next((each for each in layouts if frequency <= each.grid.frequency.last), layouts[-1])
    axis = layout.grid.frequency
    index = min(max(0, round((frequency - axis.first) / axis.step)), axis.count - 1)
    return layout, layout.slice_at(index // layout.slice_bins)


def measure_exposure(observation: Observation, part: Grid) -> BandExposure:
    """Measure the exposure of one slice's data."""
    weights, seconds, inverse_noise = np.zeros(TIME_BINS), observation.seconds, dict[str, float]()
    gains, frequencies = np.zeros(FREQUENCIES), sample_frequencies(part.band, FREQUENCIES)
    signals = Template(frequencies[:, None])
    for stream in observation.streams:
        name, powers = stream.detector, np.square(stream.patterns).sum(axis=0)
        time_bin = np.clip((stream.tau / part.span + 0.5) * TIME_BINS, 0, TIME_BINS - 1).astype(int)
        weights += np.bincount(time_bin, powers, TIME_BINS)
        # A sample's variance is Sₙ/(2·step), so this is ∫ dt/Sₙ.
        inverse_noise[name] = inverse_noise.get(name, 0.0) + float(np.sum(0.5 / stream.weighted.variance))
        starts = np.unique(np.arange(_TIMES) * len(powers) // _TIMES)
        bin_weights = np.add.reduceat(powers, starts, dtype=float)
        gains += response(observation, stream, signals, starts) @ bin_weights
    exposures = np.tile(observation.matrix / (2 * observation.unit**2), (FREQUENCIES, 1, 1))
    noise = {name: (seconds[name] / inverse_noise[name]) ** 0.5 for name in seconds}
    return BandExposure(exposures, gains / weights.sum(), weights, seconds, noise)


def join(measured: Sequence[BandExposure]) -> BandExposure:
    """Join the exposures of several slices. The weights and the noise are those of the middle one."""
    return replace(
        measured[len(measured) // 2],
        exposures=np.concatenate([each.exposures for each in measured]),
        gains=np.concatenate([each.gains for each in measured]),
    )
