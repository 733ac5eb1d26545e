"""A search's time, memory and disk, scaled up from its benchmarks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dask.system import CPU_COUNT

from nbdask.cluster.schedulers import SchedulerChoice
from nbdask.planning.benchmarks import (
    TimedSlice,
    benchmark_atoms,
    benchmark_resampling,
)
from nbdask.planning.exposure import slice_at
from nbdask.planning.memory import DataSize, peak_memory
from nbdask.search.labels import fields
from nbdask.search.layout import KEPT_SLICES, Layout
from nbdask.statistics.statistic import Statistic

#: Bytes of a stored sample.
_STORED = 8
#: The follow-up of the loudest candidate costs this many sums over a slice. The upper limit and the spectrum
#: of a slice cost this many resamplings of it.
_FOLLOW_UP_SUMS, _LIMIT_TRANSFORMS = 4.0, 4.0
#: What a search of a few thousand templates takes: a quick one on threads, what the local scheduler adds, and
#: what the limits and the report add. Timing such a search would make a plan slower than the search itself.
#: ``workflows.benchmark_plan`` checks the estimates.
_QUICK_SECONDS, _LOCAL_SECONDS, _REPORT_SECONDS = 0.3, 0.2, 3.3
_QUICK_BYTES, _REPORT_BYTES = 2e4, 1.25e6


@dataclass(frozen=True)
class Cost:
    seconds: float
    #: The time that the parallel tasks take on one core.
    core_seconds: float
    workers: int
    memory_bytes: int
    disk_bytes: int


@dataclass(frozen=True)
class RunOptions:
    scheduler: SchedulerChoice
    workers: int | None
    quick: bool


def estimate_cost(
    layouts: Sequence[Layout],
    statistic: Statistic,
    chunk_seconds: Callable[[Layout], float],
    timed: TimedSlice,
    size: DataSize,
    options: RunOptions,
) -> Cost:
    """Estimate the cost of a search. ``timed`` holds the data of a typical slice.

    ``chunk_seconds`` gives the time of the first chunk of a layout.
    """
    cores, extracts = options.workers or CPU_COUNT, size.needs_extraction
    fixed = _QUICK_SECONDS + (options.scheduler == "local") * _LOCAL_SECONDS
    fixed += 0 if options.quick else _REPORT_SECONDS
    layout, _ = slice_at(layouts, timed.observation.centre)

    slices = sum(each.slice_count for each in layouts)
    chunks = sum(math.prod(each.chunk_counts) for each in layouts)
    templates = sum(each.grid.templates for each in layouts)
    scan = chunk_seconds(layout) * templates / layout.chunk((0, 0, 0)).templates
    read, one_sum = timed.seconds / timed.fraction, benchmark_atoms(timed)
    transform = benchmark_resampling(timed, layout)
    reread = read * (slices > KEPT_SLICES and not extracts)
    limit = 0 if options.quick else reread + _LIMIT_TRANSFORMS * transform
    # Each stage's seconds on one core, and its tasks. Wide-band files are read once for all slices.
    stages = [
        (read, cores) if extracts else (read * slices, slices),
        (layout.merges_slices * transform * slices, slices),
        (scan, chunks),
        (_FOLLOW_UP_SUMS * one_sum, 1),
        (limit * slices, slices),
    ]

    copied = size.opened_samples + extracts * slices * timed.samples
    files = _QUICK_BYTES + (0 if options.quick else _REPORT_BYTES)
    return Cost(
        seconds=fixed + sum(work / tasks * math.ceil(tasks / cores) for work, tasks in stages),
        core_seconds=sum(work for work, _ in stages),
        workers=cores,
        memory_bytes=round(peak_memory(layouts, statistic, size, cores, options.quick)),
        disk_bytes=round(files + sum(map(_store_bytes, layouts)) + _STORED * copied),
    )


def _store_bytes(layout: Layout) -> int:
    """Zarr writes the chunks at the edges whole."""
    chunk = sum(math.prod(each.chunks) * np.dtype(each.dtype).itemsize for each in fields(layout))
    coordinates = layout.sub_bands + layout.keep_grid * layout.grid.frequency.count
    return chunk * math.prod(layout.chunk_counts) + 8 * coordinates
