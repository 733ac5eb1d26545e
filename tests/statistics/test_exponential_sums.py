import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import chi2

from nbdask.statistics.noise import log_p_value, p_value, peak_height


def exact_p_value(value, means):
    """The chance that a chain of waiting times with these means has not ended."""
    rates = np.diag(-1 / means) + np.diag(1 / means[:-1], 1)
    return expm(rates * value)[0].sum()


@pytest.mark.parametrize("terms", [3, 4, 36, 1000, 10_000])
def test_equal_means_give_chi_squared_from_the_bulk_to_the_far_tail(terms):
    p = np.r_[0.999, 0.9, 0.5, 0.47, np.geomspace(0.3, 1e-30, 40)]
    np.testing.assert_allclose(p_value(chi2.isf(p, 2 * terms), np.full(terms, 2.0)), p, rtol=0.005)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.02, 1), min_size=3, max_size=20), st.floats(-1, 15))
def test_unequal_means_give_the_exact_tail_within_two_percent(means, score):
    means = np.sort(means)[::-1]
    value = means.sum() + score * np.sqrt(means @ means)
    assert p_value(value, means) == pytest.approx(exact_p_value(value, means), rel=0.02, abs=0)


def test_empty_segments_count_for_nothing():
    values = np.linspace(1, 80, 20)
    np.testing.assert_allclose(p_value(values, [3, 1, 0, 0]), p_value(values, [3, 1]), rtol=0.02)


def test_each_row_of_scales_has_its_own_distribution():
    scales = np.array([[2, 2, 2.0], [2, 2, 2], [4, 4, 4]])
    np.testing.assert_allclose(
        p_value([[10.0], [30.0]], scales), chi2.sf([[10, 10, 5], [30, 30, 15]], 6), 0.005
    )


def test_a_loud_signal_has_a_finite_log_p_value_that_keeps_falling():
    logs = log_p_value(np.geomspace(1e3, 1e11, 30), np.full(36, 2.0))
    assert np.all(np.diff(logs) < 0)
    assert logs[-1] == pytest.approx(-5e10, rel=1e-3)


def test_the_peak_height_of_chi_squared_is_its_closed_form():
    assert peak_height(200.0, np.full(36, 2.0)) == pytest.approx((100 - 36) ** 2 / 100, rel=1e-3)
