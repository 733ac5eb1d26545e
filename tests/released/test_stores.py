"""What each release stored, which every later one must open. ``making.py`` writes these folders."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from nbdask.report.summary import OPENINGS
from tests.released.test_returned import keys, read

TEXTS = (".json", ".csv", ".toml", ".par", ".tex")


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
    if read(out / "signal/result.json")["nbdask_version"] == nbdask.__version__:
        pytest.skip("a release resumes its own campaigns")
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


#: The par file, the data and the verdict of each kind of results folder that release 1.0.0 did not have.
KINDS = {
    "transient": ("glitch.par", "narrow.zarr", "no_signal"),
    "semi-coherent": ("star.par", "narrow.zarr", "no_signal"),
    "tracked": ("star.par", "narrow.zarr", "no_signal"),
    "timing": ("binary.par", "binary.zarr", "detection"),
    "r-mode": ("r-mode.par", "narrow.zarr", "no_signal"),
    "remnant": (None, "narrow.zarr", "no_signal"),
    "targeted": ("star.par", "narrow.zarr", "no_signal"),
    "dual-harmonic": ("binary.par", "binary.zarr", "detection"),
}


def stored_as(*kinds):
    folders = [folder for kind in kinds for folder in sorted(Path(__file__).parent.glob(f"*/{kind}"))]
    return pytest.mark.parametrize("original", folders, ids=lambda path: f"{path.parent.name}-{path.name}")


@stored_as(*KINDS)
def test_results_of_the_other_kinds_open_whole_and_are_found_again(original, tmp_path):
    folder, (par, data, verdict) = shutil.copytree(original, tmp_path / "stored"), KINDS[original.name]
    result, written = nbdask.open_result(folder), read(folder / "result.json")
    assert written.items() <= dict(result).items()
    assert f"{OPENINGS[verdict]} from" in Path(result.write_report()).read_text("utf-8")

    pulsar = (
        nbdask.read_par(original.parent / par)
        if par
        else nbdask.Pulsar.directed(*np.radians([123.75, -25.5]))
    )
    again = nbdask.Search(nbdask.open_data(original.parent / data), pulsar, **written["settings"]).run()
    assert keys(written) - keys(dict(again)) == set()
    assert again["loudest"]["statistic"] == pytest.approx(result["loudest"]["statistic"], rel=1e-3)
    if result["grids"]:
        xr.testing.assert_identical(result.dataset(), xr.open_zarr(folder / "search.zarr"))
        assert result.dataset()["peak"].max() == result["loudest"]["statistic"]
        np.testing.assert_allclose(again.dataset()["peak"], result.dataset()["peak"], rtol=1e-3)


@stored_as("dual-harmonic")
def test_a_stored_likelihood_gives_the_posterior_of_the_par_files_signal(original):
    samples = nbdask.open_result(original).posterior_samples(dual_harmonic=True)
    for name, true in {"c21": 3e-24, "c22": 1e-24, "cosiota": 0.3, "psi": 0.4}.items():
        assert abs(samples[name].mean() - true) < 3.3 * samples[name].std() < 0.6 * true


@stored_as("ensemble")
def test_a_stored_campaign_opens_with_its_ensemble(original, tmp_path):
    campaign = nbdask.open_campaign(folder := shutil.copytree(original, tmp_path / "stored"))
    assert read(folder / "campaign.json").items() <= json.loads(json.dumps(campaign.to_json())).items()
    assert (campaign.verdict, len(campaign.table())) == ("detection", 2)
    assert campaign.to_json()["ensemble"]["significant_alone"] == ["J1740+1000"]
    campaign.write_report()
    assert any("Ensemble" in each.read_text("utf-8") for each in folder.glob("*.html"))


def test_no_stored_file_names_a_folder_of_the_machine_that_wrote_it():
    for path in (each for each in Path(__file__).parent.glob("[0-9]*/**/*") if each.suffix in TEXTS):
        assert not re.search(r"""(^|[\s"',])/\w+/""", path.read_text("utf-8")), path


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
