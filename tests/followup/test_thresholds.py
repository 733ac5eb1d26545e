import numpy as np
import pytest
from scipy.stats import chi2

from nbdask.followup.thresholds import Background, Stratum, decide
from nbdask.planning.forecast import planned_threshold
from nbdask.search.trials import Trials
from nbdask.statistics.distributions import TWO_F, TwoExponentials

BLOCKS, BINS, P = 1000, 500, 0.01
GAUSSIAN = Background(
    TwoExponentials(np.array([[2.0, 2.0]])),
    Trials(np.array([[BLOCKS * BINS, 1.0]]), np.full((1, 2), 100.0)),
    np.array([BLOCKS]),
)
#: The probability of one of the independent χ² values, and the level that the greatest exceeds with P.
SINGLE = -np.expm1(np.log1p(-P) / (BLOCKS * BINS))
LEVEL = chi2.isf(SINGLE, 4)


@pytest.fixture(scope="module")
def maxima():
    return np.random.default_rng(0).chisquare(4, (BLOCKS, BINS)).max(axis=1)


def decided(maxima):
    stratum = Stratum(range(1), range(1), "2F", maxima, GAUSSIAN, np.zeros(len(maxima), int), GAUSSIAN)
    return decide(stratum, planned_threshold(TWO_F, GAUSSIAN.trials, P), P)


def test_gaussian_noise_keeps_the_gaussian_threshold(maxima):
    decision = decided(maxima)
    model, threshold = decision.background, decision.threshold
    assert (threshold.decided_by, threshold.value) == ("gaussian", threshold.gaussian)
    assert (threshold.gaussian, threshold.paper, threshold.paper_p0) == pytest.approx((LEVEL, LEVEL, SINGLE))
    assert threshold.effective_trials == pytest.approx(BLOCKS * BINS)
    assert threshold.empirical == pytest.approx(LEVEL, rel=0.03)
    for value in (30, 40, 50):
        assert model.p_overall(value) == pytest.approx(-np.expm1(BLOCKS * BINS * chi2.logcdf(value, 4)))


def test_louder_noise_raises_the_threshold_and_quieter_noise_does_not_lower_it(maxima):
    decision = decided(1.2 * maxima)
    model, threshold = decision.background, decision.threshold
    assert threshold.decided_by == "empirical"
    assert threshold.value == pytest.approx(1.2 * LEVEL, rel=0.03)
    assert model.p_overall(threshold.value) == pytest.approx(P)
    assert decided(0.7 * maxima).threshold.value == pytest.approx(LEVEL)


def test_the_fitted_threshold_is_that_of_the_median_power_plus_one_standard_error(maxima):
    decision = decided(1.2 * maxima)
    power = np.median(1.2 * maxima) / chi2.ppf(0.5 ** (1 / BINS), 4)
    assert decision.fit.scale == pytest.approx(power, rel=1e-4)
    assert decision.threshold.value == pytest.approx(power * (1 + decision.fit.scale_error) * LEVEL, rel=1e-4)


def test_noise_whose_level_varies_along_the_band_gets_a_longer_tail(maxima):
    levels = np.exp(np.random.default_rng(1).normal(0, 0.15, BLOCKS))
    threshold = decided(levels * maxima).threshold

    def false_alarms(value):
        return BINS * chi2.sf(value / levels, 4).sum()

    assert false_alarms(threshold.gaussian) > 10 * P
    assert P / 3 < false_alarms(threshold.value) < 3 * P
    assert "tail" in threshold.reason


def test_a_few_loud_blocks_do_not_spoil_the_fit(maxima):
    spoilt = np.r_[np.full(5, 1e6), maxima[5:]]
    assert decided(spoilt).threshold.decided_by == "gaussian"


def test_too_few_blocks_give_no_fit(maxima):
    threshold = decided(maxima[:31]).threshold
    assert threshold.empirical is None
    assert "too few" in threshold.reason


def test_the_histogram_follows_the_fitted_model(maxima):
    shown = decided(1.2 * maxima).histogram()
    counts, expected = np.array(shown.counts), np.array(shown.fitted)
    assert counts.sum() == BLOCKS
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected) + 2)
    assert np.abs(counts - shown.gaussian).max() > 50
    np.testing.assert_allclose(shown.gaussian, BLOCKS * np.diff(chi2.cdf(shown.edges, 4) ** BINS), rtol=1e-6)
