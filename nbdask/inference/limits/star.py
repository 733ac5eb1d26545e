"""What a limit on h₀ says of the star (paper II)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.io.sources.band import Band
from nbdask.physics.emission import KILOPARSEC, ellipticity, quadrupole_moment, spindown_limit
from nbdask.search.region import is_directed

#: The formulae are for a wave at twice the rotation frequency, to within this share.
_NEAR_TWICE = 0.05


@dataclass(frozen=True)
class Star:
    distance_kpc: float
    #: None if no spin-down is known.
    spindown_limit: float | None

    def implications(self, h0: Any, wave_frequency: Any) -> dict[str, Any]:
        """Of numbers or arrays."""
        distance = self.distance_kpc * KILOPARSEC
        return {
            "ellipticity": ellipticity(h0, wave_frequency / 2, distance),
            "Q22": quadrupole_moment(h0, wave_frequency / 2, distance),
            "spindown_ratio": None if self.spindown_limit is None else h0 / self.spindown_limit,
        }


def star_of(band: Band, distance_kpc: float | None) -> Star | None:
    """None without a distance, given here or in the par file, or for a wave not near twice the rotation."""
    phase_model = band.phase_model
    distance = phase_model.pulsar.distance if distance_kpc is None else distance_kpc * KILOPARSEC
    near_twice = np.allclose([band.low, band.high], 2 * phase_model.frequency, rtol=_NEAR_TWICE, atol=0)
    if distance is None or not (near_twice or is_directed(phase_model)):
        return None
    limit = spindown_limit(phase_model.frequency, phase_model.spindown, distance)
    return Star(distance_kpc or distance / KILOPARSEC, limit if phase_model.spindown < 0 else None)
