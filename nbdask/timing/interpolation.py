"""A costly, continuous function of time, replaced by polynomials on a fixed lattice of GPS times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from nbdask.arrays import PIECE, Floats, Integers
from nbdask.errors import InputError

_DEGREE = 7
_CELLS_PER_PAGE = 128
#: A cell is cut in four while its last two Chebyshev coefficients exceed this many seconds. At 2 kHz that is
#: 2e-5 cycles, and it is a hundredth of the error from leaving out the IERS tables (about 1 µs).
_TOLERANCE = 1e-8
#: The relative rounding error of the function, about 50 times that of one float64 operation. Narrower cells
#: cannot reduce it, so it is added to the tolerance.
_ROUNDING = 1e-14
#: In seconds. A cell around the kink at a glitch never meets the tolerance, so the division stops here.
_NARROWEST = 1.0
_PARTS = 4
_MOST_CELLS = 16_384  # Of one width, on one page.

# The nodes include both ends, so neighbouring cells meet.
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(_NODES / 2, increasing=True))


@dataclass(frozen=True)
class _Cells:
    """Polynomials on cells of one width, and the narrower cells that replace those which do not fit."""

    width: float
    powers: Floats  #: Shape (degree + 1, cells), in cell widths from each cell's middle.
    first_part: Integers  #: For each cell, where its parts begin in ``parts``, or −1 if it has none.
    parts: "_Cells | None"

    def evaluate(self, cell: Integers, fraction: Floats, derivative: bool) -> Floats:
        """The values at a ``fraction`` of the way across each of these cells, which must be sorted."""
        powers = self.powers
        if derivative:
            powers = powers[1:] * (np.arange(1, _DEGREE + 1) / self.width)[:, None]
        offset, counts = fraction - 0.5, np.diff(np.searchsorted(cell, np.arange(powers.shape[1] + 1)))
        values = powers[-1].repeat(counts)
        for row in powers[-2::-1]:
            values *= offset
            values += row.repeat(counts)
        if self.parts is not None:
            first = self.first_part.repeat(counts)
            cut = np.flatnonzero(first >= 0)
            if cut.size:
                part, rest = _whole_and_fraction(fraction[cut] * _PARTS)
                values[cut] = self.parts.evaluate(first[cut] + part, rest, derivative)
        return values


class Interpolant:
    """Cells of ``width`` seconds, a power of two, fitted a page at a time as they are needed.

    The value at a time does not depend on what other times are asked for. Narrower cells take over around a
    glitch, a periastron, an eclipse or the Sun's limb. Several threads may use one instance: at worst, two of
    them fit the same page.
    """

    def __init__(self, function: Callable[[Floats], Floats], width: float) -> None:
        self._function = function
        self._width = width
        self._pages: dict[int, _Cells] = {}

    def __call__(self, gps: Floats, derivative: bool = False) -> Floats:
        """The function, or its derivative, at sorted times."""
        values = np.empty(gps.size)
        span = self._width * _CELLS_PER_PAGE
        start = 0
        while start < gps.size:
            page = int(gps[start] // span)
            if page not in self._pages:
                starts = page * span + self._width * np.arange(_CELLS_PER_PAGE)
                self._pages[page] = self._fit(starts, self._width)
            ahead = gps[start : start + PIECE]
            times = ahead[: np.searchsorted(ahead, (page + 1) * span)]
            cell, fraction = _whole_and_fraction((times - page * span) * (1 / self._width))
            values[start : start + times.size] = self._pages[page].evaluate(cell, fraction, derivative)
            start += times.size
        return values

    def _fit(self, starts: Floats, width: float) -> _Cells:
        if starts.size > _MOST_CELLS:
            raise InputError(
                f"the timing solution changes too fast to follow near GPS {starts[0]:.0f}. "
                "Check the par file's orbit and WAVE terms."
            )
        nodes = starts + (_NODES[:, None] + 1) * (width / 2)
        values = self._function(nodes.ravel()).reshape(nodes.shape)
        # Fitting the change across each cell keeps a large value's rounding out of the high powers.
        change = values - values[0]
        powers = _TO_POWERS @ change
        powers[0] += values[0]
        rounding = _ROUNDING * np.abs(values[0]) + np.spacing(starts) * np.abs(change[-1]) / width
        rough = np.abs(_TO_CHEBYSHEV[-2:] @ change).sum(axis=0) > _TOLERANCE + rounding
        parts = None
        if width > _NARROWEST and rough.any():
            narrower = width / _PARTS
            parts = self._fit((starts[rough, None] + narrower * np.arange(_PARTS)).ravel(), narrower)
        return _Cells(width, powers, np.where(rough, _PARTS * (np.cumsum(rough) - 1), -1), parts)


def _whole_and_fraction(positions: Floats) -> tuple[Integers, Floats]:
    whole = positions.astype(np.intp)
    return whole, positions - whole
