import json
import subprocess
import sys

import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from tests.sources import par_text, pulsar


def command(*arguments, cwd=None):
    line = [sys.executable, "-m", "nbdask", *map(str, arguments)]
    return subprocess.run(line, cwd=cwd, capture_output=True, text=True, timeout=600, check=False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.par").write_text(par_text())
    nbdask.simulate(pulsar(), days=3, band=0.004, seed=0).save("data.zarr")
    return tmp_path


def search(*arguments):
    return main(["search", "--out", "out", "--scheduler", "threads", "--quick", *arguments])


def test_the_o1_hardware_injection_is_found_on_the_default_scheduler(reference_data, tmp_path):
    line = "search --par off-centre.par --data H1.hdf5 --data L1.hdf5 --band 0.004 --spindown -3e-13 1e-13"
    done = command(*line.split(), "--json", "--out", tmp_path, cwd=reference_data / "o1-pulsar03")
    assert done.returncode == 0, done.stderr
    assert "http://127.0.0.1:" in done.stderr
    assert "warning" not in done.stderr.lower()
    result = json.loads(done.stdout)
    assert result == json.loads((tmp_path / "result.json").read_text())
    loudest, span = result["loudest"], 11_088_615
    assert result["detected"]
    assert len(result["candidates"]) == 1
    assert abs(loudest["frequency"] - 108.85715939) < 0.1 / span
    assert abs(loudest["spindown"] + 1.46e-17) < 1 / span**2
    assert loudest["twoF"] >= 4900
    assert loudest["h0"] == pytest.approx(8.86e-25, rel=0.05, abs=0)
    assert (loudest["cos_iota"], loudest["psi"]) == pytest.approx((-0.092, 0.445), abs=0.03)
    grid = xr.open_zarr(tmp_path / "search.zarr")["statistic"]
    assert grid.sizes == {"frequency": result["frequency_bins"], "lambda_": result["lambda_bins"]}


def test_the_o1_crab_data_are_noise(reference_data):
    folder = reference_data / "o1-crab"
    crab = nbdask.read_par(folder / "J0534+2200.par")
    data = nbdask.open_data(folder / "*.txt.gz", heterodyne_par=crab)
    grid = nbdask.Search(data, crab, statistic="2F").dataset()["statistic"].compute()
    assert float(grid.frequency[-1] - grid.frequency[0]) == pytest.approx(1 / 60, rel=0.01)
    assert grid[grid.shape[0] // 2, grid.shape[1] // 2] == pytest.approx(3.7, abs=1.5)
    assert float(grid.mean()) == pytest.approx(4.0, abs=0.15)


def test_the_demo_recovers_what_it_injected(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--scheduler", "threads", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["detected"]
    assert abs(result["loudest"]["frequency"] - result["injected"]["frequency"]) < 0.1 / result["span"]
    assert result["loudest"]["h0"] == pytest.approx(result["injected"]["h0"], rel=0.25, abs=0)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("--par none.par --data data.zarr", "none.par"),
        ("--par a.par --data none.hdf5", "none.hdf5"),
        ("--par a.par", "--data"),
        ("--data data.zarr", "--par"),
        ("--ra 05:34:31 --data data.zarr", "--dec"),
        ("--par a.par --data data.zarr --spindown 1e-13 -1e-13", "reversed"),
        ("--par a.par --data data.zarr --band 0.5", "they hold 59.1"),
        ("--par a.par --data data.zarr --harmonic 1", "they hold 59.1"),
        ("--par a.par --data data.zarr --workers 0", "--workers"),
    ],
)
def test_bad_input_exits_2_names_the_cause_and_writes_nothing(folder, capsys, line, named):
    assert search(*line.split()) == 2
    printed = capsys.readouterr()
    assert named in printed.err
    assert not printed.out
    assert not (folder / "out").exists()


def test_a_folder_that_holds_another_search_is_left_as_it_is(folder, capsys):
    assert search("--par", "a.par", "--data", "data.zarr", "--band", "0.002") == 0
    before = {path: path.read_bytes() for path in (folder / "out").rglob("*") if path.is_file()}
    assert search("--par", "a.par", "--data", "data.zarr", "--band", "0.003") == 2
    assert "--band" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in (folder / "out").rglob("*") if path.is_file()} == before


def test_a_directed_search_takes_negative_values_as_typed(folder, capsys):
    line = (
        "--ra 83.6 --dec -00:30:00 --frequency 59.201 59.202 --spindown -8e-10 -7e-10 --data data.zarr --json"
    )
    assert search(*line.split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["pulsar"]["dec"] < 0
    assert -8.1e-10 < result["loudest"]["spindown"] < -6.9e-10


def test_inspect_reads_a_par_file_data_and_results(folder, capsys):
    search("--par", "a.par", "--data", "data.zarr")
    for path, key in (("a.par", "rotation_frequency"), ("data.zarr", "detectors"), ("out", "threshold")):
        capsys.readouterr()
        assert main(["inspect", path, "--json"]) == 0
        assert key in json.loads(capsys.readouterr().out)
        assert main(["inspect", path]) == 0
        assert key.replace("_", " ") in capsys.readouterr().out.lower()


def test_inspect_reads_heterodyned_text_without_its_par_file_and_invents_no_frequency(folder, capsys):
    (folder / "H1.txt").write_text("".join(f"{1238166048 + 60 * row} 1e-25 2e-25\n" for row in range(9)))
    assert main(["inspect", "H1.txt", "--json"]) == 0
    (band,) = json.loads(capsys.readouterr().out)["bands"]
    assert (band["seconds"], band["low"], band["width"]) == (540, None, pytest.approx(1 / 60))


def test_a_quick_search_imports_no_heavy_library_that_it_does_not_need(folder):
    """Together they would add more than a second to a search that takes three."""
    words = "-X importtime -m nbdask search --par a.par --data data.zarr --out out --quick"
    line = [sys.executable, *words.split()]
    listed = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True).stderr
    imported = {each.rpartition("|")[2].strip() for each in listed.splitlines()}
    assert imported & {"xarray", "matplotlib", "pint", "astropy.coordinates", "astropy.table"} == {"xarray"}


def test_the_commands_take_utc_dates(folder, capsys):
    line = "simulate --par a.par --out april --band 0.004 --start 2019-04-03T00:00:00 --days 2"
    line += " --transient exp"
    assert main([*line.split(), "--onset", "2019-04-04", "--duration", "1h", "--json"]) == 0
    made = json.loads(capsys.readouterr().out)
    assert (made["start_gps"], made["signal"]["onset_gps"]) == (1_238_284_818, 1_238_371_218)
    line = "--par a.par --data april --end 2019-04-04T12:00 --transient rect"
    line += " --onset 2019-04-03T01:00 1238292018"
    assert search(*line.split(), "--json") == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["data"]["end_gps"], result["settings"]["onset"][0]) == (1_238_414_418, 1_238_288_418)
    with pytest.raises(SystemExit, match="2"):
        search("--start", "3/4/2019")
    assert "--start: the time is '3/4/2019'. Give GPS seconds, or a UTC date" in capsys.readouterr().err
