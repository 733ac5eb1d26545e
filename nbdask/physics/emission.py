"""The relations between a star and its strain amplitude (Astone et al. 2014, Sec. II).

The public ones hold for a triaxial star that radiates at twice its rotation frequency f, and each of their
arguments may also be an Astropy quantity.
"""

import math

from nbdask.physics.constants import GRAVITATIONAL_CONSTANT, SOLAR_MASS_TIME, SPEED_OF_LIGHT
from nbdask.physics.units import in_unit

#: The customary value for a neutron star, in kg m².
MOMENT_OF_INERTIA = 1e38
#: The star of Owen (2010): its mass in solar masses, its radius in metres, and its J̃.
_MASS, _RADIUS, _STRUCTURE = 1.4, 11.7e3, 0.0164


def spindown_limit(
    rotation_frequency: float, rotation_spindown: float, distance: float, inertia: float = MOMENT_OF_INERTIA
) -> float:
    """The amplitude h₀ if gravitational waves carried off all the rotational energy that the star loses.

    Parameters
    ----------
    rotation_frequency : float
        The star's rotation frequency, in Hz. The signal is at twice this frequency.
    rotation_spindown : float
        The derivative of the rotation frequency, in Hz/s. Its sign is ignored.
    distance : float
        The distance to the star, in metres.
    inertia : float, default 1e38
        The moment of inertia about the rotation axis, in kg m².

    Returns
    -------
    float
        The spin-down limit h₀ = √(5·G·I·|ḟ|/(2·c³·f))/d.
    """
    frequency, distance, inertia = _in_si(rotation_frequency, distance, inertia)
    loss = inertia * abs(in_unit(rotation_spindown, "Hz/s", "rotation_spindown")) / frequency
    return math.sqrt(2.5 * GRAVITATIONAL_CONSTANT * loss / SPEED_OF_LIGHT**3) / distance


def ellipticity(
    h0: float, rotation_frequency: float, distance: float, inertia: float = MOMENT_OF_INERTIA
) -> float:
    """The equatorial ellipticity of a star that radiates a given amplitude.

    Parameters
    ----------
    h0 : float
        The strain amplitude h₀.
    rotation_frequency : float
        The star's rotation frequency, in Hz. The signal is at twice this frequency.
    distance : float
        The distance to the star, in metres.
    inertia : float, default 1e38
        The moment of inertia about the rotation axis, in kg m².

    Returns
    -------
    float
        The ellipticity ε = h₀·c⁴·d/(16π²·G·I·f²), which has no unit.
    """
    frequency, distance, inertia = _in_si(rotation_frequency, distance, inertia)
    coupling = 16 * math.pi**2 * GRAVITATIONAL_CONSTANT / SPEED_OF_LIGHT**4
    return in_unit(h0, "", "h0") * distance / (coupling * inertia * frequency**2)


def quadrupole_moment(h0: float, rotation_frequency: float, distance: float) -> float:
    """The mass quadrupole moment of a star that radiates a given amplitude.

    Parameters
    ----------
    h0 : float
        The strain amplitude h₀.
    rotation_frequency : float
        The star's rotation frequency, in Hz. The signal is at twice this frequency.
    distance : float
        The distance to the star, in metres.

    Returns
    -------
    float
        Q₂₂ = √(15/(8π))·ε·I, in kg m². It does not depend on the moment of inertia I.
    """
    return math.sqrt(15 / (8 * math.pi)) * ellipticity(h0, rotation_frequency, distance, inertia=1.0)


def r_mode_amplitude(h0: float, frequency: float, distance: float) -> float:
    """The α of an r-mode that radiates h₀ at this signal frequency, in SI units (Owen 2010).

    h₀ = √(8π/5)·G·M·R³·J̃·(2πf)³·α/(c⁵·d).
    """
    coupling = math.sqrt(8 * math.pi / 5) * _MASS * SOLAR_MASS_TIME * _RADIUS**3 * _STRUCTURE
    return h0 * distance * SPEED_OF_LIGHT**2 / (coupling * (2 * math.pi * frequency) ** 3)


def age_limit(age: float, distance: float, is_r_mode: bool = False) -> float:
    """The h₀ of a star that has slowed by this emission alone since its birth, in SI units.

    It is the spin-down limit for |ν̇|/ν = 1/((n − 1)·age). A mountain has n = 5 and f = 2ν, which gives
    h₀² = 5·G·I/(8·c³·d²·age) (Wette et al. 2008). An r-mode has n = 7 and f = 4ν/3.
    """
    braking_index, harmonic = (7, 4 / 3) if is_r_mode else (5, 2)
    return 2 / harmonic * spindown_limit(1, 1 / ((braking_index - 1) * age), distance)


def _in_si(frequency: float, distance: float, inertia: float) -> tuple[float, float, float]:
    return (
        in_unit(frequency, "Hz", "rotation_frequency"),
        in_unit(distance, "m", "distance"),
        in_unit(inertia, "kg m2", "inertia"),
    )
