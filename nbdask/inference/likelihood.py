"""The likelihood of a signal's amplitude parameters at one template, in Gaussian noise.

For the complex amplitudes c = (c₊, c×), the ratio to the likelihood of noise alone is

    ln Λ = 2·Re(c†·y) − c†·Q·c,

where y is the matched filters' output and Q its covariance. Write c = h₀·exp(iφ₀)·u(ι, ψ), and
t = h₀·√(u†·Q·u) and z = u†·y/√(u†·Q·u). Then ln Λ = 2·t·Re(z·exp(−iφ₀)) − t². Its mean over φ₀ is
exp(−t²)·I₀(2·t·|z|), and the integral of that over t is (√π/2)·exp(|z|²/2)·I₀(|z|²/2).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats
from nbdask.atoms import Atoms
from nbdask.physics.calibration import Calibration
from nbdask.physics.modes import Emission
from nbdask.statistics.matched_filter import SINGULAR

#: An integral up to a bound covers the t where Λ is within exp(−this) of its greatest value.
_DEPTH = 25.0
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
#: The points on each axis, by the number of axes: two for each detector after the first. More axes have two.
_ORDERS = {1: 9, 2: 7, 3: 5, 4: 4, 5: 3}
#: The step of the finite differences, in standard deviations of the prior.
_STEP = 1e-3
#: The fit has at most twice the prior's variance. A flat direction would otherwise spread the points thinly.
_LEAST_CURVATURE = 0.5
#: A run of one detector's samples whose noise has one unknown variance: their number, Σ|x|², their y and Q
#: for unit variance, and the variance that the Gaussian approximation takes.
BLOCK = np.dtype(
    [
        ("detector", "U8"),
        ("count", float),
        ("energy", float),
        ("projection", complex, 2),
        ("matrix", float, (2, 2)),
        ("variance", float),
    ]
)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The first axis of each array is the detector. Amplitudes are in the ``unit`` of strain."""

    detectors: tuple[str, ...]
    unit: float
    #: y
    projections: Complexes
    #: Q
    matrices: Floats
    #: Empty for Gaussian noise. With Student's t, y and Q only approximate ln Λ: see `student`.
    blocks: np.ndarray = field(default_factory=lambda: np.empty(0, BLOCK))

    @classmethod
    def of(cls, atoms: Atoms) -> Self:
        """Each atom counts by its response to a signal."""
        response = atoms.kept / 2
        projections = np.einsum("db,dbi->di", response, atoms.projections)
        matrices = np.einsum("db,dbij->dij", response**2, atoms.matrices)
        return cls(atoms.detectors, atoms.unit, projections, matrices)

    def scaled(self, response: float) -> Self:
        """The likelihood if every signal keeps this fraction of its amplitude."""
        return replace(self, unit=self.unit / response)

    def only(self, detector: str) -> Self:
        row, blocks = [self.detectors.index(detector)], self.blocks[self.blocks["detector"] == detector]
        return replace(
            self,
            detectors=(detector,),
            projections=self.projections[row],
            matrices=self.matrices[row],
            blocks=blocks,
        )

    def summed(self, gains: Complexes) -> tuple[Complexes, Floats]:
        """y and Q of all detectors, for calibration ``gains`` whose last axis is the detector."""
        return gains.conj() @ self.projections, np.tensordot(np.abs(gains) ** 2, self.matrices, 1)

    def log_maximum(self, gains: Complexes) -> Floats:
        """The greatest ln Λ over all amplitudes, which is F."""
        projection, matrix = self.summed(gains)
        inverse = np.linalg.pinv(matrix, SINGULAR, hermitian=True)
        return np.einsum("...i,...ij,...j->...", projection.conj(), inverse, projection).real


def project(
    emission: Emission, projection: Complexes, matrix: Floats, cos_iota: Floats, psi: Floats
) -> tuple[Complexes, Floats]:
    """z and t/h₀, for the summed y and Q. Their leading axes broadcast with the angles."""
    (plus, cross), (cos, sin) = emission.weights(cos_iota), emission.rotation(psi)
    # u = plus·(cos, sin) + i·cross·(sin, −cos), and Q is real.
    along = cos * projection[..., 0] + sin * projection[..., 1]
    across = sin * projection[..., 0] - cos * projection[..., 1]
    trace = matrix[..., 0, 0] + matrix[..., 1, 1]
    power = cos**2 * matrix[..., 0, 0] + 2 * cos * sin * matrix[..., 0, 1] + sin**2 * matrix[..., 1, 1]
    least = SINGULAR * trace * (plus**2 + cross**2)
    scale = np.sqrt(np.maximum(plus**2 * power + cross**2 * (trace - power), least))
    return (plus * along - 1j * cross * across) / scale, scale


def log_mean_over_phase(t: Floats, size: Floats) -> Floats:
    """The logarithm of exp(−t²)·I₀(2·t·|z|), where ``size`` is |z|."""
    return t * (2 * size - t) + np.log(scipy.special.i0e(2 * t * size))


def log_integral(size: Floats, bound: Floats | None = None) -> Floats:
    """The logarithm of the integral of that mean over t, from zero to ``bound`` or to infinity."""
    if bound is None:
        return size**2 + np.log(math.sqrt(math.pi) / 2 * scipy.special.i0e(size**2 / 2))
    low = np.maximum(size - np.sqrt(np.maximum(size - bound, 0) ** 2 + _DEPTH), 0)
    half = (np.minimum(bound, size + math.sqrt(_DEPTH)) - low) / 2
    terms = [log_mean_over_phase(low + half * (1 + node), size) for node in _NODES]
    top = np.max(terms, axis=0)
    return top + np.log(half * np.tensordot(_NODE_WEIGHTS, np.exp(terms - top), 1))


@dataclass(frozen=True, eq=False)
class GainPoints:
    """The points at which a posterior is summed over the detectors' calibration gains.

    A gain that all detectors share cannot be told from a change of h₀ and φ₀, so it only broadens those two.
    The differences between the detectors are independent of it, and a loud signal measures them. Their points
    therefore follow a Gaussian fit to their posterior, and carry weights that correct for the fit.
    """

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

    centre, steps = (
        scipy.optimize.minimize(cost, np.zeros(dimensions), jac="3-point").x,
        _STEP * np.eye(dimensions),
    )
    corners = [a * b * cost(centre + a * steps[:, None] + b * steps) for a in (-1, 1) for b in (-1, 1)]
    return centre, np.sum(corners, axis=0) / (2 * _STEP) ** 2


def _gaussian_points(dimensions: int) -> tuple[Floats, Floats]:
    """The Gauss-Hermite points for standard Gaussian variables, heaviest first, and their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_ORDERS.get(dimensions, 2))
    indices = np.indices([len(nodes)] * dimensions).reshape(dimensions, -1).T
    products = np.prod(weights[indices] / weights.sum(), axis=1)
    order = np.argsort(-products, kind="stable")
    return nodes[indices[order]], products[order]
