"""A non-uniform FFT of type 1, with times in float64 and values in float32.

Each sample is spread over eight points of an even grid by a Kaiser–Bessel function. The grid is transformed,
and the result is divided by the function's own transform (Dutt and Rokhlin 1993; Beatty, Nishimura and Pauly
2005). The error is 1e-6 of the root-sum-square of the samples, and up to five times that at the outermost
frequencies.

A long search has millions of frequencies, which times in float32 cannot resolve. Libraries take both in one
precision, and in float64 they need several times the time and memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache, partial
from typing import Generic, TypeVar

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

from nbdask.arrays import Complexes, Floats, phasor, pieces
from nbdask.search.kernel.fft import emit_phasor
from nbdask.search.kernel.native import run_native
from nbdask.search.kernel.simd import DOUBLE, FLOAT, INT64, Array, Code, ComplexArray, Value

#: The grid points that a sample reaches, and the least ratio of the grid's points to the frequencies.
_WIDTH, _OVERSAMPLING = 8, 1.5
#: The shape of the function, from equation 5 of Beatty et al.
_BETA = math.pi * math.sqrt((_WIDTH * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)
#: Between two grid points, a polynomial of this degree gives the function to 1e-7.
_DEGREE = 8
#: A sample cannot be added until the previous one at nearly the same place has been stored. So this many
#: distant parts of the data take turns.
_PARTS = 4
#: From this length on, `long_fft` lays the values out in a matrix, and transforms a few rows at a time.
_LONG, _ROWS, _ROWS_TOGETHER = 2**17, 256, 16
#: Its twiddle factors are the product of two tables. The finer one has this many columns.
_FINE_TWIDDLES = 32

T = TypeVar("T")


@dataclass(frozen=True)
class _Arrays(Generic[T]):
    counts: T  #: int64: the number of series, of samples and of grid points
    coefficients: T  #: float64 (2, 3): those of ``cycles`` and of ``position``
    times: T  #: float64 (samples)
    series: T  #: complex64 (series, samples)
    grid: T  #: complex64 (series, points + _WIDTH), zero on entry


def nufft(
    times: Floats, series: Complexes, cycles: Sequence[float], position: Sequence[float], count: int
) -> Complexes:
    """Return Σ series·exp(2πi·(cycles − k·position)) along each row, for ``count`` integers k from −count//2.

    ``cycles`` and ``position`` are the coefficients of t, t² and t³ in two polynomials of the ``times``.
    """
    size = long_length(max(math.ceil(_OVERSAMPLING * count), 2 * _WIDTH))
    coefficients, reach = (
        np.array([cycles, position], float),
        max(-times.min(initial=0), times.max(initial=0)),
    )
    # The compiled code must not be given a position that is outside the grid.
    if series.shape[1:] != times.shape or not np.abs(position) @ reach ** np.arange(1, 4) < 2**40:
        raise ValueError("there must be a finite time for each sample")
    padded = np.zeros((len(series), size + _WIDTH), np.complex64)
    arrays = _Arrays[np.ndarray](
        np.array([*series.shape, size], np.int64),
        coefficients,
        np.ascontiguousarray(times, float),
        np.ascontiguousarray(series, np.complex64),
        padded,
    )
    run_native("spread", write_source, arrays)
    before = _WIDTH // 2 - 1
    padded[:, size : size + before] += padded[:, :before]
    padded[:, before:_WIDTH] += padded[:, size + before :]
    below, factors = count // 2, _deconvolution(size, count // 2 + 1)
    spectra = np.empty((len(series), count), np.complex64)
    for spectrum, row in zip(spectra, padded, strict=True):
        transform = long_fft(row[before : before + size])
        np.multiply(transform[size - below :], factors[:0:-1], out=spectrum[:below])
        np.multiply(transform[: count - below], factors[: count - below], out=spectrum[below:])
    return spectra


def long_fft(values: Complexes) -> Complexes:
    """The FFT of complex64 values, divided by their number, which is a `long_length`. They are overwritten.

    SciPy uses SIMD instructions only across many short transforms. So this is Bailey's four-step method,
    which is about 1.5 times as fast as one call of SciPy for a million values or more.
    """
    fft = partial(scipy.fft.fft, norm="forward", overwrite_x=True)
    if len(values) < _LONG:
        return fft(values)
    matrix, columns = fft(values.reshape(_ROWS, -1), axis=0), len(values) // _ROWS
    result = np.empty((columns, _ROWS), np.complex64)
    for start in range(0, _ROWS, _ROWS_TOGETHER):
        rows = matrix[start : start + _ROWS_TOGETHER]
        rates = -np.arange(start, start + _ROWS_TOGETHER)[:, None, None] / len(values)
        coarse, fine = np.arange(0, columns, _FINE_TWIDDLES)[:, None], np.arange(_FINE_TWIDDLES)
        rows *= (phasor(rates * coarse) * phasor(rates * fine)).reshape(rows.shape)
        result[:, start : start + _ROWS_TOGETHER] = fft(rows).T
    return result.ravel()


def long_length(least: int) -> int:
    """The shortest length from ``least`` on for which `long_fft` is fast. It is at most an eighth longer."""
    unit = 1 if scipy.fft.next_fast_len(least) < _LONG else _ROWS * _FINE_TWIDDLES
    return unit * scipy.fft.next_fast_len(-(-least // unit))


@lru_cache(maxsize=2)
def _deconvolution(size: int, count: int) -> Floats:
    """The grid's ``size`` over the function's transform, at the first ``count`` frequencies."""
    factors = np.empty(count, np.float32)
    for part in pieces(count):
        root = np.sqrt(_BETA**2 - (np.pi * _WIDTH / size * np.arange(*part.indices(count))) ** 2)
        # The transform is sinh(root)/root, and the root is above 14.
        factors[part] = root * np.exp(-root) * (2 * size * np.i0(_BETA) / _WIDTH)
    return factors


def _polynomials() -> Floats:
    """The weight of each grid point, in falling powers of the sample's offset from the middle of its cell."""
    offsets = chebyshev.chebpts1(_DEGREE + 1) / 2
    distances = (np.arange(_WIDTH) - (_WIDTH - 1) / 2 - offsets[:, None]) / (_WIDTH / 2)
    return np.linalg.solve(np.vander(offsets), np.i0(_BETA * np.sqrt(1 - distances**2)) / np.i0(_BETA))


def write_source() -> str:
    """A vector holds the real and imaginary parts of the grid points that one sample reaches."""
    code = Code("spread", len(fields(_Arrays)), 2 * _WIDTH)
    arrays, floats = _Arrays(*code.arguments), code.vector(FLOAT)
    rows, samples, size = (arrays.counts.viewed(INT64)[index] for index in range(3))
    powers = code.table(np.repeat(_polynomials(), 2).tolist(), FLOAT).viewed(floats)
    coefficients = arrays.coefficients.viewed(DOUBLE)

    def polynomial(terms: Array, time: Value) -> Value:
        return ((terms[2] * time + terms[1]) * time + terms[0]) * time

    length = (samples + (_PARTS - 1)) // _PARTS
    with (
        code.loop(length) as step,
        code.loop(_PARTS) as part,
        code.when(samples > (index := part * length + step)),
    ):
        time = arrays.times.viewed(DOUBLE)[index]
        rotation, turns = (
            emit_phasor(-polynomial(coefficients, time)),
            polynomial(coefficients.after(3), time),
        )
        # The fraction of a tiny negative number is rounded to 1, which is why it is scaled down.
        place = (turns - turns.floor()) * (size.cast("sitofp", DOUBLE) * (1 - 2**-52))
        offset = (place - place.floor() - 0.5).cast("fptrunc", FLOAT)
        weights = powers[0]
        for power in range(1, _DEGREE + 1):
            weights = weights * offset + powers[power]
        with code.loop(rows) as row:
            value = ComplexArray(arrays.series)[row * samples + index] * rotation
            target = arrays.grid.after((row * (size + _WIDTH) + place.cast("fptosi", INT64)) * 2).viewed(
                floats
            )
            target[0] = weights * value.interleaved() + target[0]
    return code.finish()
