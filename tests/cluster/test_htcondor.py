"""HTCondor's own bindings read the description. No pool is used: stand-ins play its commands."""

import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import nbdask
from nbdask.cluster import batch as batch_cluster
from nbdask.cluster import dashboard
from nbdask.cluster.clusterfile import read_cluster_file
from nbdask.cluster.environment import exports
from nbdask.cluster.htcondor import HTCondor, summarise_analysis
from tests.cluster.watching import wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
JOINING = ('inherit = "PYTHONPATH"', 'wait = "90s"')
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="HTCondor's bindings are for Linux")

# A job runs in a folder of its own, with only the files that the description names, and no environment.
STAND_IN = """
import os, shlex, shutil, signal, subprocess, sys
from pathlib import Path
pool, command = Path(sys.argv[0]).parent, Path(sys.argv[0]).name
if command == "condor_submit":
    import htcondor2
    job = htcondor2.Submit(Path(sys.argv[1]).read_text())
    number = 1 + int(job["arguments"].strip('"').rpartition("-")[2])
    (scratch := pool / f"scratch-{number}").mkdir()
    state = "5 No such file" if "hold" in job else "2 undefined"
    for name in job["transfer_input_files"].split(", "):
        shutil.copy(name, scratch)
    line = ["sleep", "100"] if "hold" in job else [job["executable"], *shlex.split(job["arguments"][1:-1])]
    log = open(job["output"], "w")
    worker = subprocess.Popen(line, cwd=scratch, env={}, stdout=log, stderr=log)
    (pool / f"{number}.job").write_text(f"{worker.pid} {state}")
    print(f"1 job(s) submitted to cluster {number}.")
if command == "condor_status":
    print("slot1@node")
for file in pool.glob("*.job") if command != "condor_submit" else ():
    pid, state = file.read_text().split(maxsplit=1)
    if command == "condor_q":
        print(file.stem, state)
    elif command == "condor_rm" and sys.argv[1] in ("-constraint", f"{file.stem}.0"):
        file.unlink()
        os.kill(int(pid), signal.SIGKILL)
"""


@pytest.fixture(autouse=True)
def no_pool(monkeypatch):
    """The bindings need no configuration, and no look-up of this machine's addresses."""
    monkeypatch.setenv("CONDOR_CONFIG", "/dev/null")
    for name, value in {
        "NO_DNS": "true",
        "NETWORK_INTERFACE": "127.0.0.1",
        "DEFAULT_DOMAIN_NAME": "test",
    }.items():
        monkeypatch.setenv(f"_CONDOR_{name}", value)


@pytest.fixture
def pool(tmp_path, monkeypatch):
    (folder := tmp_path / "pool").mkdir()
    for name in (*HTCondor.commands, "condor_status"):
        (folder / name).write_text(f"#!{sys.executable}{STAND_IN}")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return folder


def parsed(path, folder):
    import htcondor2

    batch = HTCondor(read_cluster_file(str(path)), 2, folder)
    return htcondor2.Submit(batch.description("tls://127.0.0.1:8786", "worker-0", ["bad.test"])), batch


def test_the_shipped_file_with_ligos_settings_gives_a_description_that_htcondor_parses(tmp_path, pool):
    import classad2

    text = (DEPLOY / "htcondor.toml").read_text()
    for line in ("accounting_group", "[submit]", "requirements"):
        text = text.replace(f"# {line}", line)
    (tmp_path / "pool.toml").write_text(text)
    job, batch = parsed(tmp_path / "pool.toml", tmp_path / "nbdask-1")

    assert job["accounting_group"] == "ligo.dev.o4.cw.your.tag"
    assert job["accounting_group_user"] == "albert.einstein"
    assert "getenv" not in job
    assert [job[f"request_{each}"] for each in ("cpus", "memory", "disk")] == ["2", "2862MB", "976563KB"]
    advert = classad2.ClassAd({"Requirements": classad2.ExprTree(job["requirements"])})
    for key in job:
        if key.startswith("MY."):
            advert[key.removeprefix("MY.")] = classad2.ExprTree(job.expand(key))
    assert classad2.ExprTree(batch.cancellation()[-1]).eval(advert) is True
    good = {"Arch": "X86_64", "EPNFS": True, "Machine": "good.test", "Requirements": True}
    for change in ({}, {"Arch": "ARM"}, {"EPNFS": False}, {"Machine": "bad.test"}):
        assert advert.symmetricMatch(classad2.ClassAd(good | change)) == (not change)


def test_no_path_or_free_text_reaches_the_description_and_the_script_keeps_it_as_text(cluster_file, tmp_path):
    awkward = 'it\'s "a" $(touch ran) $ENV(HOME)\nQueue 9'
    python = tmp_path / awkward / "python"
    python.parent.mkdir()
    python.write_text('#!/bin/sh\nprintf "%s|%s" "$NOTE" "$GREETING"')
    python.chmod(0o755)
    lines = [f"python = '''{python}'''", 'setup = ["export GREETING=$((1 + 1)) # a comment"]']
    file = cluster_file("htcondor", *lines, "[environment]", f"NOTE = '''{awkward}'''")
    job, batch = parsed(file, python.parent / "nbdask-1")
    assert "touch" not in str(job)
    assert job.getQArgs() == ""
    (tmp_path / "worker.sh").write_text(batch.script())
    (tmp_path / "environment.sh").write_text(exports(batch.file))
    line = [job["executable"], *shlex.split(job["arguments"][1:-1])]
    assert subprocess.check_output(line, cwd=tmp_path, text=True).endswith(f"{awkward}|2")
    assert not (tmp_path / "ran").exists()


def test_a_job_joins_with_only_the_files_that_are_carried_to_it(cluster_file, pool):
    with nbdask.open_scheduler(cluster_file("htcondor", *JOINING), workers=1) as scheduler:
        scheduler.check(None)
        assert scheduler.client.submit(os.getcwd).result() == str(pool / "scratch-1")
    assert not list(pool.glob("*.job"))


def test_jobs_join_on_the_chosen_port_if_the_page_cannot_be_added(cluster_file, pool, monkeypatch):
    monkeypatch.setattr(dashboard, "_routes", None)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    file = cluster_file("htcondor", *JOINING, f"port = {port}")
    with nbdask.open_scheduler(file, workers=1) as scheduler:
        scheduler.check(None)
        assert scheduler.client.scheduler.address == f"tls://127.0.0.1:{port}"
        assert scheduler.dashboard.endswith("/status")


def test_stop_signals_interrupt_a_run_but_not_its_cancellation_and_are_restored(
    cluster_file, pool, monkeypatch, request
):
    def cancel_jobs_after_ctrl_c(jobs):
        cancel_jobs(jobs)
        signal.raise_signal(signal.SIGINT)

    def handlers():
        return [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)]

    cancel_jobs = batch_cluster._cancel_jobs
    monkeypatch.setattr(batch_cluster, "_cancel_jobs", cancel_jobs_after_ctrl_c)
    # This is what nohup does.
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    request.addfinalizer(lambda: signal.signal(signal.SIGHUP, previous))
    before = handlers()
    with nbdask.open_scheduler(cluster_file("htcondor", *JOINING)):
        assert handlers() == [signal.default_int_handler, signal.default_int_handler, signal.SIG_IGN]
    assert handlers() == before


def transports(client):
    """Return, for each worker, the schemes whose transport is nbdask's."""

    def schemes():
        from distributed.comm.registry import backends

        return {name for name, each in backends.items() if type(each).__module__.startswith("nbdask")}

    return client.run(schemes)


def wait_for_a_second_worker(client):
    naps = client.map(time.sleep, [0.2] * 2000, pure=False)
    wait_until(lambda: len(client.nthreads()) == 2)
    client.cancel(naps)


def assert_workers_exchange_data(client, first, second):
    there = client.submit(np.arange, 3_000_000, workers=[first])
    back = client.submit(np.negative, there, workers=[second])
    assert not client.submit(np.add, there, back, workers=[first]).result().any()
    assert np.array_equal(back.result(), -np.arange(3_000_000))


def test_workers_with_open_ports_use_only_dasks_own_transports(cluster_file, pool):
    with nbdask.open_scheduler(cluster_file("htcondor", *JOINING, "jobs = 2")) as scheduler:
        scheduler.check(None)
        wait_for_a_second_worker(client := scheduler.client)
        assert_workers_exchange_data(client, *client.nthreads())
        assert list(transports(client).values()) == [set(), set()]


def test_a_worker_with_an_open_port_and_one_without_exchange_data(cluster_file, pool):
    # The range has one port, so the second worker cannot listen.
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    file = cluster_file("htcondor", *JOINING, "jobs = 2", f"worker_ports = {port}")
    with nbdask.open_scheduler(file) as scheduler:
        scheduler.check(None)
        wait_for_a_second_worker(client := scheduler.client)
        relayed, direct = sorted(client.nthreads())
        assert (relayed.partition("@")[0], direct) == ("relay://worker-1", f"tls://127.0.0.1:{port}")
        assert_workers_exchange_data(client, direct, relayed)
        assert transports(client) == {direct: {"relay"}, relayed: {"relay", "tls"}}


def test_a_worker_that_cannot_connect_to_another_is_relayed(cluster_file, pool):
    with nbdask.open_scheduler(cluster_file("htcondor", *JOINING, "jobs = 2")) as scheduler:
        scheduler.check(None)
        client = scheduler.client
        ((first, pid),) = client.run(os.getpid).items()
        # A stopped worker gives no answer, like one behind a firewall.
        os.kill(pid, signal.SIGSTOP)
        try:
            wait_for_a_second_worker(client)
        finally:
            os.kill(pid, signal.SIGCONT)
        (second,) = set(client.nthreads()) - {first}
        assert second.startswith("relay://")
        assert_workers_exchange_data(client, first, second)


def test_the_analysis_of_a_busy_pool_blames_no_requirement():
    analysis = """Step    Matched  Condition
[0]          80  TARGET.EPNFS is true
[3]          12  TARGET.Memory >= RequestMemory

007.000:  Run analysis summary ignoring user priority.  Of 90 machines,
     78 are rejected by your job's requirements
      0 reject your job because of their own requirements
     12 match but are serving other users
      0 are able to run your job
"""
    summary = (
        "of 90 machines, 78 are rejected by your job's requirements, 12 match but are serving other users"
    )
    assert summarise_analysis(analysis) == f"condor_q -better-analyze says: {summary}"
    assert summarise_analysis("an answer of another version") == ""


def test_the_analysis_names_a_requirement_that_no_slot_meets_but_not_a_part_that_is_negated():
    steps = ["[0]  0  TARGET.Broken", "[1]  9  ! [0]", "[2]  0  TARGET.Memory >= 9", "[3]  0  [1] && [2]"]
    summary = summarise_analysis("\n".join([*steps, "   No machines matched the jobs's constraints"]))
    assert summary == "condor_q -better-analyze says: no slot meets TARGET.Memory >= 9"


def test_held_jobs_are_removed_and_their_reason_is_given(cluster_file, pool):
    file = cluster_file("htcondor", "[submit]", "hold = true")
    with (
        pytest.raises(nbdask.InputError, match=r"held \(No such file\)\.$"),
        nbdask.open_scheduler(file) as opened,
    ):
        opened.check(None)
    assert not list(pool.glob("*.job"))
