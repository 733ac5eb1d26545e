"""The injections into one slice's data, and the limits of its sub-bands. This is the work of one task."""

import math
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Flags, Floats, Integers
from nbdask.inference.limits.cleaning_loss import kept_by_cleaning
from nbdask.io.sources.band import Band
from nbdask.search.grid import Axis, Grid
from nbdask.search.observation import Observation
from nbdask.statistics.injections import Injections, mean_response
from nbdask.statistics.statistic import Statistic
from nbdask.timing.template import Template

#: Enough places for this many to be missed at the limit, but no more than the second number.
_MISSED_PLACES, _MOST_PLACES = 100, 10_000
#: A limit is almost linear in the level's square root, so it is worked out at levels this ratio apart.
_LEVEL_RATIO = 1.5
#: A sub-band's response is a power mean over a few frequencies, since its missed signals go as about h⁻⁸.
_PROBES, _STEEPNESS = 5, 8


@dataclass(frozen=True)
class LimitRequest:
    """What every slice is asked."""

    statistic: Statistic
    confidence: float
    band: Band
    #: The whole band's loudest event.
    level: float
    slices: int


@dataclass(frozen=True, eq=False)
class Slice:
    grid: Grid
    #: Frequencies in a sub-band.
    sub_band: int
    #: Of each sub-band: its loudest event, and whether the whole band's limit leaves it out.
    levels: Floats
    excluded: Flags


@dataclass(frozen=True, eq=False)
class SliceLimits:
    """In each array the first axis is h₀ and H₀."""

    #: The limit of each sub-band.
    sub_bands: Floats
    #: For some places and their orientations, the amplitude that is just as loud as the band's loudest event.
    crossings: Floats
    #: The hertz that those places were drawn from.
    width: float


def limit_slice(observation: Observation, part: Slice, request: LimitRequest, seed: int) -> SliceLimits:
    rng, grid, band = np.random.default_rng(seed), part.grid, request.band
    starts = np.r_[np.arange(len(part.levels)) * part.sub_band, len(grid.frequency)]
    edges = np.clip(grid.frequency.first + grid.frequency.step * (starts - 0.5), band.low, band.high)
    # With no clean sub-band, the slice's own noise must still serve its sub-bands' limits.
    drawn = ~part.excluded | part.excluded.all()
    count = min(math.ceil(_MISSED_PLACES / (1 - request.confidence)), _MOST_PLACES)
    lambdas = covered(grid.lambda_offset, *band.lambda_offsets)
    places, homes = _draw(edges, drawn, lambdas, covered(grid.mu_offset, *band.mu_offsets), count, rng)
    injections = request.statistic.inject(observation, grid, places, rng)
    found_in = injections.bins // part.sub_band

    # A signal at the very edge of its sub-band may have its only good template in the next.
    at_home = found_in == homes[:, None]
    at_home[:, 0] |= ~(at_home & injections.counted).any(axis=1)
    sub_bands = _limit_curve(injections, at_home, part.levels, request.confidence)
    sub_bands /= _sub_band_response(observation, edges, lambdas)

    crossings = injections.crossings(request.level, drawn[found_in] | at_home)
    crossings /= mean_response(observation, places)[:, None]
    unit = observation.unit / kept_by_cleaning(observation, request.level, rng)
    kept = max(count // request.slices, count // 20)
    return SliceLimits(
        unit * sub_bands,
        unit * np.stack([crossings, crossings * injections.H0_ratio])[:, :kept],
        # A band of one frequency has no width, and must still count.
        float(np.sum(np.diff(edges) + 1e-9 * grid.frequency.step, where=~part.excluded)),
    )


def covered(axis: Axis, low: float, high: float) -> tuple[float, float]:
    """The part of a range that lies in the cells of ``axis``."""
    first, last = np.clip([axis.first - axis.step / 2, axis.last + axis.step / 2], low, high)
    return float(first), float(last)


def _draw(
    edges: Floats,
    allowed: Flags,
    lambdas: tuple[float, float],
    mus: tuple[float, float],
    count: int,
    rng: np.random.Generator,
) -> tuple[Template, Integers]:
    """Places spread evenly over the allowed sub-bands, in random order, and the sub-band of each."""
    widths = np.diff(edges)
    odds = allowed * (widths + 1e-20)
    spread = (rng.permutation(count) + rng.random(count)) / count
    homes = np.searchsorted(np.cumsum(odds), spread * np.cumsum(odds)[-1])
    frequency = edges[homes] + widths[homes] * rng.random(count)
    return Template(frequency, rng.uniform(*lambdas, count), rng.uniform(*mus, count)), homes


def _limit_curve(injections: Injections, allowed: Flags, levels: Floats, confidence: float) -> Floats:
    """The limits on h₀ and H₀ that go with each level, at full response and in the data's unit."""
    low, high = max(levels.min(), 1e-6), max(levels.max(), 1e-6)
    # Only the knots on either side of a level are needed: a loud line must not cost a long ladder of them.
    steps = np.log(np.maximum(levels, low) / low) / math.log(_LEVEL_RATIO)
    knots = np.unique(np.minimum(low * _LEVEL_RATIO ** np.union1d(np.floor(steps), np.ceil(steps)), high))
    limits = []
    for knot in knots:
        crossings = injections.crossings(knot, allowed)
        limits.append(np.quantile([crossings, crossings * injections.H0_ratio], confidence, axis=(1, 2)))
    return np.stack([np.interp(np.sqrt(levels), np.sqrt(knots), each) for each in np.transpose(limits)])


def _sub_band_response(observation: Observation, edges: Floats, lambdas: tuple[float, float]) -> Floats:
    spread = (np.arange(_PROBES) + 0.5) / _PROBES
    probes = edges[:-1, None] + np.diff(edges)[:, None] * spread
    offsets = lambdas[0] + (lambdas[1] - lambdas[0]) * np.roll(spread, _PROBES // 2)
    # A few at a time, because each probe is taken at many times.
    parts = np.array_split(probes, 1 + len(probes) // 1000)
    response = np.concatenate([mean_response(observation, Template(each, offsets)) for each in parts])
    return np.mean(response**-_STEEPNESS, axis=1) ** (-1 / _STEEPNESS)
