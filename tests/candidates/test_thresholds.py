import numpy as np
import pytest
from scipy.stats import chi2

from nbdask.candidates.thresholds import Background, decide, fit_tail, histogram
from nbdask.statistics.coherent import COHERENT
from nbdask.statistics.trials import Trials

BLOCKS, BINS, P = 1000, 500, 0.01
GAUSSIAN = Background(
    COHERENT["2F"],
    np.array([[2.0, 2.0]]),
    Trials(np.array([[BLOCKS * BINS, 1.0, 1.0]]), np.full((1, 3), 100.0)),
    np.array([BINS]),
)
#: The probability of one of the independent χ² values, and the level that the greatest exceeds with P.
SINGLE = -np.expm1(np.log1p(-P) / (BLOCKS * BINS))
LEVEL = chi2.isf(SINGLE, 4)


@pytest.fixture(scope="module")
def maxima():
    return np.random.default_rng(0).chisquare(4, (BLOCKS, BINS)).max(axis=1)


def fitted(maxima):
    return fit_tail(GAUSSIAN, maxima, np.zeros(len(maxima), int))


def test_gaussian_noise_keeps_the_gaussian_threshold(maxima):
    model, threshold = decide(GAUSSIAN, fitted(maxima), P)
    assert (threshold.decided_by, threshold.value) == ("gaussian", threshold.gaussian)
    assert (threshold.gaussian, threshold.paper, threshold.paper_p0) == pytest.approx((LEVEL, LEVEL, SINGLE))
    assert threshold.effective_trials == pytest.approx(BLOCKS * BINS)
    assert threshold.empirical == pytest.approx(LEVEL, rel=0.03)
    for value in (30, 40, 50):
        assert model.p_overall(value) == pytest.approx(-np.expm1(BLOCKS * BINS * chi2.logcdf(value, 4)))


def test_louder_noise_raises_the_threshold_and_quieter_noise_does_not_lower_it(maxima):
    model, threshold = decide(GAUSSIAN, fitted(1.2 * maxima), P)
    assert threshold.decided_by == "empirical"
    assert threshold.value == pytest.approx(1.2 * LEVEL, rel=0.03)
    assert model.p_overall(threshold.value) == pytest.approx(P)
    assert decide(GAUSSIAN, fitted(0.7 * maxima), P)[1].value == pytest.approx(LEVEL)


def test_the_fitted_threshold_is_that_of_the_median_power_plus_one_standard_error(maxima):
    fit = fitted(1.2 * maxima)
    power = np.median(1.2 * maxima) / chi2.ppf(0.5 ** (1 / BINS), 4)
    assert fit.background.scale == pytest.approx(power, rel=1e-4)
    assert decide(GAUSSIAN, fit, P)[1].value == pytest.approx(power * (1 + fit.scale_error) * LEVEL, rel=1e-4)


def test_noise_whose_level_varies_along_the_band_gets_a_longer_tail(maxima):
    levels = np.exp(np.random.default_rng(1).normal(0, 0.15, BLOCKS))
    threshold = decide(GAUSSIAN, fitted(levels * maxima), P)[1]

    def false_alarms(value):
        return BINS * chi2.sf(value / levels, 4).sum()

    assert false_alarms(threshold.gaussian) > 10 * P
    assert P / 3 < false_alarms(threshold.value) < 3 * P
    assert "tail" in threshold.reason


def test_a_few_loud_blocks_do_not_spoil_the_fit(maxima):
    spoilt = np.r_[np.full(5, 1e6), maxima[5:]]
    assert decide(GAUSSIAN, fitted(spoilt), P)[1].decided_by == "gaussian"


def test_too_few_blocks_give_no_fit(maxima):
    threshold = decide(GAUSSIAN, fitted(maxima[:31]), P)[1]
    assert threshold.empirical is None
    assert "too few" in threshold.reason


def test_the_histogram_follows_the_fitted_model(maxima):
    shown = histogram(GAUSSIAN, fitted(1.2 * maxima), 50.0)
    counts, expected = np.array(shown.counts), np.array(shown.fitted)
    assert counts.sum() == BLOCKS
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected) + 2)
    assert np.abs(counts - shown.gaussian).max() > 50
    np.testing.assert_allclose(shown.gaussian, BLOCKS * np.diff(chi2.cdf(shown.edges, 4) ** BINS), rtol=1e-6)
