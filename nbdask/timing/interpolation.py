"""A costly, continuous function of time, replaced by polynomials on a fixed lattice of GPS times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from nbdask.arrays import Flags, Floats

_DEGREE = 7
_CELLS_PER_PAGE = 128
_BLOCK = 8192  # Samples at a time, so that the temporaries stay in cache.
#: A cell is cut in four while its last two Chebyshev coefficients exceed this many seconds.
_TOLERANCE = 1e-8
_ROUNDING = 1e-14
_NARROWEST = 1.0

# The nodes include both ends, so neighbouring cells meet.
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(_NODES / 2, increasing=True))


@dataclass(frozen=True)
class _Page:
    powers: Floats  #: Shape (degree + 1, cells), in cell widths from each cell's middle.
    rough: Flags  #: The cells that a polynomial does not follow.


class Interpolant:
    """Cells of ``width`` seconds, a power of two, fitted a page at a time as they are needed.

    The value at a time does not depend on what other times are asked for. Narrower cells take over around a
    glitch, a periastron, an eclipse or the Sun's limb. Threads may share an instance: at worst two of them fit
    the same page.
    """

    def __init__(self, function: Callable[[Floats], Floats], width: float) -> None:
        self._function = function
        self._width = width
        self._pages: dict[int, _Page] = {}
        self._finer = Interpolant(function, width / 4) if width > _NARROWEST else None

    def __call__(self, gps: Floats, derivative: bool = False) -> Floats:
        """The function, or its derivative, at sorted times."""
        values = np.empty(gps.size)
        span = self._width * _CELLS_PER_PAGE
        start = 0
        while start < gps.size:
            number = int(gps[start] // span)
            ahead = gps[start : start + _BLOCK]
            times = ahead[: np.searchsorted(ahead, (number + 1) * span)]
            values[start : start + times.size] = self._on_page(number, times, derivative)
            start += times.size
        return values

    def _on_page(self, number: int, gps: Floats, derivative: bool) -> Floats:
        if number not in self._pages:
            self._pages[number] = self._fit(number)
        page = self._pages[number]
        powers = page.powers
        if derivative:
            powers = powers[1:] * (np.arange(1, _DEGREE + 1) / self._width)[:, None]
        offset = gps * (1 / self._width) - number * _CELLS_PER_PAGE
        cell = offset.astype(np.intp)
        offset -= cell
        offset -= 0.5
        values = powers[-1].take(cell, mode="clip")
        for row in powers[-2::-1]:
            values *= offset
            values += row.take(cell, mode="clip")
        if self._finer is not None and page.rough[cell[0] : cell[-1] + 1].any():
            rough = page.rough[cell]
            values[rough] = self._finer(gps[rough], derivative)
        return values

    def _fit(self, number: int) -> _Page:
        middles = number * _CELLS_PER_PAGE + np.arange(_CELLS_PER_PAGE) + 0.5
        nodes = (middles + _NODES[:, None] / 2) * self._width
        values = self._function(nodes.ravel()).reshape(nodes.shape)
        # Fitting the change across each cell keeps a large value's rounding out of the high powers.
        change = values - values[0]
        powers = _TO_POWERS @ change
        powers[0] += values[0]
        tail = np.abs(_TO_CHEBYSHEV[-2:] @ change).sum(axis=0)
        return _Page(powers, tail > _TOLERANCE + _ROUNDING * np.abs(values[0]))
