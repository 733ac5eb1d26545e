"""Short filters along frequency that give the spectra at the neighbouring λ values, without an FFT.

The chirp of one or two λ steps turns the phase by only a few radians, and is even in time. On the data it is
therefore close to a short cosine series, which turns a spectrum X into Σⱼ (aⱼ + i·bⱼ)·(X[n + j] + X[n − j]).
The opposite step has the conjugate chirp. Both steps thus come from the same two real filters, as A ± i·B.
"""

import numpy as np

from nbdask.arrays import Floats
from nbdask.search.kernel.simd import Array, Complex, ComplexArray, Value

#: The highest harmonic of the filter for one step and for two. With the default mismatch, their errors are
#: 4e-5 and 2e-5. A third filter would cost as much as the FFTs that it saves.
DEGREES = (5, 7)
#: The number of λ values that one FFT then serves.
GROUP = 1 + 2 * len(DEGREES)
TAPS = sum(2 * degree + 1 for degree in DEGREES)
#: The largest relative error in amplitude that is allowed at any time in the data. It is half of the phase
#: error that `scan` allows.
ERROR = 1e-4
#: A filter may amplify the times outside the data by no more than this, since rounding errors lie there.
_GAIN = 100.0
_NODES = 24


def fitting_times(extent: float) -> Floats:
    """Return the times from −``extent`` to ``extent`` at which to fit, in units of the FFT's period.

    They are Chebyshev nodes in the cosine, so a least-squares fit nearly minimises the greatest error.
    """
    depth = (1 - np.cos(2 * np.pi * extent)) * np.sin(np.linspace(0, np.pi / 2, _NODES)) ** 2
    times = np.arccos(1 - depth) / (2 * np.pi)
    return np.r_[-times, times]


def fit_taps(times: Floats, cycles: Floats) -> tuple[Floats, bool]:
    """Return a row of taps for each row of ``cycles``, the phase of one λ step at ``times``.

    For each filter, the row holds a₀ to a_d and then b₀ to b_(d−1). A constant phase does not change the
    power, and is chosen so that b_d is zero. The second result says whether the filters reach `ERROR`.
    """
    rows, is_accurate = [], True
    for steps, degree in enumerate(DEGREES, 1):
        harmonics = np.cos(2 * np.pi * np.outer(np.arange(degree + 1), times))
        harmonics[1:] *= 2
        chirps = np.exp(-2j * np.pi * steps * cycles)
        taps = chirps @ np.linalg.pinv(harmonics, rcond=1e-7)
        if np.abs(taps @ harmonics - chirps).max() > ERROR or 2 * np.abs(taps).sum(axis=1).max() > _GAIN:
            is_accurate = False
        taps *= np.exp(-1j * np.angle(taps[:, -1:]))
        rows += [taps.real, taps.imag[:, :-1]]
    return np.concatenate(rows, axis=1).astype(np.float32), is_accurate


def emit_neighbours(spectrum: ComplexArray, taps: Array) -> list[Complex]:
    """Emit the first item of ``spectrum`` at each λ of the group, in order. It reads items on both sides."""
    firsts = [sum(2 * degree + 1 for degree in DEGREES[:number]) for number in range(len(DEGREES))]
    sums: dict[int, Complex] = {}

    def accumulate(first: int, tap: Value, term: Complex) -> None:
        if first in sums:
            real, imag = sums[first].real, sums[first].imag
            sums[first] = Complex(term.real.multiply_add(tap, real), term.imag.multiply_add(tap, imag))
        else:
            sums[first] = Complex(term.real * tap, term.imag * tap)

    for j in range(max(DEGREES), -1, -1):
        term = spectrum[j] + spectrum[-j] if j else spectrum[0]
        for first, degree in zip(firsts, DEGREES, strict=True):
            if j <= degree:
                accumulate(first, taps[first + j], term)
            if j < degree:
                accumulate(first + degree + 1, taps[first + degree + 1 + j], term)
    values = [term]
    for first, degree in zip(firsts, DEGREES, strict=True):
        a, b = sums[first], sums[first + degree + 1]
        values = [
            Complex(a.real + b.imag, a.imag - b.real),
            *values,
            Complex(a.real - b.imag, a.imag + b.real),
        ]
    return values
