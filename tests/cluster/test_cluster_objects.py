"""A Dask cluster or client that the user made, as the scheduler."""

import asyncio
import copy
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import pytest
from distributed import Client, LocalCluster, get_worker
from distributed.comm import inproc

import nbdask
from nbdask.cluster import preflight
from tests.cluster.watching import listening, wait_until
from tests.io.wideband.makers import white
from tests.sources import pulsar


def local_cluster(n_workers=1, **options):
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "processes": False}
    return LocalCluster(n_workers=n_workers, threads_per_worker=1, silence_logs=50, **(where | options))


def worker_address():
    """Return the address of the worker that Dask's default scheduler uses."""
    return dask.delayed(lambda: get_worker().address, pure=False)().compute()


def tasks_run(cluster):
    return cluster.scheduler.n_tasks


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as running:
        yield running


@pytest.fixture(scope="module")
def loudest(search):
    return search.run(scheduler="threads", quick=True)["loudest"]


def test_a_cluster_runs_the_search_and_is_left_as_it_was(cluster, search, loudest, tmp_path):
    def state():
        scheduler = cluster.scheduler
        return [*scheduler.workers, *scheduler.worker_plugins, *scheduler.clients], listening()

    before, config, tasks = state(), copy.deepcopy(dask.config.config), tasks_run(cluster)
    result = search.run(tmp_path, scheduler=cluster, quick=True)
    assert result["loudest"] == loudest
    assert tasks_run(cluster) - tasks > result["chunks"]["total"]
    wait_until(lambda: state() == before, 20)
    assert dask.config.config == config
    with pytest.raises(ValueError, match="No clients found"):
        Client.current()


def test_a_client_keeps_its_futures_and_a_failure_cancels_only_our_tasks(cluster):
    def fail(client):
        with nbdask.open_scheduler(client) as scheduler:
            naps = scheduler.client.map(time.sleep, [0.05] * 2000, pure=False)
            wait_until(lambda: naps[0].key in cluster.scheduler.tasks)
            raise KeyboardInterrupt(naps)

    with Client(cluster) as client:
        own = client.submit(abs, -1)
        with pytest.raises(KeyboardInterrupt):
            fail(client)
        wait_until(lambda: set(cluster.scheduler.tasks) == {own.key}, 20)
        assert own.result() == 1
        assert Client.current() is client


@pytest.mark.parametrize("setting", ["threads", "dask.distributed"])
def test_the_given_client_serves_every_thread_and_the_default_is_then_restored(cluster, setting):
    with (
        local_cluster() as other,
        Client(other) as default,
        Client(cluster.scheduler_address, set_as_default=False) as given,
        dask.config.set(scheduler=setting),
    ):
        with nbdask.open_scheduler(given), ThreadPoolExecutor() as threads:
            assert {worker_address(), threads.submit(worker_address).result()} == set(given.nthreads())
        assert Client.current() is default
        assert dask.config.get("scheduler") == setting
        with nbdask.open_scheduler("local", workers=1):
            pass
        assert dask.config.get("scheduler") == setting


def test_the_client_of_an_open_scheduler_gives_that_scheduler(cluster):
    with nbdask.open_scheduler("local", workers=1) as outer, nbdask.open_scheduler(cluster):
        with nbdask.open_scheduler(outer.client) as inner:
            assert inner is outer
            assert worker_address() in outer.client.nthreads()
        assert worker_address() in cluster.scheduler.workers


def test_campaigns_extraction_and_plans_take_a_cluster(cluster, data, tmp_path):
    data.save(tmp_path / "data.zarr")
    (tmp_path / "star.par").write_text(pulsar().text)
    (tmp_path / "c.toml").write_text(
        'scheduler = "absent.toml"\n[[pulsar]]\npar = "star.par"\ndata = "data.zarr"\nband = 0.002\n'
    )
    tasks = tasks_run(cluster)
    (row,) = nbdask.run_campaign(tmp_path / "c.toml", scheduler=cluster, quick=True).rows
    assert not row.error
    assert tasks < (tasks := tasks_run(cluster))

    strain = nbdask.from_strain(white(4096, 256, 0), detector="H1", start=1_238_166_018, sample_rate=256)
    (band,) = nbdask.extract(strain, pulsar(), tmp_path / "bands", scheduler=cluster, band=0.002)
    assert tasks_run(cluster) - tasks >= band.pieces > 0

    assert nbdask.plan(pulsar(), data, band=0.002, scheduler=cluster, workers=7)["cost"]["workers"] == 7


@pytest.mark.parametrize("kind", ["cluster", "client"])
@pytest.mark.parametrize("protocol", ["tls", "inproc"])
def test_the_protocol_and_the_keys_are_taken_from_the_object(protocol, kind, search, loudest, monkeypatch):
    # Dask would look for this machine's outward address, to name the inproc:// addresses.
    monkeypatch.setattr(inproc, "get_ip", lambda: "127.0.0.1")
    options = {"security": True} if protocol == "tls" else {"host": None}
    with (
        local_cluster(protocol=protocol, **options) as own,
        Client(own.scheduler_address, security=own.security, set_as_default=False) as client,
    ):
        assert own.scheduler_address.startswith(protocol)
        assert search.run(scheduler=own if kind == "cluster" else client, quick=True)["loudest"] == loudest


def test_a_cluster_need_not_derive_from_dasks_class(cluster):
    names = ("scheduler_address", "security", "asynchronous")
    foreign = SimpleNamespace(dashboard_link="proxied", **{name: getattr(cluster, name) for name in names})
    with nbdask.open_scheduler(foreign) as scheduler:
        assert worker_address() in cluster.scheduler.workers
        assert scheduler.page.dask_url == "proxied"


def test_an_adaptive_cluster_starts_a_worker_process_for_the_search(search, loudest):
    with local_cluster(0, processes=True) as adaptive:
        adaptive.adapt(maximum=1, interval="100ms", wait_count=600)
        assert search.run(scheduler=adaptive, quick=True)["loudest"] == loudest
        with nbdask.open_scheduler(adaptive) as scheduler:
            assert scheduler.client.submit(os.getpid).result() != os.getpid()


def test_a_cluster_that_has_requested_no_worker_is_not_scaled_or_waited_for_long(search, monkeypatch):
    monkeypatch.setattr(preflight, "_WORKER_SECONDS", 0.5)
    with local_cluster(0) as empty:
        with pytest.raises(nbdask.InputError, match=r"in 0\.5 s: the cluster has requested none.*scale"):
            search.run(scheduler=empty)
        assert not empty.worker_spec


def test_requested_workers_are_waited_for_as_long_as_a_queue_or_as_dask_is_told(search, monkeypatch):
    monkeypatch.setattr(preflight, "_WORKER_SECONDS", 0.1)
    monkeypatch.setattr(preflight, "_QUEUE_SECONDS", 0.7)
    with local_cluster(0) as queued:
        queued.worker_spec["never starts"] = {}
        with pytest.raises(nbdask.InputError, match=r"in 0\.7 s: none has joined"):
            search.run(scheduler=queued)
        with (
            dask.config.set({"distributed.scheduler.no-workers-timeout": "0.3s"}),
            pytest.raises(nbdask.InputError, match=r"in 0\.3 s"),
        ):
            search.run(scheduler=queued)


@pytest.mark.parametrize("size", [0, 2])
def test_workers_does_not_resize_a_cluster_and_says_so(size):
    with local_cluster(size) as own:
        warning = pytest.warns(nbdask.InputWarning, match=f"--workers 1 cannot limit .* has {size} cores")
        with warning, nbdask.open_scheduler(own, workers=1):
            assert len(own.scheduler.workers) == len(own.worker_spec) == size


def test_a_warning_of_a_worker_in_this_process_is_shown_once(cluster):
    with warnings.catch_warnings(record=True, action="always") as caught:
        with nbdask.open_scheduler(cluster, workers=1) as scheduler:
            scheduler.check(None)
            scheduler.client.submit(warnings.warn, "left out", nbdask.InputWarning).result()
            assert not scheduler.client.get_events("warn")
        assert [str(each.message) for each in caught] == ["left out"]


def test_a_closed_cluster_or_client_is_refused(search):
    with local_cluster(0) as own:
        with Client(own) as closed:
            pass
        with pytest.raises(nbdask.InputError, match="The Client is not running"):
            search.run(scheduler=closed)
    with pytest.raises(nbdask.InputError, match="The LocalCluster is not running"):
        search.run(scheduler=own)


def test_a_cluster_that_is_closed_meanwhile_gives_a_plain_message(search):
    def search_after_closing(own):
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), nbdask.open_scheduler(own):
            own.close()
            search.run()

    with local_cluster() as own, pytest.raises(nbdask.InputError, match="the scheduler was lost"):
        search_after_closing(own)
    assert dask.config.get("scheduler") == "threads"


def test_an_asynchronous_cluster_is_refused_in_its_event_loop_and_works_from_a_thread(search, loudest):
    async def use():
        async with local_cluster(asynchronous=True) as own, Client(own, asynchronous=True) as client:
            for given in (own, client):
                with pytest.raises(nbdask.InputError, match=r"is asynchronous.*asyncio\.to_thread"):
                    search.run(scheduler=given)
            return await asyncio.to_thread(search.run, scheduler=client, quick=True)

    assert asyncio.run(use())["loudest"] == loudest


@pytest.mark.parametrize("wrong", [4, True, b"local", ["local"], LocalCluster, Client, dask.get])
def test_another_type_is_refused(wrong, search, data):
    with pytest.raises(nbdask.InputError, match=r"scheduler is .* a Dask cluster"):
        search.run(scheduler=wrong)
    with pytest.raises(nbdask.InputError, match=r"scheduler is .* a Dask cluster"):
        nbdask.plan(pulsar(), data, scheduler=wrong)
