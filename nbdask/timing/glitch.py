"""A glitch: from its epoch on, the star gains

    ΔN = Δφ + ΔF·t + ΔḞ·t²/2 + ΔF̈·t³/6 + Σ ΔF_d·τ_d·(1 − exp(−t/τ_d))

cycles, where t is the time since the epoch (Edwards, Hobbs and Manchester 2006, as in TEMPO2 and PINT).
"""

from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Floats


@dataclass(frozen=True)
class Recovery:
    """A step in frequency, in hertz, that decays with a time constant, in seconds."""

    step: float
    decay_time: float

    def cycles(self, elapsed: Floats, derivative: int) -> Floats:
        if derivative == 0:
            return -self.step * self.decay_time * np.expm1(-elapsed / self.decay_time)
        return self.step * (-1 / self.decay_time) ** (derivative - 1) * np.exp(-elapsed / self.decay_time)


@dataclass(frozen=True)
class Glitch:
    """A glitch. Its epoch is in the star's own time on the GPS scale."""

    epoch_gps: float
    phase_jump: float  #: In cycles.
    steps: tuple[float, float, float]  #: The permanent changes in frequency and its first two derivatives.
    recoveries: tuple[Recovery, ...] = ()

    def cycles(self, gps: Floats, derivative: int = 0) -> Floats:
        """ΔN, or a derivative of it, at the star's times. It is continuous: the phase jump is left out."""
        elapsed = np.maximum(gps - self.epoch_gps, 0.0)
        frequency, spindown, second = self.steps
        lasting = np.polyval(np.polyder([second / 6, spindown / 2, frequency, 0.0], derivative), elapsed)
        total = lasting + sum(recovery.cycles(elapsed, derivative) for recovery in self.recoveries)
        return np.where(gps >= self.epoch_gps, total, 0.0)
