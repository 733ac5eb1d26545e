import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import nbdask
from nbdask.statistics.matched_filter import STATISTICS
from nbdask.statistics.signal import scales_and_noncentralities

SNRS = st.floats(0, 1) | st.floats(0, 30) | st.floats(0, 1000)
FRACTIONS = st.floats(0, 1)


def around_the_mean(scales, betas, count):
    mean, width = (
        np.dot(scales, 1 + np.divide(betas, 2)),
        np.sqrt(np.dot(np.square(scales), np.add(betas, 1))),
    )
    return np.linspace(max(0, mean - 9 * width), mean + 20 * width, count), mean, width


@given(SNRS, FRACTIONS)
def test_with_all_but_equal_scales_the_statistic_is_scipys_noncentral_chi_square(snr, fraction):
    scales, betas = (2 + 1e-10, 2), snr**2 * np.array([fraction, 1 - fraction])
    values = around_the_mean(scales, betas, 12)[0]
    oracle = stats.ncx2(4, betas.sum()) if betas.sum() > 1e-12 else stats.chi2(4)
    assert nbdask.signal_density(values, scales, betas) == pytest.approx(
        oracle.pdf(values), rel=1e-5, abs=1e-12
    )
    for each in (scales, (2, 2)):
        assert nbdask.detection_probability(values, each, betas) == pytest.approx(
            1 - oracle.cdf(values), abs=1e-7
        )


@given(SNRS, FRACTIONS, st.floats(0.02, 1))
def test_the_density_has_unit_area_and_the_right_mean_and_width(snr, fraction, ratio):
    scales, betas = (3, 3 * ratio), snr**2 * np.array([fraction, 1 - fraction])
    values, mean, width = around_the_mean(scales, betas, 4001)
    density = nbdask.signal_density(values, scales, betas)
    moments = [
        integrate.simpson(density * ((values - mean) / width) ** power, x=values) for power in range(3)
    ]
    assert moments == pytest.approx([1, 0, 1], abs=1e-4)


@pytest.mark.parametrize("scales", [(3, 1), (2, 2), (4, 1e-9), (4, 0)])
def test_without_a_signal_the_noise_formulae_come_back(scales):
    values = np.linspace(0.01, 50, 30)
    assert nbdask.signal_density(values, scales, (0, 0)) == pytest.approx(
        nbdask.noise_density(values, scales)
    )
    assert nbdask.detection_probability(values, scales, (0, 0)) == pytest.approx(
        nbdask.p_value(values, scales), abs=1e-12
    )


@pytest.mark.parametrize("snr", [0.5, 8, 1000])
@pytest.mark.parametrize("statistic", ["S", "2F"])
def test_detection_probability_matches_correlated_projections_drawn_at_random(snr, statistic):
    rng, exposure, amplitudes = (
        np.random.default_rng(0),
        np.array([[3.0, 1.2], [1.2, 1.0]]),
        np.array([1 + 0.3j, -0.8j]),
    )
    amplitudes *= snr / np.sqrt((amplitudes.conj() @ exposure @ amplitudes).real)
    noise = np.linalg.cholesky(exposure) @ rng.standard_normal((2, 200_000)).view(complex)
    projections = (exposure @ amplitudes)[:, None] + noise
    if statistic == "S":
        values = 2 * np.sum(np.abs(projections) ** 2, axis=0) / np.trace(exposure)
    else:
        values = np.sum(projections.conj() * np.linalg.solve(exposure, projections), axis=0).real
    scales, betas = scales_and_noncentralities(STATISTICS[statistic], exposure, amplitudes)
    assert betas.sum() == pytest.approx(snr**2)
    above = nbdask.detection_probability(np.quantile(values, [0.05, 0.5, 0.9]), scales, betas)
    assert above == pytest.approx([0.95, 0.5, 0.1], abs=0.006)


@pytest.mark.parametrize("amplitude", [0, 0.3j, 700])
def test_an_estimators_power_is_a_scaled_chi_square(amplitude):
    variance, powers = 0.8, (abs(amplitude) + np.linspace(0.1, 3, 10)) ** 2
    oracle = stats.ncx2(2, 2 * abs(amplitude) ** 2 / variance, scale=variance / 2)
    assert nbdask.estimator_density(powers, variance, amplitude) == pytest.approx(oracle.pdf(powers))
    assert nbdask.estimator_density(-1, variance, amplitude) == 0


@pytest.mark.parametrize(
    ("scales", "betas"), [((2, 2), 30), ((2, -1), (1, 1)), ((0, 0), (1, 1)), ((2, 2), (1, np.nan))]
)
def test_what_are_not_two_scales_and_two_noncentralities_is_refused(scales, betas):
    with pytest.raises(nbdask.InputError, match="two scales"):
        nbdask.signal_density(1.0, scales, betas)
