import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.atoms import compute_atoms
from nbdask.inference.limits import upper_limit
from nbdask.inference.limits.injections import ORIENTATIONS, Injections, kept_by_cleaning
from nbdask.inference.limits.upper_limit import LimitRequest, Scope, SliceLimits, _combine
from nbdask.models.coherent import injections
from nbdask.physics.modes import MOUNTAIN
from nbdask.preprocess.signal import inject
from nbdask.search.graph import Slice
from nbdask.search.observation import observe, on_phase_model
from nbdask.search.parameters import LAMBDA
from nbdask.search.settings import Settings
from nbdask.timing.template import Template, central_lambda
from tests.report.scenes import PULSAR, with_line
from tests.sources import START, pulsar

STEADY = pulsar(F1=0)
REGION = {"band": 0.002, "spindown": (-7.42e-10, -7.38e-10)}


@pytest.fixture(scope="module")
def data():
    return nbdask.simulate(pulsar(), days=12, duty_cycle=0.7, band=0.003, seed=3)


@pytest.fixture(scope="module")
def result(data):
    return nbdask.Search(data, pulsar(), **REGION, statistic="2F", distance=2.0).run()


@pytest.mark.parametrize(("grid", "statistic"), [("fine", "S"), ("paper", "2F")])
def test_a_crossing_is_where_a_signal_in_the_time_series_reaches_the_level(
    data, grid, statistic, monkeypatch
):
    # So few λ values that the injections meet the noise of their own.
    settings = {"band": 0.002, "spindown": (-7.415e-10, -7.385e-10), "grid": grid, "statistic": statistic}
    problem = nbdask.Search(data, pulsar(), **settings)._problem
    band, (part,) = problem.band, problem.layouts[0].slices
    assert len(part[LAMBDA]) == injections._rows(part) > 1
    observation, rng, level = observe(problem.data, part.band), np.random.default_rng(0), 200.0
    spread = rng.uniform(band.low + 1e-4, band.high - 1e-4, 4), rng.uniform(*band.lambda_offsets, 4)
    points, angles = Template(*spread, np.zeros(4)), (0.1, 0.4, 2.0)
    same = np.broadcast_to(MOUNTAIN.complex_amplitudes(1.0, *angles)[:, None], (4, 2, ORIENTATIONS))
    monkeypatch.setattr(injections, "orientations", lambda *_: (np.zeros((4, 1)), same.astype("c8")))
    made = problem.model.inject(
        observation,
        points,
        LimitRequest(Slice(problem.layouts[0], part, 0, 0), band, 1, problem.settings, None, None, None),
    )
    sizes = observation.unit * made.crossings(level, True)[:, 0]
    for h0, frequency, offset in zip(sizes, *spread, strict=True):
        spindown = 2 * frequency * (central_lambda(band.phase_model) + offset)
        amplitude = nbdask.Amplitude(h0, *angles)
        signal = nbdask.Signal(pulsar(), amplitude, frequency, spindown, band.phase_model.reference_gps)
        weighted = [each.weighted for each in observation.streams]
        loud = [replace(each, series=inject(each.series, signal)) for each in weighted]
        prepared = problem.model.prepare(
            on_phase_model(loud, band.phase_model, observation.centre), band, False
        )
        assert prepared.scan(part, 64, False).peak.max() == pytest.approx(level, rel=1e-3)


@pytest.mark.parametrize("days", [0.15, 4])
def test_the_cleanings_loss_is_that_of_signals_in_the_time_series(days):
    amplitude = nbdask.Amplitude(5.4e-23 / math.sqrt(days * 86_400), 1.0, 0.0, 0.0)
    signal, rng = nbdask.Signal(STEADY, amplitude, 59.2, 0.0, START), np.random.default_rng(0)
    ratios, estimates = [], []
    for seed in range(24):
        noise = nbdask.simulate(STEADY, days=days, band=0.005, seed=seed)
        band = replace(signal.band(), low=59.199, high=59.201)
        quiet, loud = observe(noise, band), observe(nbdask.add_signal(noise, signal), band)
        linear = [
            replace(each.weighted, series=inject(each.weighted.series, signal)) for each in quiet.streams
        ]
        exact, ideal = (
            compute_atoms(each, Template(59.2, signal.lambda_offset)).two_f
            for each in (loud, on_phase_model(linear, band.phase_model, quiet.centre))
        )
        ratios.append(math.sqrt(exact / ideal))
        if seed < 4:
            estimates.append(kept_by_cleaning(quiet, ideal, rng))
    error = math.sqrt(np.var(ratios) / len(ratios) + np.var(estimates) / len(estimates))
    assert np.mean(estimates) == pytest.approx(np.mean(ratios), abs=3 * error)
    assert np.mean(estimates) < 0.997


@given(st.integers(0, 2**32 - 1), st.floats(0.01, 1e4))
def test_the_loudest_template_is_at_the_level_at_a_crossing(seed, level):
    rng = np.random.default_rng(seed)
    noise, signal = rng.normal(size=(5, 3, 4, 1)), rng.normal(size=(5, 3, 4, 6))
    noise *= min(1, math.sqrt(level / np.sum(noise**2, axis=2).max()))
    parts = np.sum(noise[..., 0] ** 2, axis=2), np.sum(noise * signal, axis=2), np.sum(signal**2, axis=2)
    sizes = Injections(None, np.ones((5, 3), bool), *parts, None).crossings(level, True)
    loudest = np.sum((noise + sizes[:, None, None] * signal) ** 2, axis=2).max(axis=1)
    assert loudest == pytest.approx(np.full((5, 6), level), rel=1e-4)


def test_a_louder_event_gives_a_weaker_limit_and_none_beats_the_bands(result):
    table, limit = result.sub_bands().isel(sub_band=slice(-1)), result["upper_limit"]
    assert np.all(np.diff(table.sortby("statistic")["h0"]) >= 0)
    assert limit["loudest_statistic"] == result["loudest"]["statistic"]
    assert table["h0"].max() == pytest.approx(limit["h0"], rel=0.03, abs=0)
    assert 0.5 < limit["H0"] / limit["h0"] < 0.7


def test_the_error_bar_is_the_scatter_between_sets_of_injections(data, result, monkeypatch):

    limits = []
    for seed in range(1, 7):
        rng = np.random.default_rng(seed)
        monkeypatch.setattr(upper_limit.LimitRequest, "rng", rng)
        limits.append(nbdask.Search(data, pulsar(), **REGION, statistic="2F").run()["upper_limit"]["h0"])
    assert 0.3 < np.std(limits, ddof=1) / result["upper_limit"]["h0_error"] < 2


def test_each_slice_counts_in_the_limit_by_its_width(data):
    """The loud slice has a tenth of the band, so it sets a 95% limit but not an 85% one."""
    model = nbdask.Search(data, pulsar(), **REGION)._problem.model
    slices = [SliceLimits(np.full((1, 2, 20, 4), crossing), np.ones((2, 1))) for crossing in (1.0, 5.0)]
    for confidence, expected in ((0.85, 1), (0.95, 5)):
        given = [Scope(confidence, 30.0, (60, 61), (0, 0), [], 0.0)], np.array([0.9, 0.1]), model.band
        sub_bands = np.array([60, 60.9, 61]), np.zeros(2, bool), np.ones(2, bool)
        limits = _combine(model, *given, Settings(confidence=confidence), *sub_bands, slices)
        assert limits.whole_band.h0 == expected


def test_the_star_follows_the_papers_formulae(result):
    limit = result["upper_limit"]
    assert limit["ellipticity"] == pytest.approx(0.237 * limit["h0"] / 1e-24 / 29.6**2 * 2, rel=0.005)
    assert limit["Q22"] == pytest.approx(math.sqrt(15 / 8 / math.pi) * 1e38 * limit["ellipticity"])
    spindown_limit = 8.06e-19 / 2 * math.sqrt(3.7e-10 / 29.6)
    assert limit["spindown_ratio"] == pytest.approx(limit["h0"] / spindown_limit, rel=0.005, abs=0)


def test_no_ellipticity_is_given_for_a_signal_at_the_rotation_frequency():
    data = nbdask.simulate(pulsar(F0=14.8, F1=-1.85e-10), days=2, band=0.003, seed=0)
    limit = nbdask.Search(data, pulsar(), band=0.001, harmonic=1, distance=2).run()["upper_limit"]
    assert limit["h0"] > 0
    assert limit["ellipticity"] is limit["spindown_ratio"] is None


def test_a_new_confidence_reuses_the_grid_and_the_storage_changes_nothing(data, result, tmp_path):
    settings = REGION | {"statistic": "2F", "keep": "peaks"}
    lower = nbdask.Search(data, pulsar(), **settings, confidence=0.9).run(tmp_path)
    again = nbdask.Search(data, pulsar(), **settings, distance=2).run(
        tmp_path, scheduler="threads", workers=1
    )
    assert again["chunks"]["reused"] == again["chunks"]["total"]
    assert lower["upper_limit"]["h0"] < 0.95 * again["upper_limit"]["h0"]
    assert again["upper_limit"]["h0"] == pytest.approx(result["upper_limit"]["h0"], rel=1e-5, abs=0)


def test_many_slices_give_the_limit_of_one(data, result, monkeypatch):
    monkeypatch.setattr("nbdask.search.layout.SLICE_HZ", 0)
    sliced = nbdask.Search(data, pulsar(), **REGION, statistic="2F").run()
    assert sliced.dataset().sizes["slice"] > 3
    for key in ("h0", "H0", "median_sub_band_h0"):
        assert sliced["upper_limit"][key] == pytest.approx(result["upper_limit"][key], rel=0.03, abs=0)


def test_a_vetoed_line_is_left_out_of_the_limit_and_its_sub_bands_are_marked():
    clean, dirty = (nbdask.Search(with_line(size), PULSAR, band=0.004).run() for size in (0, 2e-24))
    limit, table = dirty["upper_limit"], dirty.sub_bands()
    assert dirty["candidates"]
    assert limit["loudest_statistic"] < dirty["threshold"]
    assert limit["h0"] == pytest.approx(clean["upper_limit"]["h0"], rel=0.15, abs=0)
    left_out = table["statistic"].values > limit["loudest_statistic"]
    assert table["spoilt"][left_out].all()
    assert limit["excluded_fraction"] == pytest.approx(left_out.mean(), abs=0.03)
    assert any(low < dirty["candidates"][0]["frequency"] < high for low, high in limit["excluded_ranges"])
    worst = table.isel(sub_band=table["statistic"].values.argmax())
    assert worst["spoilt"]
    assert worst["h0"] > 2 * limit["h0"]


def test_a_quiet_single_template_still_has_a_limit_above_zero(data):
    frequency = nbdask.Search(data, pulsar(), **REGION)._problem.band.low
    result = nbdask.Search(data, pulsar(), frequency=(frequency, frequency)).run()
    # In units of √(Sₙ/T), in which a targeted search's sensitivity is 18.
    assert result["templates"] == 1
    assert 2 < result["upper_limit"]["h0"] / (1e-23 / math.sqrt(2 * 0.7 * 12 * 86_400)) < 30


def test_the_crabs_limits_are_those_of_a_semi_analytic_estimate(reference_data):
    crab = nbdask.read_par(reference_data / "o1-crab/J0534+2200.par")
    data = nbdask.open_data(str(reference_data / "o1-crab/*.txt.gz"), heterodyne_par=crab)
    limit = nbdask.Search(data, crab, band=0.016, statistic="2F").run()["upper_limit"]
    assert limit["h0"] / 1.6e-25 == pytest.approx(1, abs=0.12)
    assert limit["median_sub_band_h0"] / 1.17e-25 == pytest.approx(1, abs=0.12)
