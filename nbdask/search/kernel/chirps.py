"""Chirps that an FFT can apply: τ² made periodic, and the margins that this costs.

Multiplying by exp(−2πi·f·δλ·τ²) convolves the spectrum, and a piece of spectrum is spoilt as far in from its
ends as the chirp's own spectrum reaches. The data fill only the middle half of the FFT's period, so τ² is
free outside them. Closing it smoothly there keeps that reach to a few bins beyond the chirp's sweep.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from nbdask.arrays import Complexes, Floats, Integers

#: The data lie within this share of the FFT's period from τ = 0.
OCCUPIED = 0.255
#: The root-mean-square error in amplitude that is allowed at the edge of a margin. It is this small so that
#: what wraps round from a signal of SNR 300 stays under 1e-3 of the noise.
LEAKAGE = 3e-6
_WEAKEST = 1e-6
_BUMP_SHAPE = 6.0  # Kaiser's β. It gives the narrowest margins for sweeps of 2 to 30 bins.


@cache
def _closure(size: int) -> tuple[Floats, Floats, Floats]:
    """Times x in periods, in FFT order; a periodic function that is x² on the data; one that is 1 there."""
    times = np.fft.fftfreq(size)
    gap = (0.5 - np.abs(times)) / (0.5 - OCCUPIED)
    bump = np.i0(_BUMP_SHAPE * np.sqrt(np.clip(1 - gap**2, 0, None))) - 1
    # The second derivative is 2 on the data, and a bump in the gap brings its mean to zero.
    harmonics = 2 * np.pi * np.arange(1, size // 2 + 1)
    square = np.fft.irfft(np.r_[0, 2 * np.fft.rfft(bump / bump.mean())[1:] / harmonics**2], size)
    rise = np.cumsum(bump[: size // 2 + 1] * gap[: size // 2 + 1] ** 2)
    taper = 1 - rise / rise[-1]
    return times, square - square[0], np.r_[taper, taper[-2:0:-1]]


def periodic_square(square: Callable[[Floats], Floats], period: float, size: int) -> Floats:
    """``square``, which is close to its argument squared, at the ``size`` times of an FFT's period."""
    times, closed, taper = _closure(size)
    return closed * period**2 + taper * (square(times * period) - (times * period) ** 2)


def reach(chirp: Complexes) -> int:
    """How many bins from its centre the chirp's spectrum matters."""
    power = np.abs(np.fft.fft(chirp, norm="forward")) ** 2
    half = len(chirp) // 2
    beyond = np.maximum(np.cumsum(power[half:0:-1]), np.cumsum(power[half:]))
    return int(np.count_nonzero(beyond > LEAKAGE**2))


def shortest_chirps(cycles: Floats) -> Complexes:
    """For each row, a function that is exp(−2πi·turns) on the data and has the narrowest spectrum it can.

    For a small sweep, a least-squares fit on the data alone reaches half as far as `periodic_square`.
    """
    size = cycles.shape[1]
    wanted = np.exp(-2j * np.pi * cycles[:, _on_data(size)])
    sweep = np.abs(np.diff(cycles[:, _on_data(size)])).max() * size
    for bins in range(int(sweep), size // 4):
        harmonics, fit = _fit(size, bins)
        chirps = wanted @ fit @ harmonics
        if np.abs(chirps[:, _on_data(size)] - wanted).std(axis=1).max() < LEAKAGE:
            return chirps
    return np.exp(-2j * np.pi * cycles)


def _on_data(size: int) -> Integers:
    edge = math.ceil(OCCUPIED * size) - 1
    return np.arange(-edge, edge + 1)


@cache
def _fit(size: int, bins: int) -> tuple[Complexes, Complexes]:
    """The harmonics up to ``bins``, and the matrix that takes values on the data to their amplitudes."""
    harmonics = np.exp(2j * np.pi * np.outer(np.arange(-bins, bins + 1), np.fft.fftfreq(size)))
    # Without the weakest combinations, the fit stays of order one outside the data too.
    inverse = np.linalg.pinv(harmonics[:, _on_data(size)], rcond=_WEAKEST)
    return harmonics, np.asarray(inverse, complex)
