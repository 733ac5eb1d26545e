"""An upper bound on a search's memory in one process.

Each step of the search holds some slices of the data, and runs as many tasks at once as there are workers.
The bound is that of the worst step, if its largest tasks all reach their peaks together.
``workflows.measure_memory`` compares it with real searches.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Floats
from nbdask.io import intervals
from nbdask.io.bands.filling import with_margin
from nbdask.io.sources.band import Band
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.planning.benchmarks import (
    FILTERED_BYTES,
    chunk_bytes,
    resampling_bytes,
)
from nbdask.planning.forecast import Forecaster
from nbdask.planning.schedule import Schedule
from nbdask.preprocess.simulation import sampling_for
from nbdask.search.layout import KEPT_SLICES, Layout
from nbdask.search.observation import Observation

#: Python with the libraries, Dask's scheduler and the compiled kernel; and drawing the report. These are
#: measured on Linux.
_PROGRAM_BYTES, _DRAWING_BYTES = 300e6, 120e6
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
class DataSize:
    """The numbers of samples that decide a search's memory."""

    #: Those of the largest slice, for each detector.
    slice_samples: Mapping[str, float]
    #: Those that are held in memory from the start.
    opened_samples: float = 0.0
    needs_extraction: bool = False
    needs_download: bool = False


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
    program = _PROGRAM_BYTES + size.needs_download * _DOWNLOAD_BYTES
    return program + tables + _OPENED_BYTES * size.opened_samples + max(steps.values())


def targeted_memory(samples: float, data: Data, workers: int, quick: bool) -> float:
    """The same for ``--targeted``, whose bands have so many samples."""
    program = _PROGRAM_BYTES + (not quick) * _DRAWING_BYTES / 2
    reading = data.needs_download * _DOWNLOAD_BYTES + data.needs_extraction * workers * _EXTRACTION_BYTES
    held = (OBSERVATION_BYTES + sum(FOLLOW_UP_BYTES)) * samples + _OPENED_BYTES * data.samples_in_memory
    return program + reading + held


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
    # Every slice may hold an outlier, and every worker may search some of the timing solutions again.
    vetting = [max(follow_up, task.rescanning + _SUBTRACTED_BYTES * samples)] * active
    steps["follow-up"] = total(
        vetting + [task.rescanning] * (min(workers, layout.chunks) if layout.grid.bank else 0)
    )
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
    data: Data, schedule: Schedule | None, observed: Observation, band: Band, layouts: Sequence[Layout]
) -> DataSize:
    """The size of the data, from the slice that was ``observed`` if there is no ``schedule``."""
    part = layouts[-1].slice_at(0).band
    # Data that are yet to be downloaded have a schedule too.
    if schedule and not data.needs_download:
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
