"""Against a real SLURM: that of deploy/slurm-local.sh, and no other."""

import os
import signal
import socket
import ssl
import stat
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import xarray as xr
from distributed import Client, Security

import nbdask
from nbdask.cluster import preflight
from tests.cluster.watching import listening, wait_until

pytestmark = pytest.mark.slurm

AWKWARD = 'it\'s a "b" $(touch ran) `touch ran` %j \\ ;\n#SBATCH é'


def queue(*options):
    command = ["squeue", "--all", "--noheader", "--format=%T", *options]
    plain = {name: os.environ[name] for name in ("PATH", "SLURM_CONF")}
    return subprocess.check_output(command, text=True, env=plain).split()


@pytest.fixture(autouse=True)
def slurm():
    settings = Path(os.environ.get("SLURM_CONF", "absent"))
    # Root would see the jobs of a hidden partition without asking for them.
    if not (os.getuid() and settings.is_file() and "ClusterName=local\n" in settings.read_text()):
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        missing("these tests need an ordinary user and a local SLURM: run them with .ci/run slurm")
    yield
    assert queue() == []


def test_the_shipped_file_gives_the_threaded_schedulers_result(search, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    shipped = Path(__file__).parents[2] / "deploy" / "slurm.toml"
    threaded = search.run(tmp_path / "threads", scheduler="threads", quick=True)
    with nbdask.open_scheduler(shipped, workers=1) as scheduler:
        batch = search.run(tmp_path / "slurm", quick=True)
        assert list(scheduler.client.nthreads().values()) == [1]
        assert queue() == ["RUNNING"]
    assert batch["chunks"]["total"] > 1
    assert batch["loudest"] == threaded["loudest"]
    assert batch["threshold"] == threaded["threshold"]
    xr.testing.assert_equal(batch.dataset(), threaded.dataset())
    assert list((tmp_path / "nbdask-jobs").iterdir()) == []


def test_strangers_are_turned_away_keys_are_private_and_text_stays_text(cluster_file, tmp_path):
    file = cluster_file("slurm", "[environment]", f"NOTE = '''{AWKWARD}'''", folder=AWKWARD)
    with nbdask.open_scheduler(file, workers=1) as scheduler:
        scheduler.check(None)
        client, (folder,) = scheduler.client, (tmp_path / AWKWARD).iterdir()
        assert client.submit(os.getenv, "NOTE").result() == AWKWARD
        assert (folder / "worker-0.log").exists()

        pid = client.submit(os.getpid).result()
        assert {address for address, _ in listening(pid) | listening()} == {"127.0.0.1"}
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert stat.S_IMODE((folder / "key.pem").stat().st_mode) == 0o600
        secret = (folder / "key.pem").read_text().splitlines()[3]
        job = client.submit(os.getenv, "SLURM_JOB_ID").result()
        submitted = subprocess.check_output(["scontrol", "write", "batch_script", job, "-"], text=True)
        worker = psutil.Process(pid)
        assert secret not in f"{submitted} {(folder / 'worker.sh').read_text()} {worker.cmdline()}"

        address = client.scheduler.address
        with pytest.raises(OSError, match=r"Timed out|closed"):
            Client(address.replace("tls:", "tcp:"), timeout=1)
        with pytest.raises((OSError, ssl.SSLError)):
            Client(address, security=Security.temporary(), timeout=1)
        # This client trusts the servers, so it is they that refuse it.
        context = ssl.create_default_context(cafile=folder / "certificate.pem")
        context.check_hostname, context.maximum_version = False, ssl.TLSVersion.TLSv1_2
        for server in (address, *client.nthreads()):
            port = int(server.rpartition(":")[2])
            with (
                socket.create_connection(("127.0.0.1", port), 10) as plain,
                pytest.raises(ssl.SSLError) as no,
            ):
                context.wrap_socket(plain)
            assert not isinstance(no.value, ssl.SSLCertVerificationError)
    assert not folder.exists()
    assert not list(tmp_path.rglob("ran"))


def test_jobs_grow_with_the_work_and_are_replaced_when_they_retire_or_die(cluster_file):
    def nap(_, kept):
        time.sleep(0.25)
        return kept

    file = cluster_file("slurm", "cores = 1", "jobs = 5", 'walltime = "6s"')
    with nbdask.open_scheduler(file, workers=2) as scheduler:
        scheduler.check(None)
        client, lengths, names = scheduler.client, set(), set()
        assert len(queue()) == 1
        kept = client.submit(str, "kept")
        naps = client.map(nap, range(2000), kept=kept)
        os.kill(client.run(os.getpid).popitem()[1], signal.SIGKILL)

        def a_job_has_retired():
            lengths.add(sum(state != "COMPLETING" for state in queue()))
            names.update(each["name"] for each in client.scheduler_info()["workers"].values())
            return len(names - {"worker-0"}) > 2

        wait_until(a_job_has_retired)
        assert max(lengths) == 2
        client.cancel(naps)
        assert client.submit(nap, -1, kept).result() == "kept"


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_command_cancels_its_jobs_and_removes_its_keys(cluster_file, tmp_path, ending):
    # One job is still waiting when the signal comes, and the other is running.
    line = 'options = ["--begin=now+1hour"]' if ending == signal.SIGINT else 'setup = ["sleep 100"]'
    command = [sys.executable, "-m", "nbdask", "demo", "--scheduler", cluster_file("slurm", line)]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert any("Waiting for a worker" in line for line in process.stderr)
        wait_until(lambda: queue() == ["PENDING" if ending == signal.SIGINT else "RUNNING"])
        process.send_signal(ending)
        assert process.stderr.read().strip() == "nbdask demo: interrupted. Finished work is kept."
    assert process.returncode == 1
    assert list((tmp_path / "jobs").iterdir()) == []


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (['partition = "absent"'], "sbatch said: .*invalid partition"),
        (['python = "/no such/python"'], r"ended before it joined. Its log ends:\s+.*/no such/python"),
        (['options = ["--hold"]', 'wait = "3s"'], r"no worker started in 3 s: 1 job pending \(JobHeld"),
    ],
)
def test_workers_that_never_start_give_a_plain_message(cluster_file, search, tmp_path, lines, message):
    with pytest.raises(nbdask.InputError, match=message):
        search.run(tmp_path / "out", scheduler=cluster_file("slurm", *lines))
    assert not list(tmp_path.rglob("*.pem"))


def test_a_computation_does_not_wait_for_ever_when_jobs_are_refused(cluster_file):
    file = cluster_file("slurm", 'memory = "9 TB"')
    with pytest.raises(nbdask.InputError, match="sbatch said"), nbdask.open_scheduler(file) as scheduler:
        scheduler.client.submit(abs, -1).result(timeout=60)


@pytest.mark.parametrize(
    ("option", "variables"),
    [("--clusters=other", {}), ("-M other --partition=hidden", {}), ("--nice", {"SBATCH_CLUSTERS": "other"})],
)
def test_jobs_on_another_cluster_are_followed_there_and_local_jobs_are_spared(
    cluster_file, tmp_path, monkeypatch, option, variables
):
    def submit_held(*options):
        command = ["sbatch", "--parsable", "--hold", "--wrap=true", *options]
        return int(subprocess.check_output(command, text=True).partition(";")[0])

    own = [submit_held()]
    while (last := submit_held("--clusters=other")) < own[0]:
        pass
    subprocess.check_call(["scancel", "--clusters=other", "--me"])
    while own[-1] < last + 4:
        own.append(submit_held())
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    try:
        file = cluster_file("slurm", f'options = ["{option}"]', 'setup = ["sleep 1"]')
        with nbdask.open_scheduler(file, workers=1) as scheduler:
            scheduler.check(None)
            assert scheduler.client.submit(os.getenv, "SLURM_CLUSTER_NAME").result() == "other"
            assert int(scheduler.client.submit(os.getenv, "SLURM_JOB_ID").result()) in own
            assert [each.name for each in tmp_path.rglob("*.log")] == ["worker-0.log"]
            # The job of a lost worker is cancelled by its number.
            os.kill(scheduler.client.run(os.getpid).popitem()[1], signal.SIGKILL)
            wait_until(lambda: any(tmp_path.rglob("worker-1.log")))
        assert queue("--clusters=other") == []
        assert queue() == ["PENDING"] * len(own)
    finally:
        subprocess.check_call(["scancel", *map(str, own)])


@pytest.mark.parametrize(
    ("line", "variables"),
    [
        ('partition = "hidden"', {}),
        ("", {"SQUEUE_PARTITION": "hidden", "SQUEUE_STATES": "RUNNING", "SCANCEL_STATE": "RUNNING"}),
        ("", {"USER": "root", "LOGNAME": "root"}),
    ],
)
def test_a_waiting_job_is_seen_and_cancelled_whatever_the_site_or_the_shell_hides(
    cluster_file, monkeypatch, line, variables
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    file = cluster_file("slurm", line, 'options = ["--hold"]', 'wait = "2s"')
    with pytest.raises(nbdask.InputError, match="1 job pending"), nbdask.open_scheduler(file) as scheduler:
        scheduler.check(None)


@pytest.mark.parametrize(
    ("line", "asked"),
    [
        ('memory = "1 GiB"', "MinMemoryNode=1G"),
        ("memory = false", "MinMemoryNode=0"),
        ('options = ["--mem-per-cpu=300M"]', "MinMemoryCPU=300M"),
        ('options = ["--nice --mem-per-cpu 300M"]', "MinMemoryCPU=300M"),
    ],
)
def test_memory_is_asked_for_by_the_job_by_the_core_or_not_at_all(cluster_file, line, asked):
    with nbdask.open_scheduler(cluster_file("slurm", line, 'setup = ["sleep 100"]')):
        wait_until(queue)
        (job,) = queue("--format=%i")
        assert asked in subprocess.check_output(["scontrol", "show", "job", job], text=True).split()


@pytest.fixture
def jobqueue(tmp_path):
    """Makes dask-jobqueue's cluster, with the scheduler and the workers on loopback."""
    # The import replaces the handler of Ctrl-C, which other tests rely on.
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue import SLURMCluster

    signal.signal(signal.SIGINT, handler)

    def make(**options):
        return SLURMCluster(
            cores=1,
            memory="2 GB",
            log_directory=str(tmp_path / "logs"),
            scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"],
            **options,
        )

    yield make
    wait_until(lambda: queue() == [])


def test_a_search_waits_for_dask_jobqueues_job_and_leaves_it_running(jobqueue, search, tmp_path, monkeypatch):
    # A queued job is waited for longer than this.
    monkeypatch.setattr(preflight, "_WORKER_SECONDS", 0)
    threaded = search.run(tmp_path / "threads", scheduler="threads", quick=True)
    with jobqueue(n_workers=1, job_extra_directives=["--begin=now+2"]) as cluster:
        assert queue() == ["PENDING"]
        batch = search.run(tmp_path / "slurm", scheduler=cluster, quick=True)
        assert queue() == ["RUNNING"]
        with Client(cluster) as client:
            (pid,) = client.run(os.getpid).values()
            sockets = listening(pid) | listening(psutil.Process(pid).ppid()) | listening()
            assert {address for address, _ in sockets} == {"127.0.0.1"}
            assert search.run(scheduler=client, quick=True)["loudest"] == threaded["loudest"]
    xr.testing.assert_equal(batch.dataset(), threaded.dataset())


def test_dask_jobqueues_adaptive_cluster_with_tls_starts_a_job_for_a_search(jobqueue, search, tmp_path):
    # With security=True, dask-jobqueue would write these files itself, and never close them.
    made, key, certificate = Security.temporary(), tmp_path / "key.pem", tmp_path / "certificate.pem"
    key.write_text(made.tls_worker_key)
    certificate.write_text(made.tls_ca_file)
    files = {"tls_ca_file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_key": str(key), f"tls_{role}_cert": str(certificate)}
    with jobqueue(security=Security(require_encryption=True, **files)) as cluster:
        cluster.adapt(maximum_jobs=1, wait_count=60)
        assert cluster.scheduler_address.startswith("tls://")
        result = search.run(scheduler=cluster, quick=True)
        assert queue() == ["RUNNING"]
    assert result["loudest"] == search.run(scheduler="threads", quick=True)["loudest"]
