"""The time τ in which a star rotates at a constant frequency: τ₁ and τ₂ of Astone et al. (2014), Sec. III.

Let N(t) be the star's rotations as seen at the detector, and F its frequency at the reference time. Then

    τ = (N(t) − N(reference))/F.

In τ the star rotates at exactly F, whatever its orbit, spin-down and glitches.
"""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats, pieces
from nbdask.physics.detectors import get_detector
from nbdask.timing.ephemeris import check_covered
from nbdask.timing.interpolation import Interpolant
from nbdask.timing.series import scaled_series, sum_series
from nbdask.timing.solution import TimingSolution

#: The interpolation starts from cells of at most a fifth of a day, in seconds, and a twelfth of an orbit.
#: These set only its speed, because it divides each cell that misses its tolerance.
_WIDEST_CELL = 16_384.0
_CELLS_PER_ORBIT = 12


class Tau:
    """τ at one detector, for one timing solution and reference time."""

    def __init__(self, solution: TimingSolution, reference_gps: float, detector: str) -> None:
        get_detector(detector)
        self._solution, self._reference_gps, self._detector = solution, reference_gps, detector
        self.frequency = float(solution.spin_at(reference_gps)[1])
        spin, orbit, frequency = solution.spin, solution.orbit, Fraction(self.frequency)

        # The Taylor series of N(t) − N(reference) − F·(t − reference), in the star's own time.
        cycles = spin.series_at(float(reference_gps))
        cycles[0] = -Fraction(spin.irregular_cycles(np.array([reference_gps], dtype=float))[0])
        cycles[1] -= frequency
        self._series = scaled_series([value / frequency for value in cycles])

        periods = [each.period for each in (orbit, *solution.outer_orbits) if each is not None]
        width = min([_WIDEST_CELL, *(period / _CELLS_PER_ORBIT for period in periods)])
        self._interpolant = Interpolant(self.correction, 2.0 ** math.floor(math.log2(width)))

        jumping = [glitch for glitch in spin.glitches if glitch.phase_jump]
        epochs = np.array([glitch.epoch_gps for glitch in jumping])
        self._jump_gps = np.maximum.accumulate(solution.arrival_times(epochs, detector))
        jumps = [-spin.jumped_cycles(reference_gps), *(glitch.phase_jump for glitch in jumping)]
        self._jumped = np.cumsum(jumps) / self.frequency

    def correction(self, gps: Floats) -> Floats:
        """τ − (t − reference) without the glitches' phase jumps, computed without interpolation.

        It is small and continuous, so it is the part of τ that is interpolated.
        """
        with np.errstate(all="ignore"):
            delay = self._solution.delay(gps, self._detector)
            irregular = self._solution.spin.irregular_cycles(gps + delay) / self.frequency
            correction = delay + sum_series(self._series, gps - self._reference_gps + delay) + irregular
        if not np.all(np.abs(correction) < 1e12):
            raise self._solution.unusable("phase", float(gps[0]))
        return correction

    def at(self, gps: ArrayLike, derivative: bool = False) -> Floats:
        """τ in seconds, or dτ/dt, at detector times in any order and shape."""
        times = np.asarray(gps, dtype=float).ravel()
        if np.all(times[1:] >= times[:-1]):
            return self._at_sorted(times, derivative).reshape(np.shape(gps))
        order = np.argsort(times)
        values = np.empty(times.size)
        values[order] = self._at_sorted(times[order], derivative)
        return values.reshape(np.shape(gps))

    def _at_sorted(self, gps: Floats, derivative: bool) -> Floats:
        if gps.size:
            check_covered(gps[0], gps[-1])
        values = self._interpolant(gps, derivative)
        if derivative:
            values += 1.0
            return values
        if self._jump_gps.size:
            segments = np.split(values, np.searchsorted(gps, self._jump_gps))
            for segment, jumped in zip(segments, self._jumped, strict=True):
                segment += jumped
        for part in pieces(gps.size):
            values[part] += gps[part] - self._reference_gps
        return values


#: A `Tau` keeps the polynomials that it has fitted, so equal phase models use the same one.
cached_tau = lru_cache(maxsize=16)(Tau)
