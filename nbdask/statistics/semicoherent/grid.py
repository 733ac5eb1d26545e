"""The fine grid of the sum, the coarse grid of the segments, and their chunks.

The sum loses power in four roundings: to the fine frequency, to the fine λ, to the coarse spin-down of a
segment, and to a whole shift of its frequency. Each loses at most ``--mismatch``, and on average a third of
that. The two in frequency lose no more than they do at the default mismatch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Floats, Integers
from nbdask.io.sources.band import Band
from nbdask.search.grid import Axis, Grid, covering_grid, make_grids
from nbdask.search.kernel.fine_program import WINDOW
from nbdask.search.kernel.native import native_lanes
from nbdask.search.kernel.segment_program import SUM_BLOCK
from nbdask.search.kernel.segment_scan import row_sweep
from nbdask.search.layout import GRID_BYTES, PEAK_BYTES, Layout, lay_out
from nbdask.search.settings import Settings
from nbdask.statistics.semicoherent.segments import Segments

#: The frequency step is 1/(4T) at this mismatch or more: an error of half a step loses π²/(3·8²) = 0.051.
_FREQUENCY_MISMATCH = 0.05
#: The kernel's shifts and rows are linear in λ, and constant over many frequencies. Each such approximation
#: may be wrong by this fraction of a step at the very most. That adds under 1% to the mean loss of a step.
_APPROXIMATION = 0.1
#: The largest sweep of a row's chirp, in bins. A larger one needs wider margins than a new resampling costs.
_GROUP_SWEEP = 400.0
#: A tile has about this many frequencies in all its segments together, which takes 100 MB in the kernel.
_TILE_VALUES, _LEAST_TILE = 1.6e6, 2048
#: As in a coherent search: a slice is at most this many hertz wide, and has at most this many bins of 1/T.
_SLICE_HZ, _SLICE_BINS = 0.25, 2**20
#: A signal's peak is this many frequencies wide, so a narrower sub-band would have no maximum of its own.
_LEAST_SUB_BAND = 8
_CHUNK_BYTES, _MOST_CHUNK_BYTES, _CHUNKS = 60e6, 250e6, 20_000


@dataclass(frozen=True)
class FineGrid(Grid):
    """A grid, with the rule by which each of its templates uses the coarse grid of the segments.

    The data are resampled once for each *group* of λ values. The row that a λ uses is the same for a whole
    *tile* of frequencies. Both are counted from the start of the whole grid, so that a part of the grid has
    the same values as the whole.
    """

    #: The step of the coarse grid, Hz/s.
    spindown_step: float
    #: The indices of the whole grid's axes.
    all_frequencies: range
    all_lambdas: range
    tile: int
    group: int

    def tile_frequency(self, indices: Integers) -> Floats:
        """The middle of the tile of each of these indices of the frequency axis, Hz."""
        return _middles(self.frequency, indices, self.all_frequencies, self.tile)

    def group_lambda(self, indices: Integers) -> Floats:
        """The δλ at which the data are resampled for each of these indices of the λ axis."""
        return _middles(self.lambda_offset, indices, self.all_lambdas, self.group)

    def rows(self, frequency_indices: Integers, lambda_indices: Integers) -> Integers:
        """The coarse spin-down of these templates, in steps from that of their group."""
        axis = self.lambda_offset
        offsets = axis.origin + axis.step * lambda_indices - self.group_lambda(lambda_indices)
        return np.rint(2 * self.tile_frequency(frequency_indices) * offsets / self.spindown_step).astype(int)

    def patches(self) -> Iterator["FineGrid"]:
        """The parts that each lie within one tile and one group."""
        for frequency in _cut(self.frequency, self.all_frequencies, self.tile):
            for lambdas in _cut(self.lambda_offset, self.all_lambdas, self.group):
                yield replace(self, frequency=frequency, lambda_offset=lambdas)


def _middles(axis: Axis, indices: Integers, whole: range, size: int) -> Floats:
    starts = indices - (indices - whole.start) % size
    return axis.origin + axis.step * (starts + np.minimum(starts + size, whole.stop) - 1) / 2


def _cut(axis: Axis, whole: range, size: int) -> Iterator[Axis]:
    for start in range(-((axis.indices.start - whole.start) % size), len(axis), size):
        yield axis[max(start, 0) : start + size]


def metric(band: Band, segments: Segments) -> tuple[float, float, float]:
    """The fraction of its power that the sum loses to a unit error in f, in ḟ and in f̈, to second order.

    A segment of length T loses π²·(Δf²·T²/3 + Δḟ²·T⁴/180 + Δf̈²·T⁶/4032), where the errors are those at its
    middle. The sum loses the mean of that, with each segment weighted by its length.
    """
    lengths, times = segments.lengths, segments.middles - band.phase_model.reference_gps

    def loss(frequency: Floats | float, spindown: Floats | float, second_spindown: float) -> float:
        terms = (frequency * lengths) ** 2 / 3 + (spindown * lengths**2) ** 2 / 180
        return math.pi**2 * float(
            np.average(terms + (second_spindown * lengths**3) ** 2 / 4032, weights=lengths)
        )

    # The frequency axis takes up the part of an error in frequency that all segments share.
    linear, square = (each - np.average(each, weights=lengths**3) for each in (times, times**2 / 2))
    return loss(1, 0, 0), loss(linear, 1, 0), loss(square, times, 1)


def steps(band: Band, segments: Segments, mismatch: float) -> list[float]:
    """The fine steps in f, ḟ and f̈."""
    # The kernel allows a segment to be 2% longer in resampled time. Half of that is kept for other causes.
    longest = segments.longest * max(1, (1 + _drift(band, segments)) / 1.01)
    frequency = math.sqrt(min(mismatch / _FREQUENCY_MISMATCH, 1)) / (4 * longest)
    return [frequency, *(2 * math.sqrt(mismatch / each) for each in metric(band, segments)[1:])]


def coarse_step(segments: Segments, mismatch: float) -> float:
    """The step in ḟ of the segments' own grid, Hz/s."""
    return 2 * math.sqrt(180 * mismatch) / math.pi / segments.longest**2


def _drift(band: Band, segments: Segments) -> float:
    """The greatest relative change of a template's frequency from the reference time."""
    half = (segments.ends[-1] - segments.starts[0]) / 2
    return 2 * half * max(map(abs, band.lambda_offsets)) + 3 * half**2 * max(map(abs, band.mu_offsets))


def layouts(band: Band, span: float, segments: Segments, settings: Settings) -> tuple[Layout, ...]:
    def fine_grid(part: Band, span: float, mismatch: float) -> Grid:
        return covering_grid(part, span, *steps(band, segments, mismatch))

    plain = lay_out(make_grids(band, span, settings, fine_grid), settings)
    least = sum(each.grid.templates for each in plain) / _CHUNKS
    return tuple(_lay_out(each, segments, coarse_step(segments, settings.mismatch), least) for each in plain)


def _lay_out(plain: Layout, segments: Segments, spindown_step: float, least_templates: float) -> Layout:
    grid = plain.grid
    frequency, bins, lambdas = grid.frequency, grid.frequency.count, grid.lambda_offset.count
    sub_band = min(bins, max(plain.sub_band, _LEAST_SUB_BAND))
    slice_bins = bins / math.ceil(bins / max(1, min(_SLICE_HZ, _SLICE_BINS / grid.span) / frequency.step))
    tiles = math.ceil(slice_bins / max(_TILE_VALUES / len(segments), _LEAST_TILE))
    # A tile halves into chunks of whole sub-bands.
    parts = 2 ** int(math.log2(max(1, slice_bins / tiles / max(_LEAST_TILE, 4 * sub_band))))
    tile = math.ceil(slice_bins / tiles / (parts * sub_band)) * parts * sub_band
    group = math.ceil(lambdas / math.ceil(lambdas / _longest_group(grid, segments, spindown_step, tile)))

    bytes_each = plain.keep_grid * GRID_BYTES + PEAK_BYTES / sub_band
    room = min(max(_CHUNK_BYTES, least_templates * bytes_each), _MOST_CHUNK_BYTES) / bytes_each
    chunk_bins = tile
    while chunk_bins * group > room and chunk_bins * parts > tile:
        chunk_bins //= 2
    groups = max(1, int(min(room, max(least_templates, 1e8)) / (chunk_bins * group)))
    chunk_lambdas = min(lambdas, groups * math.ceil(group / math.ceil(chunk_bins * group / room)))
    axes = frequency.indices, grid.lambda_offset.indices
    fine = FineGrid(*vars(grid).values(), spindown_step, *axes, tile, group)  # type: ignore[call-arg]
    return Layout(fine, plain.keep_grid, sub_band, tiles * tile, chunk_bins, chunk_lambdas, 2 * len(segments))


def _longest_group(grid: Grid, segments: Segments, spindown_step: float, tile: int) -> int:
    """How many λ values may share one resampling."""
    frequency, lever = grid.frequency, grid.span
    per_row = spindown_step / (2 * frequency.last)
    # A row's spin-down is that of the tile's middle, and ignores the resampling's own change of rate.
    relative_error = tile * frequency.step / (2 * frequency.first) + 3 * _drift(grid.band, segments)
    farthest = min(
        per_row * _APPROXIMATION / relative_error,
        per_row * _GROUP_SWEEP / row_sweep(frequency.step, spindown_step),
        # A shift is that of the middle of a block.
        _APPROXIMATION / (SUM_BLOCK / 2 * lever),
        # The shifts of a group must not make the rows much longer than the tile.
        max(tile, _LEAST_TILE) / 4 * frequency.step / (frequency.last * lever),
    )
    return 1 + int(2 * farthest / grid.lambda_offset.step)


def patch_shape(layout: Layout) -> tuple[int, int, float]:
    """The λ values and the rows of one call of the kernel, and the frequencies in each row."""
    grid = layout.grid
    assert isinstance(grid, FineGrid)
    lambdas, pairs = min(grid.group, layout.chunk_lambdas), native_lanes() // 2
    spindowns = 2 * grid.frequency.last * grid.lambda_offset.step * (lambdas - 1)
    rows = math.ceil((1 + spindowns / grid.spindown_step) / pairs) * pairs
    shifts = spindowns * grid.span / 2 / grid.frequency.step
    return lambdas, rows, min(layout.chunk_bins, grid.frequency.count) + shifts + 2 * WINDOW
