"""The plan of a semi-coherent search, and the table of sensitivity and cost against coherence time.

The time of a scan follows from a count of operations and a timed call of the kernel.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from nbdask.arrays import Floats
from nbdask.inference.population import Sensitivity, quantile
from nbdask.inference.running_matrix import RunningMatrix
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.grid import PatchShape, Tiling, coarse_step, lay_out_segments, metric
from nbdask.models.semicoherent.segments import Segments, SegmentSum
from nbdask.physics.constants import DAY
from nbdask.planning.exposure import BandExposure
from nbdask.planning.forecast import DRAWS, Conditions, Outlook, coherent_outlook, planned_threshold
from nbdask.search.grid import Axis, Grid, make_grids
from nbdask.search.kernel.bounds import bound_width
from nbdask.search.kernel.segment_scan import Patch, Target, sum_segments
from nbdask.search.layout import Layout, count_templates, lay_out
from nbdask.search.maxima import with_maxima
from nbdask.search.parameters import LAMBDA, MU
from nbdask.search.settings import Settings
from nbdask.statistics.distributions import ExponentialSum
from nbdask.statistics.matched_filter import Statistic

#: The table has those of these coherence times, in days, that cut the data into 2 to 500 segments.
_DAYS, _SEGMENTS = (0.25, 1, 2, 5, 10, 30, 100, 365), (2, 500)
#: The relative costs, from a profile of ``workflows.benchmark_semicoherent``. They are about nanoseconds.
#: For each segment: a value of a coarse row, with its part of the run's chirp, and an addition to the sum.
_ROW_VALUE, _ADDITION = 4.5, 0.07
#: If only the maxima are kept: making the bound of a row's value, and finding a template's rows.
_BOUND, _SHIFT = 0.8, 0.004
#: A resampling of one segment, and each of its frequencies.
_RESAMPLING, _RESAMPLED_VALUE = 6e5, 100.0
#: The maximum of a template, the storing of a template and of a peak, and a template of a coherent search.
_MAXIMUM, _STORED_VALUE, _STORED_PEAK, _COHERENT_TEMPLATE = 0.25, 4.0, 30.0, 4.5
#: The antenna patterns are taken as constant over this many seconds, which changes M by under 1%.
_PATTERN_SECONDS = 1200.0


def matrix_table(band: Band, conditions: Conditions) -> RunningMatrix:
    """M against time, which serves every coherence time."""
    first, last = conditions.times[[0, -1], [0, 1]]
    return conditions.running_matrix(
        band, np.linspace(first, last, 2 + int((last - first) / _PATTERN_SECONDS))
    )


def summed_outlook(
    statistic: SegmentSum, band: Band, layouts: Sequence[Layout], conditions: Conditions, table: RunningMatrix
) -> Outlook:
    settings, exposure, segments = conditions.settings, conditions.exposure, statistic.segments
    matrices = table.between(segments.rows)[:, 0]
    scales, trials = (
        statistic.scales(matrices),
        statistic.trials([each.grid for each in layouts], conditions.times),
    )
    threshold = planned_threshold(ExponentialSum(scales), trials, settings.p_threshold)
    loss, h_min = GridLoss.of(layouts[-1].grid, band, segments, settings.mismatch), None
    if exposure.noise:
        h_min = least_amplitude(statistic, matrices, exposure, loss, threshold.value, settings, DRAWS)
    return Outlook(threshold, scales, loss.losses(), h_min)


def with_coherence_times(
    planned: Outlook, own: float, coherent: Statistic, band: Band, conditions: Conditions
) -> Outlook:
    """Add a row for some round coherence times, for the ``planned`` search's ``own``, and for the span."""
    if band.timing:
        # Each row would need a bank of its own.
        return planned
    span, settings = float(np.ptp(conditions.times)), conditions.settings
    lengths = {DAY * each for each in _DAYS if _SEGMENTS[0] <= span / (DAY * each) <= _SEGMENTS[1]}
    rows, own, table = [], min(own, span), matrix_table(band, conditions)
    for length in sorted(lengths | {span, own}):
        segments = Segments.of(conditions.times, length)
        if length < span:
            layouts, tilings = lay_out_segments(band, span, segments, settings)
            layouts = with_maxima(layouts, settings, None)
            outlook = (
                planned
                if length == own
                else summed_outlook(SegmentSum(coherent, segments), band, layouts, conditions, table)
            )
            operations = sum(
                summed_operations(*each, len(segments)) for each in zip(layouts, tilings, strict=True)
            )
        else:
            layouts = with_maxima(
                lay_out(make_grids(band, span, settings), settings, takes_mus=True), settings, None
            )
            outlook = planned if length == own else coherent_outlook(coherent, band, layouts, conditions)
            operations = sum(map(coherent_operations, layouts))
        rows.append(
            {
                "coherence_time": length,
                "segments": len(segments),
                "templates": count_templates(layouts),
                "h0": outlook.h_min and outlook.h_min.h0,
                "scan_seconds": seconds_per_operation() * operations if conditions.is_timed else None,
                "planned": length == own,
            }
        )
    return replace(planned, details={"coherence_times": rows})


@cache
def seconds_per_operation() -> float:
    """Time the kernel on 16 segments, 24 rows and 1e7 templates. A smaller run first loads its code."""
    _time_kernel(128)
    return _time_kernel(10_240)


def _time_kernel(frequencies: int) -> float:
    offsets, times = np.linspace(-11.9, 11.4, 960), np.linspace(-4e6, 4e6, 16)
    templates = offsets * 1.5e-13, np.zeros(1), np.array([[0, len(offsets)]])
    patch = Patch(100.0, 1e-6, range(frequencies), *templates, 100.0, 3e-11, np.outer([1, 0, 0.5], times))
    target = Target.empty(patch.outputs, 128, (len(offsets), 1))
    start = time.perf_counter()
    sum_segments(patch, lambda *arguments: np.ones((2, arguments[-1]), np.complex64), target)
    operations = frequencies * (16 * 24 * _ROW_VALUE + len(offsets) * (16 * _ADDITION + _MAXIMUM))
    return (time.perf_counter() - start) / operations


def coherent_operations(layout: Layout) -> float:
    """The cost of a coherent search of this grid, in the unit of `seconds_per_operation`."""
    return _storing(layout) + layout.grid.templates * _COHERENT_TEMPLATE


def summed_operations(layout: Layout, tiling: Tiling, segments: int) -> float:
    """The same for a sum of so many segments."""
    grid, shape = layout.grid, PatchShape.of(layout, tiling)
    patches = math.ceil(grid[LAMBDA].count / shape.lambdas) * math.ceil(grid[MU].count / shape.mus)
    patches = math.ceil(patches * layout.chunks / math.prod(layout.chunk_counts[1:]))
    value, template = _ROW_VALUE, segments * _ADDITION + _MAXIMUM
    if width := bool(layout.pooled) * bound_width(segments):
        value, template = value + _BOUND, segments * (_ADDITION / (2 * width) + _SHIFT)
    of_segment = _RESAMPLING + shape.length * (_RESAMPLED_VALUE + shape.rows * value)
    return _storing(layout) + patches * segments * of_segment + grid.templates * template


def _storing(layout: Layout) -> float:
    return layout.grid.templates * (
        layout.keep_grid * _STORED_VALUE + (not layout.pooled) * _STORED_PEAK / layout.sub_band
    )


@dataclass(frozen=True)
class GridLoss:
    """The mismatch at half a step of each axis, and of each rounding to the segments' coarse grid."""

    fine: tuple[float, ...]
    coarse: tuple[float, float]

    @classmethod
    def of(cls, grid: Grid, band: Band, segments: Segments, mismatch: float) -> "GridLoss":
        def error(axis: Axis, ends: tuple[float, float]) -> float:
            return min(axis.step, ends[1] - ends[0]) / 2

        frequency, spindown, second = metric(band, segments)
        fine = (
            frequency * error(grid.frequency, (band.low, band.high)) ** 2,
            spindown * (2 * band.high * error(grid[LAMBDA], band.lambda_offsets)) ** 2,
            second * (6 * band.high * error(grid[MU], band.mu_offsets)) ** 2,
        )
        # A template at the λ and μ of the resampling needs no shift and no other row.
        widths = np.ptp(grid.band.ranges, axis=1)
        farthest = band.high * float(widths[1] + 1.5 * grid.span * widths[2])
        shift = min(frequency * (grid.frequency.step / 2) ** 2, spindown * farthest**2)
        return cls(fine, (shift, mismatch * min(1, 2 * farthest / coarse_step(segments, mismatch)) ** 2))

    def losses(self) -> tuple[float, float]:
        """The worst and the mean loss at the nearest template. The coarse roundings average over segments."""
        coarse = sum(self.coarse) / 3
        return -math.expm1(-sum(self.fine) - coarse), -math.expm1(-sum(self.fine) / 3 - coarse)

    def kept(self, count: int, rng: np.random.Generator) -> Floats:
        return np.exp(-(rng.random((count, 3)) ** 2) @ self.fine - sum(self.coarse) / 3)


def least_amplitude(
    statistic: SegmentSum,
    matrices: Floats,
    exposure: BandExposure,
    loss: GridLoss,
    threshold: float,
    settings: Settings,
    draws: int,
) -> Sensitivity:
    """The amplitude at which the nearest template passes ``threshold`` with the settings' confidence.

    The sum is μ·|a + n|² plus the rest, where a is the signal and n the noise along it. The rest is drawn
    from the gamma distribution with its mean and variance. That is exact if all the noise scales are equal.
    """
    rng, matrices = np.random.default_rng(0), matrices / np.trace(matrices.sum(axis=0))
    scales, responses = statistic.scales(matrices), statistic.mixings(matrices) @ matrices
    covariances = responses @ statistic.mixings(matrices).swapaxes(1, 2)
    cos_iota, psi = settings.orientation_prior.angles(*rng.random((2, draws)))
    sampled = rng.integers(len(exposure.gains), size=draws)
    amplitudes = settings.emission.complex_amplitudes(1.0, cos_iota, psi, 0.0)

    def form(products: Floats) -> Floats:
        return np.einsum("in,ij,jn->n", amplitudes.conj(), products.sum(axis=0), amplitudes).real

    power = form(responses.swapaxes(1, 2) @ responses)
    scale = form(responses.swapaxes(1, 2) @ covariances @ responses) / power
    mean, variance = scales.sum() - scale, np.maximum(scales @ scales - scale**2, 1e-9)
    rest = rng.gamma(mean**2 / variance, variance / mean)
    along, across = rng.normal(0, math.sqrt(0.5), (2, draws))
    needed = np.sqrt(np.maximum((threshold - rest) / scale - across**2, 0)) - along
    # With exposures in place of M, a signal of squared SNR c†·M·c adds |B·M·c|²/2 to the sum.
    sizes = (np.trace(exposure.exposures, axis1=1, axis2=2) * exposure.gains**2)[sampled]
    h0 = np.maximum(needed, 0) * np.sqrt(2 * scale / (power * sizes * loss.kept(draws, rng)))
    (h0_min, h0_error), (H0_min, H0_error) = (
        quantile(each, settings.confidence) for each in (h0, h0 * settings.emission.ellipse(cos_iota)[1])
    )
    return Sensitivity(h0_min, H0_min, h0_error, H0_error)
