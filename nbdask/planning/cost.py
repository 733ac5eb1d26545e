"""A search's time, memory and disk, scaled up from its benchmarks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dask.system import CPU_COUNT

from nbdask.pipeline.scanning import KEPT_SLICES
from nbdask.planning.benchmarks import (
    TimedSlice,
    Usage,
    benchmark_atoms,
    benchmark_resampling,
    benchmark_search,
)
from nbdask.planning.exposure import slice_at
from nbdask.planning.memory import DataSize, peak_memory
from nbdask.search.labels import fields
from nbdask.search.layout import Layout
from nbdask.statistics.statistic import Statistic

#: Bytes of a stored sample.
_STORED = 8
#: The follow-up of the loudest candidate costs this many sums over a slice. The upper limit and the spectrum
#: of a slice cost this many resamplings of it.
_FOLLOW_UP_SUMS, _LIMIT_TRANSFORMS = 4.0, 4.0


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
    scheduler: str | None
    workers: int | None
    quick: bool


def estimate_cost(
    layouts: Sequence[Layout],
    statistic: Statistic,
    chunk_cost: Callable[[Layout], Usage],
    timed: TimedSlice,
    size: DataSize,
    options: RunOptions,
) -> Cost:
    """Estimate the cost of a search. ``timed`` holds the data of a typical slice.

    ``chunk_cost`` gives the cost of the first chunk of a layout.
    """
    cores, extracts = options.workers or CPU_COUNT, size.needs_extraction
    # A plan joins no cluster and submits no job.
    scheduler = "local" if options.scheduler == "local" else "threads"
    fixed = benchmark_search(scheduler, min(cores, CPU_COUNT), quick=options.quick)
    layout, _ = slice_at(layouts, timed.observation.centre)
    chunk = chunk_cost(layout)

    slices = sum(each.slice_count for each in layouts)
    chunks = sum(math.prod(each.chunk_counts) for each in layouts)
    scan = chunk.seconds * sum(each.grid.templates for each in layouts) / layout.chunk((0, 0, 0)).templates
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
    return Cost(
        seconds=fixed.seconds + sum(work / tasks * math.ceil(tasks / cores) for work, tasks in stages),
        core_seconds=sum(work for work, _ in stages),
        workers=cores,
        memory_bytes=round(peak_memory(layouts, statistic, size, cores, options.quick)),
        disk_bytes=round(fixed.disk_bytes + sum(map(_store_bytes, layouts)) + _STORED * copied),
    )


def _store_bytes(layout: Layout) -> int:
    """Zarr writes the chunks at the edges whole."""
    chunk = sum(math.prod(each.chunks) * np.dtype(each.dtype).itemsize for each in fields(layout))
    coordinates = layout.sub_bands + layout.keep_grid * layout.grid.frequency.count
    return chunk * math.prod(layout.chunk_counts) + 8 * coordinates
