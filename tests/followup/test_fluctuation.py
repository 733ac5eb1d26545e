"""The fast likelihoods of fluctuating amplitudes, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.atoms import compute_atoms
from nbdask.followup.fluctuation import posterior
from nbdask.followup.lines import Line, strongest_line
from nbdask.followup.subtraction import beside_lines
from nbdask.preprocess.weighted import WeightedSeries
from nbdask.search.observation import on_phase_model
from nbdask.timing.template import Template
from workflows.scenes import DAY, ECLIPTIC_POLE, Scene

SCENE = Scene(ECLIPTIC_POLE, {"H1": 1e-23}, days=10)


@given(st.integers(1, 30), st.floats(-2, 6), st.floats(-2, 4), st.integers(0, 99))
def test_the_posterior_is_that_of_the_dense_covariance(count, log_power, log_time, seed):
    rng, power, time = np.random.default_rng(seed), 10.0**log_power, 10.0**log_time
    times, weights = np.cumsum(rng.uniform(0.1, 2, count)), rng.uniform(0.1, 3, count)
    sums = rng.standard_normal((count, 2)) @ [3, 3j]
    prior = power / weights.sum() * np.exp(-np.abs(times[:, None] - times) / time)
    covariance = np.diag(weights) + weights[:, None] * prior * weights
    solved = np.linalg.solve(covariance, sums)
    expected = np.vdot(sums, sums / weights - solved).real - np.linalg.slogdet(covariance / weights)[1]
    evidence, mean = posterior(times, weights, sums, power, time)
    assert evidence == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert mean == pytest.approx(prior @ (weights * solved), rel=1e-5, abs=1e-6)


def observed(data):
    """With the true noise level and no whitening, which would flatten a part of a broad line."""
    band = nbdask.Search(data, SCENE.pulsar, frequency=(59.999, 60.001), spindown=(0, 0))._problem.band
    (series,) = data.read(band)
    variance = np.full(len(series.gps), 1e-46 / 2 / series.step)
    weighted = WeightedSeries(series, variance, np.empty(0), np.zeros(1), np.ones(1))
    return on_phase_model([weighted], band.phase_model, 60.0)


@pytest.mark.parametrize("hours", [3, 12])
def test_a_lines_coherence_time_and_strength_are_recovered(hours):
    data = SCENE.with_line(SCENE.observe(1), 40, 2e-4, coherence_time=3600 * hours)
    line = strongest_line(observed(data), "H1", 59.999, 60.001)
    assert line.frequency == pytest.approx(60.0002, abs=2e-5)
    assert 0.5 < line.coherence_time / 3600 / hours < 2
    assert 0.5 < 2 * line.power / 40**2 < 2


def test_beside_a_line_2f_has_the_distribution_that_it_has_in_white_noise():
    observation = observed(SCENE.with_line(SCENE.observe(2), 40, 0, coherence_time=DAY / 4))
    line = strongest_line(observation, "H1", 59.999, 60.001)
    templates = [Template(each) for each in 60 + np.linspace(-4e-5, 4e-5, 60)]
    assert np.mean([compute_atoms(observation, each).two_f for each in templates]) > 12
    assert np.mean([beside_lines(observation, [line], each)[0] for each in templates]) == pytest.approx(
        4, rel=0.3
    )
    far = Line("H1", 60.0009, 1e9, 100, 0, 0)
    white = compute_atoms(observation, templates[0]).two_f
    assert beside_lines(observation, [far], templates[0])[0] == pytest.approx(white, rel=0.02)
