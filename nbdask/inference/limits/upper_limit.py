"""The upper limit of the whole band and of each sub-band, from a task for each slice."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from nbdask.arrays import Flags, Floats
from nbdask.candidates.records import Verdict
from nbdask.inference.limits.slices import LimitRequest, Slice, SliceLimits, covered, limit_slice
from nbdask.inference.limits.star import Star, star_of
from nbdask.problem import Problem
from nbdask.search.graph import Scan, each_slice, on_slice, whole
from nbdask.timing.template import central_lambda

#: The error is the scatter between this many groups of injection points, which gives it to 1/√(2·19) = 16%.
_GROUPS = 20


@dataclass(frozen=True)
class Scope:
    """The confidence, level and ranges for which a limit holds."""

    confidence: float
    loudest_statistic: float
    frequency_range: tuple[float, float]
    lambda_range: tuple[float, ...]
    excluded_ranges: list[tuple[float, float]]
    excluded_fraction: float


@dataclass(frozen=True)
class UpperLimit:
    """The limit of the whole band: ``upper_limit`` in ``result.json``."""

    h0: float
    h0_error: float
    H0: float
    H0_error: float
    scope: Scope
    injections: int
    #: None for a transient search, whose sub-bands have no limits of their own.
    median_sub_band_h0: float | None
    median_sub_band_H0: float | None
    distance_kpc: float | None = None
    spindown_limit: float | None = None
    ellipticity: float | None = None
    Q22: float | None = None
    spindown_ratio: float | None = None
    intrinsic_spindown_limit: float | None = field(default=None, kw_only=True)
    #: √Sₙ/h₀, in 1/√Hz.
    depth: float | None = field(default=None, kw_only=True)
    median_sub_band_depth: float | None = field(default=None, kw_only=True)
    #: With ``--orientation``, the main keys of the limit without it.
    isotropic: dict[str, Any] | None = field(default=None, kw_only=True)
    #: Of a search that was split at glitches: the folder of the segment that gives the limit.
    stretch: str | None = None

    def to_json(self) -> dict[str, Any]:
        content = {name: each for name, each in asdict(self).items() if name != "stretch" or each}
        return content | content.pop("scope")


@dataclass(frozen=True, eq=False)
class Limits:
    whole_band: UpperLimit
    #: The limits of each of the verdict's sub-bands. They are NaN where an outlier reaches.
    h0: Floats
    H0: Floats


def upper_limits(problem: Problem, scans: Sequence[Scan], verdict: Verdict) -> Delayed | None:
    """Return the `Limits`, lazily, or None if there is a detection or outliers reach the whole band.

    Each slice has its own seed, so scheduler and chunks do not matter.
    """
    sub_bands, band, confidence = verdict.sub_bands, problem.band, problem.settings.confidence
    allowed = ~sub_bands.near_outlier
    if verdict.detected or not allowed.any():
        return None
    # If every sub-band is contaminated, the level is the loudest event of all.
    clean = allowed & ~sub_bands.contaminated
    level = float(sub_bands.statistic[clean if clean.any() else allowed].max())
    if not verdict.loudest.vetoes:
        level = max(level, verdict.loudest.statistic)
    # A contaminated sub-band below the level cannot hide a louder signal, so it is not excluded.
    excluded = (sub_bands.statistic > level) | ~allowed
    slices = sum(len(scan.observations) for scan in scans)
    priors = problem.settings.orientation_prior, problem.settings.calibration
    request = LimitRequest(problem.statistic, confidence, band, level, slices, *priors)

    tasks: list[Delayed] = []
    for layout, grid, observation, rows in each_slice(scans):
        part = Slice(grid, layout.sub_band, sub_bands.statistic[rows], excluded[rows])
        tasks.append(on_slice(limit_slice, observation, "inject-signals", part, request, len(tasks)))

    low = covered(scans[0].layout.grid.frequency, band.low, band.high)[0]
    high = covered(scans[-1].layout.grid.frequency, band.low, band.high)[1]
    offsets = [covered(scan.layout.grid.lambda_offset, *band.lambda_offsets) for scan in scans]
    lambdas = tuple(central_lambda(band.phase_model) + float(end(offsets)) for end in (np.min, np.max))
    widths = sub_bands.high - sub_bands.low
    fraction = float(widths[excluded].sum() / widths.sum())
    scope = Scope(confidence, level, (low, high), lambdas, sub_bands.ranges(excluded), fraction)
    star = whole(star_of(band, problem.settings.distance), "star")
    return delayed(_combine, name="set-upper-limit")(
        tasks, whole(scope, "limit-ranges"), star, band.low, excluded, allowed
    )


def _combine(
    parts: list[SliceLimits], scope: Scope, star: Star | None, lowest: float, excluded: Flags, allowed: Flags
) -> Limits:
    crossings = np.concatenate([each.crossings for each in parts], axis=1)
    weights = np.repeat([each.width for each in parts], [each.crossings.shape[1] for each in parts])
    crossings, weights = crossings[:, weights > 0], weights[weights > 0]

    def limits(points: slice) -> Floats:
        some = crossings[:, points].reshape(2, -1)
        each = np.repeat(weights[points], crossings.shape[2])
        return np.quantile(some, scope.confidence, axis=1, weights=each, method="inverted_cdf")

    h0, H0 = limits(slice(None)).tolist()
    groups = [limits(slice(first, None, _GROUPS)) for first in range(min(_GROUPS, len(weights)))]
    h0_error, H0_error = (np.std(groups, axis=0, ddof=1) / np.sqrt(len(groups))).tolist()
    sub_bands = np.concatenate([each.sub_bands for each in parts], axis=1)
    medians = np.median(sub_bands[:, ~excluded], axis=1).tolist()
    limit = UpperLimit(h0, h0_error, H0, H0_error, scope, crossings[0].size, *medians)
    if star:
        # The lowest frequency gives the ellipticity that holds for the whole band.
        limit = replace(limit, **vars(star), **star.implications(h0, lowest))
    return Limits(limit, *np.where(allowed, sub_bands, np.nan))
