"""Whole searches that track a wandering frequency."""

import json
from dataclasses import replace

import numpy as np
import pytest

import nbdask
from nbdask.cli.main import main
from nbdask.models import continuous
from nbdask.search import layout
from tests.sources import pulsar
from workflows import measure_lines
from workflows.measure_tracking import SCORE_ERROR, lalsuite, track_error, tracking, wandering
from workflows.scenes import DAY, ECLIPTIC_POLE, START, Scene
from workflows.timing_scenes import ORBIT, Uncertain

SCENE, HALF_DAYS = Scene(days=10, spindowns=0), tracking(0.5)


def with_wandering(snr, offset=0.0, bins=1, scene=SCENE):
    rng = np.random.default_rng(1)
    signal = scene.random_signal(data := scene.observe(1), snr, rng, offset)
    return scene.with_signal(data, signal := wandering(signal, data, 0.5, rng, bins)), signal


def error_of(found, signal, length=DAY / 2):
    gps, offsets = np.transpose(signal.wandering)
    return track_error(
        found, gps, signal.frequency + signal.spindown * (gps - signal.reference_gps) + offsets, length
    )


@pytest.mark.parametrize("snr", [30, 3000])
def test_a_wandering_signal_is_one_detection_with_its_track_and_amplitude(snr):
    data, signal = with_wandering(snr)
    (found,) = (result := SCENE.search(data, **HALF_DAYS))["candidates"]
    assert (result["verdict"], found["simplest_model"]) == ("detection", "tracked")
    assert len(found["track"]["gps"]) == len(found["track"]["frequency"]) == result["coherent_segments"]
    assert error_of(found, signal) < 0.6
    assert found["intervals"]["frequency"][0] < signal.frequency < found["intervals"]["frequency"][1]
    assert found["snr"] == pytest.approx(snr, rel=0.15)
    assert "track" in result.plots()


def test_a_steady_signal_is_called_steady_and_gets_the_frequency_of_a_coherent_search():
    data, signal = with_wandering(40, bins=0)
    (found,) = SCENE.search(data, **HALF_DAYS)["candidates"]
    assert found["simplest_model"] == "continuous"
    assert found["frequency"] == pytest.approx(signal.frequency, abs=0.2 / (10 * DAY))


def test_a_path_that_runs_into_the_edge_of_the_band_is_flagged():
    data, signal = with_wandering(60, bins=0)
    leaving = replace(signal, wandering=[(START, 8.8e-4), (START + 10 * DAY, 10.8e-4)])
    with pytest.warns(nbdask.InputWarning, match="runs into the edge of the searched band"):
        SCENE.search(SCENE.with_signal(SCENE.observe(1), leaving), **HALF_DAYS)
    assert "region" not in [each["name"] for each in SCENE.search(data, **HALF_DAYS)["loudest"]["checks"]]


def test_a_path_crosses_the_edges_of_slices(monkeypatch):
    data, signal = with_wandering(60)
    whole = SCENE.search(data, **HALF_DAYS, keep="grid")
    monkeypatch.setattr(layout, "SLICE_HZ", 1e-4)
    cut = SCENE.search(data, **HALF_DAYS, keep="grid")
    assert (whole["chunks"]["total"], cut["chunks"]["total"]) == (1, 20)
    # Each slice measures its own noise, from fewer samples.
    np.testing.assert_allclose(cut.dataset()["statistic"], whole.dataset()["statistic"], rtol=0.1)
    assert len(cut["candidates"]) == 1
    assert error_of(cut["loudest"], signal) < 0.6


def test_the_path_is_relative_to_each_spindown_and_the_track_includes_it():
    scene = replace(SCENE, spindowns=3000)
    data, signal = with_wandering(50, scene=scene)
    assert abs(signal.spindown) > 3 / (2 * (DAY / 2) ** 2)
    (found,) = scene.search(data, **HALF_DAYS)["candidates"]
    assert error_of(found, signal) < 0.6


def test_the_kernel_gives_the_scores_of_each_orbits_own_search_and_finds_the_orbit(monkeypatch):
    scene, rng = Uncertain({"A1": 0.01, "T0": 0.008}, ORBIT, days=12), np.random.default_rng(2)
    signal = replace(scene.signal(values := scene.draw(rng), 40 * scene.unit_h0, rng), frequency=60.0)
    signal = wandering(signal, scene.observe(signal, 2), 2, rng)
    search = scene.search(scene.observe(signal, 2), **tracking(2), keep="grid")
    (found,) = (result := search.run(quick=True))["candidates"]
    assert (found["status"], result["timing_solutions"] > 30) == ("signal", True)
    assert found["timing"]["A1"] == pytest.approx(values["A1"], abs=1e-3)
    assert error_of(found, signal, 2 * DAY) < 0.6
    monkeypatch.setattr(continuous, "is_faster_in_tiles", lambda *_: False)
    np.testing.assert_allclose(result.dataset()["statistic"], search.dataset()["statistic"], rtol=0.03)


def test_a_line_that_wanders_in_one_detector_is_no_detection():
    scene = replace(SCENE, position=ECLIPTIC_POLE)
    result = scene.search(scene.with_line(scene.observe(1), 60, 0, wander=2e-5), **HALF_DAYS)
    assert result["candidates"]
    assert {each["status"] for each in result["candidates"]} == {"vetoed"}


@pytest.mark.parametrize("seed", [900, 1002], ids=["walking", "swinging"])
def test_a_line_is_given_as_free_a_track_as_a_signal_in_one_detector(seed):
    scene, data, _ = measure_lines.observe(seed)
    assert [each["status"] for each in scene.search(data, **tracking(0.25))["candidates"]] == ["vetoed"]


@pytest.mark.parametrize("seed", [729, 825, 638], ids=["crossing it", "along its edge", "in two detectors"])
def test_a_weak_line_is_summed_over_its_paths_as_a_signal_is(seed):
    scene, data, _ = measure_lines.observe(seed)
    (found,) = scene.search(data, **tracking(0.25))["candidates"]
    assert found["p_overall"] > 0.009


@pytest.mark.parametrize("track", [False, True], ids=["summed", "tracked"])
def test_weak_steady_signals_that_have_no_doppler_drift_are_not_taken_for_lines(track):
    scene, verdicts = Scene(ECLIPTIC_POLE, {"H1": 1e-23}, 10, 20.0, band=3e-3), set()
    for seed in range(2):
        rng = np.random.default_rng(seed)
        signal = scene.random_signal(
            data := scene.observe(seed), 12 + 3 * seed, rng, rng.uniform(-3e-4, 3e-4)
        )
        verdicts.add(
            scene.search(scene.with_signal(data, signal), coherence_time="6h", track=track)["verdict"]
        )
    assert "no_signal" not in verdicts


def test_each_part_between_glitches_is_tracked():
    star = pulsar(PEPOCH=58576, GLEP_1=58580, GLF0_1=1e-7)
    data = nbdask.simulate(star, start=START, days=12, band=0.002, seed=1)
    result = nbdask.Search(data, star, band=0.001, **HALF_DAYS).run(quick=True, split_at_glitches=True)
    assert (result["verdict"], result["signal_model"], len(result["stretches"])) == (
        "no_signal",
        "tracked",
        2,
    )


def test_the_commands_simulate_a_wandering_signal_and_say_what_a_limit_is_for(tmp_path, capsys):
    source, data = ["--ra", "80", "--dec", "20"], ["--data", str(tmp_path / "data")]
    made = ["--frequency", "100", "--h0", "1e-24", "--wander", "12h", "--days", "8", "--band", "0.004"]
    assert main(["simulate", *source, *made, "--seed", "1", "--out", data[1], "--json"]) == 0
    gps, offsets = np.transpose(json.loads(capsys.readouterr().out)["signal"]["wandering"])
    assert 0.5 < np.abs(np.diff(offsets)).max() * DAY <= 1

    search = ["search", *source, *data, "--spindown", "0", "0", "--coherence-time", "12h", "--track"]
    assert main([*search, "--frequency", "99.9995", "100.0005", "--out", str(tmp_path / "on")]) == 0
    assert track_error(nbdask.open_result(tmp_path / "on")["loudest"], gps, 100 + offsets, DAY / 2) < 0.6
    assert main([*search, "--frequency", "100.001", "100.0019", "--out", str(tmp_path / "off")]) == 0
    assert "for a frequency that wanders by up to 11.6 µHz in 12.0 hours" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"track": True}, "--track needs --coherence-time"),
        (tracking(4), "needs 4 segments with data.* has 3"),
        (HALF_DAYS | {"track": "yes"}, "Give true or false"),
        (HALF_DAYS | {"reference_gps": START}, "cannot be carried to --reference-gps"),
        (HALF_DAYS | {"transient": "rect"}, "two kinds of search"),
    ],
)
def test_what_cannot_be_tracked_is_refused(settings, message):
    with pytest.raises(nbdask.InputError, match=message):
        SCENE.search(SCENE.observe(1), **settings)


def test_too_many_segments_are_refused_and_a_false_option_is_no_option():
    with pytest.raises(nbdask.InputError, match=r"at most 2,000 segments\. Give a --coherence-time of 2h"):
        nbdask.plan(SCENE.pulsar, days=100, **SCENE.region, coherence_time="1h", track=True)
    plan = nbdask.plan(SCENE.pulsar, days=10, cost=False, **SCENE.region, track=False)
    assert plan["signal_model"] == "continuous"


@pytest.mark.parametrize("seed", [2, 3], ids=["orbit searched", "too loud for noise, too weak for a tone"])
def test_lalsuites_wandering_signal_has_the_score_of_a_plain_recursion_over_its_2f(seed):
    found = lalsuite(seed)
    assert found["detected"]
    assert found["error"] < 1
    assert found["ratio"] == pytest.approx(1, abs=SCORE_ERROR)


def test_a_remnants_region_is_tracked_and_gets_limits_against_frequency():
    region = {"frequency": (59.999, 60.001), "age": "3000yr", "distance": 1.0, **tracking(1)}
    data = (scene := replace(SCENE, spindowns=700)).observe(1)
    quiet = nbdask.Search(data, scene.pulsar, **region).run()
    assert (quiet["verdict"], quiet["lambda_bins"] > 10) == ("no_signal", True)
    amplitude = nbdask.Amplitude(3 * quiet["upper_limit"]["h0"], 0.5, 0, 0)
    signal = wandering(scene.signal(amplitude, 0, -3e-10), data, 1, np.random.default_rng(1))
    (found,) = nbdask.Search(scene.with_signal(data, signal), scene.pulsar, **region).run(quick=True)[
        "candidates"
    ]
    assert error_of(found, signal, DAY) < 0.6


def test_a_plan_times_a_part_of_the_samples_of_long_data(monkeypatch):
    data = SCENE.observe(0)
    monkeypatch.setattr("nbdask.planning.benchmarks._SAMPLES", 1000)
    plan = nbdask.plan(SCENE.pulsar, data, **SCENE.region, coherence_time="12h", track=True)
    assert plan["cost"]["core_seconds"] > 0
