"""The noise Sₙ in the sensitivity depth √Sₙ/h₀, which compares searches of different data.

Sₙ is the harmonic mean over the detectors and over time. It is the noise that a signal meets, so any loss to
averaging or whitening is undone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats
from nbdask.atoms import mean_response
from nbdask.search.graph import Scan, each_slice
from nbdask.search.observation import Observation
from nbdask.search.parameters import LAMBDA
from nbdask.timing.template import Template

#: The response is computed at no more than this many frequencies of a slice, and interpolated between them.
_PROBES = 256


@dataclass(frozen=True, eq=False)
class BandNoise:
    #: √Sₙ in each sub-band, in 1/√Hz.
    sub_bands: Floats
    #: Each detector's data that were used.
    seconds: dict[str, float]

    @property
    def density(self) -> float:
        """√Sₙ of the whole band: the harmonic mean of the sub-bands' Sₙ."""
        return float(np.mean(self.sub_bands**-2.0) ** -0.5)

    def to_json(self) -> dict[str, Any]:
        return {"density": self.density, "seconds": self.seconds}


def noise_density(observation: Observation, templates: Template) -> Floats:
    """√Sₙ at an array of templates, in 1/√Hz."""
    # A sample's variance is Sₙ/(2·step), so this is ∫ dt/Sₙ.
    exposure = sum(np.sum(0.5 / stream.weighted.variance) for stream in observation.streams)
    return np.sqrt(sum(observation.seconds.values()) / exposure) / mean_response(observation, templates)


def band_noise(scans: Sequence[Scan], middles: Floats) -> Delayed:
    """The `BandNoise`, lazily. ``middles`` are the frequencies of the sub-bands."""
    measure = delayed(_of_slice, name="measure-band-noise")
    parts = [measure(each, middles[part.rows], part.grid[LAMBDA].centre) for part, each in each_slice(scans)]
    return delayed(_joined, name="join-band-noise")(parts)


def _of_slice(observation: Observation, middles: Floats, lambda_offset: float) -> BandNoise:
    probes = np.linspace(middles[0], middles[-1], min(len(middles), _PROBES))
    density = noise_density(observation, Template(probes, lambda_offset))
    return BandNoise(np.interp(middles, probes, density), observation.seconds)


def _joined(parts: list[BandNoise]) -> BandNoise:
    return BandNoise(np.concatenate([each.sub_bands for each in parts]), parts[len(parts) // 2].seconds)
