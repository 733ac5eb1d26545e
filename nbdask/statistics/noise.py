"""The statistic in Gaussian noise, and its threshold for many trials (Astone et al. (2014), Secs. V, VII).

Both S and 2F are sums of two independent exponential variables. Their means are the ``scales`` in this
module. They lie along the last axis, with the larger first. For 2F both are 2. The p-values and thresholds
also accept the longer lists of a sum over segments.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.statistics import exponential_sums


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
        return exponential_sums.log_p_value(value, scales)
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


def overall_p(value: float, scales: ArrayLike, trials: ArrayLike, single: Callable = p_value) -> float:
    """The probability that noise exceeds ``value`` in any of ``trials`` independent templates.

    ``trials`` has an entry for each row of ``scales``. ``single`` is the p-value of one template.
    """
    return any_trial_p(single(value, scales), trials)


def noise_threshold(p: float, scales: ArrayLike, trials: ArrayLike, single: Callable = p_value) -> float:
    """Return the value of the statistic whose `overall_p` is ``p``."""
    return falls_to(lambda value: overall_p(value, scales, trials, single), p, float(np.max(scales)))


def falls_to(function: Callable[[float], float], level: float, scale: float) -> float:
    """Return the positive x at which a decreasing function equals ``level``. ``scale`` is a first guess.

    This is a bisection. Importing SciPy's root finders would slow the start of every search.
    """
    low, high = 0.0, scale
    while function(high) > level:
        low, high = high, 2 * high
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) > level else (low, middle)
    return high
