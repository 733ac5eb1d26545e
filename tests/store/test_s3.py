"""Against moto's S3 server on loopback, with dummy keys."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from nbdask.store.folder import ResultsFolder
from tests.sources import pulsar

s3fs = pytest.importorskip("s3fs")
pytest.importorskip("moto")


@pytest.fixture(scope="module")
def s3():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
            try:
                wait_for(port, server)
                s3fs.S3FileSystem.clear_instance_cache()
                system = s3fs.S3FileSystem(endpoint_url=f"http://127.0.0.1:{port}", use_listings_cache=False)
                system.mkdir("bucket")
                yield system
            finally:
                server.kill()


def wait_for(port, server):
    for _ in range(1200):
        assert server.poll() is None
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    pytest.fail("the S3 server did not start")


def test_a_search_in_a_bucket_is_killed_damaged_resumed_and_overwritten(case, s3, capsys):
    out = "s3://bucket/a [b]"
    kill = (
        "import os, signal; from nbdask.io.location import Location; write = Location.write\n"
        "def dying(self, key, *content):\n"
        "    'finished/c/0/3' in key and os.kill(os.getpid(), signal.SIGKILL); write(self, key, *content)\n"
        "Location.write = dying"
    )
    with case.process(out, kill) as process:
        process.communicate(timeout=200)
    assert process.returncode == -signal.SIGKILL
    marked = len(s3.find("bucket/a [b]/search.zarr/progress/finished/c"))
    assert main(case.line(out)) == 0
    assert case.reused(out) == marked
    assert nbdask.open_data(f"{out}/staged.zarr/{s3.ls('bucket/a [b]/staged.zarr')[0][-16:]}").detectors == (
        "H1",
    )

    s3.rm_file("bucket/a [b]/search.zarr/peak/c/0/0")
    s3.pipe_file("bucket/a [b]/search.zarr/statistic/c/0/1", b"")
    assert main(case.line(out)) == 0
    assert case.reused(out) == case.chunks - 2
    assert main(case.line(out, "--keep", "peaks")) == 2
    assert "--keep" in capsys.readouterr().err
    assert main(case.line(out, "--keep", "peaks", "--overwrite")) == 0
    assert not s3.find("bucket/a [b]/search.zarr/statistic")
    xr.testing.assert_allclose(
        nbdask.open_result(out).dataset()["peak"], case.grid["peak"], rtol=1e-4, atol=0
    )
    assert not [key for key in s3.find("bucket/a [b]") if ".lock" in key]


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


def test_a_bucket_s_folder_is_locked_too(case, s3, capsys):
    with ResultsFolder.at("s3://bucket/held").locked():
        assert main(case.line("s3://bucket/held")) == 2
    assert "in use" in capsys.readouterr().err
    assert not s3.find("bucket/held")


def test_a_misspelt_bucket_is_refused_and_not_made(case, s3, capsys):
    assert main(case.line("s3://bukcet/out")) == 2
    assert "bucket exists" in capsys.readouterr().err
    assert s3.ls("") == ["bucket"]


def test_without_the_extra_the_message_names_it(case, s3, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    assert main(case.line("s3://bucket/none")) == 2
    assert "extra 's3'" in capsys.readouterr().err
