"""A signal's parameters at the greatest 2F, and their 90% intervals.

The intervals are those of the posterior, with equal tails. The prior is uniform in h₀, cos ι, ψ and φ₀, and
over the searched region. Templates are drawn from a lattice around the peak, and amplitudes given each
template.

In the two circular components that prior is the same for every emission model, so the draws are too. The
model only turns them into parameters.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Complexes, Floats
from nbdask.atoms import Atoms
from nbdask.followup.records import Estimate
from nbdask.followup.refinement import Surface, room
from nbdask.io.sources.band import Band
from nbdask.physics.calibration import EXACT, Calibration
from nbdask.physics.modes import EMISSIONS, Emission
from nbdask.physics.polarisation import Amplitude
from nbdask.statistics.matched_filter import SINGULAR
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

TAILS = (0.05, 0.95)
#: So many draws give the probability within an interval to 0.5%.
DRAWS = 4000
#: A lattice shrinks to the cells within this many e-folds of the greatest, which hold all but 1e-4 of it.
POSTERIOR_DEPTH = 10.0
#: The lattice has this many cells on an axis, and reaches this many standard deviations. A cell is then 0.3
#: of one wide, and 1e-5 of the posterior lies outside.
_TEMPLATE_CELLS, _DEVIATIONS = 31, 4.5
#: The 90% interval of a uniform posterior fills 90% of its range. One that fills this much says no more.
_FILLED = 0.8
_AMPLITUDE_RANGES = {("cos_iota", "eta"): 2.0, ("psi",): np.pi / 2, ("phase", "gamma0"): 2 * np.pi}
#: From (c₊, c×) to the circular components h₀·(a₊ ± a×)·exp(i·(φ₀ ± 2ψ)).
_CIRCULAR = np.array([[1, 1j], [1, -1j]])


def estimate(peak: Atoms, region: Band, emission: Emission, calibration: Calibration = EXACT) -> Estimate:
    amplitude = Amplitude.from_complex(peak.complex_amplitudes, emission)
    rng = np.random.default_rng(0)
    templates, projections = _draw_templates(Surface.of(peak), region, rng)
    amplitudes, weights = _draw_amplitudes(peak, projections, rng)
    if calibration.errors:
        amplitudes = _uncalibrated(amplitudes, peak, calibration, rng)
    best = peak.template, amplitude, peak.two_f, math.sqrt(max(peak.two_f - 4, 0))
    return summarise_draws(best, Template(*templates), amplitudes, weights, region)


def summarise_draws(
    best: tuple[Template, Amplitude, float, float],
    templates: Template,
    amplitudes: Complexes,
    weights: Floats,
    region: Band,
    *,
    has_phase: bool = True,
) -> Estimate:
    """``best`` is the best template and amplitude, with their 2F and SNR. The others are posterior draws.

    The ``amplitudes`` are (c₊, c×). Their common phase means nothing unless ``has_phase``.
    """
    template, amplitude, two_f, snr = best
    drawn = {**spin_parameters(templates, region.phase_model), **_orientation(amplitudes, amplitude)}
    intervals = {name: weighted_interval(values, weights) for name, values in drawn.items()}
    intervals |= {name: (0.0, 2 * math.pi) for name in ("phase", "gamma0") if not has_phase}
    return Estimate(
        **spin_fields(template, region.phase_model),
        twoF=two_f,
        snr=snr,
        **{name: getattr(amplitude, name) for name in intervals if hasattr(amplitude, name)},
        intervals=intervals,
        unconstrained=_unconstrained(
            [weighted_interval(each, weights) for each in templates.point], intervals, region
        ),
    )


def fills(interval: ArrayLike, searched: ArrayLike) -> bool:
    """Whether a 90% interval says nothing more than the range that was searched."""
    return bool(np.ptp(interval) >= _FILLED * np.ptp(searched))


def _uncalibrated(
    amplitudes: Complexes, peak: Atoms, calibration: Calibration, rng: np.random.Generator
) -> Complexes:
    """The true amplitudes c behind each draw ĉ, for random gains g: Σ g·R·c = Σ R·ĉ, over the detectors."""
    responses, gains = peak.responses.sum(axis=1), calibration.gains(peak.detectors, (DRAWS,), rng)
    inverses = np.linalg.pinv(np.tensordot(gains, responses, 1), SINGULAR)
    return np.einsum("nij,jn->in", inverses, responses.sum(axis=0) @ amplitudes)


def _unconstrained(
    spin: list[tuple[float, float]], intervals: dict[str, tuple[float, float]], region: Band
) -> tuple[str, ...]:
    """``spin`` are the intervals of f, δλ and δμ. The last counts only if it was searched."""
    names = ("frequency",), ("spindown", "lambda"), ("second_spindown",) * bool(np.ptp(region.mu_offsets))
    found = dict(zip(names, map(fills, spin, region.ranges), strict=True))
    found |= {each: fills(intervals[each[0]], (0, width)) for each, width in _AMPLITUDE_RANGES.items()}
    return tuple(name for each, is_filled in found.items() if is_filled for name in each)


def spin_parameters(template: Template, phase_model: PhaseModel) -> dict[str, Any]:
    """By their keys in a result."""
    return {
        "frequency": template.frequency,
        "spindown": template.spindown(phase_model),
        "second_spindown": template.second_spindown(phase_model),
        "lambda": template.lambda_(phase_model),
    }


def spin_fields(template: Template, phase_model: PhaseModel) -> dict[str, Any]:
    """The same for one template, by their names in an `Estimate`."""
    spin = spin_parameters(template, phase_model)
    return {name.replace("lambda", "lambda_"): float(each) for name, each in spin.items()}


def _orientation(amplitudes: Complexes, best: Amplitude) -> dict[str, Floats]:
    """The amplitude parameters, with the angles as near to the best ones as the same signal allows."""
    emission = EMISSIONS[best.emission]
    h0, cos_iota, psi, phase = emission.parameters(amplitudes)
    quarter_cycles = np.rint((best.psi - psi) / (np.pi / 2))
    psi, phase = psi + quarter_cycles * np.pi / 2, phase + quarter_cycles * np.pi
    phase += 2 * np.pi * np.rint((best.phase - phase) / (2 * np.pi))
    eta, H0 = emission.ellipse(cos_iota, h0)
    return {"h0": h0, "cos_iota": cos_iota, "psi": psi, "phase": phase, "H0": H0, "eta": eta, "gamma0": phase}


def weighted_interval(values: Floats, weights: Floats) -> tuple[float, float]:
    """The 90% interval with equal tails, from draws that have these weights."""
    low, high = np.quantile(values, TAILS, weights=weights, method="inverted_cdf")
    return float(low), float(high)


def _curvature(surface: Surface) -> Floats:
    """The Fisher matrix of f, λ and μ, in units of the surface's steps, with the amplitudes left free."""
    inverse = np.linalg.pinv(surface.matrices.sum(axis=0), SINGULAR)
    best = inverse @ surface.projections.sum(axis=0)
    slopes, expected = 2 * np.pi * surface.slopes * surface.steps[:, None], surface.matrices @ best
    absorbed = slopes @ expected
    return 2 * ((slopes * (expected @ best.conj())) @ slopes.T - absorbed.conj() @ inverse @ absorbed.T).real


def _draw_templates(surface: Surface, region: Band, rng: np.random.Generator) -> tuple[Floats, Complexes]:
    """Rows of f, δλ and δμ, and the projections at each draw."""
    # A peak that is lost in the noise is followed for two bins.
    low, high = np.clip(room(surface.origin, region) / surface.steps, -8, 8)
    prior = 1 / np.maximum(high - low, 1e-9) ** 2
    curvature = _curvature(surface)
    deviations = np.sqrt(np.abs(np.diag(np.linalg.inv(curvature + np.diag(prior)))))
    low, high = np.maximum(low, -_DEVIATIONS * deviations), np.minimum(high, _DEVIATIONS * deviations)
    cells = np.where((high - low) ** 2 * np.diag(curvature) > 0.01, _TEMPLATE_CELLS, 1)
    low, widths = low * surface.steps, (high - low) * surface.steps / cells
    sums, power = surface.on_lattice([low[n] + widths[n] * (np.arange(cells[n]) + 0.5) for n in range(3)])
    odds = np.exp((power - power.max()) / 2).ravel()
    drawn = np.unravel_index(rng.choice(len(odds), DRAWS, p=odds / odds.sum()), power.shape)
    changes = low[:, None] + widths[:, None] * (drawn + rng.random((3, DRAWS)))
    return surface.origin[:, None] + changes, sums[drawn]


def _draw_amplitudes(
    peak: Atoms, projections: Complexes, rng: np.random.Generator
) -> tuple[Complexes, Floats]:
    """Draws of (c₊, c×), with their weights.

    The likelihood is Gaussian in the two circular components, and the prior is |z|^(−3/2) in each. A quarter
    of the draws go to each of its two poles, or else a few draws near them would carry all the weight.
    """
    estimator = _CIRCULAR @ np.linalg.pinv(peak.responses.sum(axis=(0, 1)), SINGULAR)
    covariance = estimator @ peak.matrix @ estimator.conj().T
    variances, means = np.diag(covariance).real, estimator @ projections.T
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(variances))
    drawn = means + root @ rng.normal(0, 0.5**0.5, (2, 2 * DRAWS)).view(complex)
    radii = 2 * np.sqrt(variances)
    for pole in range(2):
        part = slice(pole, None, 4)
        along, around = 1 - rng.random((2, DRAWS // 4))
        target = radii[pole] * (0.01 + 0.99 * along) ** 2 * np.exp(2j * np.pi * around)
        drawn[:, part] += np.outer(covariance[:, pole] / variances[pole], target - drawn[pole, part])
    log_prior = -1.5 * np.log(np.abs(drawn))
    log_gaussian = -(np.abs(drawn - means) ** 2) / variances[:, None] - np.log(np.pi * variances)[:, None]
    log_pole = log_prior - np.log(4 * np.pi * np.sqrt(radii))[:, None]
    log_ratios = np.where(np.abs(drawn) <= radii[:, None], log_pole - log_gaussian, -np.inf)
    log_weights = log_prior.sum(axis=0) - np.logaddexp(np.log(2), np.logaddexp(*log_ratios))
    return peak.unit * _CIRCULAR.conj().T @ drawn, np.exp(log_weights - log_weights.max())
