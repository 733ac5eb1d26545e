"""Where the interferometers stand and how their arms point."""

from dataclasses import dataclass

import erfa
import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError


@dataclass(frozen=True)
class Detector:
    """An interferometer. Its vertex is in radians and metres on the WGS-84 ellipsoid.

    Each arm is an azimuth, from north through east, and an altitude above the horizon, both in radians.
    """

    name: str
    longitude: float
    latitude: float
    elevation: float
    x_arm: tuple[float, float]
    y_arm: tuple[float, float]

    @property
    def location(self) -> Floats:
        """The vertex in Earth-fixed Cartesian coordinates, in metres."""
        return erfa.gd2gc(erfa.WGS84, self.longitude, self.latitude, self.elevation)

    @property
    def tensor(self) -> Floats:
        """The response tensor (x⊗x − y⊗y)/2, in Earth-fixed coordinates."""
        x, y = self._along(*self.x_arm), self._along(*self.y_arm)
        return (np.outer(x, x) - np.outer(y, y)) / 2

    def _along(self, azimuth: float, altitude: float) -> Floats:
        up = erfa.s2c(self.longitude, self.latitude)
        east = np.array([-np.sin(self.longitude), np.cos(self.longitude), 0.0])
        level = np.cos(azimuth) * np.cross(up, east) + np.sin(azimuth) * east
        return np.cos(altitude) * level + np.sin(altitude) * up


# The surveyed values that LALSuite also uses.
DETECTORS = {
    detector.name: detector
    for detector in (
        Detector("H1", -2.08405676917, 0.81079526383, 142.554, (5.6548772, -6.195e-4), (4.0840807, 1.25e-5)),
        Detector("L1", -1.58430937078, 0.53342313506, -6.574, (4.4031777, -3.121e-4), (2.8323815, -6.107e-4)),
        Detector("V1", 0.18333805213, 0.76151183984, 51.884, (0.3391629, 0.0), (5.0515518, 0.0)),
        Detector("K1", 2.396441015, 0.6355068497, 414.181, (1.054113, 3.1414e-3), (-0.5166798, -3.627e-3)),
        Detector("G1", 0.17116780435, 0.91184982752, 114.425, (1.193601, 0.0), (5.8303928, 0.0)),
        # Hanford's 2 km interferometer shared H1's vertex and beam tubes.
        Detector("H2", -2.08405676917, 0.81079526383, 142.554, (5.6548772, -6.195e-4), (4.0840807, 1.25e-5)),
        # LIGO-India, at Aundha. These are planned values.
        Detector("I1", 1.34444215058, 0.34231676739, 440.0, (5.8012013, 0.0), (4.2303905, 0.0)),
    )
}


def get_detector(name: str) -> Detector:
    """The detector with this two-character name."""
    if name not in DETECTORS:
        raise InputError(f"unknown detector {name!r}. Use one of {', '.join(DETECTORS)}.")
    return DETECTORS[name]
