"""The stretch of frequency that a search needs, as it moves through a detector's band."""

from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Floats
from nbdask.timing.phase_model import PhaseModel


@dataclass(frozen=True)
class Band:
    """Signals of phase f·(τ + δλ·τ² + δμ·τ³) cycles, with f from ``low`` to ``high`` Hz. See `Template`."""

    phase_model: PhaseModel
    low: float
    high: float
    #: The least and the greatest δλ, 1/s.
    lambda_offsets: tuple[float, float] = (0.0, 0.0)
    #: The least and the greatest δμ, 1/s².
    mu_offsets: tuple[float, float] = (0.0, 0.0)

    def doppler_factors(self, gps: Floats, detector: str) -> tuple[Floats, Floats]:
        """At each time, the least and the greatest ratio of the received frequency to f."""
        tau, rate = self.phase_model.tau(gps, detector), self.phase_model.rate(gps, detector)
        ratios = [
            rate * (1 + 2 * first * tau + 3 * second * tau**2)
            for first in self.lambda_offsets
            for second in self.mu_offsets
        ]
        return np.min(ratios, axis=0), np.max(ratios, axis=0)

    def received(self, gps: Floats, detector: str) -> tuple[Floats, Floats]:
        """At each time, the lowest and the highest frequency at the detector, Hz."""
        least, greatest = self.doppler_factors(gps, detector)
        return self.low * least, self.high * greatest
