"""Generate the two loops of a semi-coherent search as LLVM code. `segment_scan` explains the method."""

from dataclasses import dataclass, fields
from typing import Generic, TypeVar

import numpy as np
from llvmlite import ir

from nbdask.search.kernel.fft import emit_fft
from nbdask.search.kernel.fine_program import WINDOW, WINDOW_RADICES
from nbdask.search.kernel.native import run_native
from nbdask.search.kernel.simd import (
    DOUBLE,
    FLOAT,
    INT32,
    INT64,
    Code,
    Complex,
    ComplexArray,
    Value,
    larger,
    smaller,
    transpose,
)

#: The frequencies that share one shift for each segment. The parts of 18 rows that a block reads fill 23 kB,
#: which stays in the first cache while all the λ values of a coarse cell are summed.
SUM_BLOCK = 256
#: This many vectors of the sum stay in registers while the segments are added.
_ACCUMULATORS = 8
# As in `program`, the lowest bits of a sum are replaced by its index, so that one maximum gives both.
_INDEX_MASK = SUM_BLOCK - 1
#: Adding and then subtracting this number rounds a float64 to the nearest integer.
_ROUNDER = 1.5 * 2**52

T = TypeVar("T")


@dataclass(frozen=True)
class Counts(Generic[T]):
    """The integer arguments. An output is a frequency of the grid, counted from the start of a block."""

    segments: T
    windows: T  #: of each segment
    margin: T  #: bins discarded at each end of a window
    row_length: T
    first_output: T
    stop_output: T
    chunk_output: T  #: the first output of the chunk, where its first sub-band starts
    sub_band: T
    lambdas: T  #: those summed in this call
    first_column: T  #: the position of the first of them in the chunk
    columns: T  #: the λ values of the chunk
    keep_grid: T


@dataclass(frozen=True)
class Arrays(Generic[T]):
    """The arguments, in order."""

    counts: T  #: int64: `Counts`
    series: T  #: complex64 (segments, 2, windows, WINDOW): each window of the spectra, in the time domain
    needed: T  #: int64 (segments, 2): the first window that the sums read, and the one after the last
    chirps: T  #: complex vectors (WINDOW): lane 2·row + half has the row's chirp, and half a bin if half is 1
    power: T  #: scratch, vectors (WINDOW)
    workspace: T  #: scratch, complex vectors
    rows: T  #: scratch, float32 (segments, lanes / 2, row_length): the statistic of each segment
    frequencies: T  #: float64: the middle of each block, in grid steps
    offsets: T  #: float64 (lambdas): λ minus that of the resampling
    row_numbers: T  #: int64 (lambdas): the row that each λ uses
    levers: T  #: float64 (segments, padded): the relative change of frequency per unit of λ
    origins: T  #: int32 (segments, padded): the index in ``rows`` of output 0 in each segment's first row
    shifted: T  #: scratch, int32 (segments, padded)
    sums: T  #: scratch, int32 (SUM_BLOCK + lanes)
    peaks: T  #: float32 (sub-bands, columns), zero at first
    peak_indices: T  #: int32, with the shape of ``peaks``: the index of each peak in the chunk
    grid: T  #: float32 (frequencies, columns), if kept


class _Program:
    def __init__(self, code: Code) -> None:
        self.code = code
        self.arrays = Arrays(*code.arguments)
        counts = self.arrays.counts.viewed(INT64)
        self.counts = Counts(*(counts[index] for index in range(len(fields(Counts)))))
        self.floats, self.bits = code.vector(FLOAT), code.vector(INT32)
        self.lane_numbers = Value(code, self.bits(list(range(code.lanes))))

    def emit(self) -> None:
        code, counts, needed = self.code, self.counts, self.arrays.needed.viewed(INT64)
        with code.loop(counts.segments) as segment:  # noqa: SIM117
            with code.loop(needed[segment * 2 + 1], needed[segment * 2]) as window:
                self._transform(segment, window)
                self._write_rows(segment, window)
        with code.loop((counts.stop_output - 1) // SUM_BLOCK + 1) as block:
            self._sum_block(block)

    def _transform(self, segment: Value, window: Value) -> None:
        """Compute the statistic on one window of one segment, with a different chirp in each lane."""
        code, arrays, counts = self.code, self.arrays, self.counts
        chirps, power = ComplexArray(arrays.chirps.viewed(self.floats)), arrays.power.viewed(self.floats)
        workspace = ComplexArray(arrays.workspace.viewed(self.floats))

        def start_power(k: Value, value: Complex) -> None:
            power[k] = value.real * value.real + value.imag * value.imag

        def add_power(k: Value, value: Complex) -> None:
            power[k] = value.real * value.real + (value.imag * value.imag + power[k])

        for polarisation, store in enumerate((start_power, add_power)):
            start = ((segment * 2 + polarisation) * counts.windows + window) * WINDOW
            series = ComplexArray(arrays.series).after(start)
            emit_fft(code, WINDOW_RADICES, chirps.__getitem__, store, workspace, series.__getitem__)

    def _write_rows(self, segment: Value, window: Value) -> None:
        """Transpose the window, so that each pair of lanes becomes a row that runs along frequency."""
        code, counts, pairs = self.code, self.counts, self.code.lanes // 2
        kept = code.integer(WINDOW) - counts.margin * 2
        target = self.arrays.rows.after(segment * pairs * counts.row_length + window * kept * 2)
        with code.loop(kept // pairs) as part:
            source = self.arrays.power.viewed(self.floats).after(counts.margin + part * pairs)
            for row, values in enumerate(transpose([source[each] for each in range(pairs)])):
                target.after(counts.row_length * row + part * code.lanes).viewed(self.floats)[0] = values

    def _sum_block(self, block: Value) -> None:
        code, arrays, counts = self.code, self.arrays, self.counts
        start = block * SUM_BLOCK
        low, high = larger(start, counts.first_output), smaller(start + SUM_BLOCK, counts.stop_output)
        first_band = (low - counts.chunk_output) // counts.sub_band
        stop_band = (high - 1 - counts.chunk_output) // counts.sub_band + 1
        sums = arrays.sums.viewed(INT32).after(code.integer(0) - start)
        with code.loop(counts.lambdas) as number:
            self._shift(arrays.frequencies.viewed(DOUBLE)[block] * arrays.offsets.viewed(DOUBLE)[number])
            self._add_segments(arrays.row_numbers.viewed(INT64)[number] * counts.row_length + start)
            column = counts.first_column + number
            with code.loop(stop_band, first_band) as sub_band:
                edge = counts.chunk_output + sub_band * counts.sub_band
                ends = larger(edge, low) - start, smaller(edge + counts.sub_band, high) - start
                self._update_peak(sub_band * counts.columns + column, *ends, start - counts.chunk_output)
            with code.when(counts.keep_grid > 0), code.loop(high, low) as output:
                index = (output - counts.chunk_output) * counts.columns + column
                arrays.grid.viewed(INT32)[index] = _rounded(sums[output])

    def _shift(self, factor: Value) -> None:
        """Find where each segment's row starts: shifted by the whole number nearest to lever·f·δλ/δf."""
        code, arrays = self.code, self.arrays
        with code.loop((self.counts.segments - 1) // code.lanes + 1) as part:
            shifts = (arrays.levers.viewed(code.vector(DOUBLE))[part] * factor + _ROUNDER) - _ROUNDER
            origins = arrays.origins.viewed(self.bits)[part]
            arrays.shifted.viewed(self.bits)[part] = origins + shifts.cast("fptosi", INT32)

    def _add_segments(self, start: Value) -> None:
        """Emit the innermost loop, which has one load and one addition for each vector of each segment."""
        code, arrays, width = self.code, self.arrays, _ACCUMULATORS * self.code.lanes
        with code.loop(SUM_BLOCK // width) as strip:
            rows = arrays.rows.after(start + strip * width)
            totals = [code.variable(Value(code, self.floats(None))) for _ in range(_ACCUMULATORS)]
            with code.loop(self.counts.segments) as segment:
                row = rows.after(arrays.shifted.viewed(INT32)[segment].cast("sext", INT64))
                for index, total in enumerate(totals):
                    total[0] = total[0] + row.viewed(self.floats)[index]
            labels = code.table(range(SUM_BLOCK), INT32).viewed(self.bits)
            for index, total in enumerate(totals):
                at = strip * _ACCUMULATORS + index
                arrays.sums.viewed(self.bits)[at] = (total[0].cast("bitcast", INT32) & ~_INDEX_MASK) | labels[
                    at
                ]

    def _update_peak(self, index: Value, low: Value, high: Value, origin: Value) -> None:
        code, zero = self.code, Value(self.code, self.bits(None))
        sums, whole = self.arrays.sums.after(low).viewed(self.bits), (high - low) // code.lanes
        left = (high - low - whole * code.lanes).cast("trunc", INT32)
        best = code.variable((left > self.lane_numbers).where(sums[whole], zero))
        with code.loop(whole) as part:
            best[0] = larger(best[0], sums[part])
        signature = ir.FunctionType(INT32, [self.bits])
        reduce = code.module.declare_intrinsic(f"llvm.vector.reduce.smax.v{code.lanes}i32", (), signature)
        peak = Value(code, code.builder.call(reduce, [best[0].raw]))
        peaks, peak_indices = self.arrays.peaks.viewed(INT32), self.arrays.peak_indices.viewed(INT32)
        louder = _rounded(peak) > peaks[index]
        peaks[index] = louder.where(_rounded(peak), peaks[index])
        position = (peak & _INDEX_MASK) + origin.cast("trunc", INT32)
        peak_indices[index] = louder.where(position, peak_indices[index])


def _rounded(bits: Value) -> Value:
    return (bits & ~_INDEX_MASK) | (SUM_BLOCK // 2)


def write_source(lanes: int) -> str:
    code = Code(f"segments{lanes}", len(fields(Arrays)), lanes)
    _Program(code).emit()
    return code.finish()


def run_kernel(arrays: Arrays[np.ndarray], lanes: int) -> None:
    run_native(f"segments{lanes}", lambda: write_source(lanes), arrays)
