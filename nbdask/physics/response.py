"""A detector's response to the two polarisations, A⁺(t) and A×(t), and their 5-vectors.

See Astone et al. (2014), Secs. II and IV. A⁺ and A× are LALSuite's F₊ and F× at ψ = 0. As in LALSuite, the
hour angle is the mean sidereal time minus the J2000 right ascension.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Complexes, Floats, pieces
from nbdask.physics.detectors import get_detector
from nbdask.physics.earth_rotation import SIDEREAL_FREQUENCY, sidereal_angle

__all__ = ["SIDEREAL_FREQUENCY", "antenna_patterns", "five_vectors", "sidereal_angle"]


def five_vectors(detector: str, ra: float, dec: float) -> Complexes:
    """The 5-vector templates: the Fourier components of a detector's response over a sidereal day.

    Parameters
    ----------
    detector : {"H1", "L1", "V1", "K1", "G1", "H2", "I1"}
        The detector.
    ra, dec : float
        The source's right ascension and declination, in radians.

    Returns
    -------
    numpy.ndarray
        Complex, of shape (2, 5), with A⁺ in the first row and A× in the second. The response is
        A(t) = Σₖ A[:, k+2]·exp(i·k·Θ(t)) for k = −2…2, where Θ is Greenwich mean sidereal time in radians.
    """
    # The response holds five harmonics, so five samples of a day give them exactly.
    angles = 2 * np.pi * np.arange(5) / 5
    samples = _response(get_detector(detector).tensor, angles - ra, dec)
    return samples @ np.exp(-1j * np.outer(angles, np.arange(-2, 3))) / 5


def sidereal_coefficients(detector: str, ra: float, dec: float) -> Floats:
    """The paper's (a₀, a₁c, a₁s, a₂c, a₂s) and (0, b₁c, b₁s, b₂c, b₂s), with Ω⊕t the sidereal angle."""
    steady, daily, half_daily = five_vectors(detector, ra, dec).T[2:]
    columns = [steady.real, 2 * daily.real, -2 * daily.imag, 2 * half_daily.real, -2 * half_daily.imag]
    return np.stack(columns, axis=1)


_remembered_coefficients = lru_cache(maxsize=64)(sidereal_coefficients)


def antenna_patterns(detector: str, ra: float, dec: float, gps: ArrayLike) -> Floats:
    """A detector's response to the plus and cross polarisations, at polarisation angle ψ = 0.

    Parameters
    ----------
    detector : {"H1", "L1", "V1", "K1", "G1", "H2", "I1"}
        The detector.
    ra, dec : float
        The source's right ascension and declination, in radians.
    gps : array_like
        The n times at the detector, in GPS seconds.

    Returns
    -------
    numpy.ndarray
        A⁺(t) and A×(t), of shape (2, n). Their rounding errors are under 1e-6.
    """
    coefficients = _remembered_coefficients(detector, float(ra), float(dec)).astype(np.float32)
    times = np.ravel(gps)
    patterns = np.empty((2, times.size))
    for block in pieces(times.size):
        # Sines are ten times faster in float32.
        angle = sidereal_angle(times[block]).astype(np.float32)
        cos, sin = np.cos(angle), np.sin(angle)
        cos2, sin2 = cos * cos - sin * sin, 2 * sin * cos
        for pattern, (steady, c1, s1, c2, s2) in zip(patterns, coefficients, strict=True):
            pattern[block] = steady + c1 * cos + s1 * sin + c2 * cos2 + s2 * sin2
    return patterns


def _response(tensor: Floats, hour_angle: Floats, dec: float) -> Floats:
    """The detector tensor contracted with the two polarisation tensors, at Greenwich hour angles."""
    cos, sin = np.cos(hour_angle), np.sin(hour_angle)
    west = np.stack([-sin, -cos, np.zeros_like(cos)])
    north = np.stack([-cos * np.sin(dec), sin * np.sin(dec), np.full_like(cos, np.cos(dec))])
    plus = west * (tensor @ west) - north * (tensor @ north)
    cross = 2 * west * (tensor @ north)
    return np.stack([plus.sum(axis=0), cross.sum(axis=0)])
