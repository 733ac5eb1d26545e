"""How many independent templates a grid is worth.

Around a high peak of the noise the statistic falls as exp(−x·m) in probability, where x is the peak's height
in units of the noise scale and m is the mismatch. The share of that bell which lies in the peak's own cell,
erf(√(x·m)) with m at half a step, is what each further value of an axis adds to the trials. A coarse axis
then counts in full, as in the paper, and a fine one tends to Rice's formula for a continuous scan.
Correlations between the axes are left out, which errs towards too many trials.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf

from nbdask.arrays import Floats
from nbdask.search.grid import Grid


@dataclass(frozen=True, eq=False)
class Trials:
    """For each of some grids, the length of its f, λ and μ axes and the mismatch at half a step of each."""

    counts: Floats
    mismatches: Floats
    degrees_of_freedom: float = 4

    @classmethod
    def of(cls, grids: Sequence[Grid], segments: Floats | None = None, degrees_of_freedom: float = 4) -> Self:
        """``segments`` are all detectors' rows of GPS start and end. Without them there are no gaps."""
        axes = [(grid.frequency, grid.lambda_offset, grid.mu_offset) for grid in grids]
        cycles = np.array([[axis.step / 2 for axis in each] for each in axes])
        cycles[:, 1:] *= [[grid.frequency.centre] for grid in grids]
        counts = np.array([[axis.count for axis in each] for each in axes], float)
        return cls(counts, (2 * np.pi * cycles) ** 2 * _variances(grids[0], segments), degrees_of_freedom)

    def at(self, height: ArrayLike) -> Floats:
        """The effective trials of each grid, for peaks of ``height`` times the greater noise scale."""
        heights = np.asarray(height)[..., None]
        # The next term of the Euler characteristic of a χ² field (Worsley 1994) lowers the height by this
        # much.
        lowered = heights - (self.degrees_of_freedom - 1.5)
        shares = erf(np.sqrt(np.maximum(lowered, heights / 3) * self.mismatches))
        return np.prod(1 + (self.counts - 1) * shares, axis=-1)


def _variances(grid: Grid, segments: Floats | None) -> Floats:
    """Of τ, τ² and τ³ over the data."""
    half = grid.span / 2
    ends = np.array([[-1.0, 1.0]]) if segments is None else (segments - grid.phase_model.reference_gps) / half
    powers = np.arange(1, 8)
    integrals = np.diff(ends[..., None] ** powers, axis=1).sum(axis=(0, 1)) / powers
    moments = integrals / integrals[0]
    return np.maximum(moments[[2, 4, 6]] - moments[1:4] ** 2, 0) * half ** np.array([2, 4, 6])
