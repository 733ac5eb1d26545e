import os
import re
import socket
import subprocess
import sys
import time
import warnings
from urllib.request import ProxyHandler, build_opener

import dask
import pytest
from distributed import LocalCluster

import nbdask
from nbdask.cluster import dashboard, notices
from tests.cluster.watching import listening, wait_until

WHERE = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "threads_per_worker": 1}
fetch = build_opener(ProxyHandler({})).open


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, processes=True, silence_logs=50, **WHERE) as running:
        yield running


def test_a_local_cluster_listens_on_loopback_only_and_leaves_nothing_open():
    before = listening()
    with nbdask.open_scheduler("local", workers=1) as first, nbdask.open_scheduler("local") as second:
        assert first.dashboard != second.dashboard
        assert list(first.client.nthreads().values()) == [1]
        assert {address for address, _ in listening() - before} == {"127.0.0.1"}
    assert listening() == before


def test_dasks_own_pages_are_loaded_when_they_are_asked_for():
    # They are added through parts of distributed that it does not document.
    with nbdask.open_scheduler("local", workers=1) as scheduler:
        for page, text in [("status", b"bokeh"), ("info/main/workers.html", b"local")]:
            with fetch(scheduler.dashboard.removesuffix("nbdask") + page) as answer:
                assert text in answer.read()


@pytest.mark.parametrize("part", ["http_application.add_application", "http_server.add_socket"])
def test_a_search_goes_on_with_dasks_own_dashboard_if_the_page_cannot_be_added(
    part, search, tmp_path, monkeypatch, capsys
):
    add_page = dashboard._add_page

    def add_page_to_a_changed_server(scheduler, listener):
        owner, name = part.split(".")
        setattr(getattr(scheduler, owner), name, None)
        return add_page(scheduler, listener)

    monkeypatch.setattr(dashboard, "_add_page", add_page_to_a_changed_server)
    before = listening()
    with nbdask.open_scheduler("local", workers=1) as scheduler:
        result = search.run(tmp_path, quick=True, progress=True)
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/status", scheduler.dashboard)
        with fetch(scheduler.dashboard) as answer:
            assert b"bokeh" in answer.read()
        assert {address for address, _ in listening() - before} == {"127.0.0.1"}
    assert listening() == before
    assert result["loudest"] == search.run(scheduler="threads", quick=True)["loudest"]
    printed = capsys.readouterr().err
    assert "only Dask's own dashboard is shown" in printed
    assert f"Dashboard: {scheduler.dashboard}" in printed


def test_a_search_and_its_page_go_on_if_dasks_pages_cannot_be_loaded(search, tmp_path, monkeypatch):
    monkeypatch.setattr(dashboard, "_DASK_ROUTES", ["distributed.http.renamed"])
    with nbdask.open_scheduler("local", workers=1) as scheduler:
        with pytest.raises(OSError, match="closed connection"):
            fetch(scheduler.dashboard.replace("nbdask", "status"))
        result = search.run(tmp_path, quick=True)
        with fetch(scheduler.dashboard + ".json") as answer:
            assert f'"done": {result["templates"]}'.encode() in answer.read()


def test_a_local_search_is_quiet_and_neither_imports_bokeh_nor_looks_for_a_route_out(tmp_path):
    script = """
import sys
def listen(event, details):
    if event == "socket.connect" and details[1][0] != "127.0.0.1":
        print("connected to", details[1], file=sys.stderr)
sys.addaudithook(listen)
from nbdask.cli.demo import demo_search
demo_search()[1].run("out", scheduler="local", quick=True)
assert "bokeh" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("choice", ["local", "threads"])
def test_an_input_error_in_a_task_reaches_the_user_alone_and_cancels_the_rest(choice, tmp_path, capfd):
    def fail():
        raise nbdask.InputError("mend this")

    def nap(number):
        time.sleep(0.05)
        (tmp_path / str(number)).touch()

    with nbdask.open_scheduler(choice, workers=1) as scheduler:
        with pytest.raises(nbdask.InputError, match="mend this"):
            scheduler.run([dask.delayed(fail)()], print)
        with pytest.raises(ZeroDivisionError):
            scheduler.run([dask.delayed(nap)(number) for number in range(200)], lambda *_: 1 / 0)
        assert dask.delayed(abs)(-1).compute() == 1
    assert len(list(tmp_path.iterdir())) < 200
    assert capfd.readouterr() == ("", "")


def test_a_search_within_an_open_scheduler_uses_it(search, tmp_path):
    with nbdask.open_scheduler("local", workers=1) as scheduler:
        result = search.run(tmp_path, quick=True)
        assert scheduler.page.board.to_json()["templates"]["done"] == result["templates"]
    with nbdask.open_scheduler("threads", workers=1), nbdask.open_scheduler(None):
        assert dask.config.get("num_workers") == 1


def test_a_joined_cluster_searches_serves_the_page_and_is_left_running(cluster, search, tmp_path):
    with nbdask.open_scheduler(cluster.scheduler_address) as scheduler:
        result = search.run(tmp_path, quick=True)
        with fetch(scheduler.dashboard + ".json") as answer:
            assert f'"done": {result["templates"]}'.encode() in answer.read()
    assert result["loudest"] == search.run(scheduler="threads", quick=True)["loudest"]
    assert len(cluster.scheduler.workers) == 1
    assert not [name for name in cluster.scheduler.worker_plugins if "nbdask" in name]
    assert not list(tmp_path.glob(".worker*"))


def test_a_workers_warning_reaches_the_user(cluster):
    with nbdask.open_scheduler(cluster.scheduler_address) as scheduler:
        scheduler.check(None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scheduler.client.submit(warnings.warn, "left out", nbdask.InputWarning).result()
            wait_until(lambda: [each for each in caught if each.category is nbdask.InputWarning], 20)


def test_a_worker_with_another_version_is_refused(cluster, search):
    def pretend(version):
        import nbdask

        nbdask.__version__ = version

    with nbdask.open_scheduler(cluster.scheduler_address) as scheduler:
        scheduler.client.run(pretend, "0.9")
        with pytest.raises(nbdask.InputError, match=r"the worker tcp://\S+ has nbdask 0\.9"):
            search.run()
        scheduler.client.run(pretend, nbdask.__version__)


def test_a_worker_that_cannot_see_the_folder_is_refused(cluster):
    # Each process has a memory:// of its own.
    refusal = pytest.raises(nbdask.InputError, match="1 of 1 workers cannot use memory://unshared")
    with refusal, nbdask.open_scheduler(cluster.scheduler_address) as scheduler:
        scheduler.check("memory://unshared")


def test_a_late_worker_that_cannot_see_the_folder_is_stopped_before_it_runs_a_task(capsys):
    def where(_):
        time.sleep(0.05)
        return os.getpid()

    # Only a worker in this process sees its memory://.
    with (
        LocalCluster(n_workers=1, processes=False, silence_logs=50, **WHERE) as own,
        nbdask.open_scheduler(own.scheduler_address) as scheduler,
        scheduler.admit("memory://unshared"),
    ):
        tasks = scheduler.client.map(where, range(2000))
        line = [sys.executable, "-m", "distributed.cli.dask_worker", own.scheduler_address, "--no-nanny"]
        line += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", "--nthreads=4"]
        subprocess.run(line, capture_output=True, timeout=90)
        done = [task for task in tasks if task.done()]
        assert set(scheduler.client.gather(done)) == {os.getpid()}
        scheduler.client.cancel(tasks)
        assert len(own.scheduler.workers) == 1
    assert "a worker was stopped" in capsys.readouterr().err


def test_a_task_that_kills_every_worker_gives_a_plain_message(cluster, monkeypatch):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    refusal = pytest.raises(nbdask.InputError, match="more memory")
    with refusal, nbdask.open_scheduler(cluster.scheduler_address) as scheduler:
        scheduler.run([dask.delayed(os._exit)(1)], print)
    cluster.wait_for_workers(1)


def test_a_cluster_without_workers_is_not_waited_for_without_end(search, capsys):
    with (
        LocalCluster(n_workers=0, processes=False, **WHERE) as empty,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "3s"}),
        pytest.raises(nbdask.InputError, match="no worker started in 3 s"),
    ):
        search.run(scheduler=empty.scheduler_address)
    assert "Waiting for a worker" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("tcp://127.0.0.1:{port}", "Cannot reach a Dask scheduler"),
        ("tls://127.0.0.1:{port}", "name the certificates"),
        ("http://127.0.0.1:{port}/status", "Write it as tcp://"),
        ("tcp://127.0.0.1", "Write it as tcp://"),
        ("slurm", "nbdask cluster slurm"),
        ("absent.toml", "cannot read the cluster file"),
    ],
)
def test_a_scheduler_that_cannot_be_had_gives_a_plain_message(choice, message):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        choice = choice.format(port=deaf.getsockname()[1])
        with pytest.raises(nbdask.InputError, match=message), nbdask.open_scheduler(choice):
            pass


def test_only_a_long_step_is_announced(monkeypatch, capsys):
    with notices.announce("Quick"):
        pass
    monkeypatch.setattr(notices, "_QUIET_SECONDS", 0)
    with notices.announce("Slow"):
        assert wait_until(lambda: capsys.readouterr().err).startswith("Slow...")
