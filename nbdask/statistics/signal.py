"""The distributions for a signal in Gaussian noise (Astone et al. (2014), Sec. VIII and appendix).

The statistic is y₁ + y₂, where 2·yₖ/μₖ is a χ² with two degrees of freedom and the non-centrality βₖ. The
``scales`` μ are those of `nbdask.statistics.noise`, and the ``noncentralities`` β add up to the squared SNR.
Both lie along the last axis.
"""

from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from nbdask.arrays import Complexes, Floats
from nbdask.errors import InputError
from nbdask.statistics.matched_filter import Statistic

#: Noise moves a modulus by more than this many standard deviations with a probability under 1e-15.
_REACH = 8.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def estimator_density(power: ArrayLike, variance: ArrayLike, amplitude: ArrayLike = 0.0) -> Floats:
    """Return the probability density of |Ĥ|², where Ĥ is the estimator of one complex amplitude.

    Parameters
    ----------
    power : array_like
        The values of |Ĥ|², in units of strain squared.
    variance : array_like
        The variance of Ĥ, in the same unit. In Astone et al. (2014) it is σ_X²/|A|².
    amplitude : array_like, default 0
        The mean of Ĥ, a strain: H₀·H₊ or H₀·H×. Zero gives the density for noise alone.

    Returns
    -------
    numpy.ndarray
        The density at each value of ``power``.
    """
    variances = np.asarray(variance, float)
    if not np.all(variances > 0):
        raise InputError(f"The variance is {variances}. Give one above zero.")
    ratio, noncentrality = np.asarray(power, float) / variances, 2 * np.abs(amplitude) ** 2 / variances
    return np.where(ratio < 0, 0, 2 * _chi_square_density(2 * np.abs(ratio), noncentrality) / variances)


def signal_density(value: ArrayLike, scales: ArrayLike, noncentralities: ArrayLike) -> Floats:
    """Return the probability density of the statistic at the template of a signal.

    It is the convolution of the densities of the statistic's two terms.

    Parameters
    ----------
    value : array_like
        The statistic, which has no unit.
    scales : array_like
        The means μ of the two terms in noise, along the last axis. For 2F they are (2, 2).
    noncentralities : array_like
        The non-centralities β of the two terms, along the last axis. Their sum is the squared SNR.

    Returns
    -------
    numpy.ndarray
        The density at each value.
    """

    def density(rest: Floats, scale: Floats, noncentrality: Floats) -> Floats:
        return 2 * _chi_square_density(2 * rest / scale, noncentrality) / scale

    return _convolve(density, value, *_checked(scales, noncentralities))


def detection_probability(threshold: ArrayLike, scales: ArrayLike, noncentralities: ArrayLike) -> Floats:
    """Return the probability that the statistic exceeds a threshold at the template of a signal.

    Its absolute error is about 1e-9. For the small probabilities of noise alone, use `p_value`.

    Parameters
    ----------
    threshold : array_like
        The threshold on the statistic, which has no unit.
    scales : array_like
        The means μ of the two terms in noise, along the last axis. For 2F they are (2, 2).
    noncentralities : array_like
        The non-centralities β of the two terms, along the last axis. Their sum is the squared SNR.

    Returns
    -------
    numpy.ndarray
        P(S > threshold).
    """

    def below(rest: Floats, scale: Floats, noncentrality: Floats) -> Floats:
        return scipy.special.chndtr(2 * rest / scale, 2, noncentrality)

    means, betas = _checked(scales, noncentralities)
    if np.allclose(means[..., 0], means[..., 1], rtol=1e-12, atol=0):
        # As for 2F: the two terms add up to one χ² with four degrees of freedom.
        return 1 - scipy.special.chndtr(2 * np.maximum(threshold, 0.0) / means[..., 0], 4, betas.sum(axis=-1))
    return np.clip(1 - _convolve(below, threshold, means, betas), 0, 1)


def scales_and_noncentralities(
    statistic: Statistic, exposure: Floats, amplitudes: Complexes
) -> tuple[Floats, Floats]:
    """Return μ and β for signals whose (c₊, c×) lie along the first axis of ``amplitudes``.

    ``exposure`` is Σ ∫ A·Aᵀ/Sₙ dt over the detectors. Its eigenvectors are the two polarisations whose noise
    is independent. For data without gaps they are + and ×.
    """
    values, vectors = np.linalg.eigh(exposure)
    root = vectors * np.sqrt(np.maximum(values, 0))
    # The directions in which the statistic's two terms are independent. For 2F any will do.
    mixed = statistic.mixing(exposure) @ root
    order = np.linalg.eigh(mixed.T @ mixed + np.diag([0, 1e-6]))[1]
    powers = np.abs(np.tensordot(amplitudes, root @ order, (0, 0))) ** 2
    return statistic.scales(exposure), powers[..., ::-1]


def _checked(scales: ArrayLike, noncentralities: ArrayLike) -> tuple[Floats, Floats]:
    means, betas = np.asarray(scales, float), np.asarray(noncentralities, float)
    are_pairs = all(
        each.shape[-1:] == (2,) and np.all((each >= 0) & (each < np.inf)) for each in (means, betas)
    )
    if not (are_pairs and means.any(axis=-1).all()):
        raise InputError("Give two scales and two non-centralities along the last axis, none below zero.")
    means, betas = np.broadcast_arrays(means, betas)
    return np.maximum(means, 1e-30 * means.max(axis=-1, keepdims=True)), betas


def _chi_square_density(value: Floats, noncentrality: Floats) -> Floats:
    """½·exp(−(x + β)/2)·I₀(√(xβ)), with the exponential that makes I₀ overflow taken out of it."""
    modulus, mean = np.sqrt(value), np.sqrt(noncentrality)
    return np.exp(-((modulus - mean) ** 2) / 2) * scipy.special.i0e(modulus * mean) / 2


def _convolve(
    other: Callable[[Floats, Floats, Floats], Floats],
    value: ArrayLike,
    means: Floats,
    betas: Floats,
) -> Floats:
    """The mean of ``other(value − y, μ, β)`` over y ≤ value, where y is the narrower of the two terms.

    The wider term then changes slowly across the narrower one, so one rule of quadrature suits any SNR.
    """
    order = np.argsort(means**2 * (1 + betas), axis=-1)
    means, betas = (np.take_along_axis(each, order, axis=-1) for each in (means, betas))
    total = np.maximum(value, 0.0)[..., None]

    # The variable is the modulus √(2y/μ), which has about unit width however loud the signal is.
    centre, greatest = np.sqrt(betas[..., :1]), np.sqrt(2 * total / means[..., :1])
    low, high = (np.clip(centre + reach, 0, greatest) for reach in (-_REACH, _REACH))
    modulus = low + (high - low) * (_NODES + 1) / 2
    weights = (high - low) * _WEIGHTS * modulus * _chi_square_density(modulus**2, betas[..., :1])
    rest = np.maximum(total - means[..., :1] * modulus**2 / 2, 0)
    return np.sum(weights * other(rest, means[..., 1:], betas[..., 1:]), axis=-1)
