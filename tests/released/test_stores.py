"""What each release stored, which every later one must open. Never write these folders again.

Each was made, in its own folder, by these commands, less the report and the plots:

    nbdask simulate --par star.par --days 2 --duty-cycle 0.8 --band 0.004 --seed 1 --out narrow.zarr
    nbdask simulate --par star.par --days 0.1 --band 0.2 --h0 1e-23 --seed 2 --out wide.zarr
    nbdask search --par star.par --data narrow.zarr --band 0.004 --out results
    nbdask run campaign.toml

and, from release 1.1.0 on:

    nbdask search --par glitch.par --data narrow.zarr --band 0.001 --transient rect --duration 6h 1d \\
        --out transient
    nbdask search --par star.par --data narrow.zarr --band 0.004 --coherence-time 12h --out semi-coherent
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from tests.released.test_returned import keys, read


def test_a_release_has_left_its_stores_and_a_development_version_has_not():
    left = [path.parent.name for path in Path(__file__).parent.glob("*/star.par")]
    assert (nbdask.__version__ in left) != (".dev" in nbdask.__version__)


def test_the_results_open_whole_and_give_their_report_again(stored):
    folder = stored / "results"
    result, table = nbdask.open_result(folder), (folder / "sub_bands.csv").read_bytes()
    assert json.loads((folder / "result.json").read_text("utf-8")).items() <= dict(result).items()
    grid = result.dataset()
    xr.testing.assert_identical(grid, xr.open_zarr(folder / "search.zarr"))
    assert grid["statistic"].size == result["templates"]
    assert grid["statistic"].max() == result["loudest"]["statistic"]
    assert result.sub_bands()["h0"].median() == pytest.approx(
        result["upper_limit"]["median_sub_band_h0"], abs=0
    )
    assert "No signal from" in Path(result.write_report()).read_text("utf-8")
    assert (folder / "sub_bands.csv").read_bytes().startswith(table.splitlines()[0])


def test_the_stored_results_have_the_values_that_theory_gives(stored):
    result = nbdask.open_result(stored / "results")
    grid, limit = result.dataset(), result["upper_limit"]
    # Twice the par file's frequency, 54,069.184 s after its epoch, in steps of 1/(2T).
    assert grid["frequency"].mean() == pytest.approx(62.5 - 8e-10 * 54_069.184, abs=1e-10)
    np.testing.assert_allclose(np.diff(grid["frequency"]), 1 / (4 * 86_400), rtol=1e-6)
    assert grid["lambda_"].item() == pytest.approx(-4e-10 / (2 * 31.25), rel=1e-5)
    # In noise S has the mean 4 and a variance of about 8. There are 0.004·T = 691 independent values.
    assert grid["statistic"].mean() == pytest.approx(4, abs=4 * (8 / 691) ** 0.5)
    # The coefficients of Astone et al. (2014), Sec. II.
    assert limit["spindown_limit"] == pytest.approx(8.06e-19 / 1.5 * (4e-10 / 31.25) ** 0.5, rel=1e-3)
    assert limit["ellipticity"] == pytest.approx(0.237 * limit["h0"] / 1e-24 * 1.5 / 31.25**2, rel=3e-3)


def test_the_narrow_band_store_gives_the_stored_grid(stored):
    search = nbdask.Search(
        nbdask.open_data(stored / "narrow.zarr"), nbdask.read_par(stored / "star.par"), band=0.004
    )
    before = xr.open_zarr(stored / "results/search.zarr")["statistic"]
    np.testing.assert_allclose(search.dataset()["statistic"], before, rtol=1e-3, atol=1e-3)


def test_the_wide_band_store_gives_back_its_signal(stored):
    data = nbdask.open_data(stored / "wide.zarr")
    assert data.summary()["provenance"][0]["signal"]["h0"] == 1e-23
    result = nbdask.Search(data, nbdask.read_par(stored / "star.par"), band=0.01).run(quick=True)
    assert result["detected"]
    # Twice the par file's frequency, 28,010.816 s before its epoch.
    found = result["loudest"]
    assert found["frequency"] == pytest.approx(62.5 + 8e-10 * 28_010.816, abs=0.2 / 8640)
    # At an SNR of 18, h₀ has a standard error of 8%, and cos ι and ψ one of 0.015.
    assert found["h0"] == pytest.approx(1e-23, rel=0.24)
    assert (found["cos_iota"], found["psi"]) == pytest.approx((0, 0), abs=0.045)


def test_a_stored_campaign_is_replaced_only_on_request_and_keeps_its_folders(stored):
    path, out = stored / "campaign.toml", stored / "campaign"
    before = {each: each.read_bytes() for each in out.rglob("*") if each.is_file()}
    with pytest.raises(nbdask.InputError, match=r"(?s)signal differs .* by nbdask 1\.\d\.0,.*--redo"):
        nbdask.run_campaign(path)
    (stored / "star.par").rename(stored / "moved.par")
    with pytest.raises(nbdask.InputError, match=r"(?s)signal: .*star\.par.*Nothing was changed"):
        nbdask.run_campaign(path, redo=True)
    assert {each: each.read_bytes() for each in out.rglob("*") if each.is_file()} == before
    assert [row.status for row in nbdask.open_campaign(out).rows] == ["detected", "no signal"]
    (stored / "moved.par").rename(stored / "star.par")
    rows = nbdask.run_campaign(path, redo=True, quick=True).rows
    assert [(row.folder, row.status) for row in rows] == [("signal", "detected"), ("glitch", "no signal")]


#: The par file and the settings of each kind of results folder that release 1.0.0 did not have.
KINDS = {
    "transient": ("glitch.par", {"band": 0.001, "transient": "rect", "duration": ("6h", "1d")}),
    "semi-coherent": ("star.par", {"band": 0.004, "coherence_time": "12h"}),
}


@pytest.mark.parametrize(
    "original",
    [folder for kind in KINDS for folder in sorted(Path(__file__).parent.glob(f"*/{kind}"))],
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_results_of_the_other_signal_models_open_whole_and_are_found_again(original, tmp_path):
    folder, (par, settings) = shutil.copytree(original, tmp_path / "stored"), KINDS[original.name]
    result, written = nbdask.open_result(folder), read(folder / "result.json")
    assert written.items() <= dict(result).items()
    xr.testing.assert_identical(result.dataset(), xr.open_zarr(folder / "search.zarr"))
    assert result.dataset()["peak"].max() == result["loudest"]["statistic"]
    assert "No signal from" in Path(result.write_report()).read_text("utf-8")

    data, pulsar = nbdask.open_data(original.parent / "narrow.zarr"), nbdask.read_par(original.parent / par)
    again = nbdask.Search(data, pulsar, **settings).run()
    assert keys(written) - keys(dict(again)) == set()
    np.testing.assert_allclose(again.dataset()["peak"], result.dataset()["peak"], rtol=1e-3)


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("results/result.json", "inspect results"),
        ("results/search.zarr/zarr.json", "search --par star.par --data narrow.zarr --out results"),
        ("results/evidence.npz", "report results"),
        ("campaign/campaign.json", "run campaign.toml"),
        ("narrow.zarr/zarr.json", "inspect narrow.zarr"),
    ],
)
def test_a_newer_format_is_refused_and_left_as_it_is(stored, monkeypatch, capsys, file, command):
    monkeypatch.chdir(stored)
    if file.endswith(".npz"):
        with np.load(file) as arrays:
            content = {**arrays, "format_version": 99}
        np.savez(file, **content)
    else:
        text = Path(file).read_text("utf-8")
        Path(file).write_text(re.sub(r'"format_version": \d+', '"format_version": 99', text), "utf-8")
    before = {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()}
    assert main(command.split()) == 2
    message = capsys.readouterr().err
    assert "format version 99" in message
    assert "Upgrade nbdask" in message
    assert {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()} == before
