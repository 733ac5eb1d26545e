"""The limit of the whole band and of each sub-band, from a task for each slice."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from nbdask.arrays import Flags, Floats
from nbdask.candidates.records import Verdict
from nbdask.inference.limits.slices import Question, Slice, SliceLimits, covered, limit_slice
from nbdask.inference.limits.star import star_of
from nbdask.io.sources.band import Band
from nbdask.search.graph import Scan, whole
from nbdask.search.settings import Settings
from nbdask.timing.template import central_lambda

#: The error bar is the scatter between this many groups of places.
_GROUPS = 20


@dataclass(frozen=True, eq=False)
class Limits:
    #: The ``upper_limit`` of ``result.json``.
    summary: dict[str, Any]
    #: Of each of the verdict's sub-bands.
    h0: Floats
    H0: Floats


def upper_limits(scans: Sequence[Scan], verdict: Verdict, band: Band, settings: Settings) -> Delayed:
    """The `Limits`, lazily. Seeds follow the slices, so no scheduler or chunking changes them."""
    sub_bands = verdict.sub_bands
    # If vetoed outliers spoil everything, all that can be said is that no signal is louder than they are.
    level = float(sub_bands.statistic[~sub_bands.spoilt | sub_bands.spoilt.all()].max())
    if not verdict.loudest.vetoes:
        level = max(level, verdict.loudest.statistic)
    # A spoilt sub-band that stays below the level hides no signal that is louder.
    excluded = sub_bands.statistic > level
    slices = sum(len(scan.observations) for scan in scans)
    question = whole(Question(settings.statistic, settings.confidence, band, level, slices), "limit-settings")

    tasks: list[Delayed] = []
    start = 0
    for scan in scans:
        layout = scan.layout
        for observation, grid in zip(scan.observations, layout.slices, strict=True):
            rows = slice(start, start := start + -(-len(grid.frequency) // layout.sub_band))
            part = whole(Slice(grid, layout.sub_band, sub_bands.statistic[rows], excluded[rows]), "levels")
            tasks.append(delayed(limit_slice, name="inject-signals")(observation, part, question, len(tasks)))

    low = covered(scans[0].layout.grid.frequency, band.low, band.high)[0]
    high = covered(scans[-1].layout.grid.frequency, band.low, band.high)[1]
    lambdas = [covered(scan.layout.grid.lambda_offset, *band.lambda_offsets) for scan in scans]
    widths = sub_bands.high - sub_bands.low
    about = {
        "confidence": settings.confidence,
        "loudest_statistic": level,
        "frequency_range": [low, high],
        "lambda_range": [central_lambda(band.phase_model) + float(end(lambdas)) for end in (np.min, np.max)],
        "excluded_ranges": sub_bands.ranges(excluded),
        "excluded_fraction": float(widths[excluded].sum() / widths.sum()),
    }
    combine = delayed(_combine, name="set-upper-limit")
    return combine(tasks, whole(about, "limit-ranges"), whole(band, "band"), settings.distance, excluded)


def _combine(
    parts: list[SliceLimits], about: dict[str, Any], band: Band, distance: float | None, excluded: Flags
) -> Limits:
    crossings = np.concatenate([each.crossings for each in parts], axis=1)
    counts = [each.crossings.shape[1] for each in parts]
    weights = np.repeat([each.width for each in parts], counts)
    crossings, weights = crossings[:, weights > 0], weights[weights > 0]

    def limits(places: slice) -> Floats:
        some = crossings[:, places].reshape(2, -1)
        each = np.repeat(weights[places], crossings.shape[2])
        return np.quantile(some, about["confidence"], axis=1, weights=each, method="inverted_cdf")

    h0, H0 = limits(slice(None)).tolist()
    groups = [limits(slice(first, None, _GROUPS)) for first in range(min(_GROUPS, len(weights)))]
    h0_error, H0_error = (np.std(groups, axis=0, ddof=1) / np.sqrt(len(groups))).tolist()
    each_h0, each_H0 = np.concatenate([each.sub_bands for each in parts], axis=1)
    summary = {
        "h0": h0,
        "h0_error": h0_error,
        "H0": H0,
        "H0_error": H0_error,
        **about,
        "injections": crossings[0].size,
        "median_sub_band_h0": float(np.median(each_h0[~excluded])),
        "median_sub_band_H0": float(np.median(each_H0[~excluded])),
        **dict.fromkeys(("distance_kpc", "spindown_limit", "ellipticity", "Q22", "spindown_ratio")),
    }
    if star := star_of(band, distance):
        # The lowest frequency gives the ellipticity that holds for the whole band.
        summary |= vars(star) | star.implications(h0, band.low)
    return Limits(summary, each_h0, each_H0)
