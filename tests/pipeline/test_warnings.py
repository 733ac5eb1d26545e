"""Every warning of a run is part of its result."""

import warnings
from dataclasses import replace

import pytest
from distributed import LocalCluster

import nbdask
from nbdask.io.sources.data import Data
from tests.sources import par_text
from workflows.scenes import Scene

pytestmark = pytest.mark.filterwarnings("ignore::nbdask.InputWarning")
SCENE = Scene(days=2)


def search(data, pulsar=SCENE.pulsar):
    return nbdask.Search(data, pulsar, frequency=(59.9995, 60.0005), spindown=(0, 0))


def with_dead_detector():
    series = SCENE.observe(0).read(SCENE.signal(nbdask.Amplitude(0, 0, 0, 0)).band(2e-3))
    return nbdask.Data.from_series(
        replace(each, samples=each.samples * (each.detector == "H1")) for each in series
    )


def test_a_clean_search_has_none():
    assert search(SCENE.observe(0)).run(quick=True)["warnings"] == []


def test_the_par_files_warning_reaches_the_result_the_summary_and_the_report(tmp_path):
    (tmp_path / "a.par").write_text(par_text(F0=30, F1=0, PX="0.02 1 0.9"))
    pulsar = nbdask.read_par(tmp_path / "a.par")
    data = nbdask.simulate(
        nbdask.Signal(pulsar, nbdask.Amplitude(0, 0, 0, 0), 60, 0, 1.24e9), start=1.24e9, days=2, band=2e-3
    )
    result = search(data, pulsar).run(tmp_path / "out")
    (message,) = result["warnings"]
    assert "PX" in message
    assert message in repr(result)
    assert "<b>Warning:</b>" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_workers_warning_is_stored_by_each_search_of_a_cluster(tmp_path):
    data = with_dead_detector()
    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **where) as cluster:
        address = cluster.scheduler_address
        for name in ("first", "second", "second"):
            result = search(data).run(tmp_path / name, scheduler=address, quick=True)
            assert result["warnings"] == ["L1 has only zeros in this band, and is left out."]
    assert result["chunks"]["reused"]


def test_a_resumed_search_repeats_the_warnings_of_data_that_it_does_not_read_again(tmp_path, monkeypatch):
    data, stage = SCENE.observe(0), Data.stage

    def complaining(*arguments):
        warnings.warn("a file is cut short.", nbdask.InputWarning, stacklevel=1)
        return stage(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Data, "stage", complaining)
        search(data).run(tmp_path, quick=True)
    assert search(data).run(tmp_path, quick=True)["warnings"] == ["a file is cut short."]
    assert search(data).run(tmp_path, quick=True, overwrite=True)["warnings"] == []
