"""The grid's loss and the least detectable amplitude of a semi-coherent search."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Floats
from nbdask.inference.population import Sensitivity, quantile
from nbdask.io.sources.band import Band
from nbdask.physics.polarisation import complex_amplitudes, to_ellipse
from nbdask.physics.response import antenna_patterns
from nbdask.planning.exposure import BandExposure
from nbdask.planning.schedule import Schedule
from nbdask.search.grid import Axis, Grid
from nbdask.search.settings import Settings
from nbdask.statistics.semicoherent.grid import coarse_step, metric
from nbdask.statistics.semicoherent.segments import Segments, observed_before
from nbdask.statistics.semicoherent.statistic import SemiCoherent

#: The antenna patterns are taken as constant over this many seconds, which changes M by under 1%.
_PATTERN_SECONDS = 1200.0
#: Gives each segment's M, in any unit.
Matrices = Callable[[Segments], Floats]


def scheduled_matrices(schedule: Schedule, band: Band, exposure: BandExposure) -> Matrices:
    """The segments' M for a schedule that stands in for data."""
    first, last = schedule.ends
    edges = np.linspace(first, last, 2 + int((last - first) / _PATTERN_SECONDS))
    products = np.zeros((len(edges), 4))
    for name, times in schedule.segments.items():
        patterns = antenna_patterns(name, *band.phase_model.position, (edges[1:] + edges[:-1]) / 2)
        weights = np.diff(observed_before(times, edges)) / (
            exposure.noise[name] ** 2 if exposure.noise else 1
        )
        products[1:] += (patterns[:, None] * patterns * weights).reshape(4, -1).T
    totals = np.cumsum(products, axis=0).T

    def matrices(segments: Segments) -> Floats:
        ends = [[np.interp(gps, edges, each) for each in totals] for gps in (segments.starts, segments.ends)]
        return np.diff(ends, axis=0).T.reshape(-1, 2, 2)

    return matrices


@dataclass(frozen=True)
class GridLoss:
    """The mismatch at half a step of each axis, and of each rounding to the segments' coarse grid."""

    fine: tuple[float, ...]
    coarse: tuple[float, float]

    @classmethod
    def of(cls, grid: Grid, band: Band, segments: Segments, mismatch: float) -> "GridLoss":
        def error(axis: Axis, ends: tuple[float, float]) -> float:
            return min(axis.step, ends[1] - ends[0]) / 2

        frequency, spindown, second = metric(band, segments)
        fine = (
            frequency * error(grid.frequency, (band.low, band.high)) ** 2,
            spindown * (2 * band.high * error(grid.lambda_offset, band.lambda_offsets)) ** 2,
            second * (6 * band.high * error(grid.mu_offset, band.mu_offsets)) ** 2,
        )
        # A template at the λ of the resampling needs no shift and no other row.
        farthest = band.high * (grid.lambda_offset.last - grid.lambda_offset.first)
        shift = min(frequency * (grid.frequency.step / 2) ** 2, spindown * farthest**2)
        return cls(fine, (shift, mismatch * min(1, 2 * farthest / coarse_step(segments, mismatch)) ** 2))

    def losses(self) -> tuple[float, float]:
        """The worst and the mean loss at the nearest template. The coarse roundings average over segments."""
        coarse = sum(self.coarse) / 3
        return -math.expm1(-sum(self.fine) - coarse), -math.expm1(-sum(self.fine) / 3 - coarse)

    def kept(self, count: int, rng: np.random.Generator) -> Floats:
        return np.exp(-(rng.random((count, 3)) ** 2) @ self.fine - sum(self.coarse) / 3)


def least_amplitude(
    statistic: SemiCoherent,
    matrices: Floats,
    exposure: BandExposure,
    loss: GridLoss,
    threshold: float,
    settings: Settings,
    draws: int,
) -> Sensitivity:
    """The amplitude at which the nearest template passes ``threshold`` with the settings' confidence.

    The sum is μ·|a + n|² plus the rest, where a is the signal and n the noise along it. The rest is drawn
    from the gamma distribution with its mean and variance. That is exact if all the noise scales are equal.
    """
    rng, matrices = np.random.default_rng(0), matrices / np.trace(matrices.sum(axis=0))
    scales, responses = statistic.scales(matrices), statistic.mixings(matrices) @ matrices
    covariances = responses @ statistic.mixings(matrices).swapaxes(1, 2)
    cos_iota, psi = settings.orientation_prior.angles(*rng.random((2, draws)))
    sampled = rng.integers(len(exposure.gains), size=draws)
    amplitudes = complex_amplitudes(1.0, cos_iota, psi, 0.0)

    def form(products: Floats) -> Floats:
        return np.einsum("in,ij,jn->n", amplitudes.conj(), products.sum(axis=0), amplitudes).real

    power = form(responses.swapaxes(1, 2) @ responses)
    scale = form(responses.swapaxes(1, 2) @ covariances @ responses) / power
    mean, variance = scales.sum() - scale, np.maximum(scales @ scales - scale**2, 1e-9)
    rest = rng.gamma(mean**2 / variance, variance / mean)
    along, across = rng.normal(0, math.sqrt(0.5), (2, draws))
    needed = np.sqrt(np.maximum((threshold - rest) / scale - across**2, 0)) - along
    # With exposures in place of M, a signal of squared SNR c†·M·c adds |B·M·c|²/2 to the sum.
    sizes = (np.trace(exposure.exposures, axis1=1, axis2=2) * exposure.gains**2)[sampled]
    h0 = np.maximum(needed, 0) * np.sqrt(2 * scale / (power * sizes * loss.kept(draws, rng)))
    (h0_min, h0_error), (H0_min, H0_error) = (
        quantile(each, settings.confidence) for each in (h0, h0 * to_ellipse(cos_iota, 1.0)[1])
    )
    return Sensitivity(h0_min, H0_min, h0_error, H0_error)
