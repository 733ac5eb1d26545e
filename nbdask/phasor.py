"""Phases, in cycles, as unit complex numbers."""

import numpy as np

from nbdask.arrays import Complexes, Floats


def phasor(cycles: Floats) -> Complexes:
    """exp(2πi·cycles) as complex64, accurate to 3e-7.

    Whole cycles are dropped in float64; the sine and cosine of the rest are ten times faster in float32.
    """
    angle = (cycles - np.rint(cycles)).astype(np.float32)
    angle *= np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result
