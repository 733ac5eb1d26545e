"""The points at which a posterior is summed over the detectors' calibration gains.

A gain that all detectors share cannot be told from a change of h₀ and φ₀, so it only broadens those two.
The differences between the detectors are independent of it, and a loud signal measures them. Their points
therefore follow a Gaussian fit to their posterior, and carry weights that correct for the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Complexes, Floats
from nbdask.inference.likelihood import Likelihood
from nbdask.physics.calibration import Calibration

#: The points on each axis, by the number of axes: two for each detector after the first. More axes have two.
_ORDERS = {1: 9, 2: 7, 3: 5, 4: 4, 5: 3}
#: The step of the finite differences, in standard deviations of the prior.
_STEP = 1e-3
#: The fit has at most twice the prior's variance. A flat direction would otherwise spread the points thinly.
_LEAST_CURVATURE = 0.5


@dataclass(frozen=True, eq=False)
class GainPoints:
    #: Of shape (point, detector), without the shared gain.
    gains: Complexes
    #: The logarithm of each point's weight in a mean over the prior.
    log_weights: Floats
    #: The standard deviations of the shared gain's logarithmic amplitude and of its phase.
    shared: tuple[float, float]


def gain_points(likelihood: Likelihood, calibration: Calibration) -> GainPoints:
    (amplitudes, shared_amplitude), (phases, shared_phase) = map(
        _split, calibration.widths(likelihood.detectors)
    )
    shared, basis = (shared_amplitude, shared_phase), np.vstack([amplitudes, 1j * phases])
    if not len(basis):
        return GainPoints(np.ones((1, len(likelihood.detectors)), complex), np.zeros(1), shared)

    def cost(point: Floats) -> Floats:
        return np.sum(point**2, axis=-1) / 2 - likelihood.log_maximum(np.exp(point @ basis))

    centre, curvature = _fit(cost, len(basis))
    values, vectors = np.linalg.eigh(curvature)
    deviations, (unit, weights) = np.maximum(values, _LEAST_CURVATURE) ** -0.5, _gaussian_points(len(basis))
    points = centre + (unit * deviations) @ vectors.T
    log_ratios = np.sum(unit**2 - points**2, axis=1) / 2 + np.log(deviations).sum()
    return GainPoints(np.exp(points @ basis), log_ratios + np.log(weights), shared)


def _split(widths: Floats) -> tuple[Floats, float]:
    """Independent errors as rows that each multiply a standard Gaussian variable, and a shared error."""
    if not widths.all():
        return np.diag(widths)[widths > 0], 0.0
    _, _, directions = np.linalg.svd(1 / widths[None])
    return directions[1:] * widths, float(1 / np.linalg.norm(1 / widths))


def _fit(cost: Callable[[Floats], Floats], dimensions: int) -> tuple[Floats, Floats]:
    """The least point of ``cost``, and the matrix of its second derivatives there."""
    from scipy.optimize import minimize

    centre, steps = minimize(cost, np.zeros(dimensions), jac="3-point").x, _STEP * np.eye(dimensions)
    corners = [a * b * cost(centre + a * steps[:, None] + b * steps) for a in (-1, 1) for b in (-1, 1)]
    return centre, np.sum(corners, axis=0) / (2 * _STEP) ** 2


def _gaussian_points(dimensions: int) -> tuple[Floats, Floats]:
    """The Gauss-Hermite points for standard Gaussian variables, heaviest first, and their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_ORDERS.get(dimensions, 2))
    indices = np.indices([len(nodes)] * dimensions).reshape(dimensions, -1).T
    products = np.prod(weights[indices] / weights.sum(), axis=1)
    order = np.argsort(-products, kind="stable")
    return nodes[indices[order]], products[order]
