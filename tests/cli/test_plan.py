import json

import pytest

import nbdask
from nbdask.cli.main import build_parser, main
from nbdask.pipeline import plan as planning
from nbdask.planning.cost import Cost
from tests.sources import START, par_text, pulsar


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.par").write_text(par_text())
    (tmp_path / "curve.txt").write_text("10 2e-23\n1000 2e-23\n")
    return tmp_path


@pytest.fixture
def run(capsys):
    def command(line):
        assert main([*line.split(), "--par", "a.par", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return command


@pytest.fixture
def no_benchmarks(monkeypatch):
    monkeypatch.setattr(planning, "estimate_cost", lambda *_: Cost(1, 1, 1, 1, 1))


def test_a_searchs_command_line_is_planned_as_it_stands_and_nothing_is_written(run, folder):
    nbdask.simulate(pulsar(), days=3, band=0.004, seed=0).save("data.zarr")
    line = "--data data.zarr --band 0.002 --spindown -8e-10 -7e-10 --out out --quick --overwrite --workers 1"
    # Were the cluster's file opened, the command would fail.
    planned = run(f"plan {line} --scheduler absent.yaml")
    assert not (folder / "out").exists()
    result = run(f"search {line} --scheduler threads")
    for key in ("frequency_bins", "lambda_bins", "templates"):
        assert planned[key] == result[key]
    assert planned["cost"]["workers"] == 1
    assert min(planned["cost"].values()) > 0


def test_plan_takes_every_option_of_search():
    search, plan = (vars(build_parser().parse_args([name, "--out", "x"])) for name in ("search", "plan"))
    assert set(search) <= set(plan)


@pytest.mark.usefixtures("no_benchmarks")
@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ("", {"H1": 0, "L1": 0}),
        ("--noise 1e-23 --detector v1", {"V1": 1e-23}),
        ("--noise H1:1e-23 --noise V1:curve.txt", {"H1": 1e-23, "V1": 2e-23}),
        ("--noise curve.txt l1:3e-23 --detector H1,L1 K1", {"H1": 2e-23, "K1": 2e-23, "L1": 3e-23}),
    ],
)
def test_each_detector_gets_its_noise(run, options, levels):
    detectors = run(f"plan --days 10 {options}")["detectors"]
    assert {name: each["noise"] or 0 for name, each in detectors.items()} == pytest.approx(
        levels, rel=1e-9, abs=0
    )


@pytest.mark.usefixtures("no_benchmarks")
def test_any_two_of_start_end_and_days_give_the_span(run):
    start, end, days = f"--start {START}", f"--end {START + 864_000}", "--days 10"
    for given in (f"{start} {days}", f"{start} {end}", f"{end} {days}"):
        planned = run(f"plan {given}")
        assert (planned["start_gps"], planned["span"]) == (START, 864_000)


@pytest.mark.usefixtures("no_benchmarks")
def test_the_text_sets_h_min_beside_the_spindown_limit(capsys):
    assert main(["plan", "--par", "a.par", "--days", "90", "--noise", "1e-23", "--distance", "1"]) == 0
    assert "h0 = 2.85e-24 from the spin-down" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "--days"),
        (f"--end {START}", "--end needs"),
        ("--days 9 --noise 1e-23 2e-23", "two levels"),
        ("--days 9 --noise absent.txt", "absent.txt"),
    ],
)
def test_bad_input_exits_with_2(capsys, options, words):
    assert main(["plan", "--par", "a.par", *options.split()]) == 2
    assert words in capsys.readouterr().err
