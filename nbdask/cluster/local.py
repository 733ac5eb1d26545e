"""``--scheduler local``: a Dask cluster inside this process."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster, Worker

from nbdask.cluster import dashboard, running
from nbdask.cluster.dashboard import LOOPBACK

_LOW_OVERHEAD_CONFIG: dict[str, Any] = {
    **dashboard.BARE_CONFIG,
    "distributed.worker.http.routes": [],
    # These wake a thread many times a second, and take the GIL from the tasks.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # Do not declare the only worker dead after the computer has been suspended.
    "distributed.scheduler.worker-ttl": None,
}


@contextlib.contextmanager
def open_local(cores: int) -> Iterator[running.Scheduler]:
    """Start a cluster with one worker that has ``cores`` threads.

    The kernels release the GIL, so threads can use every core. Unlike processes, they share the data and
    start immediately.
    """
    where = {"host": LOOPBACK, "protocol": "tcp"}
    scheduler = {"cls": Scheduler, "options": {**where, **dashboard.BARE_OPTIONS}}
    options = {**where, "nthreads": cores, "memory_limit": 0, "dashboard_address": f"{LOOPBACK}:0"}
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOW_OVERHEAD_CONFIG))
        workers = {"local": {"cls": Worker, "options": options}}
        cluster = stack.enter_context(SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL))
        page = cluster.sync(dashboard.add_page, cluster.scheduler)
        client = stack.enter_context(Client(cluster))
        # Dask delays messages by up to 10 ms to send them in batches. A small search waits for dozens of
        # them. These attributes are not documented, and if they change, the search is only slower.
        with contextlib.suppress(AttributeError):
            for stream in (client.scheduler_comm, *cluster.scheduler.client_comms.values()):
                stream.interval = 0.001
        yield running.Scheduler(client, page)
