"""The fast likelihoods of fluctuating amplitudes, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.followup.fluctuation import joint_posterior, posterior
from nbdask.followup.lines import strongest_line, tracked_lines
from nbdask.followup.tracks import Changes, Track
from nbdask.preprocess.weighted import WeightedSeries
from nbdask.search.observation import on_phase_model
from workflows.scenes import DAY, ECLIPTIC_POLE, START, Scene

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


@given(st.integers(1, 12), st.integers(1, 4), st.integers(0, 99))
def test_the_joint_posterior_is_that_of_the_dense_covariance(count, processes, seed):
    rng = np.random.default_rng(seed)
    times, powers, lengths = np.cumsum(rng.uniform(0.1, 2, count)), *10 ** rng.uniform(-1, 3, (2, processes))
    # Each time bin has three samples.
    shapes, samples = (rng.standard_normal((count, 3, *more, 2)) @ [1, 1j] for more in ([processes], []))
    covariance, apart = np.eye(3 * count, dtype=complex), np.abs(np.subtract.outer(*[times.repeat(3)] * 2))
    for shape, power, length in zip(shapes.reshape(-1, processes).T, powers, lengths, strict=True):
        covariance += power / np.vdot(shape, shape) * np.exp(-apart / length) * np.outer(shape, shape.conj())
    solved = np.linalg.solve(covariance, samples.ravel())
    expected = np.vdot(samples, samples.ravel() - solved).real - np.linalg.slogdet(covariance)[1]
    overlaps, sums = (
        np.einsum("bsj,bsk->bjk", shapes.conj(), shapes),
        np.einsum("bsj,bs->bj", shapes.conj(), samples),
    )
    evidence, mean = joint_posterior(times, np.tril(overlaps), sums, powers, lengths)
    assert evidence == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert np.einsum("bsj,bj->bs", shapes, mean).ravel() == pytest.approx(samples.ravel() - solved, abs=1e-6)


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


def tracked(change, gps, frequency):
    observation = observed(SCENE.with_line(SCENE.observe(2), 60, 0, change=lambda time, _: change(time)))
    kinds = Changes.SWITCHES, Changes.SWITCHES | Changes.WANDERS
    lines = tracked_lines(observation, "H1", Track.steady(gps, frequency), gps, 2e-3, kinds)
    return max(lines, key=lambda each: each.significance)


def test_a_line_that_swings_is_followed_to_a_bin_of_its_segments():
    depth, period = 1.5e-4, 6 * DAY
    line = tracked(
        lambda time: np.exp(1j * depth * period * np.sin(2 * np.pi * time / period)),
        START + 3 * DAY,
        60 - depth,
    )
    expected = 60 + depth * np.cos(2 * np.pi * (line.track.gps - START) / period)
    is_inside = (line.track.gps > START) & (line.track.gps < START + 10 * DAY)
    assert np.median(np.abs(line.track.frequencies - expected)[is_inside]) < 0.5 / np.diff(line.track.gps)[0]
    assert 2 * line.evidence > 0.75 * 60**2


def test_the_times_at_which_a_line_switches_are_found():
    line = tracked(lambda time: 2.0 * (time // DAY % 4 == 1), START + 5.5 * DAY, 60.00001)
    assert line.track.wandering_cost == 0
    gps = next(iter(SCENE.observe(2).read(SCENE.signal(nbdask.Amplitude(0, 0, 0, 0)).band()))).gps
    assert np.mean(line.track.envelope(gps) == ((gps - START) // DAY % 4 == 1)) > 0.98
