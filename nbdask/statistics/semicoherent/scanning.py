"""The work of one task: resample each segment, and sum the segments on a chunk of the fine grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from nbdask.arrays import PAGE, Complexes, Floats, aligned_floats
from nbdask.io.sources.band import Band
from nbdask.search.filtered import Filtered, Merged, merge
from nbdask.search.kernel.segment_scan import Patch, Target, sum_segments
from nbdask.search.observation import Observation
from nbdask.search.resampling import Chunk
from nbdask.statistics.semicoherent.grid import FineGrid
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.timing.template import Template

#: Merging adds tapers of 4,000 samples to a segment, so it saves time only if there are many more than that.
_WORTH_MERGING = 20_000


@dataclass(frozen=True, eq=False)
class FilteredSegment:
    """One segment's two weighted series, with their times counted from ``tau``."""

    #: The middle of the segment's data.
    tau: float
    series: Filtered | Merged

    def local(self, template: Template) -> Template:
        """The same phase, up to a constant, as a polynomial in the time from the segment's middle."""
        rate = replace(template, frequency=1.0).frequency_at(self.tau)
        lambda_offset = template.lambda_offset + 3 * template.mu_offset * self.tau
        return Template(template.frequency * rate, lambda_offset / rate, template.mu_offset / rate)

    def local_band(self, band: Band) -> Band:
        corners = product((band.low, band.high), band.lambda_offsets, band.mu_offsets)
        local = self.local(Template(*np.array(list(corners)).T))
        frequencies, *offsets = ((each.min(), each.max()) for each in vars(local).values())
        return Band(band.phase_model, *frequencies, *offsets)

    def spectra(self, band: Band, shape: Template, first: float, step: float, count: int) -> Complexes:
        """Both transforms in the time that ``shape`` gives. They are exact for the templates in ``band``."""
        series = self.series if isinstance(self.series, Filtered) else self.series.cut(self.local_band(band))
        local = self.local(replace(shape, frequency=1.0))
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
        segment = FilteredSegment(middle, plain)
        if shared_band is not None and len(tau) > _WORTH_MERGING:
            segment = FilteredSegment(middle, merge(plain, segment.local_band(shared_band)))
        filtered.append(segment)
    return filtered


def levers(tau: Floats | float, shape: Template) -> Floats:
    """The relative change of frequency at ``tau`` per unit of λ, in the time that ``shape`` gives."""
    return 2 * tau / replace(shape, frequency=1.0).frequency_at(tau)


def scan_segments(
    segments: Sequence[FilteredSegment], grid: FineGrid, sub_band: int, keep_grid: bool
) -> Chunk:
    """The sum on ``grid``, which has one μ value, with a peak for each ``sub_band`` frequencies."""
    frequency, lambdas = grid.frequency, grid.lambda_offset
    shape = (math.ceil(len(frequency) / sub_band), len(lambdas), 1)
    peak, indices = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    statistic = aligned_floats((len(frequency), *shape[1:]), PAGE) if keep_grid else None
    for part in grid.patches():
        column = part.lambda_offset.indices.start - lambdas.indices.start
        _scan_patch(
            segments, part, Target(frequency.indices.start, sub_band, column, peak, indices, statistic)
        )
    peak_frequency = np.add(indices, frequency.indices.start, dtype=float)
    peak_frequency *= frequency.step
    peak_frequency += frequency.origin
    return Chunk(peak, peak_frequency, statistic)


def _scan_patch(segments: Sequence[FilteredSegment], part: FineGrid, target: Target) -> None:
    frequency, lambdas, band = part.frequency, part.lambda_offset, part.band
    columns = np.arange(lambdas.indices.start, lambdas.indices.stop)
    shape = Template(frequency.centre, float(part.group_lambda(columns[:1])[0]), part.mu_offset.first)
    patch = Patch(
        frequency.origin,
        frequency.step,
        frequency.indices,
        lambdas.values - shape.lambda_offset,
        part.rows(np.array([frequency.indices.start]), columns),
        part.spindown_step,
        levers(np.array([each.tau for each in segments]), shape),
    )
    # The resampling's own λ may lie outside a small patch. The band must then hold its sweep as well.
    offsets = (*band.lambda_offsets, shape.lambda_offset)
    band = replace(band, lambda_offsets=(min(offsets), max(offsets)))
    sum_segments(patch, lambda number, *bins: segments[number].spectra(band, shape, *bins), target)
