"""The injections into one slice's data, and the limits of its sub-bands. This is the work of one task."""

import math
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Flags, Floats, Integers
from nbdask.inference.limits.cleaning_loss import kept_by_cleaning
from nbdask.io.sources.band import Band
from nbdask.physics.calibration import EXACT, Calibration
from nbdask.physics.orientation import ISOTROPIC, Orientation
from nbdask.search.grid import Axis, Grid
from nbdask.search.observation import Observation
from nbdask.statistics.injections import Injections, mean_response
from nbdask.statistics.statistic import Statistic
from nbdask.timing.template import Template

#: There are enough injection points for this many to be missed at the limit, but at most the second number.
#: The missed fraction is then known to 1/√100 = 10%, and the limit to about 10%/`_STEEPNESS`.
_MISSED_POINTS, _MOST_POINTS = 100, 10_000
#: A limit is nearly linear in the square root of the level, because the SNR that is needed is √level plus a
#: constant. So it is computed at levels this ratio apart, and interpolated.
_LEVEL_RATIO = 1.5
#: Near a 95% limit, the fraction of missed signals falls roughly as h⁻⁸: `sensitivity` at 94% and 96% gives
#: the exponent 6.2 for one template and 9.3 for 1e7. So the response of a sub-band is the power mean, with
#: this exponent, of the response at five frequencies in it.
_PROBES, _STEEPNESS = 5, 8


@dataclass(frozen=True)
class LimitRequest:
    """The settings of the limit, which are the same for every slice."""

    statistic: Statistic
    confidence: float
    band: Band
    #: The whole band's loudest event.
    level: float
    slices: int
    orientation: Orientation = ISOTROPIC
    calibration: Calibration = EXACT


@dataclass(frozen=True, eq=False)
class Slice:
    grid: Grid
    #: Frequencies in a sub-band.
    sub_band: int
    #: The loudest event of each sub-band, and whether the whole band's limit excludes that sub-band.
    levels: Floats
    excluded: Flags


@dataclass(frozen=True, eq=False)
class SliceLimits:
    """In each array the first axis is h₀ and H₀."""

    #: The limit of each sub-band.
    sub_bands: Floats
    #: For some injection points and orientations, the amplitude at which the statistic equals the band's
    #: loudest event.
    crossings: Floats
    #: The total width, in Hz, of the sub-bands from which those points were drawn.
    width: float


def limit_slice(observation: Observation, part: Slice, request: LimitRequest, seed: int) -> SliceLimits:
    """Inject signals into one slice, and return its sub-bands' limits and its part of the band's limit."""
    rng, grid, band = np.random.default_rng(seed), part.grid, request.band
    starts = np.r_[np.arange(len(part.levels)) * part.sub_band, len(grid.frequency)]
    edges = np.clip(grid.frequency.first + grid.frequency.step * (starts - 0.5), band.low, band.high)
    # If every sub-band is excluded, inject into all of them, because each still needs its own limit.
    drawn = ~part.excluded | part.excluded.all()
    count = min(math.ceil(_MISSED_POINTS / (1 - request.confidence)), _MOST_POINTS)
    lambdas = covered(grid.lambda_offset, *band.lambda_offsets)
    points, own_sub_band = _draw(edges, drawn, lambdas, covered(grid.mu_offset, *band.mu_offsets), count, rng)
    injections = request.statistic.inject(observation, grid, points, rng, request.orientation)
    gains = network_gains(observation, request.calibration, injections.H0_ratio.shape, seed)
    found_in = injections.bins // part.sub_band

    # A signal at the very edge of its sub-band may have its only good template in the next.
    in_own = found_in == own_sub_band[:, None]
    in_own[:, 0] |= ~(in_own & injections.counted).any(axis=1)
    sub_bands = _limit_curve(injections, gains, in_own, part.levels, request.confidence)
    sub_bands /= _sub_band_response(observation, edges, lambdas)

    crossings = injections.crossings(request.level, drawn[found_in] | in_own)
    crossings /= gains * mean_response(observation, points)[:, None]
    unit = observation.unit / kept_by_cleaning(observation, request.level - injections.floor, rng)
    # The slices together return at least ``count`` points, and each returns at least a twentieth of that.
    kept = max(count // request.slices, count // 20)
    return SliceLimits(
        unit * sub_bands,
        unit * np.stack([crossings, crossings * injections.H0_ratio])[:, :kept],
        # A band of one frequency has no width, and must still count.
        float(np.sum(np.diff(edges) + 1e-9 * grid.frequency.step, where=~part.excluded)),
    )


def network_gains(
    observation: Observation, calibration: Calibration, shape: tuple[int, ...], seed: int
) -> Floats:
    """Draw the factors by which calibration errors change the amplitudes of injections.

    Each is the modulus of the detectors' gains, averaged with their weights in the search.
    """
    detectors, of_stream = np.unique([each.detector for each in observation.streams], return_inverse=True)
    weights = np.bincount(of_stream, [np.trace(each.matrix) for each in observation.streams])
    # With a generator of their own, the injections are the same with and without these errors.
    gains = calibration.gains(detectors.tolist(), shape, np.random.default_rng([seed, 1]))
    return np.abs(gains @ weights) / weights.sum()


def covered(axis: Axis, low: float, high: float) -> tuple[float, float]:
    """Return the part of a range that lies in the cells of ``axis``."""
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
    """Draw injection points uniformly over the allowed sub-bands. Also return the sub-band of each."""
    widths = np.diff(edges)
    odds = allowed * (widths + 1e-20)
    spread = (rng.permutation(count) + rng.random(count)) / count
    own_sub_band = np.searchsorted(np.cumsum(odds), spread * np.cumsum(odds)[-1])
    frequency = edges[own_sub_band] + widths[own_sub_band] * rng.random(count)
    return Template(frequency, rng.uniform(*lambdas, count), rng.uniform(*mus, count)), own_sub_band


def _limit_curve(
    injections: Injections, gains: Floats, allowed: Flags, levels: Floats, confidence: float
) -> Floats:
    """Return the limits on h₀ and H₀ for each level, at full response and in the data's unit."""
    # Below its mean in noise, a sum of many segments is given the limit of that mean.
    levels = np.maximum(levels - injections.floor, 4.0 if injections.floor else 0.0)
    low, high = max(levels.min(), 1e-6), max(levels.max(), 1e-6)
    # Only the knots next to a level are computed, so that one loud line does not add many of them.
    steps = np.log(np.maximum(levels, low) / low) / math.log(_LEVEL_RATIO)
    knots = np.unique(np.minimum(low * _LEVEL_RATIO ** np.union1d(np.floor(steps), np.ceil(steps)), high))
    limits = []
    for knot in knots:
        crossings = injections.crossings(knot + injections.floor, allowed) / gains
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
