"""The statistic in Gaussian noise, and the trial factor (Astone et al. (2014), Secs. V, VII).

Both S and 2F are sums of two independent exponential variables. Their means are the ``scales`` in this
module. They lie along the last axis, with the larger first. For 2F both are 2. The p-values also accept the
longer lists of a sum over segments.

The tail of such a sum is the saddle-point approximation of Lugannani and Rice, with its second-order term.
Its error is relative, so it holds for any p-value. The tests measure it: under 2%.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy
from numpy.typing import ArrayLike

from nbdask.arrays import Floats, Integers

#: A table is computed in blocks of this many terms, so that its memory does not grow with the segments.
_BLOCK_VALUES = 200_000
#: The saddle points of the table, in units of one over the sum's standard deviation, are about the z-scores
#: of their values. Linear interpolation over steps of 0.03 is wrong by 0.03²/8 in the logarithm. Zero is left
#: out, because the formula is 0/0 there.
_SCORES = np.r_[
    -np.geomspace(1e4, 3, 80),
    np.arange(-2.985, 12, 0.03),
    np.geomspace(12, 100, 300),
    np.geomspace(105, 1e12, 300),
]


def _parts(value: ArrayLike, scales: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Return x/μ₁, μ₂, and (1 − exp(−d))/d for d = x/μ₂ − x/μ₁. These stay finite when μ₁ = μ₂."""
    value, scales = np.maximum(value, 0.0), np.asarray(scales, float)
    greater = scales[..., 0]
    lesser = np.maximum(scales[..., 1], 1e-30 * greater)
    # (exp(x) − 1)/x is 1 at zero.
    difference = np.minimum(value / greater - value / lesser, -1e-300)
    return value / greater, lesser, np.expm1(difference) / difference


def noise_density(value: ArrayLike, scales: ArrayLike) -> Floats:
    """Return the probability density of the statistic in Gaussian noise.

    It is f(S) = (exp(−S/μ₁) − exp(−S/μ₂))/(μ₁ − μ₂) of Astone et al. (2014), Sec. V.

    Parameters
    ----------
    value : array_like
        The statistic, which has no unit.
    scales : array_like
        The means μ of the two terms in noise, along the last axis and with the larger first. For a search
        they are ``dataset["noise_scales"]``. For 2F they are (2, 2).

    Returns
    -------
    numpy.ndarray
        The density at each value.
    """
    ratio, lesser, quotient = _parts(value, scales)
    return np.exp(-ratio) * ratio * quotient / lesser


def log_p_value(value: ArrayLike, scales: ArrayLike) -> Floats:
    """Return the logarithm of `p_value`, which does not underflow for a loud signal."""
    if np.shape(scales)[-1] > 2:
        return _log_p_of_sum(value, scales)
    ratio, _, quotient = _parts(value, scales)
    return np.minimum(np.log1p(ratio * quotient) - ratio, 0.0)


def p_value(value: ArrayLike, scales: ArrayLike) -> Floats:
    """Return the probability that Gaussian noise exceeds a value of the statistic at one template.

    It is P = (μ₁·exp(−S/μ₁) − μ₂·exp(−S/μ₂))/(μ₁ − μ₂) of Astone et al. (2014), Sec. V.

    Parameters
    ----------
    value : array_like
        The statistic, which has no unit.
    scales : array_like
        The means μ of the two terms in noise, along the last axis and with the larger first. For a search
        they are ``dataset["noise_scales"]``. For 2F they are (2, 2).

    Returns
    -------
    numpy.ndarray
        The single-trial p-value of each value.
    """
    return np.exp(log_p_value(value, scales))


def any_trial_p(p: ArrayLike, trials: ArrayLike) -> float:
    """Return 1 − Π(1 − p)ᴺ, the probability of at least one false alarm in N independent ``trials``."""
    with np.errstate(divide="ignore"):
        return float(0 - np.expm1(np.sum(np.multiply(trials, np.log1p(np.negative(p))))))


def single_trial_p(p_overall: float, trials: float) -> float:
    """Return p₀ = 1 − (1 − p)^(1/N) of Astone et al. (2014), Sec. VII."""
    return any_trial_p(p_overall, 1 / trials)


def falls_to(function: Callable[[float], float], level: float, guess: float) -> float:
    """Return the x ≥ 0 at which a decreasing function equals ``level``."""
    low, high = 0.0, guess
    while function(high) > level:
        low, high = high, 2 * high
    if function(low) <= level:
        return low
    return float(scipy.optimize.brentq(lambda x: function(x) - level, low, high, xtol=1e-14 * high))


def _log_p_of_sum(value: ArrayLike, scales: ArrayLike) -> Floats:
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
    blocks = np.array_split(saddles, 1 + len(saddles) * len(means) // _BLOCK_VALUES)
    values, variances, thirds, fourths, logs, slopes = np.hstack(
        [_sums(each, means, counts) for each in blocks]
    )
    skewness, kurtosis = 2 * thirds / variances**1.5, 6 * fourths / variances**2
    exponents = saddles * values + logs
    w, u = np.sign(saddles) * np.sqrt(2 * exponents), saddles * np.sqrt(variances)
    terms = (1 + kurtosis / 8 - 5 * skewness**2 / 24) / u - 1 / w - skewness / (2 * u**2) - u**-3 + w**-3
    # The smaller of the two tails, over exp(−exponent).
    tail = scipy.special.erfcx(np.abs(w) / np.sqrt(2)) / 2 + np.sign(w) * terms / np.sqrt(2 * np.pi)
    log_tail = np.log(np.maximum(tail, 1e-300)) - exponents
    log_p = np.where(w > 0, log_tail, np.log1p(-np.exp(np.minimum(log_tail, -1e-9))))
    return np.array(
        [
            np.r_[0, values],
            np.r_[0, log_p],
            np.r_[0, np.maximum(saddles, 0) ** 2 * slopes],
        ]
    )


def _sums(saddles: Floats, means: Floats, counts: Integers) -> Floats:
    """At each saddle point, the sums over the exponentials that `_table` needs."""
    tilted = means / (1 - saddles[:, None] * means)
    square = tilted * tilted
    terms = tilted, square, square * tilted, square * square, np.log1p(-saddles[:, None] * means)
    return np.array([*(each @ counts for each in terms), tilted @ (means * counts)])
