"""Complex FFTs along the last axis, in the precision of their input.

They are NumPy's, because importing those of SciPy takes a fifth of the time of a small search.
"""

import bisect
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.fft import fftfreq, fftshift, ifftshift

from nbdask.arrays import Complexes
from nbdask.phasor import phasor

__all__ = ["fft", "fftfreq", "fftshift", "ifft", "ifftshift", "long_fft", "long_length", "next_fast_len"]

#: From this length on, `long_fft` lays the values out in a matrix, and transforms a few rows at a time.
_LONG, _ROWS, _ROWS_TOGETHER = 2**17, 256, 16
#: Its twiddle factors are the product of two tables. The finer one has this many columns.
_FINE_TWIDDLES = 32


def fft(
    values: Any,
    n: int | None = None,
    *,
    norm: Literal["backward", "forward"] = "backward",
    overwrite_x: bool = False,
) -> Complexes:
    """As `scipy.fft.fft`."""
    return _transform(np.fft.fft, "forward", values, n, norm, overwrite_x)


def ifft(
    values: Any,
    n: int | None = None,
    *,
    norm: Literal["backward", "forward"] = "backward",
    overwrite_x: bool = False,
) -> Complexes:
    """As `scipy.fft.ifft`."""
    return _transform(np.fft.ifft, "backward", values, n, norm, overwrite_x)


def _transform(
    function: Any, scaled: str, values: Any, n: int | None, norm: str, overwrite: bool
) -> Complexes:
    """NumPy stays in single precision only with the ``scaled`` norm, and pads much more slowly than this."""
    given = np.asarray(values)
    n, dtype = n or given.shape[-1], np.result_type(given, np.complex64)
    if n != given.shape[-1] or dtype != given.dtype:
        padded = np.zeros((*given.shape[:-1], n), dtype)
        padded[..., : given.shape[-1]] = given[..., :n]
        given, overwrite = padded, True
    result: Complexes = function(given, norm=scaled, out=given if overwrite else np.empty(given.shape, dtype))
    if norm != scaled:
        result *= n
    return result


def long_fft(values: Complexes) -> Complexes:
    """The FFT of complex64 values, divided by their number, which is a `long_length`. They are overwritten.

    NumPy uses SIMD instructions only across many short transforms. So this is Bailey's four-step method.
    """
    if len(values) < _LONG:
        return fft(values, norm="forward", overwrite_x=True)
    matrix, columns = values.reshape(_ROWS, -1), len(values) // _ROWS
    np.fft.fft(matrix, axis=0, norm="forward", out=matrix)  # type: ignore[arg-type]
    result = np.empty((columns, _ROWS), np.complex64)
    for start in range(0, _ROWS, _ROWS_TOGETHER):
        rows = matrix[start : start + _ROWS_TOGETHER]
        rates = -np.arange(start, start + _ROWS_TOGETHER)[:, None, None] / len(values)
        coarse, fine = np.arange(0, columns, _FINE_TWIDDLES)[:, None], np.arange(_FINE_TWIDDLES)
        rows *= (phasor(rates * coarse) * phasor(rates * fine)).reshape(rows.shape)
        result[:, start : start + _ROWS_TOGETHER] = fft(rows, norm="forward", overwrite_x=True).T
    return result.ravel()


def long_length(least: int) -> int:
    """The shortest length from ``least`` on for which `long_fft` is fast. It is at most an eighth longer."""
    unit = 1 if next_fast_len(least) < _LONG else _ROWS * _FINE_TWIDDLES
    return unit * next_fast_len(-(-least // unit))


def next_fast_len(length: int, real: bool = False) -> int:
    """As `scipy.fft.next_fast_len`: the least length from this on that has only small prime factors."""
    lengths = _smooth_numbers(int(length).bit_length(), (2, 3, 5) if real else (2, 3, 5, 7, 11))
    return lengths[bisect.bisect_left(lengths, length)] if length else 0


@cache
def _smooth_numbers(bits: int, primes: tuple[int, ...]) -> list[int]:
    """All the products of these primes up to two to the power ``bits``, in order."""
    numbers, most = [1], 1 << bits
    for prime in primes:
        # The loop also visits the numbers that it appends.
        for number in numbers:
            if number * prime <= most:
                numbers.append(number * prime)
    return sorted(numbers)
