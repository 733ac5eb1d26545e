"""The pulsar as a clock: the paper's τ₁ and τ₂ (paper III), for the whole timing model.

With N(t) the star's rotations as seen at the detector and F its frequency at the reference time,
τ = (N(t) − N(reference))/F. In τ the star turns at exactly F, whatever its orbit, spin-down and glitches.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats, pieces
from nbdask.errors import InputError
from nbdask.physics.detectors import get_detector
from nbdask.timing.ephemeris import FIRST_GPS, LAST_GPS, check_covered
from nbdask.timing.interpolation import Interpolant
from nbdask.timing.series import scaled_series, sum_series
from nbdask.timing.solar_system import Observer, barycentric_delay

if TYPE_CHECKING:
    from nbdask.timing.pulsar import Pulsar

_WIDEST_CELL = 16_384.0  # A fifth of the Earth's turn.
_CELLS_PER_ORBIT = 12
#: Each iteration multiplies the error by v/c: 1e-4 for an isolated star, and at most 0.05 in an orbit. Six
#: leave 0.05⁶ = 2e-8 of the delay at worst.
_ARRIVAL_ITERATIONS = 6


@dataclass(frozen=True)
class PhaseModel:
    """A pulsar's timing model about ``reference_gps``.

    That is the star's own time (barycentric, with the orbit removed) on the GPS scale, as LALSuite's
    ``refTime``. The methods take detector times, in any order and shape; sorted ones are the fastest.
    """

    pulsar: "Pulsar"
    reference_gps: float

    @property
    def frequency(self) -> float:
        """The rotation frequency F at the reference time, in hertz."""
        return float(self._at_reference[1])

    @property
    def spindown(self) -> float:
        """Ḟ at the reference time, in Hz/s."""
        return float(self._at_reference[2])

    @property
    def second_spindown(self) -> float:
        """F̈ at the reference time, in Hz/s²."""
        return float(self._at_reference[3])

    @property
    def position(self) -> tuple[float, float]:
        """Right ascension and declination at the reference time, in radians."""
        return self.pulsar.astrometry.position(self.reference_gps)

    def tau(self, gps: ArrayLike, detector: str) -> Floats:
        """τ, in seconds."""
        return _reading(self, detector).at(gps, derivative=False)

    def rate(self, gps: ArrayLike, detector: str) -> Floats:
        """dτ/dt: the frequency at the detector over F. A glitch's phase jump does not show in it."""
        return _reading(self, detector).at(gps, derivative=True)

    def phase(self, gps: ArrayLike, detector: str, harmonic: float) -> Floats:
        """``harmonic``·N(t) in turns, less a whole number. N counts from the par file's ``PEPOCH``."""
        cycles = self.tau(gps, detector)
        cycles *= harmonic * self.frequency
        cycles += float(Fraction(harmonic) * self._at_reference[0] % 1)
        return cycles

    def delay(self, gps: Floats, detector: str) -> Floats:
        """The star's own time less the detector's, summed afresh at each time, with no interpolation."""
        observer = Observer.at(gps, detector, self.pulsar.ephemeris)
        delay = barycentric_delay(observer, self.pulsar.astrometry)
        if self.pulsar.orbit is not None:
            delay -= self.pulsar.orbit.delay(gps + delay, self.pulsar.astrometry, observer.position)
        return delay

    def arrival_times(self, emitted_gps: ArrayLike, detector: str) -> Floats:
        """The GPS times at which signals reach the detector, from a list of the star's times of emission.

        It solves t + delay(t) = emitted by fixed-point iteration. The list may be empty.
        """
        arrival = emitted = np.asarray(emitted_gps, dtype=float)
        for _ in range(_ARRIVAL_ITERATIONS if emitted.size else 0):
            with np.errstate(all="ignore"):
                # An orbit's series may fail far from the data, where the exact arrival does not matter.
                delay = np.nan_to_num(self.delay(np.clip(arrival, FIRST_GPS, LAST_GPS), detector))
            arrival = emitted - delay
        return arrival

    def _lead(self, gps: Floats, detector: str) -> Floats:
        """τ − (t − reference) without the glitches' phase jumps: small and continuous, so it interpolates."""
        with np.errstate(all="ignore"):
            delay = self.delay(gps, detector)
            irregular = self.pulsar.spin.irregular_cycles(gps + delay) / self.frequency
            lead = delay + sum_series(self._lead_series, gps - self.reference_gps + delay) + irregular
        if not np.all(np.abs(lead) < 1e12):
            raise self._breakdown(float(gps[0]), "has no usable phase")
        return lead

    @cached_property
    def _series(self) -> list[Fraction]:
        if not abs(self.reference_gps) < 1e10:
            raise InputError(f"the reference time {self.reference_gps} is not a GPS time in seconds.")
        return self.pulsar.spin.series_at(float(self.reference_gps))

    @cached_property
    def _irregular(self) -> list[Fraction]:
        reference = np.array([self.reference_gps], dtype=float)
        return [Fraction(self.pulsar.spin.irregular_cycles(reference, order)[0]) for order in range(4)]

    @cached_property
    def _at_reference(self) -> list[Fraction]:
        """N and its first three derivatives."""
        values = [smooth + rest for smooth, rest in zip(self._series[:4], self._irregular, strict=True)]
        values[0] += Fraction(self.pulsar.spin.jumped_cycles(self.reference_gps))
        if not 1e-9 < values[1] < 1e9:
            raise self._breakdown(self.reference_gps, "has no usable rotation frequency")
        return values

    @cached_property
    def _lead_series(self) -> tuple[float, ...]:
        frequency = Fraction(self.frequency)
        cycles = [-self._irregular[0], self._series[1] - frequency, *self._series[2:]]
        return scaled_series([value / frequency for value in cycles])

    def _breakdown(self, gps: float, fault: str) -> InputError:
        return InputError(
            f"the timing solution of {self.pulsar.name} {fault} near GPS {gps:.0f}. Check its spin and orbit "
            "derivatives, or use a par file that was fitted around the time of the data."
        )


class _Reading:
    """A clock as one detector sees it."""

    def __init__(self, phase_model: PhaseModel, detector: str) -> None:
        get_detector(detector)
        self._reference_gps = phase_model.reference_gps
        spin, orbit = phase_model.pulsar.spin, phase_model.pulsar.orbit
        width = _WIDEST_CELL if orbit is None else min(_WIDEST_CELL, orbit.period / _CELLS_PER_ORBIT)
        self._lead = Interpolant(
            lambda gps: phase_model._lead(gps, detector), 2.0 ** math.floor(math.log2(width))
        )
        jumps = [glitch for glitch in spin.glitches if glitch.phase_jump]
        epochs = [glitch.epoch_gps for glitch in jumps]
        self._jump_gps = np.maximum.accumulate(phase_model.arrival_times(epochs, detector))
        cycles = np.cumsum(
            [-spin.jumped_cycles(phase_model.reference_gps), *(glitch.phase_jump for glitch in jumps)]
        )
        self._jumped = cycles / phase_model.frequency

    def at(self, gps: ArrayLike, derivative: bool) -> Floats:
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
        values = self._lead(gps, derivative)
        if derivative:
            values += 1.0
            return values
        if self._jump_gps.size:
            stretches = np.split(values, np.searchsorted(gps, self._jump_gps))
            for stretch, jumped in zip(stretches, self._jumped, strict=True):
                stretch += jumped
        for part in pieces(gps.size):
            values[part] += gps[part] - self._reference_gps
        return values


_reading = lru_cache(maxsize=16)(_Reading)
