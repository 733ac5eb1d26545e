import time
from types import SimpleNamespace

import numpy as np
import pytest

import nbdask
from nbdask.io.sources.data import Data
from nbdask.io.sources.series import Series
from nbdask.planning import benchmarks, cost
from nbdask.search.graph import Scanner
from tests.sources import START, pulsar

DAY = 86_400
NOISE = {"H1": 1e-23, "V1": 3e-23}
#: Every night, which favours one polarisation and correlates the two.
NIGHTS = [(START + day * DAY, START + (day + 0.3) * DAY) for day in range(20)]
SCHEDULE = {"detectors": list(NOISE), "segments": NIGHTS, "noise": NOISE}


def plan(*arguments, **options):
    return nbdask.plan(pulsar(DIST=2), *arguments, cost=False, **options)


@pytest.fixture(scope="module")
def data():
    return nbdask.simulate(pulsar(), **SCHEDULE, band=0.01, seed=0)


@pytest.mark.parametrize(
    "settings", [{"grid": "paper"}, {"statistic": "2F"}, {"spindown": (-7.5e-10, -7.3e-10)}]
)
def test_a_plan_has_the_searchs_own_grid_and_gaussian_threshold(data, settings):
    result = nbdask.Search(data, pulsar(), band=0.004, **settings).run(quick=True)
    planned = plan(data, band=0.004, **settings)
    for key in ("frequency_bins", "lambda_bins", "templates", "reference_gps", "spindown_range"):
        assert planned[key] == result[key]
    assert planned["chunks"]["total"] == result["chunks"]["total"]
    for key in ("gaussian", "paper", "effective_trials"):
        assert planned["thresholds"][key] == pytest.approx(result["thresholds"][key], rel=1e-4)
    assert planned["threshold"] == planned["thresholds"]["gaussian"]


def test_a_schedule_foresees_what_its_data_give(data):
    expected, measured = plan(**SCHEDULE, band=0.008), plan(data, band=0.008)
    assert expected["noise_scales"][0] > 1.5 * expected["noise_scales"][1]
    for key in ("noise_scales", "threshold", "grid_loss"):
        assert measured[key] == pytest.approx(expected[key], rel=0.02)
    assert measured["sensitivity"]["h0"] == pytest.approx(expected["sensitivity"]["h0"], rel=0.02, abs=0)
    for name in NOISE:
        assert measured["detectors"][name] == pytest.approx(expected["detectors"][name], rel=0.02, abs=0)


def test_the_noncentralities_add_up_to_a_loud_signals_two_f():
    amplitude, planned = nbdask.Amplitude(2e-23, 0.3, 0.4, 1.0), plan(**SCHEDULE, band=1e-4)
    place = np.mean(planned["frequency_range"]), np.mean(planned["spindown_range"]), planned["reference_gps"]
    data = nbdask.simulate(nbdask.Signal(pulsar(), amplitude, *place), **SCHEDULE, seed=1)
    found = nbdask.Search(data, pulsar(), band=1e-4).run(quick=True)["loudest"]["twoF"]
    assert found == pytest.approx(planned.noncentralities(amplitude).sum(), rel=0.04)


def test_averaged_samples_are_less_sensitive_away_from_their_heterodyne():
    (flat,) = nbdask.simulate(pulsar(), detectors="H1", days=5, band=0.002, seed=2).sources[0].series
    averaged = Series(**{**vars(flat), "averaged": True})
    edge = flat.heterodyne.frequency + 0.007
    first, second = (plan(Data.from_series(each), frequency=(edge, edge + 1e-5)) for each in (flat, averaged))
    ratio = first["sensitivity"]["h0"] / second["sensitivity"]["h0"]
    seen = edge * np.diff(pulsar().rotations(flat.gps[[0, -1]], "H1"))[0] / np.ptp(flat.gps)
    seen /= np.mean(plan(Data.from_series(flat), band=1e-3)["frequency_range"]) / 2
    assert ratio == pytest.approx(np.sinc((seen - flat.heterodyne.frequency) * flat.step), rel=0.01)


def test_h_min_scales_with_the_noise_and_the_duty_cycle_and_meets_the_spindown_limit():
    full = plan(days=90, noise=1e-23)["sensitivity"]
    assert plan(days=90, noise=2e-23, duty_cycle=0.25)["sensitivity"]["h0"] == pytest.approx(
        4 * full["h0"], rel=1e-5, abs=0
    )
    assert full["spindown_limit"] == pytest.approx(8.06e-19 / 2 * (3.7e-10 / 29.6) ** 0.5, rel=0.002, abs=0)
    assert full["spindown_ratio"] == pytest.approx(full["h0"] / full["spindown_limit"])
    assert plan(days=90, noise=1e-23, confidence=0.9)["sensitivity"]["h0"] < 0.95 * full["h0"]
    assert plan(days=90, noise=1e-23, harmonic=1)["sensitivity"]["spindown_limit"] is None


def test_a_plan_of_one_template_has_the_analytic_sensitivity_and_no_loss():
    planned = plan(days=100, noise=1e-23, band=1e-12, detectors="V1")
    analytic = nbdask.sensitivity(noise=1e-23, seconds=100 * DAY, dec=pulsar().dec)
    assert planned["templates"] == 1
    assert planned["grid_loss"]["worst"] < 1e-4
    assert abs(planned["sensitivity"]["h0"] - analytic.h0) < 3.5 * planned["sensitivity"]["h0_error"]


def test_counts_need_no_noise_and_no_start():
    planned = plan(days=90, grid="paper")
    assert (planned["frequency_bins"], planned["lambda_bins"]) == (155_520, 30)
    assert planned["sensitivity"] is None
    assert planned["reference_gps"] == pytest.approx(float(pulsar().spin.epoch_gps), abs=1)
    assert "unknown" in repr(planned)
    with pytest.raises(nbdask.InputError, match="no noise"):
        planned.noncentralities(nbdask.Amplitude(1, 0, 0, 0))


def test_a_search_that_is_too_large_is_reported_with_its_cost():
    source = nbdask.Pulsar.directed(1, 0.3)
    planned = nbdask.plan(
        source, days=365, frequency=(20, 2000), spindown=(-1e-8, 0), noise=1e-23, quick=True, keep="peaks"
    )
    assert planned["templates"] > 1e17
    assert planned["cost"]["disk_bytes"] > 1e14
    assert "Too large to run" in repr(planned)


@pytest.mark.parametrize("keep", ["grid", "peaks"])
def test_the_disk_is_that_of_the_real_folder(tmp_path, keep):
    data = nbdask.simulate(pulsar(), days=40, seed=3)
    settings = {"spindown": (-7.6e-10, -7.2e-10), "keep": keep, "band": 0.01}
    cost = nbdask.plan(pulsar(), data, quick=True, **settings)["cost"]
    nbdask.Search(data, pulsar(), **settings).run(tmp_path, quick=True)
    real = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert cost["disk_bytes"] == pytest.approx(real, rel=0.2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "--days"),
        ({"days": -3}, "--days is -3"),
        ({"days": float("nan")}, "--days is nan"),
        ({"days": 3, "start": 58600}, "GPS"),
        ({"days": 3, "duty_cycle": 80}, "--duty-cycle"),
        ({"days": 3, "detectors": ["H1", "L1"], "noise": {"H1": 1e-23}}, "for each detector"),
        ({"days": 3, "detectors": "X9"}, "unknown detector"),
        ({"days": 3, "start": START + 100 * DAY, "segments": NIGHTS}, "No segment"),
        ({"days": 3, "workers": 0}, "--workers"),
    ],
)
def test_a_bad_schedule_is_refused(options, words):
    with pytest.raises(nbdask.InputError, match=words):
        plan(**options)


def test_what_stands_in_for_data_is_refused_beside_them(data):
    with pytest.raises(nbdask.InputError, match="stand in for data"):
        plan(data, noise=1e-23)


def test_a_plan_of_a_split_search_has_its_segments_and_the_cost_of_all_of_them(data):
    star = pulsar(GLEP_1=58578.1, GLF0_1=1e-6, GLEP_2=58588.1, GLF0_2=1e-6)
    options = {"band": 5e-4, "split_at_glitches": True}
    result = nbdask.Search(data, star, band=5e-4).run(quick=True, split_at_glitches=True)
    planned = nbdask.plan(star, data, **options)
    for each in (planned, nbdask.plan(star, **SCHEDULE, **options, cost=False)):
        assert (each["stretch"], len(each["stretches"])) == ("stretch-2", 3)
        assert each["templates"] == pytest.approx(result["templates"], rel=0.01)
        assert each["combined"]["sensitivity"]["h0"] < each["sensitivity"]["h0"]
    assert all(
        ours.items() <= theirs.items()
        for ours, theirs in zip(planned["stretches"], result["stretches"], strict=True)
    )
    assert planned["combined"]["templates"] == result["combined"]["templates"]
    assert planned["threshold"] == pytest.approx(result.stretches()[1]["thresholds"]["gaussian"], rel=1e-4)
    assert "3 segment(s)" in repr(planned)
    # Each of the four searches writes a report.
    assert planned["cost"]["disk_bytes"] > 4e6
    assert planned["cost"]["seconds"] > 8
    with pytest.raises(nbdask.InputError, match="follows the glitches itself"):
        nbdask.plan(star, data, **options, transient="rect")


def test_the_time_that_does_not_grow_with_the_samples_is_counted_once_for_a_bank(monkeypatch):
    """So long a schedule is timed on a twentieth of its samples. Its scans here take a fixed time."""
    scan = SimpleNamespace(scan=lambda *_: time.sleep(0.2))
    monkeypatch.setattr(Scanner, "prepare_grid", lambda *_: scan)
    monkeypatch.setattr(benchmarks, "_SAMPLES", 20_000)
    timed = []
    monkeypatch.setattr(cost, "benchmark_solutions", lambda *given: timed.append(given) or 1.0)
    star = pulsar(BINARY="BT", A1=0.1, PB=0.4, T0=58570, ECC=0, OM=0)
    nbdask.plan(star, days=150, band=0.001, vary={"A1": (0.099, 0.101)})
    assert timed[0][0].fraction < 0.06
    assert 0.2 < benchmarks.benchmark_solutions(*timed[0]) < 2
