import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import nbdask
from nbdask.campaign.file import read_campaign
from nbdask.campaign.jobs import make_jobs
from nbdask.cli.main import main
from nbdask.planning.spectrum import measure_curves
from tests.io.catalogue.made_up import write_catalogue
from tests.io.wideband import makers
from tests.sources import START, par_text, pulsar

pytestmark = pytest.mark.filterwarnings("ignore::nbdask.InputWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_catalogue(tmp_path)
    (tmp_path / "curve.txt").write_text("20 1e-22\n100 1e-23\n1000 2e-23\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_ranking_follows_the_plan_and_names_what_it_skips(folder):
    run = {"start": START + 10 * 86400, "days": 100, "noise": "curve.txt"}
    ranking = nbdask.targets(catalogue="psrcat.db", **run)
    assert [each["name"] for each in ranking["targets"]] == ["J0534+2200", "J1100+1000", "J1000-2000"]
    reasons = {each["name"]: each["reason"] for each in ranking["skipped"]}
    assert reasons.keys() == {"J1200+1000A", "J1200+1000a", "J1300+1000"}
    assert reasons["J1200+1000A"].startswith("BINARY needs A1")
    first = ranking["targets"][0]
    (search,) = first["searches"]
    crab, ranges = nbdask.find_pulsar("Crab", "psrcat.db"), {k: v for k, v in search.items() if k != "pulsar"}
    plan = nbdask.plan(crab, **run, **ranges, p_threshold=0.5, cost=False)
    assert (first["templates"], first["timing_status"]) == (plan["templates"], "within ranges")
    assert first["spindown_limit"] == plan["sensitivity"]["spindown_limit"]
    assert first["h0_expected"] == pytest.approx(plan["sensitivity"]["h0"], rel=0.05)


def test_the_written_campaign_runs_on_its_own_simulation_from_another_folder(folder, capsys):
    (folder / "own").mkdir()
    keys = {"PSRJ": "J1100+1000", "F0": 40, "F1": -1e-10, "DIST": 1, "PEPOCH": 58575, "H0": 2e-23}
    (folder / "own/star.par").write_text(par_text(**keys))
    ranking = (
        f"targets --catalogue psrcat.db --par own --start {START} --days 1 --noise curve.txt --band 0.002"
    )
    assert main(shlex.split(f"{ranking} --top 2 --harmonic 2 1 --out own/c.toml --json")) == 0
    assert [each["name"] for each in json.loads(capsys.readouterr().out)["targets"]].count("J1100+1000") == 1
    assert main(shlex.split(f"{ranking} --out own/c.toml")) == 2
    assert main(shlex.split("simulate --campaign own/c.toml --out own/c-data --h0 1e-23")) == 2
    assert main(shlex.split("simulate --campaign own/c.toml --out own/c-data --seed 1")) == 0
    rows = nbdask.run_campaign("own/c.toml", quick=True).rows
    assert [(row.name, round(row.centre), row.status) for row in rows] == [
        ("J1100+1000", 80, "detected"),
        ("J1100+1000", 40, "no signal"),
        ("J0534+2200", 60, "no signal"),
        ("J0534+2200", 30, "no signal"),
    ]
    # The data hold only those bands, and their noise is that of the curve.
    measured = nbdask.targets(nbdask.open_data("own/c-data"), catalogue="psrcat.db", band=0.002)
    expected = nbdask.targets(
        catalogue="psrcat.db", pulsar="Crab", start=START, days=1, noise="curve.txt", band=0.002
    )
    assert measured["targets"][0]["h0_expected"] == pytest.approx(
        expected["targets"][0]["h0_expected"], rel=0.1
    )
    assert {"name": "J1000-2000", "reason": "the noise at its frequency is not known."} in measured["skipped"]


def test_stores_that_overlap_both_hold_each_signal(folder):
    stars = {"A": {"H0": 2e-23}, "B": {"F0": 30.00001, "H0": 0}}
    for name, keys in stars.items():
        keys = {"PSRJ": name, "F0": 30, "F1": -1e-12, "DIST": 1, "PEPOCH": 58575} | keys
        (folder / f"{name}.par").write_text(par_text(**keys))
    nbdask.targets(par=folder, start=START, days=1, noise=1e-23, band=0.002).write("c.toml")
    nbdask.simulate_campaign("c.toml", "c-data", seed=1)
    search = nbdask.Search(nbdask.open_data("c-data/B_2f.zarr"), nbdask.read_par("A.par"), band=0.001)
    assert search.run(quick=True)["detected"]


def test_the_simulation_holds_the_doppler_shifts_of_every_orbit_that_is_searched(folder):
    (folder / "star.par").write_text(par_text(F0=250, BINARY="ELL1", A1=1.5, PB=0.8, TASC=58575))
    table = 'par = "star.par"\ndata = "data"\nband = 0.001\ncoherence_time = "1h"\nvary = [["A1", 1, 2]]'
    (folder / "c.toml").write_text(f"[[pulsar]]\n{table}\n")
    nbdask.simulate_campaign("c.toml", "data", detectors="H1", days=1, seed=1)
    (job,) = make_jobs(read_campaign("c.toml").entries, quick=True)
    assert job.error is None


def test_every_path_of_a_written_campaign_starts_from_its_own_folder(folder):
    (folder / "own").mkdir()
    ranking = nbdask.targets(catalogue="psrcat.db", pulsar="Crab", start=START, days=1, noise=1e-23)
    ranking.write("own/c.toml", lines="lines.txt", hardware_injections="injections")
    (entry,) = read_campaign("own/c.toml").entries
    paths = [Path(entry[key][0]).resolve() for key in ("lines", "hardware_injections")]
    assert paths == [folder / "lines.txt", folder / "injections"]


@pytest.mark.parametrize("form", ["strain", "sft"])
def test_the_spectrum_of_wide_band_data_is_their_noise(tmp_path, form):
    white = makers.white(1024, 256)
    strain = white + 0.8 * np.roll(white, 1)
    if form == "sft":
        makers.write_lal_sfts(tmp_path / "H-a.sft", strain, 256, 64, "hann")
    else:
        makers.write_hdf5_files(tmp_path, strain, 256, 512)
    (curve,) = measure_curves(nbdask.open_data(tmp_path)).values()
    for frequency in (20, 60, 100):
        gain = abs(1 + 0.8 * np.exp(2j * np.pi * frequency / 256))
        level = np.median(curve.at(np.linspace(frequency - 3, frequency + 3, 200)))
        assert level == pytest.approx(gain * makers.NOISE, rel=0.05)


def test_a_par_file_without_a_distance_or_that_cannot_be_read_does_not_stop_the_rest(folder):
    for name, text in {"a": par_text(DIST=1), "b": par_text(PSRJ="B"), "c": "F0 fast"}.items():
        (folder / f"{name}.par").write_text(text)
    ranking = nbdask.targets(par=folder, start=START, days=10, noise=1e-23)
    assert [each["name"] for each in (*ranking["targets"], *ranking["skipped"])] == [
        pulsar().name,
        "B",
        "c.par",
    ]
    assert "B: its distance is not known" in repr(ranking)
