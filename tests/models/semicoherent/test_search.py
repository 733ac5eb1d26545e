import json

import numpy as np
import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from tests.pipeline.test_glitches import DAY, GLITCH, SECOND, make_signal, simulate
from tests.sources import START, par_text, pulsar
from workflows import measure_semicoherent


@pytest.fixture
def line(tmp_path):
    (tmp_path / "a.par").write_text(par_text())
    simulate(make_signal(0)).save(tmp_path / "data.zarr")
    paths = ["--par", tmp_path / "a.par", "--data", tmp_path / "data.zarr", "--out", tmp_path / "out"]
    return ["search", *map(str, paths), "--scheduler", "threads", "--band", "0.002"]


def test_lalsuites_signal_whose_phase_jumps_is_detected_with_lalsuites_mean_two_f(tmp_path, capsys):
    lalpulsar = pytest.importorskip("lalpulsar")
    from workflows.speed import inputs, weave

    length, count, rng = 3 * DAY, 5, np.random.default_rng(0)
    middle = inputs.START + length * count / 2
    shape = {"Freq": 59.2003, "f1dot": -3.1e-11, "refTime": middle, "h0": 6e-25, "cosi": 0.3, "psi": 0.2}
    shape |= {"transientWindowType": "rect", "transientTau": length - 1}
    signals = [
        shape | {"phi0": rng.uniform(0, 2 * np.pi), "transientStartTime": inputs.START + length * number}
        for number in range(count)
    ]
    sfts = weave.make_sfts(tmp_path / "sfts", length * count, (59.13, 59.27), signals)
    words = [
        "search",
        "--ra",
        inputs.RA,
        "--dec",
        inputs.DEC,
        "--data",
        str(sfts),
        "--out",
        str(tmp_path / "out"),
    ]
    words += ["--frequency", "59.199", "59.201", "--spindown", "-1e-10", "0", "--coherence-time", "3d"]
    assert main([*words, "--quick", "--json", "--scheduler", "threads"]) == 0
    result = json.loads(capsys.readouterr().out)
    found = result["loudest"]
    assert (result["verdict"], result["coherent_segments"], len(result["candidates"])) == ("detection", 5, 1)
    points = np.array([[found["frequency"], found["spindown"]], [shape["Freq"], shape["f1dot"]]])
    # LALSuite's default kernel of 8 terms itself loses a few percent.
    theirs = weave.segment_two_f(sfts, length, count, middle, points, lalpulsar.FMETHOD_DEMOD_GENERIC, 32)
    np.testing.assert_allclose(found["mean_twoF"], theirs.mean(axis=0), rtol=0.03)
    np.testing.assert_allclose(found["segments"]["twoF"], theirs[:, 0], rtol=0.05)


def test_the_folder_has_a_store_a_limit_and_a_report_and_resumes(line, tmp_path):
    out, summed = tmp_path / "out", [*line, "--spindown", "-8e-10", "-7e-10", "--coherence-time"]
    assert main([*summed, "1d"]) == 0
    result, stored = nbdask.open_result(out), xr.open_zarr(out / "search.zarr")
    assert (result["verdict"], result["settings"]["coherence_time"]) == ("no_signal", DAY)
    assert float(stored["statistic"].max()) == result["loudest"]["statistic"]
    assert float(stored["statistic"].mean()) == pytest.approx(32, rel=0.05)
    assert result["upper_limit"]["h0"] > result["upper_limit"]["median_sub_band_h0"] > 0
    assert (out / "plots/segments.pdf").exists()
    assert "ΣS" in (out / "report.html").read_text("utf-8")
    assert "mean_twoF" in (out / "candidates.csv").read_text("utf-8")
    assert main([*summed, "86400", "--quick"]) == 0
    assert nbdask.open_result(out)["chunks"] == {"total": 1, "reused": 1}
    assert main([*summed, "2d", "--quick"]) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--coherence-time", "5"], "give a unit"),
        (["--coherence-time", "soon"], "3600, 12h or 5d"),
        (["--coherence-time", "1d", "--grid", "paper"], "--grid paper"),
    ],
)
def test_a_bad_coherence_time_is_refused(line, capsys, options, message):
    assert main([*line, *options]) == 2
    assert message in capsys.readouterr().err


def test_too_many_segments_are_refused_with_a_length_that_would_do():
    with pytest.raises(nbdask.InputError, match="Give 2h or more"):
        nbdask.plan(pulsar(), days=365, coherence_time="1h")


def test_a_coherence_time_longer_than_the_data_is_a_coherent_search_and_says_so():
    data = simulate(make_signal(0), 2)
    with pytest.warns(nbdask.InputWarning, match="this is a coherent search"):
        result = nbdask.Search(data, pulsar(), band=0.002, coherence_time="3d").run(quick=True)
    assert result["signal_model"] == "continuous"
    assert any("coherent search" in each for each in result["warnings"])
    assert result["loudest"] == nbdask.Search(data, pulsar(), band=0.002).run(quick=True)["loudest"]


def test_the_plan_has_the_searchs_grid_and_threshold_and_a_table_of_coherence_times():
    data, region = simulate(make_signal(0)), {"band": 0.004, "spindown": (-8e-10, -7e-10)}
    plan = nbdask.plan(pulsar(), data, coherence_time="1.5d", cost=False, **region)
    result = nbdask.Search(data, pulsar(), coherence_time="1.5d", **region).run()
    assert (plan["templates"], plan["coherent_segments"]) == (result["templates"], 6)
    assert plan["threshold"] == pytest.approx(result["thresholds"]["gaussian"], rel=0.002)
    # The limit is at the loudest event, and the sensitivity at the threshold.
    excess = [each - 4 * 6 for each in (result["loudest"]["statistic"], plan["threshold"])]
    scaled = result["upper_limit"]["h0"] * (np.sqrt(excess[1]) + 1) / (np.sqrt(excess[0]) + 1)
    assert plan["sensitivity"]["h0"] == pytest.approx(scaled, rel=0.06)
    rows = plan["coherence_times"]
    assert [each["segments"] for each in rows] == [32, 8, 6, 4, 1]
    assert np.all(np.diff([each["h0"] for each in rows]) < 0)
    scheduled = nbdask.plan(pulsar(), days=8, start=START, noise=1e-23, cost=False, **region)[
        "coherence_times"
    ]
    np.testing.assert_allclose(
        [each["h0"] for each in scheduled], [each["h0"] for each in rows if not each["planned"]], rtol=0.03
    )
    assert "this plan" in repr(plan)


def test_the_sum_over_glitches_has_a_lower_limit_than_the_longest_segment(tmp_path):
    signal = make_signal(0, **GLITCH, **SECOND)
    nbdask.Search(simulate(signal, 12), signal.pulsar, band=0.002).run(tmp_path, split_at_glitches=True)
    result = nbdask.open_result(tmp_path)
    assert nbdask.open_result(tmp_path / "combined")["coherent_segments"] == 3
    assert result["combined"]["upper_limit"]["h0"] < 0.9 * result["upper_limit"]["h0"]
    assert "free phase at each glitch" in repr(result)
    assert 'href="combined/report.html"' in (tmp_path / "report.html").read_text("utf-8")


def test_a_signal_too_weak_for_any_segment_is_detected_in_their_sum():
    epochs = {f"GLEP_{number}": 58574.625 + 1.5 * number for number in range(1, 8)}
    signal = make_signal(2.5e-25, **epochs, **{f"GLPH_{number}": 0.19 * number for number in range(1, 8)})
    search = nbdask.Search(simulate(signal, 12), pulsar(**epochs), band=0.002)
    result = search.run(quick=True, split_at_glitches=True)
    assert not any(each["detected"] for each in result["stretches"])
    assert (result["verdict"], result["loudest"]["stretch"]) == ("detection", "combined")
    assert result["loudest"]["frequency"] == pytest.approx(
        make_signal(0).frequency - 7.4e-10 * 2 * DAY, abs=3e-6
    )
    assert result.dataset().attrs["statistic"] == "ΣS"


@pytest.mark.parametrize("part", ["noise", "limits"])
def test_the_rates_hold_in_a_small_run(part):
    assert measure_semicoherent.main([part, "--small"]) == 0


def test_the_real_crab_data_have_no_detection_and_a_plausible_limit(reference_data):
    numbers, is_plausible = measure_semicoherent.crab_limits(reference_data / "o1-crab")
    assert (numbers["verdict"], is_plausible) == ("no_signal", True)
