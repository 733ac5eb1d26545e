import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from nbdask.statistics.noise import (
    log_p_value,
    noise_density,
    noise_threshold,
    overall_p,
    p_value,
    single_trial_p,
)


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
    threshold = noise_threshold(p, [2, 2], trials)
    assert threshold == pytest.approx(stats.chi2.isf(single_trial_p(p, trials), 4), rel=1e-9)
    assert overall_p(threshold, [[2, 2], [2, 2]], [trials / 4, 3 * trials / 4]) == pytest.approx(p)
