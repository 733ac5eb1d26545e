"""A posterior in bins: the report's histograms, and the labelled array of all four parameters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from nbdask.arrays import Floats
from nbdask.inference.posterior import PARAMETERS, Points, Posterior

if TYPE_CHECKING:
    import xarray as xr

_BINS = 48
#: The labelled array counts this many points, which gives its sums over two or three axes to about 1%.
_ARRAY_POINTS = 2**20
_LABELS = {"h0": ("h₀", ""), "cos_iota": ("cos ι", ""), "psi": ("ψ", "rad"), "phase": ("φ₀", "rad")}


@dataclass(frozen=True, eq=False)
class Marginals:
    """The first axis of ``edges`` and ``probabilities`` is h₀, cos ι, ψ and φ₀."""

    edges: Floats
    probabilities: Floats

    @classmethod
    def of(cls, points: Points) -> Self:
        edges = {name: points.edges(name, _BINS) for name in PARAMETERS}
        singles = [points.histogram({name: each}) for name, each in edges.items()]
        return cls(np.array(list(edges.values())), np.array(singles))


def labelled_array(posterior: Posterior, bins: int) -> "xr.DataArray":
    """The probability in each of ``bins``⁴ equal cells, labelled by their middles."""
    points = posterior.spread(_ARRAY_POINTS)
    edges = {name: points.edges(name, bins) for name in PARAMETERS}
    coordinates = {}
    for name, each in edges.items():
        symbol, unit = _LABELS[name]
        about = {"long_name": symbol, "bin_width": float(each[1] - each[0])} | (
            {"units": unit} if unit else {}
        )
        coordinates[name] = (name, (each[1:] + each[:-1]) / 2, about)
    probability = points.histogram(edges)
    about = {"long_name": "posterior probability"}
    import xarray as xr

    return xr.DataArray(probability / probability.sum(), coordinates, PARAMETERS, "posterior", about)
