"""A campaign of targeted searches: its table, its ensemble, and running it again."""

import json

import numpy as np
import pytest

import nbdask
from nbdask.cli.main import main
from nbdask.timing.parfile import parse_par
from tests.sources import START
from workflows.measure_ensemble import par_text

TIMES = {"start": START, "days": 2, "band": 0.002}


def add_pulsar(folder, name, snr, keys="DIST 1\n", *, detectors=("H1", "L1")):
    """Write a par file, and data whose signal has this SNR in these detectors."""
    rng = np.random.default_rng(list(name.encode()))
    text = par_text(rng, name) + keys + f"COSIOTA {rng.uniform(-1, 1)}\nPSI {rng.random()}\n"
    unit = nbdask.Signal.from_par(parse_par(text + "H0 1e-24\n", name), START)
    series = nbdask.simulate(unit, detectors=detectors, noise=0, **TIMES).read(unit.band())
    h0 = (
        1e-24 * snr / sum(4 * each.step * np.sum(np.abs(each.samples / 1e-23) ** 2) for each in series) ** 0.5
    )
    (folder / f"{name}.par").write_text(text + f"H0 {h0}\n")
    star, seed = nbdask.read_par(folder / f"{name}.par"), int(rng.integers(2**31))
    first, second = (
        nbdask.simulate(
            nbdask.Signal.from_par(star, START) if each in detectors else star,
            detectors=each,
            seed=seed,
            **TIMES,
        )
        for each in ("H1", "L1")
    )
    first.join(second).save(folder / f"{name}.zarr")
    return f'[[pulsar]]\npar = "{name}.par"\ndata = "{name}.zarr"\n'


def run(folder, tables, *words):
    (folder / "c.toml").write_text("targeted = true\n" + "".join(tables))
    assert main(["run", str(folder / "c.toml"), *words]) == 0
    return nbdask.open_campaign(folder / "c-results")


def test_sixteen_weak_pulsars_show_together_and_the_unfit_are_named(tmp_path, capsys):
    weak = [add_pulsar(tmp_path, f"weak-{number}", 2.5, "DIST 1\n" * (number > 0)) for number in range(16)]
    unfit = [
        add_pulsar(tmp_path, "tone", 12, detectors=["H1"]),
        add_pulsar(tmp_path, "stale", 0, "F2 1e-20\nSTART 50000\nFINISH 51000\n"),
        weak[1] + f'name = "again"\nend = {START + 86_400}\n',
    ]
    campaign = run(tmp_path, weak + unfit, "--quick")
    stored = json.loads((tmp_path / "c-results/campaign.json").read_text())["ensemble"]
    assert stored["pulsars"] == [f"weak-{number}" for number in range(16)]
    assert (stored["p_value"] < 0.01, stored["ln_bayes_factor"] > 3) == (True, True)
    injected = [nbdask.ellipticity(row.injected_h0, row.centre / 2, 3.0857e19) for row in campaign.rows[1:16]]
    assert 1 < stored["mean_ellipticity_limit"] / np.mean(injected) < 3
    assert stored["without_distance"] == ["weak-0"]
    assert {each["name"]: each["reason"].split()[-1] for each in stored["left_out"]} == {
        "tone": "disagree", "stale": "phase", "again": "pulsar",
    }  # fmt: skip
    for text in (capsys.readouterr().out, (tmp_path / "c-results/index.html").read_text("utf-8")):
        assert "Left out because the timing may not keep phase: stale." in text
        assert "Narrow-band searches" not in text

    # Nothing is written again if nothing has changed. The ensemble follows the file's tables.
    written = (tmp_path / "c-results/campaign.json").stat().st_mtime_ns
    assert run(tmp_path, weak + unfit, "--quick").ensemble == campaign.ensemble
    assert (tmp_path / "c-results/campaign.json").stat().st_mtime_ns == written
    fewer = run(tmp_path, weak[:2], "--quick").ensemble
    assert (len(fewer.pulsars), fewer.mean_ellipticity_limit) == (2, None)
    assert fewer.p_value > stored["p_value"]


def test_the_table_has_the_injection_beside_what_is_recovered_and_a_search_does_not_replace_a_row(
    tmp_path, capsys
):
    tables = [add_pulsar(tmp_path, "loud", 40), add_pulsar(tmp_path, "quiet", 0)]
    campaign = run(tmp_path, tables, "--scheduler", "threads")
    assert (campaign.verdict, campaign.ensemble.significant_alone) == ("detection", ("loud",))
    table = campaign.table("targeted")
    assert table["recovered_h0"][0] == pytest.approx(table["injected_h0"][0], rel=0.3)
    assert np.isnan(table["injected_h0"][1])
    assert (tmp_path / "c-results/plots/limits.pdf").exists()
    assert (tmp_path / "c-results" / campaign.rows[1].report).exists()
    assert "Together, 2 pulsars" in (tmp_path / "c-results/campaign-paper.tex").read_text()

    (tmp_path / "c.toml").write_text((tmp_path / "c.toml").read_text() + "targeted = false\nband = 1e-4\n")
    with pytest.raises(nbdask.InputError, match=r"--targeted \(was True"):
        nbdask.run_campaign(tmp_path / "c.toml")


def test_searching_the_errors_of_an_orbit_does_not_make_its_targeted_result_keep_phase(tmp_path):
    orbit = "DIST 1\nBINARY ELL1\nA1 0.1 1 0.003\nPB 0.5\nTASC 58575\n"
    tables = [add_pulsar(tmp_path, name, 0) + "quick = true\n" for name in ("first", "second")]
    tables.append(
        add_pulsar(tmp_path, "binary", 0, orbit) + "targeted = false\ntiming_errors = 3\nband = 1e-4\n"
    )
    campaign = run(tmp_path, tables, "--scheduler", "threads")
    assert campaign.rows[2].timing_status == "keeps phase"
    assert campaign.ensemble.left_out == (("binary", "the timing may not keep phase"),)
    notes = dict(campaign.table("targeted").iterrows("name", "notes"))
    assert ("may not keep phase" in notes["binary"], notes["first"]) == (True, "")
