"""How much of a signal the templates around it catch.

With x the time from the middle of the data over their span, a template's phase is wrong by
a·x + b·x² + c·x³ turns, where a = Δf·T, b = f·Δλ·T² and c = f·Δμ·T³.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from nbdask.arrays import Complexes, Floats
from nbdask.io.sources.band import Band
from nbdask.phasor import phasor
from nbdask.search.grid import Axis, Grid

TIME_BINS = 64
_POWERS = ((np.arange(TIME_BINS) + 0.5) / TIME_BINS - 0.5) ** np.arange(1, 4)[:, None]
#: On each axis, templates up to this many turns from the nearest one can still be the loudest.
_REACH = (0.9, 0.9, 0.0)


@dataclass(frozen=True)
class Spacing:
    """One axis, in turns: a signal's least and greatest error at the nearest value, and the step, if any."""

    low: float = 0.0
    high: float = 0.0
    step: float = 0.0

    @classmethod
    def of(cls, axis: Axis, searched: tuple[float, float], cycles: float) -> Self:
        if axis.count == 1:
            return cls((searched[0] - axis.first) * cycles, (searched[1] - axis.first) * cycles)
        return cls(-axis.step * cycles / 2, axis.step * cycles / 2, axis.step * cycles)

    def neighbours(self, reach: float) -> Floats:
        count = min(4, max(1, math.ceil(reach / self.step))) if self.step else 0
        return self.step * np.arange(-count, count + 1)


@dataclass(frozen=True, eq=False)
class Cell:
    """The signals that are nearest to one template. The default holds only the template itself."""

    axes: tuple[Spacing, ...] = (Spacing(),) * 3
    #: How much each of `TIME_BINS` equal parts of the span counts, in any unit.
    weights: Floats = field(default_factory=lambda: np.ones(TIME_BINS))

    @classmethod
    def of(cls, grid: Grid, searched: Band, weights: Floats) -> Self:
        """The cell at the grid's highest frequency, where it is largest."""
        span, frequency = grid.span, grid.frequency.last
        axes = (
            Spacing.of(grid.frequency, (searched.low, searched.high), span),
            Spacing.of(grid.lambda_offset, searched.lambda_offsets, frequency * span**2),
            Spacing.of(grid.mu_offset, searched.mu_offsets, frequency * span**3),
        )
        return cls(axes, weights)

    def signals(self, places: Floats) -> Complexes:
        """Unit waves, a row for each row of ``places``: three numbers from 0 to 1 across the cell."""
        low, high = np.array([(axis.low, axis.high) for axis in self.axes]).T
        return self._waves(low + places * (high - low))

    def templates(self, *, neighbours: bool) -> Complexes:
        """Unit filters, one to a column: the cell's own, alone or among those around it."""
        offsets = [axis.neighbours(reach) for axis, reach in zip(self.axes, _REACH, strict=True)]
        errors = list(itertools.product(*offsets)) if neighbours else [(0, 0, 0)]
        return self._waves(np.array(errors)).conj().T

    def losses(self) -> tuple[float, float]:
        """The worst and the mean share of a signal's power that its best template misses."""

        def at(values: Floats) -> Floats:
            places = np.array(list(itertools.product(values, repeat=3)))
            caught = np.abs(self.signals(places) @ self.templates(neighbours=True)).max(axis=1)
            return np.maximum(1 - caught**2, 0)

        nodes, weights = np.polynomial.legendre.leggauss(12)
        shares = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / 8
        return float(at(np.linspace(0, 1, 11)).max()), float(at((nodes + 1) / 2) @ shares)

    def _waves(self, errors: Floats) -> Complexes:
        return phasor(errors @ _POWERS) * np.sqrt(self.weights / self.weights.sum()).astype(np.float32)
