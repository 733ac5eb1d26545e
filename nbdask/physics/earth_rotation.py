"""The Earth's rotation angle and sidereal time, computed without IERS tables."""

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.physics.constants import DAY, JULIAN_YEAR

#: 2000-01-01 12:00 on the GPS scale, in GPS seconds.
_NOON_2000 = 630_763_200.0
#: The rate of the Earth rotation angle, per day of UT1 (IAU 2000).
_CYCLES_PER_DAY = 1.00273781191135448
#: The equinox's precession in right ascension, in cycles per second (IAU 2006).
_PRECESSION = 4612.156534 / 1_296_000 / (100 * JULIAN_YEAR)

# GPS − UT1. A leap second comes when UT1 is about half a second behind UTC, so a line through the leap
# seconds follows UT1 with no step. Since 2019 the Earth has kept pace with UTC. An error of one second
# moves a detector by 1.3 light-microseconds at most.
_LAG_GPS = (599_184_013, 820_108_814, 914_803_215, 1_025_136_016, 1_119_744_017, 1_167_264_018, 1_230_336_018)
_LAG = (12.5, 13.5, 14.5, 15.5, 16.5, 17.5, 18.0)


def rotation_cycles(gps: Floats) -> Floats:
    """The Earth rotation angle (IAU 2000), in cycles, including the whole ones."""
    lag = _LAG[-1] if np.all(gps >= _LAG_GPS[-1]) else np.interp(gps, _LAG_GPS, _LAG)
    ut1 = gps - (_NOON_2000 + lag)
    return 0.7790572732640 + ut1 * (_CYCLES_PER_DAY / DAY)


def sidereal_angle(gps: ArrayLike) -> Floats:
    """Greenwich mean sidereal time, in radians from 0 to 2π."""
    times = np.asarray(gps, dtype=float)
    cycles = rotation_cycles(times) + _PRECESSION * (times - _NOON_2000)
    return 2 * np.pi * (cycles - np.floor(cycles))


#: The Earth's sidereal rotation frequency, in hertz.
SIDEREAL_FREQUENCY = _CYCLES_PER_DAY / DAY + _PRECESSION
