"""The distribution of a sum of many independent exponentials with unequal means.

The tail is the saddle-point approximation of Lugannani and Rice, with its second-order term. Its error is
relative, so it holds for any p-value. tests/statistics/test_exponential_sums.py measures it: under 2%.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats

#: The saddle points of the table, in units of one over the sum's standard deviation, are about the z-scores
#: of their values. Linear interpolation over steps of 0.03 is wrong by 0.03²/8 in the logarithm. Zero is left
#: out, because the formula is 0/0 there.
_SCORES = np.r_[
    -np.geomspace(1e4, 3, 80),
    np.arange(-2.985, 12, 0.03),
    np.geomspace(12, 100, 300),
    np.geomspace(105, 1e12, 300),
]


def log_p_value(value: ArrayLike, scales: ArrayLike) -> Floats:
    """The logarithm of P(sum > value). The means ``scales`` lie along the last axis."""
    return _each_row(lambda values, table: np.interp(values, table[0], table[1]), value, scales)


def peak_height(value: ArrayLike, scales: ArrayLike) -> Floats:
    """How sharply the probability falls around a peak of this ``value``: as exp(−height·mismatch).

    For a χ² with 2n degrees of freedom at 2x it is (x − n)²/x, which tends to x in the far tail, and to the
    squared z-score if n is large. It is at least 1, so that values near the mean have one trial in each 1/T.
    """
    return _each_row(
        lambda values, table: np.maximum(np.interp(values, table[0], table[2]), 1), value, scales
    )


def _each_row(look_up: Callable[[Floats, Floats], Floats], value: ArrayLike, scales: ArrayLike) -> Floats:
    """Neighbouring rows of ``scales`` are often equal, and are then looked up together."""
    scales = np.asarray(scales, float)
    rows = scales.reshape(-1, scales.shape[-1])
    if len(rows) == 1:
        return look_up(np.asarray(value, float) + np.zeros(scales.shape[:-1]), _table(scales.tobytes()))
    shape = np.broadcast_shapes(np.shape(value), scales.shape[:-1])
    values = np.broadcast_to(value, shape).reshape(-1, len(rows))
    starts = np.r_[0, 1 + np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)), len(rows)]
    found = np.empty(values.shape)
    for start, stop in pairwise(starts):
        found[:, start:stop] = look_up(values[:, start:stop], _table(rows[start].tobytes()))
    return found.reshape(shape)


@lru_cache(maxsize=4096)
def _table(scales: bytes) -> Floats:
    """Rows of rising values, of their log p-values and of their peak heights."""
    means, counts = np.unique(np.frombuffer(scales), return_counts=True)
    greatest, deviation = means[-1], np.sqrt(means**2 @ counts)
    # The saddle point must stay below 1/greatest.
    rises = _SCORES / deviation
    saddles = np.where(rises > 0, rises / (1 + np.abs(rises) * greatest), rises)
    tilted = means / (1 - saddles[:, None] * means)
    square = tilted * tilted
    values, variances = tilted @ counts, square @ counts
    skewness = 2 * (square * tilted) @ counts / variances**1.5
    kurtosis = 6 * (square * square) @ counts / variances**2
    exponents = saddles * values + np.log1p(-saddles[:, None] * means) @ counts
    w, u = np.sign(saddles) * np.sqrt(2 * exponents), saddles * np.sqrt(variances)
    terms = (1 + kurtosis / 8 - 5 * skewness**2 / 24) / u - 1 / w - skewness / (2 * u**2) - u**-3 + w**-3
    # The smaller of the two tails, over exp(−exponent).
    tail = _erfcx(np.abs(w) / np.sqrt(2)) / 2 + np.sign(w) * terms / np.sqrt(2 * np.pi)
    log_tail = np.log(np.maximum(tail, 1e-300)) - exponents
    log_p = np.where(w > 0, log_tail, np.log1p(-np.exp(np.minimum(log_tail, -1e-9))))
    return np.array(
        [
            np.r_[0, values],
            np.r_[0, log_p],
            np.r_[0, np.maximum(saddles, 0) ** 2 * (tilted @ (means * counts))],
        ]
    )


def _erfcx(x: Floats) -> Floats:
    """exp(x²)·erfc(x) for x ≥ 0, to 1e-12. A quick search or a plan would import SciPy for this alone."""
    near, far = np.minimum(x, 25), np.maximum(x, 25)
    series = np.polyval([105, -15, 3, -1, 1], 0.5 / far**2) / (far * math.sqrt(math.pi))
    return np.where(x < 25, np.exp(near**2) * np.vectorize(math.erfc, [float])(near), series)
