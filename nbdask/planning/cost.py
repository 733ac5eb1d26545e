"""A search's time, memory and disk, scaled up from its rehearsals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.system import CPU_COUNT

from nbdask.data.bandstore import BandStore
from nbdask.data.memory import MemorySource
from nbdask.data.recording import Data
from nbdask.planning.outlook import slice_at
from nbdask.planning.rehearsal import Reading, rehearse_chunk, rehearse_search
from nbdask.search.labels import fields
from nbdask.search.layout import Layout

#: Bytes of a sample as it is stored, while it is weighed, and while its slice is searched.
_STORED, _WEIGHED, _SEARCHED = 8, 130, 72
#: The time of the verdict, and of that with the limit and the report, in readings of a slice.
_QUICK_PASSES, _FULL_PASSES = 1.0, 3.0


@dataclass(frozen=True)
class Cost:
    seconds: float
    #: The part of the work that more cores share out, on one core.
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
    layouts: Sequence[Layout], statistic: str, reading: Reading, data: Data | None, options: RunOptions
) -> Cost:
    """``reading`` is of a typical slice."""
    cores = options.workers or CPU_COUNT
    # A plan joins no cluster and submits no job.
    scheduler = "local" if options.scheduler == "local" else "threads"
    least = rehearse_search(scheduler, min(cores, CPU_COUNT), quick=options.quick)
    layout, _ = slice_at(layouts, reading.observation.centre)
    chunk = rehearse_chunk(reading, layout, statistic)

    slices = sum(math.ceil(each.grid.frequency.count / each.slice_bins) for each in layouts)
    chunks = sum(math.prod(each.chunk_counts) for each in layouts)
    read = reading.seconds / reading.share
    scan = chunk.seconds * sum(each.grid.templates for each in layouts) / layout.chunk((0, 0, 0)).templates
    follow_up = read * (_QUICK_PASSES if options.quick else _FULL_PASSES)
    seconds = (read + follow_up) * math.ceil(slices / cores) + scan / chunks * math.ceil(chunks / cores)

    open_slices = min(slices, cores)
    searching = min(chunks, cores) * chunk.memory_bytes + open_slices * _SEARCHED * reading.samples
    return Cost(
        seconds=least.seconds + seconds,
        core_seconds=(read + follow_up) * slices + scan,
        workers=cores,
        memory_bytes=round(least.memory_bytes + max(searching, open_slices * _WEIGHED * reading.samples)),
        disk_bytes=round(
            least.disk_bytes
            + sum(map(_store_bytes, layouts))
            + _STORED * _staged_samples(data, slices * reading.samples)
        ),
    )


def _store_bytes(layout: Layout) -> int:
    """Zarr writes the chunks at the edges whole."""
    chunk = sum(math.prod(each.chunks) * np.dtype(each.dtype).itemsize for each in fields(layout))
    coordinates = layout.sub_bands + layout.keep_grid * layout.grid.frequency.count
    return chunk * math.prod(layout.chunk_counts) + 8 * coordinates


def _staged_samples(data: Data | None, in_band: float) -> float:
    """What a search copies into its folder: all samples that are in memory, and the band of slow files."""
    sources = data.sources if data else ()
    whole = [series for each in sources if isinstance(each, MemorySource) for series in each.series]
    is_cut = any(hasattr(each, "stage") and not isinstance(each, BandStore) for each in sources)
    return sum(len(series.gps) for series in whole) + is_cut * in_band
