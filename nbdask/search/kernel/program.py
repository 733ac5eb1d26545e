"""The kernel's loops, as code for LLVM. `scan` explains the scheme and lays out the arrays."""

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

# A positive float32 orders as its bits do. Its lowest bits are given up to hold a bin's place in its window,
# so that one integer maximum finds both the peak and where it is. The value is rounded to 3e-5.
_PLACE = WINDOW - 1

T = TypeVar("T")


@dataclass(frozen=True)
class Counts(Generic[T]):
    """The kernel's integer arguments. Bins are the spectrum's; an output is a frequency of the grid."""

    blocks: T
    passes: T  #: sets of coarse offsets, each filling the lanes once
    steps: T  #: fine offsets
    windows: T  #: in a block
    block_margin: T  #: bins
    window_margin: T  #: bins
    stride: T  #: bins from one output to the next
    window_outputs: T
    outputs: T
    sub_band: T  #: outputs
    lambdas: T
    grid_row: T  #: floats from one output's row of the grid to the next; zero if the grid is not kept


@dataclass(frozen=True)
class Arrays(Generic[T]):
    """The kernel's arguments, in order."""

    counts: T  #: int64: `Counts`
    frequencies: T  #: float64: the first bin's, the step, and that of ``fine_chirps``, Hz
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
    places: T  #: int32, as peaks: each peak's output
    kept: T  #: scratch, vectors (WINDOW, steps): a window's part of the grid
    order: T  #: int64 (lanes·steps): where in a row of ``kept`` each of a pass's λ values is
    grid: T  #: float32 (outputs, grid_row), if kept


def _chirp(cycles: Value) -> Complex:
    """exp(−2πi·turns), to 1e-6: Taylor series for a quarter of the angle, squared twice."""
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
                        own = self._frequency(first_output * counts.stride + start + WINDOW // 2)
                        self._open_window(start, offsets * (own - centre))
                        self._fine_steps(group, output)

    def _frequency(self, index: Value) -> Value:
        frequencies = self.arrays.frequencies.viewed(DOUBLE)
        return frequencies[0] + frequencies[1] * index.cast("sitofp", DOUBLE)

    def _tabulate_fine_chirps(self, frequency: Value) -> None:
        """Mend the fine chirps for a block's frequency. All lanes share them, so they are scalars."""
        code, lanes = self.code, self.code.lanes
        squares = self.arrays.window_square.viewed(code.vector(DOUBLE))
        given = ComplexArray(self.arrays.fine_chirps.viewed(self.floats))
        change = frequency - self.arrays.frequencies.viewed(DOUBLE)[2]
        with code.loop(self.counts.steps) as step, code.loop(WINDOW // lanes) as part:
            mend = _chirp(squares[part] * (self.arrays.fine.viewed(DOUBLE)[step] * change))
            chirp = given[step * (WINDOW // lanes) + part] * mend
            for lane in range(lanes):
                self.chirps[step * WINDOW + part * lanes + lane] = Complex(
                    *(
                        Value(code, code.builder.extract_element(value.raw, INT32(lane)))
                        for value in (chirp.real, chirp.imag)
                    )
                )

    def _coarse_step(self, block: Value, rates: Value) -> None:
        """Give each lane the block's two spectra at that lane's coarse λ."""
        code, series = self.code, ComplexArray(self.arrays.series).after(block * (2 * BLOCK))
        with code.loop(BLOCK) as t:
            chirp = _chirp(rates * self.arrays.block_square.viewed(DOUBLE)[t])
            self.block[t], self.block[t + BLOCK] = chirp * series[t], chirp * series[t + BLOCK]
        with code.loop(2) as polarisation:
            spectrum = self.block.after(polarisation * BLOCK)
            emit_fft(code, BLOCK_RADICES, spectrum.__getitem__, spectrum.__setitem__, self.workspace)

    def _open_window(self, start: Value, rates: Value) -> None:
        """Take a window to the time domain, and mend the coarse chirp for the window's own frequency."""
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
        """The hot loop: two FFTs for each fine step, and the maxima of their summed power."""
        code, counts, power = self.code, self.counts, self.power
        stop = smaller(first + counts.window_outputs, counts.outputs)
        sub_bands = first // counts.sub_band, (stop - 1) // counts.sub_band + 1
        row = counts.passes * counts.steps
        place = counts.window_margin - first * counts.stride  # of output 0, in the window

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
                self._update_peak(sub_band * row + column, low, high, place)
            with code.when(counts.grid_row > 0), code.loop(stop, first) as output:
                bits = power.viewed(self.bits)[place + output * counts.stride]
                self.arrays.kept.viewed(self.bits)[(output - first) * counts.steps + step] = _rounded(bits)
        with code.when(counts.grid_row > 0):
            self._write_grid(group, first, stop)

    def _write_grid(self, group: Value, first: Value, stop: Value) -> None:
        """Put a window's values in the order of λ while they are in the cache."""
        code, counts, order = self.code, self.counts, self.arrays.order.viewed(INT64)
        width = counts.steps * code.lanes
        with code.loop(stop, first) as output:
            source = self.arrays.kept.after((output - first) * width)
            target = self.arrays.grid.after(output * counts.grid_row + group * width)
            with code.loop(smaller(width, counts.lambdas - group * width)) as column:
                target[column] = source[order[column]]

    def _update_peak(self, index: Value, low: Value, high: Value, place: Value) -> None:
        code, stride = self.code, self.counts.stride
        labels = code.table(range(WINDOW), INT32)
        best = code.variable(Value(code, self.bits(None)))
        bits = self.power.viewed(self.bits).after(place + low * stride)
        with code.loop(high - low) as offset:
            best[0] = larger(best[0], (bits[offset * stride] & ~_PLACE) | labels[offset])
        peaks, places = self.arrays.peaks.viewed(self.bits), self.arrays.places.viewed(self.bits)
        louder = _rounded(best[0]) > peaks[index]
        peaks[index] = louder.where(_rounded(best[0]), peaks[index])
        places[index] = louder.where((best[0] & _PLACE) + low.cast("trunc", INT32), places[index])


def _rounded(bits: Value) -> Value:
    return (bits & ~_PLACE) | (WINDOW // 2)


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
