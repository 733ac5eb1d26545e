"""The fraction of a signal's power that is lost because it lies between templates.

Let x be the time from the middle of the data, divided by their span T. The phase error of a template is a·x +
b·x² + c·x³ cycles, where a = Δf·T, b = f·Δλ·T² and c = f·Δμ·T³.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from nbdask.arrays import Complexes, Floats, phasor
from nbdask.io.sources.band import Band
from nbdask.search.grid import Axis, Grid
from nbdask.search.parameters import PHASE

#: Overlaps are summed over this many time bins. For a phase error of a cycles across the span, the relative
#: error of the sum is (πa/64)²/6, which is 0.04% for one cycle.
TIME_BINS = 64
_POWERS = ((np.arange(TIME_BINS) + 0.5) / TIME_BINS - 0.5) ** np.arange(1, 4)[:, None]
#: On each axis, templates up to this many cycles from the nearest one are tried too. In frequency the main
#: lobe ends at one cycle. Omitting a template can only raise the loss, so a short reach is conservative.
_REACH = (0.9, 0.9, 0.0)


@dataclass(frozen=True)
class Spacing:
    """One axis, in cycles: the range of a signal's offset from the nearest value, and the step, if any."""

    low: float = 0.0
    high: float = 0.0
    step: float = 0.0

    @classmethod
    def of(cls, axis: Axis, searched: tuple[float, float], cycles: float) -> Self:
        if axis.count == 1:
            return cls((searched[0] - axis.first) * cycles, (searched[1] - axis.first) * cycles)
        return cls(-axis.step * cycles / 2, axis.step * cycles / 2, axis.step * cycles)

    def neighbours(self, reach: float) -> Floats:
        """Return the offsets of the templates within ``reach``: from one to four on each side."""
        count = min(4, max(1, math.ceil(reach / self.step))) if self.step else 0
        return self.step * np.arange(-count, count + 1)


@dataclass(frozen=True, eq=False)
class Cell:
    """The signals that are nearest to one template. The default holds only the template itself."""

    axes: tuple[Spacing, ...] = (Spacing(),) * 3
    #: The weight of the data in each of the `TIME_BINS`, in any unit.
    weights: Floats = field(default_factory=lambda: np.ones(TIME_BINS))

    @classmethod
    def of(cls, grid: Grid, searched: Band, weights: Floats) -> Self:
        """The cell at the grid's highest frequency, where it is largest."""
        cycles = grid.span, grid.frequency.last * grid.span**2, grid.frequency.last * grid.span**3
        axes = tuple(map(Spacing.of, (grid[each] for each in PHASE), searched.ranges.tolist(), cycles))
        return cls(axes, weights)

    def signals(self, points: Floats) -> Complexes:
        """Return a unit signal for each row of ``points``, which are positions in the cell from 0 to 1."""
        low, high = np.array([(axis.low, axis.high) for axis in self.axes]).T
        return self._signals_at(low + points * (high - low))

    def templates(self, *, neighbours: bool) -> Complexes:
        """Return unit filters as columns: the cell's own template, with or without its neighbours."""
        offsets = [axis.neighbours(reach) for axis, reach in zip(self.axes, _REACH, strict=True)]
        errors = list(itertools.product(*offsets)) if neighbours else [(0, 0, 0)]
        return self._signals_at(np.array(errors)).conj().T

    def losses(self) -> tuple[float, float]:
        """Return the largest and the mean fraction of a signal's power that its best template loses."""

        def at(values: Floats) -> Floats:
            points = np.array(list(itertools.product(values, repeat=3)))
            recovered = np.abs(self.signals(points) @ self.templates(neighbours=True)).max(axis=1)
            return np.maximum(1 - recovered**2, 0)

        # The mean is a Gauss–Legendre quadrature. The maximum is taken on a lattice that includes the corners
        # of the cell, where the loss is usually largest.
        nodes, weights = np.polynomial.legendre.leggauss(12)
        volumes = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / 8
        return float(at(np.linspace(0, 1, 11)).max()), float(at((nodes + 1) / 2) @ volumes)

    def _signals_at(self, errors: Floats) -> Complexes:
        return phasor(errors @ _POWERS) * np.sqrt(self.weights / self.weights.sum()).astype(np.float32)
