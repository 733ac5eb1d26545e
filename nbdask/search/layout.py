"""How a grid is divided into sub-bands, slices and chunks.

A *sub-band* is a range of frequencies for which one maximum, the peak, is stored at each λ and μ. A *slice*
is a range of frequencies whose data are read and weighted together. It depends only on the grid, so no result
depends on the chunks. A *chunk* is the work of one task: a part of a slice, some λ values and one μ value.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

from nbdask.errors import InputError
from nbdask.search.grid import Grid
from nbdask.search.resampling import Chunk
from nbdask.search.settings import Settings

#: Up to this many slices stay in memory from the scan to the follow-up. More are read again when needed.
KEPT_SLICES = 4
#: The indices of a chunk along frequency, λ and μ.
ChunkIndex: TypeAlias = tuple[int, int, int]

MOST_TEMPLATES = 1e15
AUTO_GRID_BYTES = 2e9
GRID_BYTES, PEAK_BYTES = 4, 12
# The data of a slice must fit in a worker's memory, and the ratio of the detectors' noise levels must be
# nearly constant across it.
_SLICE_BINS, _SLICE_HZ = 2**21, 0.25
_LEAST_CHUNK_BINS = 8192
# One resampling serves this many λ values of the default grid. Multiples of 80 fill the kernel's lanes.
_CHUNK_LAMBDAS, _FULL_LANES = 560, 80
# The memory allocator reuses blocks up to the first size. Getting new memory from the system takes longer
# than filling it.
_CHUNK_BYTES, _MOST_CHUNK_BYTES = 30e6, 250e6
# With few λ values, dividing a slice of up to this size would take longer than scanning it.
_WHOLE_SLICE_BYTES = 100e6
#: Chunks are enlarged to keep their number below this, so that the task graph stays small.
_CHUNKS = 20_000
#: Above this many templates, both the number and the length of the tasks grow, so that one scheduler can keep
#: more workers busy. With 1e13 templates there are about 2,500 tasks of several seconds each.
_HUGE, _LONG_TASKS = 1e11, 1250
_MOST_CHUNKS = 1_000_000
# The axes, and a row for each sub-band, are held in the memory of the process that runs the search.
_MOST_SUB_BANDS, _MOST_ON_AXIS, _MOST_AUTO_FREQUENCIES = 2.5e7, 2.5e8, 6e7


@dataclass(frozen=True)
class Layout:
    """A grid, with the number of frequencies in a sub-band, a slice and a chunk, and of λ in a chunk."""

    grid: Grid
    keep_grid: bool
    sub_band: int
    slice_bins: int
    chunk_bins: int
    chunk_lambdas: int
    #: The length of the statistic's `noise_scales` for one slice.
    noise_terms: int = 2

    #: The class of a task's result. Any arrays that it adds to those of `Chunk` are float64 peaks.
    chunk_type: ClassVar[type[Chunk]] = Chunk

    @property
    def sub_bands(self) -> int:
        return math.ceil(self.grid.frequency.count / self.sub_band)

    @property
    def slice_count(self) -> int:
        """The length of `slices`, computed without making that list, which may be very long."""
        return math.ceil(self.grid.frequency.count / self.slice_bins)

    @property
    def slices(self) -> list[Grid]:
        axis = self.grid.frequency
        starts = range(0, axis.count, self.slice_bins)
        return [replace(self.grid, frequency=axis[start : start + self.slice_bins]) for start in starts]

    @property
    def first_slice(self) -> Grid:
        """No other slice is larger."""
        return replace(self.grid, frequency=self.grid.frequency[: self.slice_bins])

    @property
    def chunk_counts(self) -> ChunkIndex:
        return (
            math.ceil(self.grid.frequency.count / self.chunk_bins),
            math.ceil(self.grid.columns.count / self.chunk_lambdas),
            self.grid.mu_offset.count,
        )

    @property
    def merges_slices(self) -> bool:
        """Whether each slice has several chunks. If so, it is faster to merge its detectors first."""
        return math.prod(self.chunk_counts) > self.slice_count

    @property
    def stored_bytes(self) -> int:
        grid = self.grid
        peaks = PEAK_BYTES * self.sub_bands * grid.columns.count * self.chunk_counts[2]
        return peaks + self.keep_grid * (GRID_BYTES * grid.templates + 8 * grid.frequency.count)

    def chunk_indices(self) -> Iterator[ChunkIndex]:
        return itertools.product(*map(range, self.chunk_counts))  # type: ignore[return-value]

    def chunk(self, index: ChunkIndex) -> Grid:
        grid, (row, column, layer) = self.grid, index
        return replace(
            grid,
            frequency=grid.frequency[row * self.chunk_bins : (row + 1) * self.chunk_bins],
            lambda_offset=grid.lambda_offset[column * self.chunk_lambdas : (column + 1) * self.chunk_lambdas],
            mu_offset=grid.mu_offset[layer : layer + 1],
        )


def lay_out(grids: Sequence[Grid], settings: Settings) -> tuple[Layout, ...]:
    """Divide the grids into slices and chunks, and decide whether to store every value or only the peaks."""
    templates = sum(grid.templates for grid in grids)
    is_small = (
        GRID_BYTES * templates <= AUTO_GRID_BYTES and grids[0].frequency.count <= _MOST_AUTO_FREQUENCIES
    )
    keep_grid = settings.keep == "grid" or (settings.keep == "auto" and is_small and len(grids) == 1)
    is_huge = templates > _HUGE and not keep_grid
    least = max(templates / _CHUNKS, is_huge * _LONG_TASKS * math.sqrt(templates))
    return tuple(_lay_out(grid, settings.sub_band, keep_grid, least) for grid in grids)


def refuse_oversized(layouts: Sequence[Layout]) -> None:
    """Raise `InputError` if the search exceeds a limit on its size."""
    templates = sum(layout.grid.templates for layout in layouts)
    chunks = sum(math.prod(layout.chunk_counts) for layout in layouts)
    if templates > MOST_TEMPLATES or chunks > _MOST_CHUNKS:
        raise InputError(
            f"This search has {templates:.3g} templates in {chunks:.3g} chunks, and the limits are "
            f"{MOST_TEMPLATES:.0e} and {_MOST_CHUNKS:.0e}. Narrow the frequency or spin-down range, or use "
            "less data; `nbdask plan` gives the size of a search."
        )
    sub_bands = sum(layout.sub_bands for layout in layouts)
    frequencies = sum(layout.keep_grid * layout.grid.frequency.count for layout in layouts)
    lambdas = sum(layout.grid.columns.count for layout in layouts)
    for count, what, limit, cure in (
        (sub_bands, "sub-bands", _MOST_SUB_BANDS, "Give a wider --sub-band, or a narrower frequency range."),
        (frequencies, "frequencies to store", _MOST_ON_AXIS, "Give --keep peaks."),
        (lambdas, "λ values", _MOST_ON_AXIS, "Narrow --spindown, or raise --mismatch."),
    ):
        if count > limit:
            raise InputError(
                f"This search of {templates:.3g} templates has {count:.3g} {what}, and the limit is "
                f"{limit:.2g}. {cure}"
            )


def _lay_out(grid: Grid, sub_band_width: float, keep_grid: bool, least_templates: float) -> Layout:
    bins, lambdas = grid.frequency.count, grid.lambda_offset.count
    sub_band = min(bins, max(1, round(sub_band_width / grid.frequency.step)))
    slices = math.ceil(bins / min(_SLICE_BINS, max(1024, _SLICE_HZ / grid.frequency.step)))
    # A slice can be halved repeatedly into chunks that hold whole sub-bands.
    parts = 2 ** int(math.log2(max(1, bins / slices / max(_LEAST_CHUNK_BINS, 4 * sub_band))))
    slice_bins = _round_up(bins / slices, parts * sub_band)

    bytes_each = keep_grid * GRID_BYTES + PEAK_BYTES / sub_band
    room = min(max(_CHUNK_BYTES, least_templates * bytes_each), _MOST_CHUNK_BYTES) / bytes_each
    if slice_bins * lambdas * bytes_each <= _WHOLE_SLICE_BYTES and lambdas <= _FULL_LANES:
        room = slice_bins * lambdas
    chunk_bins = slice_bins
    while chunk_bins * min(lambdas, _CHUNK_LAMBDAS) > room and chunk_bins * parts > slice_bins:
        chunk_bins //= 2
    most = min(max(1, int(room / chunk_bins)), _round_up(least_templates / chunk_bins, _CHUNK_LAMBDAS))
    # Divide the λ values equally among the chunks, so that no lane is idle.
    chunk_lambdas = min(lambdas, most, _round_up(lambdas / math.ceil(lambdas / most), _FULL_LANES))
    return Layout(grid, keep_grid, sub_band, slice_bins, chunk_bins, chunk_lambdas)


def _round_up(value: float, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple
