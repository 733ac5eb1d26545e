"""Code for an FFT that transforms a different series in each SIMD lane.

No library offers this: the first pass reads through a callback and the last writes through one, so the chirp
before the transform and the power after it cost no trip through memory.
"""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from nbdask.search.kernel.simd import Code, Complex, ComplexArray, Value

Load: TypeAlias = Callable[[Value], Complex]
Store: TypeAlias = Callable[[Value, Complex], None]


def workspace_items(radices: Sequence[int]) -> int:
    """How many complex vectors of workspace `emit_fft` uses."""
    return sum(math.prod(radices[depth:]) + radices[depth] for depth in range(len(radices) - 1))


def emit_fft(
    code: Code,
    radices: Sequence[int],
    load: Load,
    store: Store,
    workspace: ComplexArray,
    factor: Load | None = None,
) -> None:
    """store(k, Σₜ load(t)·factor(t)·exp(−2πi·k·t/n)) for each k below n, the product of ``radices``.

    Cooley–Tukey, depth first, with one pass through memory for each radix. Each pass hands its twiddle
    factors to the next, whose first butterflies absorb them.
    """
    radix, rest = radices[0], math.prod(radices[1:])

    def column_dft(first: Value) -> Iterator[tuple[int, Complex]]:
        return _dft(radix, lambda t: (load(first + t * rest), factor(first + t * rest) if factor else None))

    if rest == 1:
        for k, value in column_dft(code.integer(0)):
            store(code.integer(k), value)
        return
    # Rows a power of two apart would fight over the same few cache sets.
    row = rest + 1
    twiddles = code.complex_table(np.exp(-2j * np.pi * np.outer(range(radix), range(rest)) / (radix * rest)))
    with code.loop(rest) as column:
        for k, value in column_dft(column):
            workspace[column + k * row] = value
    with code.loop(radix) as first:
        emit_fft(
            code,
            radices[1:],
            workspace.after(first * row).__getitem__,
            lambda k, value: store(first + k * radix, value),
            workspace.after(radix * row),
            twiddles.after(first * rest).__getitem__,
        )


def emit_inverse_fft(
    code: Code, radices: Sequence[int], load: Load, store: Store, workspace: ComplexArray
) -> None:
    """As `emit_fft`, with the other sign and no scaling: swap the real and imaginary parts on both sides."""
    emit_fft(code, radices, lambda k: _swap(load(k)), lambda t, value: store(t, _swap(value)), workspace)


def _swap(value: Complex) -> Complex:
    return Complex(value.imag, value.real)


def _dft(size: int, load: Callable[[int], tuple[Complex, Complex | None]]) -> Iterator[tuple[int, Complex]]:
    """A transform in registers, unrolled. Inputs are read late and outputs yielded early, to spare them."""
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
    """even·even_factor ± odd·factor, in ten operations where the plain way takes twelve."""
    if even_factor is None or factor is None:
        return even + odd, even - odd
    even = even * even_factor
    real = odd.real.times_plus(factor.real, (-odd.imag).times_plus(factor.imag, even.real))
    imag = odd.real.times_plus(factor.imag, odd.imag.times_plus(factor.real, even.imag))
    return Complex(real, imag), Complex(even.real.times_plus(2.0, -real), even.imag.times_plus(2.0, -imag))


def _butterfly(even: Complex, odd: Complex, k: int, size: int) -> tuple[Complex, Complex]:
    """even ± exp(−2πi·k/size)·odd."""
    if k == 0:
        return even + odd, even - odd
    if 4 * k == size:
        return (
            Complex(even.real + odd.imag, even.imag - odd.real),
            Complex(even.real - odd.imag, even.imag + odd.real),
        )
    # With the cosine taken out, all six operations are fused multiply-adds.
    twiddle = cmath.exp(-2j * math.pi * k / size)
    cosine, tangent = twiddle.real, twiddle.imag / twiddle.real
    real, imag = (-odd.imag).times_plus(tangent, odd.real), odd.real.times_plus(tangent, odd.imag)
    return (
        Complex(real.times_plus(cosine, even.real), imag.times_plus(cosine, even.imag)),
        Complex((-real).times_plus(cosine, even.real), (-imag).times_plus(cosine, even.imag)),
    )
