"""The work of one task: resample each segment, and sum the segments on a chunk of the fine grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import PAGE, Complexes, Floats, aligned_floats
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.grid import Tiling, tiling_of
from nbdask.models.semicoherent.segments import Segments
from nbdask.search.filtered import Filtered, Merged, merge
from nbdask.search.graph import Prepared
from nbdask.search.grid import Grid
from nbdask.search.kernel.segment_scan import Patch, Target, sum_segments
from nbdask.search.layout import Chunk
from nbdask.search.observation import Observation
from nbdask.search.parameters import FREQUENCY, LAMBDA, MU
from nbdask.timing.template import Template

#: Merging adds tapers of 4,000 samples to a segment, so it saves time only if there are many more than that.
_WORTH_MERGING = 20_000


@dataclass(frozen=True, eq=False)
class FilteredSegment:
    """One segment's two weighted series, with their times counted from ``tau``."""

    #: The middle of the segment's data.
    tau: float
    series: Filtered | Merged

    def spectra(self, band: Band, shape: Template, first: float, step: float, count: int) -> Complexes:
        """Both transforms in the time that ``shape`` gives. They are exact for the templates in ``band``."""
        series = self.series.cut(band.about(self.tau))
        local = replace(shape, frequency=1.0).about(self.tau)
        return series.spectra(local, first * local.frequency, step * local.frequency, count)


def filter_segments(
    observation: Observation, segments: Segments, mixings: Floats, shared_band: Band | None = None
) -> list[FilteredSegment | None]:
    """Multiply each segment by the antenna patterns, mixed by its own matrix. None stands for no samples."""
    filtered: list[FilteredSegment | None] = []
    for mixing, parts in zip(mixings.astype(np.float32), segments.split(observation), strict=True):
        if not parts:
            filtered.append(None)
            continue
        tau = np.concatenate([stream.tau[part] for stream, part in parts])
        series = np.hstack([(mixing @ each.patterns[:, part]) * each.samples[part] for each, part in parts])
        middle = float(tau.min() + tau.max()) / 2
        plain = Filtered(observation.centre, tau - middle, series)
        merged = (
            merge(plain, shared_band.about(middle)) if shared_band and len(tau) > _WORTH_MERGING else plain
        )
        filtered.append(FilteredSegment(middle, merged))
    return filtered


def levers(tau: Floats | float, shape: Template) -> Floats:
    """The relative change of frequency at ``tau`` per unit of λ, in the time that ``shape`` gives."""
    return 2 * tau / replace(shape, frequency=1.0).frequency_at(tau)


@dataclass(frozen=True, eq=False)
class SegmentSeries(Prepared):
    segments: Sequence[FilteredSegment]
    tilings: Sequence[Tiling]

    def scan(self, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
        """The sum on ``grid``, which has one μ value, with a peak for each ``sub_band`` frequencies."""
        frequency, lambdas = grid.frequency, grid[LAMBDA]
        shape = (math.ceil(len(frequency) / sub_band), len(lambdas))
        peak, indices = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
        statistic = aligned_floats((len(frequency), len(lambdas)), PAGE) if keep_grid else None
        tiling = tiling_of(grid, self.tilings)
        for part in tiling.patches(grid):
            column = part[LAMBDA].indices.start - lambdas.indices.start
            _scan_patch(
                self.segments,
                part,
                tiling,
                Target(frequency.indices.start, sub_band, column, peak, indices, statistic),
            )
        peak_frequency = np.add(indices, frequency.indices.start, dtype=float)
        peak_frequency *= frequency.step
        peak_frequency += frequency.origin
        return Chunk(peak, {FREQUENCY: peak_frequency}, statistic)


def _scan_patch(segments: Sequence[FilteredSegment], part: Grid, tiling: Tiling, target: Target) -> None:
    frequency, lambdas, band = part.frequency, part[LAMBDA], part.band
    columns = np.arange(lambdas.indices.start, lambdas.indices.stop)
    shape = Template(frequency.centre, float(tiling.group_lambda(columns[:1])[0]), part[MU].first)
    patch = Patch(
        frequency.origin,
        frequency.step,
        frequency.indices,
        lambdas.values - shape.lambda_offset,
        tiling.rows(np.array([frequency.indices.start]), columns),
        tiling.spindown_step,
        levers(np.array([each.tau for each in segments]), shape),
    )
    # The resampling's own λ may lie outside a small patch. The band must then hold its sweep as well.
    offsets = (*band.lambda_offsets, shape.lambda_offset)
    band = replace(band, lambda_offsets=(min(offsets), max(offsets)))
    sum_segments(patch, lambda number, *bins: segments[number].spectra(band, shape, *bins), target)
