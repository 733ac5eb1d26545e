"""Generate the kernel's innermost loops: the fine steps of a window. `scan` explains the method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Generic, TypeVar

from nbdask.search.kernel.fft import Load, emit_fft, emit_inverse_fft, emit_phasor, workspace_items
from nbdask.search.kernel.neighbours import GROUP, TAPS, emit_neighbours
from nbdask.search.kernel.preselection import Preselection, PreselectionArrays
from nbdask.search.kernel.simd import (
    DOUBLE,
    FLOAT,
    INT32,
    INT64,
    Array,
    Code,
    Complex,
    ComplexArray,
    Value,
    larger,
    smaller,
)

WINDOW_RADICES = (8, 8, 8)
WINDOW = math.prod(WINDOW_RADICES)
WORKSPACE = workspace_items(WINDOW_RADICES)

# Positive float32 values have the same order as their bit patterns. The lowest 9 of the 23 bits of the
# mantissa are replaced by the index of the bin, so that one integer maximum gives both the peak and its
# position. The value is rounded to the middle of those bits, with a relative error of at most 2⁻¹⁵ = 3e-5.
_INDEX_MASK = WINDOW - 1

T = TypeVar("T")


@dataclass(frozen=True)
class FineCounts(Generic[T]):
    """The integer arguments. A bin belongs to the spectrum; an output is a frequency of the grid."""

    steps: T  #: λ values in each lane
    transforms: T  #: fine offsets: one for each step, or one for each `GROUP` of steps
    margin: T  #: bins discarded at each end of a window
    stride: T  #: bins from one output to the next
    window_outputs: T
    sub_band: T  #: outputs that share a peak
    peak_row: T  #: vectors from one sub-band's peaks to the next
    lambdas: T
    grid_row: T  #: floats from one output's row of the grid to the next; zero if the grid is not kept


@dataclass(frozen=True)
class FineArrays(Generic[T]):
    """The first arguments of the compiled function, in order. The windows of a block share their chirps."""

    counts: T  #: int64: `FineCounts`
    offsets: T  #: float64 (transforms): λ offsets
    given_chirps: T  #: float32 (transforms, WINDOW / lanes, 2, lanes): complex vectors along time
    changes: T  #: float64 (blocks): the frequency of each block less that of ``given_chirps``, in Hz
    square: T  #: float64 (WINDOW): τ² at each time of a window
    taps: T  #: vectors (blocks, TAPS), if there are fewer transforms than steps
    chirps: T  #: scratch, complex64 (transforms, WINDOW)
    window: T  #: scratch, complex vectors (2, WINDOW)
    spectra: T  #: scratch, complex vectors (2, WINDOW)
    workspace: T  #: scratch, complex vectors (WORKSPACE)
    kept: T  #: scratch, vectors (WINDOW, steps): a window's part of the grid
    peaks: T  #: vectors (sub-bands, peak_row), zero on entry
    peak_indices: T  #: int32, with the shape of ``peaks``: the output of each peak
    grid: T  #: float32 (outputs, grid_row), if kept


@dataclass(frozen=True)
class Window:
    """Where a window's results go."""

    block: Value
    #: Its first output, and the one after its last.
    first: Value
    stop: Value
    #: Its first place in a row of peaks.
    column: Value
    #: If given, each lane has only this many outputs.
    lengths: Value | None = None


class FineProgram:
    """The parts from which `deep` and `shallow` build their functions.

    With a ``preselection``, the steps must be filtered, and only each sub-band's greatest peak is valid.
    """

    def __init__(
        self, code: Code, arguments: Sequence[Array], preselection: PreselectionArrays[Array] | None = None
    ) -> None:
        self.code, self.preselection = code, preselection
        self.arrays = arrays = FineArrays(*arguments)
        counts = arrays.counts.viewed(INT64)
        self.counts = FineCounts(*(counts[index] for index in range(len(fields(FineCounts)))))
        self.floats, self.bits = code.vector(FLOAT), code.vector(INT32)
        self.window, self.spectra, self.workspace = (
            ComplexArray(array.viewed(self.floats))
            for array in (arrays.window, arrays.spectra, arrays.workspace)
        )
        self.chirps = ComplexArray(arrays.chirps)

    def tabulate_chirps(self, block: Value) -> None:
        """Correct the fine chirps to a block's frequency. They are scalars, the same for all lanes."""
        code, lanes = self.code, self.code.lanes
        squares = self.arrays.square.viewed(code.vector(DOUBLE))
        given = ComplexArray(self.arrays.given_chirps.viewed(self.floats))
        change = self.arrays.changes.viewed(DOUBLE)[block]
        with code.loop(self.counts.transforms) as step, code.loop(WINDOW // lanes) as part:
            correction = emit_phasor(squares[part] * (self.arrays.offsets.viewed(DOUBLE)[step] * change))
            chirp = given[step * (WINDOW // lanes) + part] * correction
            for lane in range(lanes):
                scalar = Complex(chirp.real.lane(lane), chirp.imag.lane(lane))
                self.chirps[step * WINDOW + part * lanes + lane] = scalar

    def load_window(self, spectrum: Callable[[Value], Load], angles: Array | None = None) -> None:
        """Transform a window of each polarisation's ``spectrum`` to the time domain.

        If ``angles`` are given, each time is multiplied by 1 − i·angle.
        """

        def store(t: Value, value: Complex) -> None:
            if angles:
                real, imag, angle = value.real, value.imag, angles[t]
                value = Complex(imag.multiply_add(angle, real), (-real).multiply_add(angle, imag))
            self.window[polarisation * WINDOW + t] = value

        with self.code.loop(2) as polarisation:
            emit_inverse_fft(self.code, WINDOW_RADICES, spectrum(polarisation), store, self.workspace)

    def fine_steps(self, window: Window) -> None:
        """Emit two FFTs for each fine step, and the maxima of the summed power at each λ."""
        code, counts = self.code, self.counts
        taps = self.arrays.taps.viewed(self.floats).after(window.block * TAPS)

        def group_powers(plus: ComplexArray, cross: ComplexArray) -> list[Value]:
            powers = [emit_power(value) for value in emit_neighbours(plus, taps)]
            return list(map(emit_power, emit_neighbours(cross, taps), powers))

        def own_power(plus: ComplexArray, cross: ComplexArray) -> list[Value]:
            return [emit_power(cross[0], emit_power(plus[0]))]

        with code.loop(counts.transforms) as step:
            chirp = self.chirps.after(step * WINDOW).__getitem__
            with code.loop(2) as polarisation:
                series, spectrum = (each.after(polarisation * WINDOW) for each in (self.window, self.spectra))
                emit_fft(
                    code, WINDOW_RADICES, series.__getitem__, spectrum.__setitem__, self.workspace, chirp
                )
            if not self.preselection:
                with code.when(counts.transforms + 1 > counts.steps):
                    self._record(own_power, 1, step, window)
            with code.when(counts.steps > counts.transforms):
                self._record(group_powers, GROUP, step * GROUP, window)

    def _record(
        self,
        powers: Callable[[ComplexArray, ComplexArray], list[Value]],
        count: int,
        step: Value,
        window: Window,
    ) -> None:
        """Update the peaks of ``count`` λ values from ``step`` on. ``powers`` gives their values in a bin."""
        code, counts, first = self.code, self.counts, window.first
        labels, kept = code.table(range(WINDOW), INT32), self.arrays.kept.viewed(self.bits).after(step)
        with code.loop((window.stop - 1) // counts.sub_band + 1, first // counts.sub_band) as sub_band:
            low = larger(sub_band * counts.sub_band, first)
            high = smaller((sub_band + 1) * counts.sub_band, window.stop)
            zeros = Value(code, self.bits(None))
            bests = [code.variable(zeros) for _ in range(count)]
            test = self.preselection and Preselection(code, self.preselection, sub_band, window.column + step)
            ends = high - first, low - first
            with test.loop(*ends, self._spectra_at) if test else code.loop(*ends) as offset:
                values, mask = powers(*self._spectra_at(offset)), zeros | ~_INDEX_MASK
                if window.lengths:
                    mask = (window.lengths > labels[offset]).where(mask, zeros)
                values = [value.cast("bitcast", INT32) & mask for value in values]
                for best, value in zip(bests, values, strict=True):
                    best[0] = larger(best[0], value | labels[offset])
                if test:
                    test.raise_level(values)
                with code.when(counts.grid_row > 0):
                    for number, value in enumerate(values):
                        kept[offset * counts.steps + number] = value | (WINDOW // 2)
            for number, best in enumerate(bests):
                self._update_peak(sub_band * counts.peak_row + window.column + step + number, best[0], first)

    def _spectra_at(self, offset: Value) -> list[ComplexArray]:
        """The two spectra, from the bin of one of the window's outputs on."""
        k = self.counts.margin + offset * self.counts.stride
        return [self.spectra.after(k + each) for each in (0, WINDOW)]

    def _update_peak(self, index: Value, best: Value, first: Value) -> None:
        peaks, peak_indices = self.arrays.peaks.viewed(self.bits), self.arrays.peak_indices.viewed(self.bits)
        rounded = (best & ~_INDEX_MASK) | (WINDOW // 2)
        louder = rounded > peaks[index]
        peaks[index] = louder.where(rounded, peaks[index])
        peak_indices[index] = louder.where(
            (best & _INDEX_MASK) + first.cast("trunc", INT32), peak_indices[index]
        )


def emit_power(value: Complex, other: Value | None = None) -> Value:
    """Emit |value|², plus ``other`` if it is given."""
    rest = value.imag * value.imag if other is None else value.imag.multiply_add(value.imag, other)
    return value.real.multiply_add(value.real, rest)
