"""The time of a scan at any coherence time, from a count of operations and a timed call of the kernel."""

import math
import time
from collections.abc import Sequence

import numpy as np

from nbdask.search.kernel.segment_scan import Patch, Target, sum_segments
from nbdask.search.layout import Layout
from nbdask.statistics.semicoherent.grid import FineGrid, patch_shape

#: The relative costs, from a profile of ``workflows.benchmark_semicoherent``. They are about nanoseconds.
#: For each segment: a value of a coarse row, with its part of the run's chirp, and an addition to the sum.
_ROW_VALUE, _ADDITION = 4.5, 0.07
#: A resampling of one segment, and each of its frequencies.
_RESAMPLING, _RESAMPLED_VALUE = 6e5, 100.0
#: The maximum of a template, the storing of a template and of a peak, and a template of a coherent search.
_MAXIMUM, _STORED_VALUE, _STORED_PEAK, _COHERENT_TEMPLATE = 0.25, 4.0, 30.0, 4.5


def seconds_per_operation() -> float:
    """Time the kernel on 16 segments, 24 rows and 1e7 templates. A smaller run first loads its code."""
    _time_kernel(128)
    return _time_kernel(10_240)


def _time_kernel(frequencies: int) -> float:
    offsets, times = np.linspace(-11.9, 11.4, 960), np.linspace(-4e6, 4e6, 16)
    rows = np.rint(offsets).astype(int)
    patch = Patch(100.0, 1e-6, range(frequencies), offsets * 1.5e-13, rows, 3e-11, times)
    shape = (frequencies // 128, len(offsets))
    target = Target(0, 128, 0, np.zeros(shape, np.float32), np.zeros(shape, np.int32), None)
    start = time.perf_counter()
    sum_segments(patch, lambda *arguments: np.ones((2, arguments[-1]), np.complex64), target)
    operations = frequencies * (16 * 24 * _ROW_VALUE + len(offsets) * (16 * _ADDITION + _MAXIMUM))
    return (time.perf_counter() - start) / operations


def scan_operations(layouts: Sequence[Layout]) -> float:
    """The cost of scanning and storing these grids, in the unit of `seconds_per_operation`."""
    total = 0.0
    for layout in layouts:
        grid = layout.grid
        total += grid.templates * (layout.keep_grid * _STORED_VALUE + _STORED_PEAK / layout.sub_band)
        if not isinstance(grid, FineGrid):
            total += grid.templates * _COHERENT_TEMPLATE
            continue
        segments, (lambdas, rows, length) = layout.noise_terms // 2, patch_shape(layout)
        patches = (
            layout.chunk_counts[0] * math.ceil(grid.lambda_offset.count / lambdas) * grid.mu_offset.count
        )
        total += patches * segments * (_RESAMPLING + length * (_RESAMPLED_VALUE + rows * _ROW_VALUE))
        total += grid.templates * (segments * _ADDITION + _MAXIMUM)
    return total
