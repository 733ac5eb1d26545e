"""What data offer a search, measured on a few of their slices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Floats
from nbdask.inference.grid_loss import TIME_BINS
from nbdask.io.sources.band import Band
from nbdask.search.grid import Grid
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import response
from nbdask.timing.template import Template

#: How many frequencies stand for a band, and how many times for a series.
FREQUENCIES, _TIMES = 32, 64


@dataclass(frozen=True, eq=False)
class Outlook:
    """The first axis of ``exposures`` and ``gains`` runs evenly across the band. See `Place`."""

    exposures: Floats
    gains: Floats
    #: How much each of `TIME_BINS` equal parts of the span counts.
    weights: Floats
    #: For each detector, its seconds of data and the steady √Sₙ that would count as much.
    seconds: dict[str, float]
    noise: dict[str, float] | None


def across(band: Band, count: int) -> Floats:
    """The middles of ``count`` equal parts of the band, Hz."""
    return band.low + (band.high - band.low) * (np.arange(count) + 0.5) / count


def slice_at(layouts: Sequence[Layout], frequency: float) -> tuple[Layout, Grid]:
    """The slice that holds a frequency, and its layout. A vast search has too many to list."""
    layout = next((each for each in layouts if frequency <= each.grid.frequency.last), layouts[-1])
    axis = layout.grid.frequency
    index = min(max(0, round((frequency - axis.first) / axis.step)), axis.count - 1)
    start = index - index % layout.slice_bins
    return layout, replace(layout.grid, frequency=axis[start : start + layout.slice_bins])


def measured_outlook(observation: Observation, part: Grid) -> Outlook:
    """That of one slice's data."""
    weights, seconds, inverse_noise = np.zeros(TIME_BINS), dict[str, float](), dict[str, float]()
    gains = np.zeros(FREQUENCIES)
    for stream in observation.streams:
        name, step, powers = (
            stream.detector,
            stream.weighted.series.step,
            np.square(stream.patterns).sum(axis=0),
        )
        time_bin = np.clip((stream.tau / part.span + 0.5) * TIME_BINS, 0, TIME_BINS - 1).astype(int)
        weights += np.bincount(time_bin, powers, TIME_BINS)
        seconds[name] = seconds.get(name, 0.0) + step * len(powers)
        # A sample's variance is Sₙ/(2·step), so this is ∫ dt/Sₙ.
        inverse_noise[name] = inverse_noise.get(name, 0.0) + float(np.sum(0.5 / stream.weighted.variance))
        starts = np.unique(np.arange(_TIMES) * len(powers) // _TIMES)
        shares = np.add.reduceat(powers, starts, dtype=float)
        gains += [
            response(observation, stream, Template(each), starts) @ shares
            for each in across(part.band, FREQUENCIES)
        ]
    exposures = np.tile(observation.matrix / (2 * observation.unit**2), (FREQUENCIES, 1, 1))
    noise = {name: (seconds[name] / inverse_noise[name]) ** 0.5 for name in seconds}
    return Outlook(exposures, gains / weights.sum(), weights, seconds, noise)


def join(outlooks: Sequence[Outlook]) -> Outlook:
    """Slices' outlooks as one, which has the times and the noise of the middle one."""
    return replace(
        outlooks[len(outlooks) // 2],
        exposures=np.concatenate([each.exposures for each in outlooks]),
        gains=np.concatenate([each.gains for each in outlooks]),
    )
