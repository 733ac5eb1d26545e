"""Generate the code of an FFT that transforms a different series in each SIMD lane.

The first pass reads its input through a callback, and the last pass writes its output through another. The
chirp before the transform and the power after it therefore need no extra pass through memory. FFT libraries
do not offer this.
"""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nbdask.search.kernel.simd import FLOAT, Code, Complex, ComplexArray, Value

Load: TypeAlias = Callable[[Value], Complex]
Store: TypeAlias = Callable[[Value, Complex], None]


def workspace_items(radices: Sequence[int]) -> int:
    """Return the number of complex vectors of workspace that `emit_fft` uses."""
    return sum(math.prod(radices[depth:]) + radices[depth] for depth in range(len(radices) - 1))


def emit_fft(
    code: Code,
    radices: Sequence[int],
    load: Load,
    store: Store,
    workspace: ComplexArray,
    factor: Load | None = None,
) -> None:
    """Emit code for store(k, Σₜ load(t)·factor(t)·exp(−2πi·k·t/n)), for each k < n.

    The length n is the product of ``radices``. The algorithm is Cooley–Tukey, depth first, with one pass
    through memory for each radix. The twiddle factors of each pass are applied in the first butterflies of
    the next pass.
    """
    radix = radices[0]
    if len(radices) == 1:
        for k, value in _dft(
            radix, lambda t: (load(code.integer(t)), factor(code.integer(t)) if factor else None)
        ):
            store(code.integer(k), value)
        return

    def row_store(_: ComplexArray, first: Value) -> Store:
        return lambda k, value: store(first + k * radix, value)

    _emit_rows(code, radices, load, row_store, workspace, workspace.after(Interleaved.items(radices)), factor)


def _emit_rows(
    code: Code,
    radices: Sequence[int],
    load: Load,
    row_store: Callable[[ComplexArray, Value], Store],
    rows: ComplexArray,
    workspace: ComplexArray,
    factor: Load | None,
) -> None:
    """Emit the first pass, which writes ``rows``, and then the transform of each row."""
    radix, rest = radices[0], math.prod(radices[1:])
    # Rows that are a power of two apart would map to the same few cache sets, so they are padded.
    length = rest + 1
    twiddles = code.complex_table(np.exp(-2j * np.pi * np.outer(range(radix), range(rest)) / (radix * rest)))
    with code.loop(rest) as column:
        for k, value in _dft(
            radix, lambda t: (load(column + t * rest), factor(column + t * rest) if factor else None)
        ):
            rows[column + k * length] = value
    with code.loop(radix) as first:
        row = rows.after(first * length)
        emit_fft(
            code,
            radices[1:],
            row.__getitem__,
            row_store(row, first),
            workspace,
            twiddles.after(first * rest).__getitem__,
        )


@dataclass(frozen=True, eq=False)
class Interleaved:
    """A spectrum that is stored in padded rows, so that an FFT can work in place.

    With the first radix r, bin k is in row k mod r.
    """

    code: Code
    radices: Sequence[int]
    memory: ComplexArray

    @staticmethod
    def items(radices: Sequence[int]) -> int:
        return math.prod(radices) + radices[0]

    def __getitem__(self, k: Value) -> Complex:
        radix = self.radices[0]
        return self.memory[
            (k & (radix - 1)) * (self.items(self.radices) // radix) + (k >> radix.bit_length() - 1)
        ]

    def transform(self, load: Load, workspace: ComplexArray, factor: Load | None = None) -> None:
        """`emit_fft` into this spectrum. Its stores are adjacent, which is faster if it exceeds the cache."""
        _emit_rows(
            self.code, self.radices, load, lambda row, first: row.__setitem__, self.memory, workspace, factor
        )


def emit_inverse_fft(
    code: Code, radices: Sequence[int], load: Load, store: Store, workspace: ComplexArray
) -> None:
    """Emit an unscaled inverse FFT: `emit_fft` with real and imaginary parts swapped before and after."""
    emit_fft(code, radices, lambda k: _swap(load(k)), lambda t, value: store(t, _swap(value)), workspace)


def _swap(value: Complex) -> Complex:
    return Complex(value.imag, value.real)


def _dft(size: int, load: Callable[[int], tuple[Complex, Complex | None]]) -> Iterator[tuple[int, Complex]]:
    """Emit an unrolled transform. It reads inputs late and yields outputs early, to use few registers."""
    if size == 2:
        yield from enumerate(_first_butterfly(*load(0), *load(1)))
        return
    half = size // 2
    even = dict(_dft(half, lambda t: load(2 * t)))
    for k, odd in _dft(half, lambda t: load(2 * t + 1)):
        yield from zip((k, k + half), _butterfly(even[k], odd, k, size), strict=True)


def _first_butterfly(
    even: Complex, even_factor: Complex | None, odd: Complex, factor: Complex | None
) -> tuple[Complex, Complex]:
    """Emit even·even_factor ± odd·factor, in ten operations instead of the usual twelve."""
    if even_factor is None or factor is None:
        return even + odd, even - odd
    even = even * even_factor
    real = odd.real.multiply_add(factor.real, (-odd.imag).multiply_add(factor.imag, even.real))
    imag = odd.real.multiply_add(factor.imag, odd.imag.multiply_add(factor.real, even.imag))
    return Complex(real, imag), Complex(
        even.real.multiply_add(2.0, -real), even.imag.multiply_add(2.0, -imag)
    )


def _butterfly(even: Complex, odd: Complex, k: int, size: int) -> tuple[Complex, Complex]:
    """Emit even ± exp(−2πi·k/size)·odd."""
    if k == 0:
        return even + odd, even - odd
    if 4 * k == size:
        return (
            Complex(even.real + odd.imag, even.imag - odd.real),
            Complex(even.real - odd.imag, even.imag + odd.real),
        )
    # With the cosine factored out, all six operations are fused multiply-adds.
    twiddle = cmath.exp(-2j * math.pi * k / size)
    cosine, tangent = twiddle.real, twiddle.imag / twiddle.real
    real, imag = (-odd.imag).multiply_add(tangent, odd.real), odd.real.multiply_add(tangent, odd.imag)
    return (
        Complex(real.multiply_add(cosine, even.real), imag.multiply_add(cosine, even.imag)),
        Complex((-real).multiply_add(cosine, even.real), (-imag).multiply_add(cosine, even.imag)),
    )


def emit_phasor(cycles: Value) -> Complex:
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
