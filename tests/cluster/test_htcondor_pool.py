"""Against a real HTCondor with LIGO's rules: that of deploy/htcondor-local.sh, and no other."""

import os
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr
from distributed import LocalCluster

import nbdask
from tests import object_stores
from tests.cluster.watching import wait_until
from tests.sources import pulsar

pytestmark = pytest.mark.htcondor

TAG = 'accounting_group = "ligo.dev.o4.cw.test"'
#: Results are compared to the last bit, so the jobs must use the BLAS kernels that this process was given.
INHERIT = 'inherit = ["PYTHONPATH", "OPENBLAS_*"]'
PREFER_BARE = "rank = 'TARGET.EPNFS =?= False'"
#: The pool's firewall drops connections to these.
CLOSED_PORTS = "21000:21099"

# Runs a worker as usual, except that the first two stall after storing one chunk each.
STALLING_PYTHON = """
import pathlib, sys, time
from nbdask.cluster import worker
from nbdask.store.gridstore import GridStore
name, write, written = sys.argv[sys.argv.index("--name") + 1], GridStore.write, []
def stall(*details):
    if written and name in ("worker-0", "worker-1"):
        pathlib.Path(__file__).with_name(name).touch()
        while not pathlib.Path(__file__).with_name("release").exists():
            time.sleep(0.1)
    written.append(write(*details))
GridStore.write = stall
del sys.argv[1:3]
worker.main()
"""


def condor(*command):
    return subprocess.check_output(command, text=True)


@pytest.fixture(autouse=True)
def pool():
    settings = Path(os.environ.get("CONDOR_CONFIG", "absent"))
    if not (settings.is_file() and "NETWORK_HOSTNAME = shared.test\n" in settings.read_text()):
        object_stores.missing("no local HTCondor: run the tests with deploy/htcondor-local.sh, as it says")
    yield
    assert condor("condor_q", "-constraint", "JobStatus != 3", "-af", "ClusterId") == ""


@pytest.fixture
def home(tmp_path):
    """A folder that only the machine shared.test can see."""
    (folder := Path.home() / tmp_path.name).mkdir()
    return folder


@pytest.fixture(scope="module")
def search():
    """A small search of at least four chunks."""
    data = nbdask.simulate(pulsar(), detectors="H1", days=3, band=0.03, seed=0)
    return nbdask.Search(data, pulsar(), band=0.001, spindown=(-3e-8, 3e-8))


@pytest.fixture(scope="module")
def local(search):
    result = search.run(scheduler="threads", quick=True)
    return result["loudest"], result["threshold"], result.dataset()["statistic"].compute()


def assert_same(result, local):
    assert (result["loudest"], result["threshold"]) == local[:2]
    xr.testing.assert_equal(result.dataset()["statistic"].compute(scheduler="threads"), local[2])


def machines(folder):
    """The machine of each job that was submitted from this folder and has run, in order of submission."""
    constraint = f'regexp("^{folder}/", Iwd) && LastRemoteHost =!= undefined'
    rows = condor("condor_history", "-constraint", constraint, "-af", "ClusterId", "LastRemoteHost")
    return [row.rpartition("@")[2] for row in sorted(rows.splitlines(), key=lambda row: int(row.split()[0]))]


def test_a_search_survives_an_eviction_a_hold_and_a_late_node_without_the_folder(
    search, local, cluster_file, tmp_path, home, capsys
):
    python = tmp_path / "python"
    python.write_text(f"#!{sys.executable}{STALLING_PYTHON}")
    python.chmod(0o755)
    # Every job after the first two prefers the machine without the folder.
    rank = """rank = 'TARGET.EPNFS =?= regexp("worker-[01]$", Arguments)'"""
    file = cluster_file("htcondor", TAG, INHERIT, f'python = "{python}"', "[submit]", rank)

    def disturb():
        try:
            wait_until((tmp_path / "worker-0").exists)
            condor("condor_vacate_job", "-fast", "-all")
            wait_until((tmp_path / "worker-1").exists)
            condor("condor_hold", "-all", "-reason", "over its memory limit")
        except BaseException:
            # Without this, a failed test would wait for the stalled workers.
            (tmp_path / "release").touch()
            raise

    with ThreadPoolExecutor(1) as thread:
        disturbance = thread.submit(disturb)
        result = search.run(home, scheduler=file, workers=1, quick=True)
        disturbance.result()
    assert_same(result, local)
    said = capsys.readouterr().err
    assert "was held (over its memory limit" in said
    assert "no more jobs are sent to bare.test. The worker on bare.test does not see a file" in said
    wait_until(lambda: len(machines(tmp_path)) == 4)
    assert machines(tmp_path) == ["shared.test", "shared.test", "bare.test", "shared.test"]
    assert not list(home.glob(".*"))


def test_glide_ins_search_through_a_store_and_an_old_file_shows_nobody_the_secret(
    search, local, cluster_file, tmp_path
):
    old = ["[submit]", 'getenv = "AWS_*, NO_PROXY, OPENBLAS_*, PYTHONPATH"', "requirements = '!TARGET.EPNFS'"]
    file = cluster_file("htcondor", TAG, f'worker_ports = "{CLOSED_PORTS}"', *old)
    with (
        object_stores.serve(object_stores.seaweedfs, tmp_path),
        warnings.catch_warnings(record=True, action="always") as caught,
        nbdask.open_scheduler(file, workers=1) as scheduler,
    ):
        assert_same(search.run("s3://bucket/out", quick=True), local)
        assert [address.partition(":")[0] for address in scheduler.client.nthreads()] == ["relay"]
        (folder,) = (tmp_path / "jobs").iterdir()
        assert (folder / "environment.sh").stat().st_mode & 0o777 == 0o600
        advert = condor("condor_q", "-long")
        # All of the pool's own files, the job's folder on its node, and the run's folder.
        top = Path(os.environ["CONDOR_CONFIG"]).parents[1]
        files = [path for path in (*top.glob("*.test/**/*"), *folder.iterdir()) if path.is_file()]
        holders = [path.name for path in files if object_stores.SECRET_KEY.encode() in path.read_bytes()]
    assert any("Replace it with inherit" in str(each.message) for each in caught)
    assert re.search(r"^EncryptInputFiles = .*environment.sh", advert, re.MULTILINE)
    assert {"job_queue.log", ".job.ad", "_condor_stdout"} <= {path.name for path in files}
    assert holders == ["environment.sh"] * 2
    assert object_stores.SECRET_KEY not in advert + condor("condor_history", "-long")


def test_the_shipped_file_asks_for_the_shared_home(home):
    text = nbdask.cluster_file("htcondor")
    (home / "pool.toml").write_text("\n".join([text, TAG, INHERIT, "[submit]", PREFER_BARE]))
    with nbdask.open_scheduler(home / "pool.toml", workers=1) as scheduler:
        scheduler.check(str(home))
        assert scheduler.client.submit(os.getenv, "NBDASK_MACHINE").result() == "shared.test"
        assert next(iter(scheduler.client.nthreads())).startswith("tls://127.0.0.1:")
        assert scheduler.client.run(lambda dask_worker: dask_worker.name).popitem()[1] == "worker-0"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "A job needs an accounting_group"),
        ([TAG, 'memory = "1 TB"', 'wait = "6s"'], "1 job idle.*no slot meets TARGET.Memory >= RequestMemory"),
        ([TAG, "[submit]", "hold = true"], r"was held \(submitted on hold at user's request\)\.$"),
        ([TAG, 'python = "/no/python"'], r"(?s)Its log ends:\s+.*/no/python.*no other machine"),
    ],
    ids=["rejected", "idle", "held", "failing"],
)
def test_workers_that_never_start_give_the_pools_reason(cluster_file, lines, message):
    with (
        pytest.raises(nbdask.InputError, match=message),
        nbdask.open_scheduler(cluster_file("htcondor", *lines)) as scheduler,
    ):
        scheduler.check(None)


def test_a_running_cluster_whose_workers_accept_no_connection_is_refused(search):
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, processes=False, port=CLOSED_PORTS, **where) as cluster,
        pytest.raises(nbdask.InputError, match="accept no inbound connection"),
    ):
        search.run(scheduler=cluster.scheduler_address)
