"""An orbit's post-Keplerian parameters in general relativity, as the ``DDGR`` model computes them.

Masses are GM/c³, in seconds, so that G = c = 1. n is the mean motion 2π/P_b.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PostKeplerian:
    advance: float  #: Of the periastron, in radians a second.
    gamma: float
    period_derivative: float
    deformation: tuple[float, float]  #: δ_r and δ_θ.
    pulsar_axis: float  #: The semi-major axis of the pulsar's own orbit, x/sin i.


def post_keplerian(total: float, companion: float, motion: float, e: float, newtonian: bool) -> PostKeplerian:
    """The parameters from the two masses, n and the eccentricity.

    With ``newtonian``, ω̇ and γ use the separation from Kepler's third law without its relativistic term, as
    in TEMPO and PINT. TEMPO2 includes the term, which changes ω̇ by about 1e-5 of itself.
    """
    pulsar = total - companion
    kepler = separation = (total / motion**2) ** (1 / 3)
    for _ in range(5):  # Each step gains a factor of M/a, which is 1e-5 in the tightest known orbits.
        separation = kepler * (1 + (pulsar * companion / total**2 - 9) * total / (2 * separation)) ** (2 / 3)
    used = kepler if newtonian else separation
    enhancement = (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / (1 - e**2) ** 3.5
    shared = (6 * pulsar * companion + 2 * companion**2) / (separation * total)
    own = pulsar**2 / (separation * total)
    return PostKeplerian(
        advance=3 * total * motion / (used * (1 - e**2)),
        gamma=e * companion * (total + companion) / (motion * used * total),
        period_derivative=-192
        * math.pi
        / 5
        * motion ** (5 / 3)
        * enhancement
        * pulsar
        * companion
        / total ** (1 / 3),
        deformation=(3 * own + shared, 3.5 * own + shared),
        pulsar_axis=separation * companion / total,
    )


def total_mass(advance: float, motion: float, e: float) -> float:
    """The mass at which the periastron advances by ``advance`` radians a second."""
    return (advance * (1 - e**2) / 3) ** 1.5 / motion**2.5
