"""Generate the kernel's loops as LLVM code. `scan` explains the method and allocates the arrays."""

import math
import threading
from dataclasses import dataclass, fields
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from nbdask.search.kernel.fft import emit_fft, emit_inverse_fft, workspace_items
from nbdask.search.kernel.native import NativeFunction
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
)

BLOCK_RADICES, WINDOW_RADICES = (16, 16, 16), (8, 8, 8)
BLOCK, WINDOW = math.prod(BLOCK_RADICES), math.prod(WINDOW_RADICES)
WORKSPACE = workspace_items(BLOCK_RADICES)

# Positive float32 values have the same order as their bit patterns. The lowest 9 of the 23 bits of the
# mantissa are replaced by the index of the bin, so that one integer maximum gives both the peak and its
# position. The value is rounded to the middle of those bits, with a relative error of at most 2⁻¹⁵ = 3e-5.
_INDEX_MASK = WINDOW - 1

T = TypeVar("T")


@dataclass(frozen=True)
class Counts(Generic[T]):
    """The kernel's integer arguments. A bin belongs to the spectrum; an output is a frequency of the grid."""

    blocks: T
    passes: T  #: sets of coarse offsets, each with one offset for each lane
    steps: T  #: fine offsets
    windows: T  #: windows in each block
    block_margin: T  #: bins discarded at each end of a block
    window_margin: T  #: bins discarded at each end of a window
    stride: T  #: bins from one output to the next
    window_outputs: T
    outputs: T
    sub_band: T  #: outputs in each sub-band
    lambdas: T
    grid_row: T  #: floats from one output's row of the grid to the next; zero if the grid is not kept


@dataclass(frozen=True)
class Arrays(Generic[T]):
    """The kernel's arguments, in order."""

    counts: T  #: int64: `Counts`
    frequencies: T  #: float64: the first bin, the bin width, and the frequency of ``fine_chirps``, in Hz
    coarse: T  #: float64 (passes, lanes): λ offsets
    fine: T  #: float64 (steps): λ offsets
    fine_chirps: T  #: float32 (steps, WINDOW / lanes, 2, lanes): complex vectors along time
    block_square: T  #: float64 (BLOCK): τ² at each time of a block
    window_square: T  #: float64 (WINDOW)
    series: T  #: complex64 (blocks, 2, BLOCK): each block of the two spectra, in the time domain
    chirps: T  #: scratch, complex64 (steps, WINDOW)
    block: T  #: scratch, complex vectors (2, BLOCK)
    window: T  #: scratch, complex vectors (2, WINDOW)
    power: T  #: scratch, vectors (WINDOW)
    workspace: T  #: scratch, complex vectors (WORKSPACE)
    peaks: T  #: float32 (sub-bands, passes, steps, lanes), zero on entry
    peak_indices: T  #: int32, with the shape of ``peaks``: the frequency index of each peak
    kept: T  #: scratch, vectors (WINDOW, steps): a window's part of the grid
    order: T  #: int64 (lanes·steps): the position of each λ of a pass in a row of ``kept``
    grid: T  #: float32 (outputs, grid_row), if kept


def _chirp(cycles: Value) -> Complex:
    """Emit exp(−2πi·cycles), accurate to 1e-6.

    Whole cycles are removed in float64. A Taylor series is evaluated at a quarter of the remaining angle, and
    the result is squared twice. That angle is at most π/4, so the first omitted term is below 3e-8.
    """
    # Adding and then subtracting this number rounds a float64 to the nearest integer.
    rounder = 1.5 * 2**52
    angle = (cycles - ((cycles + rounder) - rounder)).cast("fptrunc", FLOAT) * (-math.pi / 2)
    square = angle * angle

    def series(first: int) -> Value:
        terms = [(-1) ** n / math.factorial(first + 2 * n) for n in range(5)]
        total = square * terms[-1] + terms[-2]
        for term in terms[-3::-1]:
            total = total * square + term
        return total

    quarter = Complex(series(0), angle * series(1))
    half = quarter * quarter
    return half * half


class _Program:
    def __init__(self, code: Code) -> None:
        self.code = code
        self.arrays = arrays = Arrays(*code.arguments)
        counts = arrays.counts.viewed(INT64)
        self.counts = Counts(*(counts[index] for index in range(len(fields(Counts)))))
        self.floats, self.bits = code.vector(FLOAT), code.vector(INT32)
        self.block, self.window, self.workspace = (
            ComplexArray(array.viewed(self.floats))
            for array in (arrays.block, arrays.window, arrays.workspace)
        )
        self.chirps = ComplexArray(arrays.chirps)
        self.power = arrays.power.viewed(self.floats)

    def emit(self) -> None:
        code, counts = self.code, self.counts
        with code.loop(counts.blocks) as block:
            first_output = block * counts.windows * counts.window_outputs
            centre = self._frequency(first_output * counts.stride + BLOCK // 2)
            self._tabulate_fine_chirps(centre)
            with code.loop(counts.passes) as group:
                offsets = self.arrays.coarse.viewed(code.vector(DOUBLE))[group]
                self._coarse_step(block, offsets * centre)
                with code.loop(counts.windows) as window:
                    output = first_output + window * counts.window_outputs
                    with code.when(counts.outputs > output):
                        start = counts.block_margin + window * counts.window_outputs * counts.stride
                        middle = self._frequency(first_output * counts.stride + start + WINDOW // 2)
                        self._prepare_window(start, offsets * (middle - centre))
                        self._fine_steps(group, output)

    def _frequency(self, index: Value) -> Value:
        frequencies = self.arrays.frequencies.viewed(DOUBLE)
        return frequencies[0] + frequencies[1] * index.cast("sitofp", DOUBLE)

    def _tabulate_fine_chirps(self, frequency: Value) -> None:
        """Correct the fine chirps to a block's frequency. They are scalars, the same for all lanes."""
        code, lanes = self.code, self.code.lanes
        squares = self.arrays.window_square.viewed(code.vector(DOUBLE))
        given = ComplexArray(self.arrays.fine_chirps.viewed(self.floats))
        change = frequency - self.arrays.frequencies.viewed(DOUBLE)[2]
        with code.loop(self.counts.steps) as step, code.loop(WINDOW // lanes) as part:
            correction = _chirp(squares[part] * (self.arrays.fine.viewed(DOUBLE)[step] * change))
            chirp = given[step * (WINDOW // lanes) + part] * correction
            for lane in range(lanes):
                scalar = Complex(chirp.real.lane(lane), chirp.imag.lane(lane))
                self.chirps[step * WINDOW + part * lanes + lane] = scalar

    def _coarse_step(self, block: Value, rates: Value) -> None:
        """Compute the block's two spectra in each lane, at that lane's coarse λ offset."""
        code, series = self.code, ComplexArray(self.arrays.series).after(block * (2 * BLOCK))
        with code.loop(BLOCK) as t:
            chirp = _chirp(rates * self.arrays.block_square.viewed(DOUBLE)[t])
            self.block[t], self.block[t + BLOCK] = chirp * series[t], chirp * series[t + BLOCK]
        with code.loop(2) as polarisation:
            spectrum = self.block.after(polarisation * BLOCK)
            emit_fft(code, BLOCK_RADICES, spectrum.__getitem__, spectrum.__setitem__, self.workspace)

    def _prepare_window(self, start: Value, rates: Value) -> None:
        """Transform a window to the time domain, and correct the coarse chirp to its frequency."""
        code = self.code
        with code.loop(2) as polarisation:
            spectrum = self.block.after(polarisation * BLOCK + start)
            series = self.window.after(polarisation * WINDOW)
            emit_inverse_fft(code, WINDOW_RADICES, spectrum.__getitem__, series.__setitem__, self.workspace)
        with code.loop(WINDOW) as t:
            chirp = _chirp(rates * self.arrays.window_square.viewed(DOUBLE)[t])
            for index in (t, t + WINDOW):
                self.window[index] = self.window[index] * chirp

    def _fine_steps(self, group: Value, first: Value) -> None:
        """Emit the innermost loop: two FFTs for each fine step, and the maxima of their summed power."""
        code, counts, power = self.code, self.counts, self.power
        stop = smaller(first + counts.window_outputs, counts.outputs)
        sub_bands = first // counts.sub_band, (stop - 1) // counts.sub_band + 1
        row = counts.passes * counts.steps
        origin = counts.window_margin - first * counts.stride  # the bin of output 0, counted from this window

        def start_power(k: Value, value: Complex) -> None:
            power[k] = value.real * value.real + value.imag * value.imag

        def add_power(k: Value, value: Complex) -> None:
            power[k] = value.real * value.real + (value.imag * value.imag + power[k])

        with code.loop(counts.steps) as step:
            chirp, column = self.chirps.after(step * WINDOW), group * counts.steps + step
            for series, store in ((self.window, start_power), (self.window.after(WINDOW), add_power)):
                emit_fft(code, WINDOW_RADICES, series.__getitem__, store, self.workspace, chirp.__getitem__)
            with code.loop(sub_bands[1], sub_bands[0]) as sub_band:
                low = larger(sub_band * counts.sub_band, first)
                high = smaller((sub_band + 1) * counts.sub_band, stop)
                self._update_peak(sub_band * row + column, low, high, origin)
            with code.when(counts.grid_row > 0), code.loop(stop, first) as output:
                bits = power.viewed(self.bits)[origin + output * counts.stride]
                self.arrays.kept.viewed(self.bits)[(output - first) * counts.steps + step] = _rounded(bits)
        with code.when(counts.grid_row > 0):
            self._write_grid(group, first, stop)

    def _write_grid(self, group: Value, first: Value, stop: Value) -> None:
        """Copy a window's values to the grid in order of λ, while they are still in the cache."""
        code, counts, order = self.code, self.counts, self.arrays.order.viewed(INT64)
        width = counts.steps * code.lanes
        with code.loop(stop, first) as output:
            source = self.arrays.kept.after((output - first) * width)
            target = self.arrays.grid.after(output * counts.grid_row + group * width)
            with code.loop(smaller(width, counts.lambdas - group * width)) as column:
                target[column] = source[order[column]]

    def _update_peak(self, index: Value, low: Value, high: Value, origin: Value) -> None:
        code, stride = self.code, self.counts.stride
        labels = code.table(range(WINDOW), INT32)
        best = code.variable(Value(code, self.bits(None)))
        bits = self.power.viewed(self.bits).after(origin + low * stride)
        with code.loop(high - low) as offset:
            best[0] = larger(best[0], (bits[offset * stride] & ~_INDEX_MASK) | labels[offset])
        peaks, peak_indices = self.arrays.peaks.viewed(self.bits), self.arrays.peak_indices.viewed(self.bits)
        louder = _rounded(best[0]) > peaks[index]
        peaks[index] = louder.where(_rounded(best[0]), peaks[index])
        peak_indices[index] = louder.where(
            (best[0] & _INDEX_MASK) + low.cast("trunc", INT32), peak_indices[index]
        )


def _rounded(bits: Value) -> Value:
    return (bits & ~_INDEX_MASK) | (WINDOW // 2)


def write_source(lanes: int) -> str:
    code = Code(f"scan{lanes}", len(fields(Arrays)), lanes)
    _Program(code).emit()
    return code.finish()


_compiling = threading.Lock()


@cache
def _compiled(lanes: int) -> NativeFunction:
    return NativeFunction(f"scan{lanes}", lambda: write_source(lanes))


def run_kernel(arrays: Arrays[np.ndarray], lanes: int) -> None:
    with _compiling:
        function = _compiled(lanes)
    function(*(getattr(arrays, field.name) for field in fields(arrays)))
