"""What a strain amplitude says of a star that radiates at twice its rotation frequency (paper II).

Frequencies are the star's rotation frequency, in hertz, and distances are in metres.
"""

import math

from nbdask.physics.constants import GRAVITATIONAL_CONSTANT, KILOPARSEC, SPEED_OF_LIGHT

__all__ = ["KILOPARSEC", "MOMENT_OF_INERTIA", "ellipticity", "quadrupole_moment", "spindown_limit"]

#: The customary value for a neutron star, in kg m².
MOMENT_OF_INERTIA = 1e38


def spindown_limit(
    rotation_frequency: float, rotation_spindown: float, distance: float, inertia: float = MOMENT_OF_INERTIA
) -> float:
    """h₀ if gravitational waves carried off all the rotational energy that the star loses."""
    loss = inertia * abs(rotation_spindown) / rotation_frequency
    return math.sqrt(2.5 * GRAVITATIONAL_CONSTANT * loss / SPEED_OF_LIGHT**3) / distance


def ellipticity(
    h0: float, rotation_frequency: float, distance: float, inertia: float = MOMENT_OF_INERTIA
) -> float:
    """The equatorial ellipticity ε that radiates h₀."""
    coupling = 16 * math.pi**2 * GRAVITATIONAL_CONSTANT / SPEED_OF_LIGHT**4
    return h0 * distance / (coupling * inertia * rotation_frequency**2)


def quadrupole_moment(h0: float, rotation_frequency: float, distance: float) -> float:
    """The mass quadrupole Q₂₂ that radiates h₀, in kg m². It does not depend on the moment of inertia."""
    return math.sqrt(15 / (8 * math.pi)) * ellipticity(h0, rotation_frequency, distance, inertia=1.0)
