"""A search's time and disk, scaled up from its benchmarks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask.system import CPU_COUNT

from nbdask.io.sources.data import Data
from nbdask.planning.benchmarks import (
    TimedSlice,
    benchmark_atoms,
    benchmark_resampling,
    benchmark_solutions,
)
from nbdask.planning.exposure import slice_at
from nbdask.planning.forecast import Forecaster
from nbdask.planning.memory import DataSize, peak_memory, targeted_memory
from nbdask.search.labels import stored_fields
from nbdask.search.layout import KEPT_SLICES, Layout, count_templates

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
#: For each harmonic of ``--targeted``: its posteriors, its figure, and its files.
_POSTERIOR_SECONDS, _FIGURE_SECONDS, _TARGETED_BYTES = 0.2, 0.4, 4e5
#: The part of the report's seconds that only a command's first report takes.
_IMPORT_SECONDS = 1.0
#: What each finished quick search, and each full one, leaves in the process.
_KEPT_RESULT_BYTES = (2e6, 10e6)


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
    #: Whether it runs on the local scheduler, which has a dashboard.
    is_local: bool
    workers: int | None
    quick: bool


def estimate_cost(
    layouts: Sequence[Layout], model: Forecaster, timed: TimedSlice, size: DataSize, options: RunOptions
) -> Cost:
    """Estimate the cost of a search. ``timed`` holds the data of a typical slice."""
    cores, extracts = options.workers or CPU_COUNT, size.needs_extraction
    fixed = _QUICK_SECONDS + options.is_local * _LOCAL_SECONDS
    fixed += 0 if options.quick else _REPORT_SECONDS
    layout, _ = slice_at(layouts, timed.observation.centre)
    # One block is timed.
    layout, merges = replace(layout, pooled=dict.fromkeys(layout.pooled, 1)), layout.merges_slices

    slices = sum(each.slice_count for each in layouts)
    chunks = sum(each.chunks for each in layouts)
    templates = count_templates(layouts)
    seconds = (
        benchmark_solutions(timed, layout, model) if layout.grid.bank else model.chunk_seconds(timed, layout)
    )
    scan = seconds * templates / layout.first_chunk.templates
    read, one_sum = timed.seconds / timed.fraction, benchmark_atoms(timed)
    transform = benchmark_resampling(timed, layout)
    reread = read * (slices > KEPT_SLICES and not extracts)
    limit = 0 if options.quick else reread + _LIMIT_TRANSFORMS * transform
    # Each stage's seconds on one core, and its tasks. Wide-band files are read once for all slices.
    stages = [
        (read, cores) if extracts else (read * slices, slices),
        (merges * transform * slices, slices),
        (scan, chunks),
        (_FOLLOW_UP_SUMS * one_sum + model.inference_seconds(options.quick), 1),
        (limit * slices, slices),
    ]

    copied = size.opened_samples + extracts * slices * timed.samples
    files = _QUICK_BYTES + (0 if options.quick else _REPORT_BYTES)
    return Cost(
        seconds=fixed + sum(work / tasks * math.ceil(tasks / cores) for work, tasks in stages),
        core_seconds=sum(work for work, _ in stages),
        workers=cores,
        memory_bytes=round(peak_memory(layouts, model, size, cores, options.quick)),
        disk_bytes=round(files + sum(map(_store_bytes, layouts)) + _STORED * copied),
    )


def targeted_cost(slices: Sequence[TimedSlice], data: Data, options: RunOptions) -> Cost:
    """The cost of ``--targeted``, from the band of each harmonic. Only an extraction uses several cores."""
    cores, is_full, samples = (
        options.workers or CPU_COUNT,
        not options.quick,
        sum(each.samples for each in slices),
    )
    reading = sum(each.seconds / each.fraction for each in slices)
    analysis = sum(_POSTERIOR_SECONDS + 2 * benchmark_atoms(each) for each in slices)
    fixed = (
        _QUICK_SECONDS
        + options.is_local * _LOCAL_SECONDS
        + is_full * (_IMPORT_SECONDS + _FIGURE_SECONDS * len(slices))
    )
    copied = data.samples_in_memory + data.needs_extraction * samples
    return Cost(
        seconds=fixed + reading / (cores if data.needs_extraction else 1) + analysis,
        core_seconds=reading + analysis,
        workers=cores,
        memory_bytes=round(targeted_memory(samples, data, cores, options.quick)),
        disk_bytes=round(_QUICK_BYTES + is_full * _TARGETED_BYTES * len(slices) + _STORED * copied),
    )


def in_turn(costs: Sequence[Cost], options: RunOptions) -> Cost:
    """The cost of searches that one command runs one after another, keeping the result of each."""
    later, is_full = len(costs) - 1, not options.quick
    once = options.is_local * _LOCAL_SECONDS + is_full * _IMPORT_SECONDS
    return Cost(
        seconds=sum(each.seconds for each in costs) - later * once,
        core_seconds=sum(each.core_seconds for each in costs),
        workers=costs[0].workers,
        memory_bytes=round(max(each.memory_bytes for each in costs) + later * _KEPT_RESULT_BYTES[is_full]),
        disk_bytes=sum(each.disk_bytes for each in costs),
    )


def _store_bytes(layout: Layout) -> int:
    """Zarr writes the chunks at the edges whole."""
    chunk = sum(each.chunk_bytes for each in stored_fields(layout))
    coordinates = layout.sub_bands + layout.keep_grid * layout.grid.frequency.count
    return chunk * layout.chunks + 8 * coordinates
