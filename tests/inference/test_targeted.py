import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import nbdask
from nbdask.cli.main import main
from nbdask.physics.constants import KILOPARSEC
from tests.sources import START, par_text, pulsar

NEBULA = 1.085, 0.0149, 2.1844, 0.0016
STAR = {"PEPOCH": 58576, "DIST": 2}
TIMES = {"start": START, "days": 3, "band": 0.004, "seed": 3}
TRUE = nbdask.Amplitude(2e-23, 0.3, 0.2, 1.0)


@pytest.fixture(scope="module")
def noise():
    return nbdask.simulate(pulsar(**STAR), **TIMES)


@pytest.fixture(scope="module")
def plain(noise):
    return search(noise)


@pytest.fixture(scope="module")
def loud():
    star = pulsar(**STAR)
    signal = nbdask.Signal(star, TRUE, 2 * star.frequency, 2 * star.spindown, star.epoch_gps)
    return nbdask.simulate(signal, **TIMES)


def search(data, out=None, star=STAR, **settings):
    settings = settings if "frequency" in settings else {"band": 0.001} | settings
    return nbdask.Search(data, pulsar(**star), **settings).run(out, scheduler="threads")


def test_two_f_is_that_of_the_direct_sums_at_the_par_file_s_values(noise, plain):
    targeted = plain["targeted"]
    at = targeted["frequency"], targeted["spindown"] / targeted["frequency"] / 2
    direct = nbdask.Search(noise, pulsar(**STAR), band=0.001, statistic="2F").reference(*at)
    assert targeted["twoF"] == pytest.approx(direct, rel=1e-3)
    assert targeted["p_value"] == pytest.approx(nbdask.p_value(targeted["twoF"], [2, 2]), rel=1e-6)
    assert at[0] == pytest.approx(np.mean(plain["frequency_range"]), rel=1e-12)
    assert (targeted["h0_max"], targeted["isotropic"], plain["upper_limit"]["isotropic"]) == (
        1e-23,
        None,
        None,
    )


def test_a_depth_is_the_simulated_noise_over_its_limit(plain):
    limit, targeted, table = plain["upper_limit"], plain["targeted"], plain.sub_bands()
    assert limit["depth"] * limit["h0"] == pytest.approx(1e-23, rel=0.02)
    assert targeted["depth"] * targeted["h0_limit"] == pytest.approx(1e-23, rel=0.02)
    assert (table["depth"] * table["h0"]).values == pytest.approx(1e-23, rel=0.02)
    assert limit["median_sub_band_depth"] == pytest.approx(np.median(table["depth"]))


@pytest.mark.parametrize("region", [{"frequency": (59.2005, 59.201)}, {"spindown": (-7.39e-10, -7.38e-10)}])
def test_there_is_none_where_the_region_misses_the_par_file_s_values(noise, region):
    result = search(noise, **region)
    assert result["targeted"] is None
    with pytest.raises(nbdask.InputError, match="no targeted result"):
        result.posterior()


def test_a_quick_search_has_none_but_can_draw_its_map(noise):
    result = nbdask.Search(noise, pulsar(**STAR), band=0.001).run(quick=True)
    assert result["targeted"] is None
    assert isinstance(result.plot(), Figure)


def test_the_limits_are_given_for_both_priors(noise, plain, tmp_path):
    search(noise, tmp_path)
    face_on = search(noise, tmp_path, orientation=(0, 0.01, 0, 0.01))
    assert face_on["chunks"]["reused"] == face_on["chunks"]["total"]
    limit = face_on["upper_limit"]
    assert limit["isotropic"]["h0"] == plain["upper_limit"]["h0"]
    assert face_on["targeted"]["isotropic"]["h0_limit"] == plain["targeted"]["h0_limit"]
    assert limit["H0"] / limit["h0"] == pytest.approx(np.sqrt(2), rel=1e-3)
    assert limit["h0"] < 0.5 * limit["isotropic"]["h0"]
    assert face_on["targeted"]["h0_limit"] < 0.7 * plain["targeted"]["h0_limit"]
    planned = [
        nbdask.plan(pulsar(**STAR), noise, band=0.001, cost=False, orientation=each)["sensitivity"]["h0"]
        for each in (face_on["settings"]["orientation"], None)
    ]
    assert planned[0] / planned[1] == pytest.approx(limit["h0"] / limit["isotropic"]["h0"], rel=0.1)


def test_calibration_errors_raise_the_limits(noise, plain):
    uncertain = search(noise, calibration_error={"H1": (0.3, 0.3), "L1": (0.3, 0.3)})
    # The just-detectable amplitudes are roughly log-normal, and the mean gain's spread adds in quadrature.
    before, after = plain["upper_limit"], uncertain["upper_limit"]
    tail = np.log(before["h0"] / search(noise, confidence=0.501)["upper_limit"]["h0"])
    rise = np.hypot(tail, 1.645 * 0.3 / np.sqrt(2)) - tail
    for key in ("h0", "median_sub_band_h0"):
        assert np.log(after[key] / before[key]) == pytest.approx(rise, rel=0.4)
    assert 1.05 < uncertain["targeted"]["h0_limit"] / plain["targeted"]["h0_limit"] < 1.5


def test_calibration_errors_widen_a_loud_signal_s_intervals(loud):
    result = search(loud, calibration_error=["H1:0.1,0", "L1:0.1,0"])
    for intervals in (result["targeted"]["intervals"], result["loudest"]["intervals"]):
        low, high = intervals["h0"]
        assert np.log(high / low) == pytest.approx(2 * 1.645 * 0.1 / np.sqrt(2), rel=0.1)


def test_a_loud_signal_s_posterior_is_resolved_and_can_be_read_from_its_folder(loud, tmp_path):
    targeted = search(loud, tmp_path)["targeted"]
    assert targeted["h0_max"] == 1e-22
    assert targeted["ln_bayes_factor"] == pytest.approx(targeted["twoF"] / 2, abs=30)
    posterior = nbdask.open_result(tmp_path).posterior()
    assert posterior.dims == ("h0", "cos_iota", "psi", "phase")
    assert posterior.sum() == pytest.approx(1)
    for name in ("h0", "cos_iota", "psi"):
        mean = float((posterior * posterior[name]).sum())
        deviation = float((posterior * (posterior[name] - mean) ** 2).sum()) ** 0.5
        assert abs(mean - getattr(TRUE, name)) < 4 * deviation < 0.1 * getattr(TRUE, name)
        assert np.ptp(targeted["intervals"][name]) == pytest.approx(2 * 1.645 * deviation, rel=0.03)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"h0_max": 1e-23}, "--h0-max 1e-23 cuts off 100.0%"),
        ({"orientation": NEBULA}, "contradict --orientation"),
        ({"calibration_error": "H1:0.05,0.05"}, "--calibration-error gives no error for L1"),
    ],
)
def test_a_doubtful_prior_leaves_a_stored_warning(loud, settings, named):
    with warnings.catch_warnings(action="ignore", category=nbdask.InputWarning):
        result = search(loud, **settings)
    assert [each for each in result["warnings"] if named in each]
    assert np.isfinite(result["targeted"]["ln_bayes_factor"])
    assert result["targeted"]["h0_limit"] > 1e-23


def test_the_intrinsic_spin_down_limit_leaves_out_the_shklovskii_effect(noise):
    # A proper motion of 1 arcsecond a year at 1 kpc gives Ṗ/P = μ²·d/c = 2.43e-15 /s.
    limit = search(noise, star=STAR | {"PMRA": 0, "PMDEC": 1000, "F1": -1e-12}, distance=3)["upper_limit"]
    expected = nbdask.spindown_limit(29.6, 1e-12 - 3 * 2.43e-15 * 29.6, 3 * KILOPARSEC)
    assert limit["intrinsic_spindown_limit"] == pytest.approx(expected, rel=1e-3)


def test_degrees_on_the_command_line_are_refused(tmp_path, capsys):
    (tmp_path / "star.par").write_text(par_text())
    line = ["plan", "--par", str(tmp_path / "star.par"), "--days", "1", "--orientation"]
    assert main([*line, "62.16", "0.85", "125.155", "0.09"]) == 2
    assert "--orientation 62.16" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("detectors", "orientation", "limits", "factors"),
    [
        ("*", None, (4.40e-26, 4.98e-26), (-5.91, -5.62)),
        ("H1", None, (4.19e-26, 4.70e-26), (-6.05, -5.68)),
        ("H1", NEBULA, (3.36e-26, 4.18e-26), (-6.10, -5.92)),
    ],
)
def test_the_crab_in_o1_is_within_the_spread_of_other_codes(
    reference_data, detectors, orientation, limits, factors
):
    """The ends are among the results of cwinpy, LALSuite's nested sampler and a separate Gaussian code."""
    crab = nbdask.read_par(reference_data / "o1-crab/J0534+2200.par")
    data = nbdask.open_data(f"{reference_data}/o1-crab/O1_Crab_{detectors}.txt.gz", heterodyne_par=crab)
    targeted = nbdask.Search(data, crab, band=1e-4, orientation=orientation).run()["targeted"]
    assert limits[0] < targeted["h0_limit"] < limits[1]
    assert factors[0] < targeted["ln_bayes_factor"] < factors[1]
