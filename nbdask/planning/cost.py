"""A search's time and disk, scaled up from its benchmarks, and an upper bound on its memory in one process.

Each step of the search holds some slices of the data, and runs as many tasks at once as there are workers.
The bound is that of the worst step, if its largest tasks all reach their peaks together.
``workflows.measure_memory`` compares it with real searches.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.system import CPU_COUNT

from nbdask.arrays import Floats
from nbdask.io import intervals
from nbdask.io.bands.filling import with_margin
from nbdask.io.sources.band import Band
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.planning.benchmarks import (
    FILTERED_BYTES,
    TimedSlice,
    benchmark_atoms,
    benchmark_resampling,
    benchmark_solutions,
    chunk_bytes,
    resampling_bytes,
)
from nbdask.planning.exposure import Schedule, slice_at
from nbdask.planning.forecast import Forecaster
from nbdask.preprocess.simulation import sampling_for
from nbdask.search.labels import stored_fields
from nbdask.search.layout import KEPT_SLICES, Layout, count_templates
from nbdask.search.observation import Observation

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
#: Python with the libraries of a quick search and its follow-up, Dask's scheduler and the compiled kernel;
#: the libraries that a full search adds; and drawing the report. These are measured on Linux.
_PROGRAM_BYTES, _FULL_SEARCH_BYTES, _DRAWING_BYTES = 190e6, 70e6, 160e6
#: Bytes for each sample of an `Observation`: its GPS time, τ, variance, antenna patterns, and its value
#: before and after weighting.
OBSERVATION_BYTES = 48
#: Measured bytes for each sample, beyond those: of all detectors, and of the detector with the most.
READING_BYTES, FOLLOW_UP_BYTES, SPECTRUM_BYTES = (0, 40), (56, 56), (0, 60)
#: The samples without a candidate, which are searched again.
_SUBTRACTED_BYTES = 16
#: Measured bytes for each row of the table of sub-bands, and for each chunk in Dask's graph and scheduler.
_SUB_BAND_BYTES, _CHUNK_BYTES = 400, 20_000
#: A stored grid's frequencies, with the copy from which they are written.
_AXIS_BYTES = 16
#: A sample that is held in memory from the start, with the copy from which it is staged.
_OPENED_BYTES = 32
#: A task that extracts a band from strain, SFTs or SFDBs.
_EXTRACTION_BYTES = 60e6
#: What the allocator keeps of the arrays of the threads that download and extract open data, as measured.
_DOWNLOAD_BYTES = 120e6
#: The allocator keeps freed blocks for reuse. That adds up to this fraction of a thread's arrays, and at most
#: so many bytes for each thread.
_KEPT_FRACTION, _MOST_KEPT_BYTES = 0.4, 80e6
#: A slice that is cut from a wider band has about this many times the samples that its own width needs. It
#: is cut only if that halves them. Extracted strain keeps at least this many samples a second.
_CUT_EXCESS, _LEAST_EXTRACTED_RATE = 1.2, 0.12
#: Hertz. A cut is made of whole channels, up to 1/64 Hz wide, so it may need three more of them.
_CUT_ROUNDING = 3 / 64
#: Hertz. An extracted band is rounded outwards to multiples of 1/28 Hz, and has tapers of twice that.
_EXTRACTED_EXCESS = 4 / 28
#: For each sample of an observation in another time: its τ, its value and its antenna patterns.
_RETIMED_BYTES = 24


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


@dataclass(frozen=True)
class DataSize:
    """The numbers of samples that decide a search's memory."""

    #: Those of the largest slice, for each detector.
    slice_samples: Mapping[str, float]
    #: Those that are held in memory from the start.
    opened_samples: float = 0.0
    needs_extraction: bool = False
    needs_download: bool = False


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
    memory = (
        _PROGRAM_BYTES
        + _FULL_SEARCH_BYTES
        + is_full * _DRAWING_BYTES / 2
        + data.needs_download * _DOWNLOAD_BYTES
    )
    memory += (OBSERVATION_BYTES + sum(FOLLOW_UP_BYTES)) * samples + _OPENED_BYTES * data.samples_in_memory
    copied = data.samples_in_memory + data.needs_extraction * samples
    return Cost(
        seconds=fixed + reading / (cores if data.needs_extraction else 1) + analysis,
        core_seconds=reading + analysis,
        workers=cores,
        memory_bytes=round(memory + data.needs_extraction * cores * _EXTRACTION_BYTES),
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


def peak_memory(
    layouts: Sequence[Layout], model: Forecaster, size: DataSize, workers: int, quick: bool
) -> float:
    """The most bytes that a search with this many threads holds at once."""
    steps = step_memory(layouts, model, size, workers, quick)
    tables = sum(
        _SUB_BAND_BYTES * each.sub_bands
        + _CHUNK_BYTES * each.chunks
        + _AXIS_BYTES * each.keep_grid * each.grid.frequency.count
        for each in layouts
    )
    program = _PROGRAM_BYTES + (not quick) * _FULL_SEARCH_BYTES + size.needs_download * _DOWNLOAD_BYTES
    return program + tables + _OPENED_BYTES * size.opened_samples + max(steps.values())


def step_memory(
    layouts: Sequence[Layout], model: Forecaster, size: DataSize, workers: int, quick: bool
) -> dict[str, float]:
    """The bytes of the data and the tasks in each step of the search."""
    samples, most = sum(size.slice_samples.values()), max(size.slice_samples.values())
    reading, follow_up, spectrum = (
        each * samples + own * most for each, own in (READING_BYTES, FOLLOW_UP_BYTES, SPECTRUM_BYTES)
    )
    slices = sum(each.slice_count for each in layouts)
    # A few slices are all kept. Of more, Dask reads a tenth more than it has threads for, rounded up.
    held = slices if slices <= KEPT_SLICES else min(slices, math.ceil(1.1 * workers))
    active = min(slices, workers)

    def total(tasks: list[float], waiting: float = 0.0) -> float:
        running = sorted(tasks, reverse=True)[:workers]
        kept = sum(min(_KEPT_FRACTION * each, _MOST_KEPT_BYTES) for each in running)
        return held * OBSERVATION_BYTES * samples + waiting + sum(running) + kept

    steps = {"extraction": size.needs_extraction * workers * _EXTRACTION_BYTES}
    # The layouts of a wide band differ little, and the last has the most templates in a slice.
    layout = layouts[-1]
    task = model.memory(layout, samples)
    if layout.grid.bank:
        # Each task prepares the slice for its own solutions, from a copy of the samples in their time.
        scanning = _RETIMED_BYTES * samples + task.preparing + task.scanning + chunk_bytes(layout)
        task = replace(task, preparing=0, prepared=0, scanning=scanning, rescanning=scanning)
        follow_up += 2 * _RETIMED_BYTES * samples
    # Every slice may hold an outlier.
    steps["follow-up"] = total([max(follow_up, task.rescanning + _SUBTRACTED_BYTES * samples)] * active)
    per_slice = math.ceil(layout.chunks / layout.slice_count)

    def scan(unprepared: int) -> float:
        """While this many slices are read and prepared, the chunks of the others are scanned."""
        scanning = [task.scanning] * min(workers, (slices - unprepared) * per_slice)
        prepared = (held - unprepared) * task.prepared
        return total([max(reading, task.preparing)] * unprepared + scanning, prepared)

    steps["scan"] = max(map(scan, range(active + 1)))
    if not quick:
        close_up = FILTERED_BYTES * samples
        spectrum += resampling_bytes(len(layout.slice_at(0).frequency) / 2)
        # The slice of the loudest event may wait for its last tasks.
        waiting = min(1, slices - held) * OBSERVATION_BYTES * samples
        steps["limit"] = total([task.injecting, spectrum] * active + [close_up], waiting)
        steps["report"] = total([_DRAWING_BYTES])
    return steps


def data_size(
    data: Data | None, schedule: Schedule | None, observed: Observation, band: Band, layouts: Sequence[Layout]
) -> DataSize:
    """The size of the data, from the slice that was ``observed`` if there is no ``schedule``."""
    part = layouts[-1].slice_at(0).band
    if data is None:
        assert schedule is not None
        counts = {name: _samples(name, times, band, part, False) for name, times in schedule.segments.items()}
        return DataSize({name: schedule.duty_cycle * count for name, count in counts.items()})
    counts = dict.fromkeys(data.detectors, 0.0)
    if schedule is None:
        for stream in observed.streams:
            counts[stream.detector] += len(stream.tau) + len(stream.weighted.removed_gps)
    # A plan extracts only the slice. A search extracts the whole band, and cuts the slice from that.
    if data.needs_extraction and (schedule or sum(each.slice_count for each in layouts) > 1):
        counts = {name: _samples(name, data.segments(name), band, part, True) for name in counts}
    return DataSize(counts, data.samples_in_memory, data.needs_extraction, data.needs_download)


def _samples(detector: str, times: Floats, band: Band, part: Band, is_extracted: bool) -> float:
    """The samples of the slice ``part``, in data that were extracted or simulated for ``band``."""
    coverage = Coverage(detector, times, FixedFrequency(0.0, times[0, 0]), np.inf)
    needed = _CUT_EXCESS * float(np.ptp(coverage.offsets(part)))
    if is_extracted:
        stored = 1.1 * float(np.ptp(coverage.offsets(with_margin(band)))) + _EXTRACTED_EXCESS
        needed = max(needed, _LEAST_EXTRACTED_RATE)
    else:
        stored = 1 / sampling_for(detector, times, band).step
    return intervals.duration(times) * (needed if 2 * (needed + _CUT_ROUNDING) <= stored else stored)
