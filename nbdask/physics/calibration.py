"""The errors of the detectors' calibration.

A detector records g·h in place of the strain h, where the gain g = exp(a + iθ) is the same for all the data
in a narrow band. Each a and θ is an independent Gaussian variable of zero mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Complexes, Floats


@dataclass(frozen=True)
class Calibration:
    #: Rows of a detector, the standard deviation of its a (a fraction), and that of its θ (radians). A
    #: detector without a row is exact.
    errors: tuple[tuple[str, float, float], ...] = ()

    def widths(self, detectors: Sequence[str]) -> Floats:
        """The standard deviations of a and θ, of shape (2, detectors)."""
        known = {detector: errors for detector, *errors in self.errors}
        return np.array([known.get(each, (0.0, 0.0)) for each in detectors]).T

    def gains(self, detectors: Sequence[str], shape: tuple[int, ...], rng: np.random.Generator) -> Complexes:
        """Random gains, with the detector as a last axis after ``shape``."""
        amplitude, phase = self.widths(detectors)
        first, second = rng.standard_normal((2, *shape, len(detectors)))
        return np.exp(amplitude * first + 1j * phase * second)


EXACT = Calibration()
