"""Power series in time, safe at any order."""

from collections.abc import Sequence
from fractions import Fraction
from math import factorial

import numpy as np

from nbdask.arrays import Floats

# Coefficients per second to the 40th power underflow. Per year or so they do not.
_UNIT = 2**25


def scaled_series(derivatives: Sequence[Fraction]) -> tuple[float, ...]:
    """The coefficients that `sum_series` takes, from a function's value and its derivatives per second."""
    return tuple(float(value * _UNIT**order / factorial(order)) for order, value in enumerate(derivatives))


def sum_series(coefficients: Sequence[float], elapsed: Floats, derivative: int = 0) -> Floats:
    """The function, or one of its derivatives, ``elapsed`` seconds after the series' epoch."""
    return (
        np.polyval(np.polyder(np.array(coefficients[::-1]), derivative), elapsed / _UNIT) / _UNIT**derivative
    )


def shift_series(derivatives: Sequence[Fraction], elapsed: Fraction) -> list[Fraction]:
    """A polynomial's value and derivatives ``elapsed`` seconds later, exactly."""
    shifted = []
    for order in range(len(derivatives)):
        total = Fraction(0)
        for power in range(len(derivatives) - order - 1, -1, -1):
            total = derivatives[order + power] + total * elapsed / (power + 1)
        shifted.append(total)
    return shifted
