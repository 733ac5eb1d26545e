"""Whole searches over an uncertain position, orbit or glitch, and at a chosen reference time."""

import csv
import json
import math
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import nbdask
from nbdask.cli.main import main
from nbdask.followup import clustering
from nbdask.model import SignalModel
from nbdask.report.pooling import timing_map
from nbdask.search.layout import across_bank
from nbdask.timing.offsets import shifted
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template
from nbdask.timing.updating import updated_par
from tests.io.wideband.makers import white
from tests.sources import START, par_text, pulsar
from workflows import measure_timing
from workflows.speed.inputs import DAY
from workflows.timing_scenes import CASES, ORBIT, Uncertain

SCENE = Uncertain({"A1": 6e-3}, ORBIT, days=3)
TRUE = SCENE.middle | {"A1": 0.2045}
MODELS = {
    "coherent": {},
    "semi-coherent": {"coherence_time": "1d"},
    "transient": {"transient": "rect", "onset": (START, START + DAY / 4), "duration": ("2d", "2.7d")},
}


@pytest.fixture(scope="module")
def injected():
    signal = SCENE.signal(TRUE, 40 * SCENE.unit_h0, np.random.default_rng(1))
    return signal, SCENE.observe(signal, 0)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_finds_the_orbit_and_has_a_limit_without_a_signal(injected, model, tmp_path):
    signal = replace(injected[0], transient="rect", onset_gps=START + DAY / 8, duration=2.3 * DAY)
    data = SCENE.observe(signal, 0) if "transient" in MODELS[model] else injected[1]
    (found,) = SCENE.search(data, **MODELS[model]).run(quick=True)["candidates"]
    low, high = found["timing_intervals"]["A1"]
    assert found["status"] == "signal"
    assert abs(found["timing"]["A1"] - TRUE["A1"]) < high - low < 1e-3
    assert found["frequency"] == pytest.approx(signal.frequency, abs=1e-6)

    quiet = SCENE.observe(replace(signal, amplitude=nbdask.Amplitude(0, 0, 0, 0)), 0)
    wide, plain = (SCENE.search(quiet, each, **MODELS[model]).run() for each in (None, SCENE.pulsar()))
    assert wide["templates"] > 0.99 * wide["timing_solutions"] * plain["templates"] > 3 * plain["templates"]
    assert wide["threshold"] > plain["threshold"] + 1
    assert wide["upper_limit"]["h0"] > plain["upper_limit"]["h0"]
    assert wide.dataset()["A1"].dims == ("timing",)


@pytest.mark.parametrize("model", MODELS)
def test_the_maxima_keep_the_loudest_timing_solution(injected, model):
    peaks, maxima = (SCENE.search(injected[1], keep=each, **MODELS[model]) for each in ("peaks", "maxima"))
    expected, found = (nbdask.sub_band_maxima(each.dataset()).compute() for each in (peaks, maxima))
    assert maxima.dataset().sizes["timing"] < peaks.dataset().sizes["timing"]
    assert all(found[name].equals(expected[name]) for name in ("statistic", "frequency", "timing"))
    shown = timing_map([maxima.dataset()], maxima._problem.layouts[0].grid.bank).compute()
    loudest = int(nbdask.loudest_event(peaks.dataset())["timing"])
    assert shown.values[0, shown.statistic.argmax()] == peaks.dataset()["A1"][loudest]


@pytest.mark.parametrize("model", ["coherent", "transient"])
def test_many_tasks_share_the_search_without_a_candidate_and_find_what_one_does(injected, model, monkeypatch):
    monkeypatch.setattr(SignalModel, "with_bank", in_three_chunks)
    search, names = SCENE.search(injected[1], **MODELS[model]), []
    with Callback(pretask=lambda key, *_: names.append(str(key))):
        shared = search.run(quick=True, scheduler="threads")
    assert sum(each.startswith("search-again") for each in names) >= 3
    monkeypatch.setattr(clustering, "_MOST_TASKS", 1)
    assert dict(search.run(quick=True)) == dict(shared)


def in_three_chunks(model, bank, band, settings):
    return replace(model, band=band, layouts=across_bank(model.layouts, bank, settings, len(bank) / 3 + 1))


def test_the_command_stores_resumes_and_writes_a_par_file_that_needs_no_search(injected, tmp_path, capsys):
    injected[1].save(tmp_path / "data.zarr")
    (tmp_path / "star.par").write_text(SCENE.pulsar().text)
    line = f"search --par {tmp_path}/star.par --data {tmp_path}/data.zarr --band 0.001 --out {tmp_path}/out"
    line += " --vary A1 0.194 0.206 --vary T0 58569.999 58570.001 --scheduler threads"
    assert main(line.split()) == 0
    assert "A1          0.20" in capsys.readouterr().out
    assert main([*line.split(), "--json", "--quick"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["chunks"]["reused"] == result["chunks"]["total"]
    assert main(line.replace("0.206", "0.207").split()) == 2

    with xr.open_zarr(tmp_path / "out" / "search.zarr") as stored:
        best = stored.sel(timing=nbdask.loudest_event(stored)["timing"].compute())
        assert float(best["A1"]) == pytest.approx(TRUE["A1"], abs=1e-3)
    targeted = nbdask.Search(
        injected[1], nbdask.read_par(tmp_path / "out" / "detection.par"), targeted=True
    ).run()
    assert targeted["targeted"]["twoF"] == pytest.approx(result["loudest"]["twoF"], rel=0.02)
    assert main(["report", str(tmp_path / "out")]) == 0
    (row,) = csv.DictReader((tmp_path / "out" / "candidates.csv").read_text("utf-8-sig").splitlines())
    assert float(row["A1_low"]) < float(row["A1"]) == pytest.approx(result["loudest"]["timing"]["A1"])


def test_a_campaign_varies_keys_and_is_finished_the_second_time(injected, tmp_path):
    injected[1].save(tmp_path / "data.zarr")
    (tmp_path / "star.par").write_text(SCENE.pulsar().text)
    (path := tmp_path / "campaign.toml").write_text(
        'data = "data.zarr"\nband = 0.001\nquick = true\nscheduler = "threads"\nout = "out"\n'
        '[[pulsar]]\npar = "star.par"\nvary = {A1 = [0.194, 0.206]}\n'
    )
    for _ in range(2):
        assert main(["run", str(path)]) == 0
        (result,) = (json.loads(each.read_text()) for each in tmp_path.glob("out/*/result.json"))
        assert result["loudest"]["timing"]["A1"] == pytest.approx(TRUE["A1"], abs=5e-4)


def test_errors_that_are_not_searched_are_named_and_those_that_are_cost_nothing(injected):
    loose = SCENE.pulsar(errors=True)
    with pytest.warns(nbdask.InputWarning, match="errors in A1 are expected to cost .* --timing-errors 3"):
        result = SCENE.search(injected[1], loose).run(quick=True)
    assert "errors in A1" in repr(result).splitlines()[0]
    assert (result["timing_loss"] > 0.4, result["timing_status"]) == (True, "doubtful")
    with pytest.warns(nbdask.InputWarning, match="in place of --targeted"):
        assert "errors in A1" in repr(nbdask.Search(injected[1], loose, targeted=True).run()).splitlines()[0]
    with pytest.warns(nbdask.InputWarning, match="The targeted result may not apply.*SNR². Use"):
        result = SCENE.search(injected[1], loose, timing_errors=3).run()
    assert result["timing_loss"] < 0.01 < 0.4 < result["targeted"]["timing_loss"]
    assert result["loudest"]["timing"].keys() == {"A1"}
    assert result["timing_ranges"]["A1"] == pytest.approx([0.182, 0.218])


def plan(star, **settings):
    with warnings.catch_warnings(action="ignore", category=nbdask.InputWarning):
        return nbdask.plan(star, **{"days": 100, "start": START, "cost": False, "band": 1e-3} | settings)


def test_the_searched_axes_absorb_what_they_can_and_rates_are_carried_to_the_data():
    star = pulsar(RAJ="05:34:31.97 1 0.5", F1=0)
    losses = [
        plan(star, **each)["timing_loss"]
        for each in ({}, {"spindown": (-1e-12, 1e-12)}, {"coherence_time": "1d"})
    ]
    assert losses[0] > 3 * losses[1] > 3 * losses[2] > 0
    moving = [plan(pulsar(PMRA="10 1 500", POSEPOCH=each, F1=0)) for each in (58_620, 52_000)]
    assert moving[0]["timing_loss"] < 1e-3 < 0.1 < moving[1]["timing_loss"]
    assert moving[1]["timing_keys"] == ["PMRA"]


def test_errors_of_a_nearly_circular_orbit_s_epoch_and_periastron_cancel():
    orbit = {"BINARY": "DD", "A1": 2, "PB": 1, "ECC": 1e-5, "T0": "58600.123456789 1 0.01"}
    assert plan(pulsar(**orbit, OM="10.12345678 1 3.6"))["timing_loss"] < 1e-3
    assert plan(pulsar(**orbit, OM="10.12345678"))["timing_loss"] > 0.8


def test_a_par_file_without_errors_gets_no_warning_however_old():
    assert nbdask.plan(pulsar(PEPOCH=52_000), days=100, start=START, cost=False)["timing_loss"] == 0
    with pytest.warns(nbdask.InputWarning, match="adds nothing"):
        nbdask.plan(pulsar(), days=1, cost=False, timing_errors=3)


def test_the_default_ranges_hold_the_errors_of_the_spin():
    star = pulsar(F0="29.6 1 0.01", F1="-3.7e-10 1 1e-12")
    found = plan(star, band=None, timing_errors=2, days=10)
    assert np.ptp(found["frequency_range"]) == pytest.approx(2 * 2 * 2 * 0.01, rel=0.01)
    assert found["spindown_width"] == pytest.approx(2 * 2 * 2e-12, rel=0.01)


GLITCH = {"F1": 0, "GLEP_3": "58577 1 0.3", "GLF0_3": 1e-5}


def test_the_error_of_a_glitch_s_epoch_widens_the_onsets():
    ranges = [
        plan(pulsar(**GLITCH), transient="rect", days=8, **each)["windows"]["onset_ranges"]
        for each in ({}, {"timing_errors": 2})
    ]
    assert np.ptp(ranges, axis=2).ravel() / DAY == pytest.approx([2.6, 3.2])


@pytest.mark.filterwarnings("ignore::nbdask.InputWarning")
def test_a_glitch_s_epoch_is_searched_and_its_segments_have_their_own_solutions():
    keys = GLITCH | {"BINARY": "ELL1", "PB": 0.5, "TASC": 58_570}
    star = pulsar(**keys | {"GLEP_3": 58_577.25}, A1=0.104)
    signal = nbdask.Signal(star, nbdask.Amplitude(1e-24, 0.5, 0, 0), 59.2, 0.0, START + DAY)
    data = nbdask.simulate(signal, detectors=["H1", "L1"], start=START, days=6, band=4e-3, seed=0)
    search = nbdask.Search(data, pulsar(**keys, A1="0.1 1 0.002"), band=4e-4, timing_errors=2.5)
    found = search.run(quick=True)["loudest"]
    assert found["timing"] == pytest.approx({"GLEP_3": 58_577.25, "A1": 0.104}, abs=0.02)
    split = search.run(quick=True, split_at_glitches=True)
    assert split["combined"]["verdict"] == split["verdict"] == "detection"
    assert split["loudest"]["timing"]["A1"] == pytest.approx(0.104, abs=5e-4)


def test_a_glitch_s_errors_count_only_if_the_search_crosses_it():
    star = pulsar(**GLITCH)
    assert plan(star, days=8)["timing_keys"] == ["GLEP_3"]
    assert plan(star, days=8, split_at_glitches=True)["timing_loss"] < 0.01
    assert plan(star, days=8, start=START + 20 * DAY)["timing_loss"] == 0


def test_a_signal_beyond_a_range_is_said_to_be(injected):
    with pytest.warns(nbdask.InputWarning, match="outside the range of A1"):
        result = SCENE.search(injected[1], vary={"A1": (0.194, 0.2025)}).run(quick=True)
    assert "widen --vary" in repr(result)


def test_another_search_s_candidate_is_followed_up_at_its_own_epoch():
    scene, epoch = CASES["position"], START - 50 * DAY
    true = nbdask.Pulsar.directed(scene.middle["RAJ"] + 1e-3, scene.middle["DECJ"])
    signal = nbdask.Signal(true, nbdask.Amplitude(6e-25, 0.5, 0.2, 1.0), 100.0, -1e-9, epoch)
    data = nbdask.simulate(signal, detectors=["H1", "L1"], start=START, days=10, band=4e-3, seed=0)
    ranges = {
        "frequency": (100 - 2e-5, 100 + 2e-5),
        "spindown": (-1.002e-9, -0.998e-9),
        "reference_gps": epoch,
    }
    search = nbdask.Search(
        data, nbdask.Pulsar.directed(*scene.middle.values()), vary={"RAJ": ("05:34:00", "05:35:00")}, **ranges
    )
    result = search.run(quick=True)
    found = result["loudest"]
    assert (result["verdict"], result["reference_gps"]) == ("detection", epoch)
    assert result["frequency_range"] == list(ranges["frequency"])
    for key in ("frequency", "spindown"):
        assert found["intervals"][key][0] < getattr(signal, key) < found["intervals"][key][1]
    assert result["at_grid_epoch"]["loudest"]["frequency"] == pytest.approx(100 - 55 * DAY * 1e-9, abs=2e-5)

    near = replace(signal, reference_gps=START + 4 * DAY, spindown=0.0)
    data = nbdask.simulate(near, detectors=["H1", "L1"], start=START, days=10, band=4e-3, seed=0)
    found = nbdask.Search(
        data, true, frequency=ranges["frequency"], spindown=(0, 0), reference_gps=START + 4 * DAY
    ).run()["loudest"]
    assert math.remainder(found["phase"] - 1.0, 2 * math.pi) == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(
    ("text", "offsets"),
    [
        (par_text(F2=1e-20, GLEP_1=58_590, GLF0_1=1e-5, GLPH_1=0.3), {"RAJ": 1e-4, "GLEP_1": 0.5}),
        (
            par_text(UNITS="TCB", BINARY="DD", A1=2, FB0=1e-5, T0=58_000, OM=3),
            {"PB": 1e-6, "ECC": 0.01, "T0": 1e-3},
        ),
        ("PSRJ J1\nELONG 10\nELAT -3\nP0 0.02\nUNITS TDB\n", {"DECJ": -1e-4}),
        (nbdask.Pulsar.directed(1e-5, -1e-5).text, {"RAJ": -1e-4}),
    ],
)
def test_the_updated_par_file_has_the_signal_s_phase(text, offsets):
    model, gps = PhaseModel(parse_par(text, "old"), START + 50 * DAY), START + np.linspace(0, 100 * DAY, 300)
    template = Template(2.0001 * model.frequency if model.frequency > 1 else 60.0, 1e-15, 1e-22)
    cycles = template.cycles(replace(model, pulsar=shifted(model.pulsar, offsets)).tau(gps, "H1"))
    new = parse_par(updated_par(model, offsets, template, 2.0), "new")
    assert np.ptp(2 * new.rotations(gps, "H1") - cycles) < 1e-3


def test_lalsuite_s_signals_are_found_at_offsets_in_position_and_orbit():
    pytest.importorskip("lalpulsar")
    assert measure_timing.main(["--small", "lalsuite", "loss"]) == 0


def test_the_o1_hardware_injection_is_found_from_two_arcminutes_away(reference_data):
    folder = reference_data / "o1-pulsar03"
    true, data = nbdask.read_par(folder / "PULSAR03.par"), nbdask.open_data(sorted(folder.glob("*.hdf5")))
    moved = re.sub(r"(?m)^RAJ.*", "RAJ 11:53:36.2", re.sub(r"(?m)^DECJ.*", "DECJ -33:24:47", true.text))
    vary = {"RAJ": ("11:53:24", "11:53:48"), "DECJ": ("-33:27:17", "-33:22:17")}
    (found,) = nbdask.Search(data, parse_par(moved, "moved"), band=2e-4, vary=vary).run(quick=True)[
        "candidates"
    ]
    assert (found["status"], found["twoF"] > 5000) == ("signal", True)
    assert found["timing"] == pytest.approx({"RAJ": true.ra, "DECJ": true.dec}, abs=1e-5)


def test_a_key_that_would_be_reported_alone_is_named_beside_a_far_worse_one():
    star = pulsar(RAJ="05:34:31.97 1 300", DECJ="22:00:52.1 1 1500", F1=0)
    assert plan(star)["timing_keys"] == ["RAJ", "DECJ"]


def test_a_band_that_was_extracted_for_one_orbit_is_not_reused_for_wider_ones(tmp_path):
    data, star = (
        nbdask.from_strain(white(8192, 256), start=START, sample_rate=256, detector="H1"),
        SCENE.pulsar(),
    )
    nbdask.extract(data, star, tmp_path, band=0.01)
    with pytest.raises(nbdask.InputError, match="another"):
        nbdask.extract(data, star, tmp_path, band=0.01, vary={"A1": (0.1, 5)})


def test_a_targeted_search_says_that_it_does_not_use_hardware_injections(injected, tmp_path):
    (path := tmp_path / "injection.par").write_text(SCENE.pulsar().text)
    with pytest.warns(nbdask.InputWarning, match="--hardware-injections is not used"):
        nbdask.Search(injected[1], SCENE.pulsar(), targeted=True).run(hardware_injections=path)
