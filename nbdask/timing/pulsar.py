"""A pulsar: everything that its par file says about the phase of its waves."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.physics.constants import ARCSECOND, JULIAN_YEAR, KILOPARSEC
from nbdask.timing.angles import DEGREE, format_dec, format_ra
from nbdask.timing.astrometry import Astrometry
from nbdask.timing.ephemeris import check_covered
from nbdask.timing.orbit import Orbit
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.spin import Spin


@dataclass(frozen=True, repr=False)
class Pulsar:
    """A timing solution, in TDB and SI units. `nbdask.read_par` makes one.

    Two are equal when their values are, however their files were written.
    """

    name: str
    astrometry: Astrometry
    spin: Spin
    orbit: Orbit | None
    ephemeris: str
    distance: float | None  #: In metres: ``DIST``, or else from a positive ``PX``.
    signal: tuple[tuple[str, float], ...]
    fitted_gps: tuple[float, float] | None = field(compare=False)  #: ``START`` and ``FINISH``.
    units: str = field(compare=False)  #: The time scale that the par file was written in.
    text: str = field(compare=False)  #: A par file that gives an equal pulsar, with no options or warnings.

    @staticmethod
    def directed(ra: float, dec: float) -> "Pulsar":
        """A sky position alone, in radians: a star that turns once a second, for ever."""
        from nbdask.timing.parfile import parse_par  # That module builds pulsars, so it imports this one.

        if not (math.isfinite(ra) and abs(dec) <= math.pi / 2):
            raise InputError(
                f"({ra}, {dec}) is no sky position. Give right ascension and declination in radians."
            )
        ra %= 2 * math.pi
        name = f"J{format_ra(ra)[:5]}{format_dec(dec)[:6]}".replace(":", "")
        # With so many digits the radians come back exactly.
        ra_degrees, dec_degrees = (
            f"{round(Fraction(float(angle)) / DEGREE * 10**40)}e-40" for angle in (ra, dec)
        )
        text = f"PSRJ {name}\nRAJD {ra_degrees}\nDECJD {dec_degrees}\nF0 1\nUNITS TDB\nEPHEM DE440\n"
        return parse_par(text, "the sky position")

    @property
    def ra(self) -> float:
        """ICRS right ascension at the par file's position epoch, in radians."""
        return self.astrometry.ra

    @property
    def dec(self) -> float:
        """ICRS declination at the par file's position epoch, in radians."""
        return self.astrometry.dec

    @property
    def extras(self) -> dict[str, float]:
        """Those of ``H0``, ``COSIOTA``, ``IOTA``, ``PSI`` and ``PHI0`` that the par file gives, as written.

        ``PHI0`` is the star's rotational phase at ``PEPOCH``; the wave's is the harmonic times that.
        """
        return dict(self.signal)

    @property
    def glitch_gps(self) -> tuple[float, ...]:
        """The glitches' epochs in order, in the star's own time on the GPS scale."""
        return tuple(glitch.epoch_gps for glitch in self.spin.glitches)

    def rotations(self, gps: ArrayLike, detector: str) -> Floats:
        """Turns of the star, as seen at the detector at these GPS times, since the first of them."""
        times = np.atleast_1d(np.asarray(gps, dtype=float))
        if times.size == 0:
            return times.copy()
        check_covered(times.min(), times.max())
        phase_model = PhaseModel(self, float(times.flat[0]))
        tau = phase_model.tau(times, detector)
        return (tau - tau.flat[0]) * phase_model.frequency

    def summary(self) -> dict[str, Any]:
        """What was read, ready for JSON. Values are in TDB, and in SI units unless the key names another."""
        star, spin, orbit = self.astrometry, self.spin, self.orbit
        motion = [rate * JULIAN_YEAR / ARCSECOND * 1000 for rate in (star.motion_east, star.motion_north)]
        return {
            "name": self.name,
            "ra": self.ra,
            "dec": self.dec,
            "position": f"{format_ra(self.ra)} {format_dec(self.dec)}",
            "proper_motion_mas_per_year": motion,
            "distance_kpc": None if self.distance is None else self.distance / KILOPARSEC,
            "epoch_gps": float(spin.epoch_gps),
            "rotation_frequency": float(spin.frequencies[0]),
            "frequency_derivatives": [float(value) for value in spin.frequencies[1:]],
            "glitch_gps": list(self.glitch_gps),
            "wave_terms": len(spin.waves),
            "orbit": orbit
            and {"formula": orbit.formula, "period": orbit.period, "light_seconds": orbit.axis[0]},
            "units": self.units,
            "ephemeris": self.ephemeris,
            "fitted_gps": self.fitted_gps and list(self.fitted_gps),
            "signal": self.extras,
        }

    def __repr__(self) -> str:
        return f"<Pulsar {self.name}, {float(self.spin.frequencies[0]):.6f} Hz>"
