"""The memory that a statistic's tasks take, counted from their arrays. `plan` adds it up for a search."""

import math
from dataclasses import dataclass

import numpy as np

from nbdask.search.filtered import bins_needed
from nbdask.search.labels import fields
from nbdask.search.layout import Layout

#: Bytes for each sample of a `Filtered`: its τ and two complex64 values.
FILTERED_BYTES = 24
#: Bytes that `Filtered.spectra` takes for each frequency: two complex64 results, their grids of 1.5 points
#: for each frequency, the FFT of one grid, and the deconvolution.
_RESAMPLING_BYTES = 56
#: The kernel's tables and workspace.
_KERNEL_BYTES = 10e6
#: The limit's 2,000 injection points on up to 440 templates each, and the samples that it cleans again.
_INJECTION_BYTES = 60e6


@dataclass(frozen=True)
class TaskMemory:
    """The peak bytes of each kind of task on the largest slice, apart from that slice's `Observation`."""

    #: `Statistic.prepare` while it runs, and its result.
    preparing: float
    prepared: float
    #: `Statistic.cut` and `Statistic.scan` of one chunk, with the chunk itself.
    scanning: float
    #: `Statistic.inject`.
    injecting: float
    #: Searching the slice again without a candidate, if that takes more than the vetoes do.
    rescanning: float = 0.0


def resampling_bytes(frequencies: float) -> float:
    """The peak bytes of `Filtered.spectra`, with its result."""
    return _RESAMPLING_BYTES * frequencies


def chunk_bytes(layout: Layout) -> float:
    """The bytes of a chunk's results. Those of a chunk at the edge of the grid are copied when written."""
    size = sum(math.prod(each.chunks) * np.dtype(each.dtype).itemsize for each in fields(layout))
    return size * (2 if any(each.shape[1] % each.chunks[1] for each in fields(layout)) else 1)


def coherent_memory(layout: Layout, samples: float) -> TaskMemory:
    """The memory of a statistic that resamples a whole slice of this many samples."""
    grid = layout.grid
    chunk, part = layout.chunk((0, 0, 0)), layout.first_slice
    # The kernel's spectra have two bins for each 1/T, whatever the grid's step.
    density = max(1.0, 2 * grid.span * grid.frequency.step)
    bins = density * len(chunk.frequency)
    # Its maxima take 16 bytes for each peak before they are copied into the chunk.
    results = chunk_bytes(layout) + 16 * chunk.templates / layout.sub_band + _KERNEL_BYTES
    filtered = FILTERED_BYTES * samples
    injecting = filtered + resampling_bytes(len(part.frequency)) + _INJECTION_BYTES
    # Around a loud candidate, about 64 templates for each sample are searched again.
    again = min(
        len(part.frequency), 64 * samples / min(max(grid.lambda_offset.count, 16), layout.chunk_lambdas)
    )
    peaks = 28 * again / layout.sub_band * layout.chunk_lambdas
    rescanning = filtered + resampling_bytes(again * density) + peaks + _KERNEL_BYTES
    if not layout.merges_slices:
        return TaskMemory(filtered, filtered, resampling_bytes(bins) + results, injecting, rescanning)
    merged, cut = (bins_needed(each.band, -grid.span / 2, grid.span) for each in (part, chunk))
    scanning = FILTERED_BYTES * cut + resampling_bytes(bins) + results
    return TaskMemory(filtered + resampling_bytes(merged), 16 * merged, scanning, injecting, rescanning)
