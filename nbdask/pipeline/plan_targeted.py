"""The plan of ``--targeted``, which has no grid."""

from dataclasses import asdict
from typing import Any

from nbdask.inference.limits.star import star_of
from nbdask.inference.targeted import single_trial_threshold
from nbdask.physics.modes import M1
from nbdask.planning.benchmarks import read_simulated_slice, read_slice
from nbdask.planning.cost import RunOptions, targeted_cost
from nbdask.planning.exposure import measure_exposure
from nbdask.planning.forecast import shared_plan_keys
from nbdask.planning.schedule import Schedule
from nbdask.planning.targeted import least_amplitude, median_limits, observed_likelihood, scheduled_likelihood
from nbdask.problem import Problem


def targeted_content(
    problem: Problem, schedule: Schedule | None, options: RunOptions | None
) -> dict[str, Any]:
    """The ``schedule`` stands in for data that are absent. Without ``options`` there is no cost."""
    data, band, settings = problem.data, problem.band, problem.settings
    model, emissions = band.phase_model, (settings.emission, M1)
    frequencies = [each.harmonic * model.frequency for each in settings.at_each_harmonic][
        : len(problem.bands)
    ]
    if schedule := schedule and schedule.between(data.cuts.start, data.cuts.end):
        slices = [read_simulated_slice(schedule, each) for each in problem.bands if options]
        exposure = schedule.exposure(band)
        likelihoods = [
            scheduled_likelihood(schedule, model, *each) for each in zip(frequencies, emissions, strict=False)
        ]
    else:
        slices = [read_slice(problem.all_data, each) for each in problem.bands]
        exposure = measure_exposure(slices[0].observation, problem.layouts[0].grid)
        likelihoods = [
            observed_likelihood(each.observation, frequency, emission)
            for each, frequency, emission in zip(slices, frequencies, emissions, strict=False)
        ]
    sensitivity = None
    if exposure.noise:
        h0, star = least_amplitude(likelihoods[0], settings), star_of(band, settings)
        sensitivity = {"h0": h0, "confidence": settings.confidence, "spindown_limit": None}
        sensitivity |= star.implications(h0, frequencies[0]) | asdict(star) if star else {}
    return {
        **shared_plan_keys(band, settings, exposure),
        **problem.model.summary(),
        "start_gps": data.start,
        "end_gps": data.end,
        "span": data.end - data.start,
        "reference_gps": model.reference_gps,
        "frequency_range": [frequencies[0]] * 2,
        "templates": 1,
        "too_large": None,
        "threshold": single_trial_threshold(likelihoods[0].matrices.sum(axis=0), settings.p_threshold),
        "sensitivity": sensitivity,
        "targeted": median_limits(likelihoods, settings) if exposure.noise else None,
        "cost": options and asdict(targeted_cost(slices, problem.all_data, options)),
    }
