import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from nbdask.statistics.distributions import TWO_F, Empirical
from nbdask.statistics.noise import any_trial_p, log_p_value, noise_density, p_value, single_trial_p


@pytest.mark.parametrize("gap", [0, 1e-14, 1e-9])
def test_equal_scales_give_chi_squared_with_four_degrees(gap):
    values = np.array([0.01, 4, 40, 600])
    np.testing.assert_allclose(log_p_value(values, [2 + gap, 2]), stats.chi2.logsf(values, 4), rtol=1e-6)
    np.testing.assert_allclose(noise_density(values, [2 + gap, 2]), stats.chi2.pdf(values, 4), rtol=1e-6)


def test_unequal_scales_give_the_papers_formula():
    value, plus, cross = np.array([1.0, 9.0, 70.0]), 2.7, 1.3
    paper = (cross * np.exp(-value / cross) - plus * np.exp(-value / plus)) / (cross - plus)
    np.testing.assert_allclose(p_value(value, [plus, cross]), paper, rtol=1e-12)


def test_a_lost_polarisation_leaves_one_exponential():
    assert p_value(12.0, [4, 0]) == pytest.approx(np.exp(-3))


@given(lesser=st.floats(0.05, 2), value=st.floats(0, 40))
def test_the_p_value_is_the_integral_of_the_density(lesser, value):
    scales = [4 - lesser, lesser]
    area = integrate.quad(noise_density, value, np.inf, args=(scales,), epsabs=0)[0]
    assert area == pytest.approx(p_value(value, scales), rel=1e-6)


@given(p=st.floats(1e-6, 0.9), trials=st.sampled_from([1, 1e3, 1e15]))
def test_the_threshold_is_where_one_trial_has_the_papers_p0(p, trials):
    threshold = TWO_F.isf(p, trials)
    assert threshold == pytest.approx(stats.chi2.isf(single_trial_p(p, trials), 4), rel=1e-9)
    assert any_trial_p(p_value(threshold, [[2, 2], [2, 2]]), [trials / 4, 3 * trials / 4]) == pytest.approx(p)


def test_an_empirical_distribution_follows_its_sample_and_is_conservative_beyond_it():
    """Below the median the table has no entry, and no threshold lies."""
    measured = Empirical.measured(np.random.default_rng(0).chisquare(4, 200_000), 10)
    values = np.array([4.0, 7, 10, 15])
    np.testing.assert_allclose(measured.sf(values), stats.chi2.sf(values, 4), rtol=0.05)
    assert 1 < measured.isf(0.01, 1e6) / TWO_F.isf(0.01, 1e6) < 1.1
    two_slices = Empirical(np.stack([measured.table, 2 * measured.table]))
    np.testing.assert_allclose(two_slices.sf(20), measured.sf([20, 10]))
