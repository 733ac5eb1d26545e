"""A complex amplitude that fluctuates in time: the model of a broad line, and of an imperfect signal.

The amplitude g(t) is a Gaussian process with the covariance σ²·exp(−|t − t′|/τ), an Ornstein–Uhlenbeck
process. Its spectrum is a Lorentzian of half width 1/(2πτ). A long τ describes a steady tone, and a short one
a band of excess noise.

The data are sums xᵢ = wᵢ·g(tᵢ) + nᵢ in time bins, where the noise nᵢ has the variance wᵢ. The inverse Q of
the process's covariance is tridiagonal, so the following take a time that is linear in the number of bins:

    posterior mean    ĝ = (Q + W)⁻¹·x
    ln Bayes factor   x†·ĝ − ln det(Q + W) + ln det Q,  against Gaussian noise alone
"""

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats

#: The time bins in which models are compared, in seconds. They keep 99% of the power of a tone 4Ω⊕ away, and
#: resolve a coherence time of an hour.
BIN_SECONDS = 1200.0
#: The number of bins that data too short for those are divided into.
FEWEST_BINS = 64


def longest_time(span: float, power: float) -> float:
    """A coherence time at which a tone that adds ``power`` to ln L changes by less than its error."""
    return span * (30 + power)


def posterior(
    times: Floats, weights: Floats, sums: Complexes, power: float, coherence_time: float
) -> tuple[float, Complexes]:
    """The ln Bayes factor and ĝ, at rising ``times``. ``power`` is σ²·Σw, or half the expected SNR²."""

    variance, decay = power / weights.sum(), np.diff(times) / coherence_time
    if len(times) == 1:
        mean = sums / (weights + 1 / variance)
        return float(np.vdot(sums, mean).real - np.log1p(power)), mean
    # The floor keeps the system solvable in float64 when two times almost coincide.
    decay = np.maximum(decay, 1e-13)
    correlation, stiffness = np.exp(-decay), -1 / (variance * np.expm1(-2 * decay))
    coupling = correlation * stiffness
    diagonal = weights + 1 / variance
    diagonal[1:] += correlation * coupling
    diagonal[:-1] += correlation * coupling
    pivots, _, solution, _ = scipy.linalg.lapack.dptsv(
        diagonal, -coupling, np.array([sums.real, sums.imag]).T
    )
    mean = solution[:, 0] + 1j * solution[:, 1]
    occam = np.log(pivots[0] * variance) + np.log(pivots[1:] / stiffness).sum()
    return float(np.vdot(sums, mean).real - occam), mean
