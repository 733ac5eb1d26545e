"""Power series in time, scaled so that no order underflows."""

from collections.abc import Sequence
from fractions import Fraction
from math import factorial
from operator import mul

import numpy as np

from nbdask.arrays import Floats

#: The unit of time, in seconds: the power of two nearest to a year. In seconds, high orders underflow.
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
    powers = [elapsed**order / factorial(order) for order in range(len(derivatives))]
    return [sum(map(mul, derivatives[order:], powers), Fraction(0)) for order in range(len(derivatives))]
