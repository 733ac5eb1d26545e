import numpy as np
import pytest
from scipy import optimize, stats

import nbdask
from nbdask.inference.grid_loss import TIME_BINS, Cell, Spacing

# From a separate F-statistic code: Virgo, 2F, 1% false alarm, 95% detection, isotropic sky and orientation.
COEFFICIENTS = {
    (None, "H0"): {1: 11.2, 4.8e5: 18.1, 5.28e6: 19.0, 1e10: 21.6},
    ("paper", "H0"): {4.8e5: 23.0, 5.28e6: 24.3, 1e10: 27.8},
    (None, "h0"): {1: 18.0, 4.8e5: 30.7, 5.28e6: 32.4, 1e10: 37.2},
    ("paper", "h0"): {4.8e5: 37.3, 5.28e6: 39.4, 1e10: 45.4},
    ("fine", "h0"): {4.8e5: 32.4, 5.28e6: 34.1, 1e10: 39.0},
}


@pytest.mark.parametrize(("grid", "name"), COEFFICIENTS)
def test_the_coefficient_has_its_known_values(grid, name):
    for templates, expected in COEFFICIENTS[grid, name].items():
        found = nbdask.sensitivity(templates, statistic="2F", grid=grid)
        assert getattr(found, name) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    "case",
    [
        {"statistic": "2F", "grid": "paper"},
        {"dec": 0.1, "grid": "fine", "confidence": 0.5, "p_threshold": 1e-4},
        {"dec": -1.0, "cos_iota": 0.2, "psi": 0.4, "detectors": ["H1", "L1"], "noise": {"H1": 1, "L1": 3}},
    ],
)
def test_the_analytic_value_and_the_monte_carlo_agree_within_its_error(case):
    analytic, drawn = nbdask.sensitivity(1e5, **case), nbdask.sensitivity(1e5, **case, draws=40_000)
    assert 0 < drawn.h0_error < 0.01 * drawn.h0
    assert abs(drawn.h0 - analytic.h0) < 3.5 * drawn.h0_error
    assert abs(drawn.H0 - analytic.H0) < 3.5 * drawn.H0_error


def test_the_monte_carlos_error_is_its_scatter():
    runs = [nbdask.sensitivity(dec=0.3, draws=2000, seed=seed) for seed in range(60)]
    assert np.std([each.h0 for each in runs]) == pytest.approx(
        np.mean([each.h0_error for each in runs]), rel=0.3
    )


def test_a_known_source_needs_the_snr_that_lalsuites_patterns_and_scipy_give():
    lal = pytest.importorskip("lal")
    tensor, dec, cos_iota, psi = lal.cached_detector_by_prefix["L1"].response, 0.7, -0.3, 0.5
    plus, cross = np.transpose(
        [lal.ComputeDetAMResponse(tensor, 0, dec, psi, hour * np.pi / 12) for hour in range(24)]
    )
    power = np.mean((plus * (1 + cos_iota**2) / 2) ** 2 + (cross * cos_iota) ** 2) * 1e7 / 2e-23**2
    needed = optimize.brentq(
        lambda squared: stats.ncx2.sf(stats.chi2.isf(0.01, 4), 4, squared) - 0.95, 1, 100
    )
    known = {"dec": dec, "cos_iota": cos_iota, "psi": psi}
    found = nbdask.sensitivity(detectors="L1", noise=2e-23, seconds=1e7, statistic="2F", **known)
    assert found.h0 == pytest.approx(np.sqrt(needed / power), rel=1e-4, abs=0)


def test_grid_losses_are_those_of_the_closed_forms():
    def losses(*axes):
        return Cell((*axes, *[Spacing()] * (3 - len(axes)))).losses()

    assert losses(Spacing(-0.5, 0.5, 1))[0] == pytest.approx(1 - np.sinc(0.5) ** 2, abs=1e-3)
    assert losses(Spacing(-0.25, 0.25, 0.5))[0] == pytest.approx(1 - np.sinc(0.25) ** 2, abs=1e-3)
    # An error e in ḟ is e·T²/2 cycles, and loses π²e²T⁴/180.
    assert losses(Spacing(), Spacing(-0.1, 0.1, 0.2)) == pytest.approx(
        np.pi**2 * 0.04 / 180 / np.array([1, 3]), rel=0.01
    )


def test_data_at_the_ends_of_the_span_lose_more_between_frequencies():
    axes, ends = (Spacing(-0.25, 0.25, 0.5), Spacing(), Spacing()), np.zeros(TIME_BINS)
    ends[[0, -1]] = 1
    cell = Cell(axes, ends)
    recovered = abs((cell.signals(np.ones((1, 3))) @ cell.templates(neighbours=False)).item())
    assert recovered == pytest.approx(np.cos(np.pi / 4 * (1 - 1 / TIME_BINS)))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ({"templates": 0}, "templates"),
        ({"noise": {"H1": 1}}, "each detector"),
        ({"confidence": 95}, "confidence"),
        ({"dec": 22}, "radians"),
        ({"grid": "coarse"}, "grid"),
        ({"detectors": "X1"}, "unknown detector"),
        ({"draws": 3}, "draws"),
    ],
)
def test_bad_arguments_are_named(case, words):
    with pytest.raises(nbdask.InputError, match=words):
        nbdask.sensitivity(**case)
