import numpy as np
import pytest
from scipy.stats import chi2

from nbdask.candidates.thresholds import Background, decide, fit_tail, histogram
from nbdask.statistics.trials import Trials

BLOCKS, BINS, P = 1000, 500, 0.01
GAUSSIAN = Background(
    np.array([[2.0, 2.0]]),
    Trials(np.array([[BLOCKS * BINS, 1.0, 1.0]]), np.full((1, 3), 100.0)),
    np.array([BINS]),
)


@pytest.fixture(scope="module")
def maxima():
    return np.random.default_rng(0).chisquare(4, (BLOCKS, BINS)).max(axis=1)


def fitted(maxima):
    return fit_tail(GAUSSIAN, maxima, np.zeros(len(maxima), int))


def test_gaussian_noise_keeps_the_gaussian_threshold(maxima):
    model, threshold = decide(GAUSSIAN, fitted(maxima), P)
    assert (threshold.decided_by, threshold.value) == ("gaussian", threshold.gaussian)
    assert threshold.gaussian == pytest.approx(threshold.paper)
    assert threshold.empirical == pytest.approx(threshold.gaussian, rel=0.03)
    assert model.p_overall(threshold.value) == pytest.approx(P)


def test_louder_noise_raises_the_threshold_and_quieter_noise_does_not_lower_it(maxima):
    model, threshold = decide(GAUSSIAN, fitted(1.2 * maxima), P)
    assert threshold.decided_by == "empirical"
    assert threshold.value == pytest.approx(1.2 * threshold.gaussian, rel=0.03)
    assert model.p_overall(threshold.value) == pytest.approx(P)
    assert decide(GAUSSIAN, fitted(0.7 * maxima), P)[1].value == threshold.gaussian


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
    shown = histogram(GAUSSIAN, fitted(1.2 * maxima), "2F", 50.0)
    counts, expected = np.array(shown.counts), np.array(shown.fitted)
    assert counts.sum() == BLOCKS
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected) + 2)
    assert np.abs(counts - shown.gaussian).max() > 50
