"""What ``--targeted`` is expected to give: its limits in noise, and the amplitude that it would detect."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from nbdask.arrays import Floats
from nbdask.atoms import compute_atoms
from nbdask.inference.dual_harmonic import both_harmonics
from nbdask.inference.likelihood import Likelihood, project
from nbdask.inference.posterior import Harmonic, Posterior
from nbdask.inference.targeted import single_trial_threshold
from nbdask.io import intervals
from nbdask.physics.modes import Emission
from nbdask.physics.orientation import even_points, standard_normal
from nbdask.planning.schedule import Schedule
from nbdask.search.observation import Observation
from nbdask.search.settings import Settings
from nbdask.statistics.matched_filter import degrees_of_freedom
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

#: The antenna patterns are taken at times this many seconds apart, or at so many times if that is more.
_STEP, _LEAST_TIMES = 1800.0, 64
#: The median limit is that of so many even draws of the noise, with so many points in each posterior.
_DRAWS, _POINTS = 64, 2**10


def observed_likelihood(observation: Observation, frequency: float, emission: Emission) -> Likelihood:
    return Likelihood.of(compute_atoms(observation.for_emission(emission), Template(frequency)))


def scheduled_likelihood(
    schedule: Schedule, phase_model: PhaseModel, frequency: float, emission: Emission
) -> Likelihood:
    """Its Q is ½·∫ A·Aᵀ/Sₙ dt. Detectors whose noise is not known count as equal."""
    edges = np.linspace(*schedule.ends, max(_LEAST_TIMES, round(np.ptp(schedule.ends) / _STEP)))
    names = tuple(schedule.segments)
    noise = [schedule.noise[name].at(np.array([frequency]))[0] if schedule.noise else 1.0 for name in names]
    matrices = []
    for name, own in zip(names, noise, strict=True):
        patterns = emission.patterns(name, *phase_model.position, (edges[1:] + edges[:-1]) / 2)
        seconds = schedule.duty_cycle * np.diff(intervals.observed_before(schedule.segments[name], edges))
        matrices.append((patterns * seconds) @ patterns.T * (min(noise) / own) ** 2 / 2)
    return Likelihood(names, float(min(noise)), np.zeros((len(names), 2), complex), np.array(matrices))


def least_amplitude(likelihood: Likelihood, settings: Settings) -> float:
    """The h₀ at which 2F passes its single-trial threshold, with the probability ``confidence``."""
    matrix, angles = (
        likelihood.matrices.sum(axis=0),
        settings.orientation_prior.angles(*even_points(2, 2**10)),
    )
    scale = project(settings.emission, np.zeros(2, complex), matrix, *angles)[1]
    level, degrees = single_trial_threshold(matrix, settings.p_threshold), degrees_of_freedom(matrix)

    def missed(ln_h0: float) -> float:
        snr_squared = np.minimum(2 * (np.exp(ln_h0) * scale) ** 2, 1e5)
        return float(scipy.special.chndtr(level, degrees, snr_squared).mean()) - (1 - settings.confidence)

    low, high = -np.log(scale.max()) - 7, -np.log(scale.min()) + 5
    # With so loose a threshold, noise alone passes it that often.
    return (
        0.0 if missed(low) < 0 else likelihood.unit * float(np.exp(scipy.optimize.brentq(missed, low, high)))
    )


def median_limits(likelihoods: Sequence[Likelihood], settings: Settings) -> dict[str, float]:
    """The median of each limit in Gaussian noise. There is a likelihood for each harmonic."""
    even = even_points(4 * len(likelihoods), _DRAWS).T
    found: dict[str, list[float]] = {}
    for noise in standard_normal(even).reshape(_DRAWS, -1, 4):
        drawn = list(map(_in_noise, likelihoods, noise))
        for harmonics in [
            [Harmonic(drawn[0], settings.emission)],
            *([both_harmonics(*drawn)] if drawn[1:] else []),
        ]:
            points = Posterior(harmonics, settings.orientation_prior).spread(_POINTS)
            for name in points.amplitudes:
                found.setdefault(f"{name}_limit", []).append(points.limit(name, settings.confidence))
    return {name: float(np.median(each)) for name, each in found.items()}


def _in_noise(likelihood: Likelihood, normal: Floats) -> Likelihood:
    """All detectors as one, with the y that these four standard Gaussian numbers give."""
    matrix = likelihood.matrices.sum(axis=0)
    values, vectors = np.linalg.eigh(matrix)
    projection = vectors @ (np.sqrt(np.maximum(values, 0) / 2) * (normal[:2] + 1j * normal[2:]))
    return replace(
        likelihood, detectors=likelihood.detectors[:1], projections=projection[None], matrices=matrix[None]
    )
