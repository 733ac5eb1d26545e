"""Timing noise as a Fourier series: ΔN = F₀·Σₖ (aₖ·sin kωt + bₖ·cos kωt), the ``WAVE`` terms of TEMPO2."""

from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Floats


@dataclass(frozen=True)
class Wave:
    """One term of the series. Its amplitudes are in cycles, or in seconds if it is a delay (WaveX)."""

    epoch_gps: float
    angular_frequency: float
    sine: float
    cosine: float

    def cycles(self, gps: Floats, derivative: int = 0) -> Floats:
        """ΔN, or a derivative of it, at the star's times."""
        lead = np.arctan2(self.cosine, self.sine) + derivative * np.pi / 2
        amplitude = np.hypot(self.sine, self.cosine) * self.angular_frequency**derivative
        return amplitude * np.sin(self.angular_frequency * (gps - self.epoch_gps) + lead)
