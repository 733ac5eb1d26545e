"""Against S3 servers on loopback: moto, which behaves as S3 does, and SeaweedFS, which has real folders."""

import json
import signal
import sys
import threading

import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from nbdask.io.location import Location
from nbdask.pipeline.folder import ResultsFolder
from nbdask.store import lock
from tests import object_stores
from tests.sources import pulsar
from tests.store.at_a_url import check_removal, repeat_and_overwrite

SEAWEEDFS = pytest.param("seaweedfs", marks=pytest.mark.seaweedfs)


@pytest.fixture(scope="module", params=["moto", SEAWEEDFS])
def s3(request, tmp_path_factory):
    with object_stores.serve(getattr(object_stores, request.param), tmp_path_factory.mktemp("s3")) as system:
        yield system


def test_a_search_in_a_bucket_is_killed_damaged_resumed_and_overwritten(case, s3, capsys, request):
    # A process caches what it read from a URL, so each server needs its own.
    top = f"bucket/a [{request.node.callspec.id}]"
    out = f"s3://{top}"
    kill = (
        "import os, signal; from nbdask.io.location import Location; write = Location.write\n"
        "def dying(self, key, *content):\n"
        "    'finished/c/0/3' in key and os.kill(os.getpid(), signal.SIGKILL); write(self, key, *content)\n"
        "Location.write = dying"
    )
    with case.process(out, kill) as process:
        process.communicate(timeout=200)
    assert process.returncode == -signal.SIGKILL
    marked = len(s3.find(f"{top}/search.zarr/progress/finished/c"))
    assert main(case.line(out)) == 0
    assert case.reused(out) == marked
    assert nbdask.open_data(f"{out}/staged.zarr/{s3.ls(top + '/staged.zarr')[0][-16:]}").detectors == ("H1",)

    s3.rm_file(f"{top}/search.zarr/peak/c/0/0")
    s3.pipe_file(f"{top}/search.zarr/statistic/c/0/1", b"")
    assert main(case.line(out)) == 0
    assert case.reused(out) == case.chunks - 2
    assert main(case.line(out, "--keep", "peaks")) == 2
    assert "--keep" in capsys.readouterr().err
    assert main(case.line(out, "--keep", "peaks", "--overwrite")) == 0
    assert not s3.find(f"{top}/search.zarr/statistic")
    xr.testing.assert_allclose(
        nbdask.open_result(out).dataset()["peak"], case.grid["peak"], rtol=1e-4, atol=0
    )
    assert not [key for key in s3.find(top) if ".lock" in key]


@pytest.mark.parametrize("s3", ["moto"], indirect=True)
def test_worker_processes_read_the_data_from_a_bucket_and_write_to_it(case, s3):
    from distributed import LocalCluster

    case.data.save("s3://bucket/data.zarr")
    search = nbdask.Search(nbdask.open_data("s3://bucket/data.zarr"), pulsar(), **case.settings)
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", protocol="tcp://", **loopback
    ) as cluster:
        search.run("s3://bucket/out", scheduler=cluster.scheduler_address)
    assert case.reused("s3://bucket/out") == 0
    assert b"<html" in s3.cat_file("bucket/out/report.html")


@pytest.mark.parametrize("s3", [SEAWEEDFS], indirect=True)
def test_data_in_memory_are_staged_again_and_again(case, s3):
    repeat_and_overwrite(case, "s3://bucket/again")


def test_removal_leaves_no_folder_and_spares_the_neighbours(s3):
    check_removal(Location("s3://bucket/tree"))


def test_a_bucket_s_folder_is_locked_too(case, s3, capsys):
    with ResultsFolder.at("s3://bucket/held").locked():
        assert main(case.line("s3://bucket/held")) == 2
    assert "in use" in capsys.readouterr().err
    assert not s3.find("bucket/held")


@pytest.mark.parametrize("s3", [SEAWEEDFS], indirect=True)
def test_a_lease_from_another_machine_holds_while_it_is_renewed_and_no_longer(s3, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.2)
    location, here, machine = Location("s3://bucket/leased"), threading.current_thread(), lock._machine()
    with lock.Lock(location), monkeypatch.context() as patch:
        (name,) = location.names()
        lease = json.loads(location.read(name, 10_000)) | {"machine": "elsewhere", "host": "node7"}
        patch.setattr(lock, "_machine", lambda: "other" if threading.current_thread() is here else machine)
        refusal = pytest.raises(nbdask.InputError, match="in use")
        with pytest.warns(nbdask.InputWarning, match="still alive"), refusal, lock.Lock(location):
            pass
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 1.0)
    location.write(name, json.dumps(lease).encode())
    with pytest.warns(nbdask.InputWarning, match="node7"), lock.Lock(location):
        assert not location.exists(name)
    assert location.names() == []


# SeaweedFS itself makes any bucket that its administrator writes to.
@pytest.mark.parametrize("s3", ["moto"], indirect=True)
def test_a_misspelt_bucket_is_refused_and_not_made(case, s3, capsys):
    assert main(case.line("s3://bukcet/out")) == 2
    assert "bucket exists" in capsys.readouterr().err
    assert s3.ls("") == ["bucket"]


@pytest.mark.parametrize("s3", ["moto"], indirect=True)
def test_without_the_extra_the_message_names_it(case, s3, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    assert main(case.line("s3://bucket/none")) == 2
    assert "extra 's3'" in capsys.readouterr().err
