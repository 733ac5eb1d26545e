"""Where a star is on the sky, and how it moves."""

from dataclasses import dataclass

import erfa
import numpy as np

from nbdask.arrays import Floats
from nbdask.physics.constants import ASTRONOMICAL_UNIT, SPEED_OF_LIGHT


def sky_axes(longitude: float, latitude: float) -> Floats:
    """Three unit vectors, as rows: towards a point of the sky, and east and north there."""
    towards = erfa.s2c(longitude, latitude)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    return np.stack([towards, east, np.cross(towards, east)])


def sky_angles(direction: Floats) -> tuple[float, float]:
    """The longitude, from 0 to 2π, and the latitude of a vector."""
    longitude, latitude = erfa.c2s(direction)
    return float(erfa.anp(longitude)), float(latitude)


@dataclass(frozen=True)
class Astrometry:
    """An ICRS position at ``epoch_gps``, in radians, and the proper motion, in radians a second."""

    ra: float
    dec: float
    epoch_gps: float = 0.0
    motion_east: float = 0.0
    motion_north: float = 0.0
    parallax: float = 0.0

    @property
    def inverse_distance(self) -> float:
        """One over the distance in light-seconds, from the parallax."""
        return self.parallax * SPEED_OF_LIGHT / ASTRONOMICAL_UNIT

    def direction(self, gps: Floats) -> Floats:
        """Unit vectors towards the star, shape (n, 3)."""
        towards, east, north = sky_axes(self.ra, self.dec)
        moved = towards + np.outer(gps - self.epoch_gps, self.motion_east * east + self.motion_north * north)
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def position(self, gps: float) -> tuple[float, float]:
        """Right ascension and declination at one time."""
        if gps == self.epoch_gps or self.motion_east == self.motion_north == 0:
            return self.ra, self.dec
        return sky_angles(self.direction(np.array([gps]))[0])
