"""``--scheduler``: start or connect to a scheduler, and make it Dask's default while it is open."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, Security, Worker
from distributed.comm import get_address_host_port
from distributed.core import Status
from distributed.deploy import Cluster
from distributed.scheduler import NoWorkerError
from threadpoolctl import threadpool_limits

from nbdask.cluster.dashboard import LOOPBACK, serve_page, start_cluster
from nbdask.cluster.preflight import Workers
from nbdask.cluster.running import Scheduler
from nbdask.cluster.submission import submit
from nbdask.errors import InputError, InputWarning

#: What ``scheduler=`` takes. `open_scheduler` explains each kind.
SchedulerChoice = str | os.PathLike[str] | Cluster | Client | None

_CONNECT_SECONDS = 10.0
_LOW_OVERHEAD_CONFIG: dict[str, Any] = {
    "distributed.worker.http.routes": [],
    # These wake a thread many times a second, and take the GIL from the tasks.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # Do not declare the only worker dead after the computer has been suspended.
    "distributed.scheduler.worker-ttl": None,
}
#: The schedulers that are open, innermost last.
_OPEN: list[Scheduler] = []


@contextlib.contextmanager
def open_scheduler(choice: SchedulerChoice, workers: int | None = None) -> Iterator[Scheduler]:
    """Run all searches in a ``with`` block on one scheduler.

    When the block ends, anything that this function started is stopped, and Dask's default scheduler is
    restored. A cluster or client that already existed is neither closed nor resized.

    Parameters
    ----------
    choice : str, path-like, Dask cluster, distributed.Client or None
        ``"local"`` starts a Dask cluster inside this process. ``"threads"`` uses Dask's threaded scheduler,
        which has no dashboard. The path of a cluster file (see `cluster_file`) starts workers on SLURM,
        HTCondor or Kubernetes. An address such as ``"tcp://host:8786"``, a cluster such as dask-jobqueue's
        ``PBSCluster``, or a client names a running cluster, to which a new client connects. None keeps the
        scheduler that Dask is already using.
    workers : int, optional
        The maximum number of cores to use. The default is all cores of this machine, or as many as the
        cluster file allows. It has no effect on a cluster that is already running.

    Yields
    ------
    Scheduler
        Its ``client`` is the `distributed.Client`, and its ``dashboard`` is the URL of the dashboard.
        Both are None for the threaded scheduler.

    Raises
    ------
    InputError
        If an argument is invalid, the scheduler cannot be started or reached, or no worker starts in time.

    Examples
    --------
    >>> with nbdask.open_scheduler("slurm.toml", workers=200):  # doctest: +SKIP
    ...     result = search.run("results")
    """
    check_scheduler(choice, workers)
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if choice is not None:
            # A client changes this setting, and does not restore it if another client is open.
            stack.enter_context(dask.config.set(scheduler=dask.config.get("scheduler", None)))
        scheduler = stack.enter_context(_open(choice, workers))
        _OPEN.append(scheduler)
        stack.callback(_OPEN.remove, scheduler)
        with _explain_worker_errors(scheduler):
            yield scheduler


def check_scheduler(choice: object, workers: int | None) -> None:
    """Refuse arguments of `open_scheduler` that have the wrong type or range."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more.")
    # This is how Dask recognises a cluster. Some, such as Dask Gateway's, do not derive from its class.
    is_cluster = isinstance(getattr(choice, "scheduler_address", None), str)
    if not (is_cluster or isinstance(choice, str | os.PathLike | Client | None)):
        raise InputError(
            f'scheduler is {choice!r}. Give "local", "threads", an address, the path of a cluster file, '
            "a Dask cluster such as LocalCluster(), or a distributed.Client."
        )


def _open(choice: SchedulerChoice, workers: int | None) -> AbstractContextManager[Scheduler]:
    if choice is None:
        return _current(workers)
    if not isinstance(choice, str | os.PathLike):
        return _join_object(choice, workers)
    choice = os.fspath(choice)
    if choice == "threads":
        return _threads(workers or CPU_COUNT)
    if choice == "local":
        return _local(workers or CPU_COUNT)
    if choice.lower().endswith(".toml") or os.path.isfile(choice):
        return submit(choice, workers)
    if ":" in choice:
        return _join(_checked_address(choice), workers)
    raise InputError(
        f"--scheduler is {choice!r}. Use local, threads, an address such as tcp://host:8786, or a cluster "
        "file. To make one: nbdask cluster slurm > slurm.toml (or htcondor, or kubernetes)."
    )


@contextlib.contextmanager
def _threads(cores: int) -> Iterator[Scheduler]:
    with dask.config.set(scheduler="threads", num_workers=cores):
        yield Scheduler()


@contextlib.contextmanager
def _local(cores: int) -> Iterator[Scheduler]:
    """Start a cluster with one worker that has ``cores`` threads.

    The kernels release the GIL, so threads can use every core. Unlike processes, they share the data and
    start immediately.
    """
    where = {"host": LOOPBACK, "protocol": "tcp"}
    options = {**where, "nthreads": cores, "memory_limit": 0, "dashboard_address": f"{LOOPBACK}:0"}
    with (
        dask.config.set(_LOW_OVERHEAD_CONFIG),
        start_cluster(where, workers={"local": {"cls": Worker, "options": options}}) as (cluster, page),
        Client(cluster) as client,
    ):
        # Dask delays messages by up to 10 ms to send them in batches. A small search waits for dozens of
        # them. These attributes are not documented, and if they change, the search is only slower.
        with contextlib.suppress(AttributeError):
            for stream in (client.scheduler_comm, *cluster.scheduler.client_comms.values()):
                stream.interval = 0.001
        yield Scheduler(client, page)


@contextlib.contextmanager
def _join_object(given: Cluster | Client, workers: int | None) -> Iterator[Scheduler]:
    """Connect a new client. Closing it cancels what an interrupted search leaves, and none of the user's."""
    cluster = given.cluster if isinstance(given, Client) else given
    if given.asynchronous:
        raise InputError(
            f"The {type(given).__name__} is asynchronous, and a search would block its event loop. Make it "
            "without asynchronous=True, or call nbdask through asyncio.to_thread."
        )
    for each in (given, cluster):
        if getattr(each, "status", "running") not in ("running", Status.running):
            raise InputError(f"The {type(each).__name__} is not running. Start a new one.")
    if ours := [each for each in _OPEN if each.client is given]:
        with ours[-1].client.as_current():
            yield ours[-1]
        return
    address = given.scheduler.address if isinstance(given, Client) else given.scheduler_address
    with _join(address, workers, getattr(given, "security", None), cluster) as scheduler:
        yield scheduler


@contextlib.contextmanager
def _join(
    address: str, workers: int | None, security: Security | None = None, cluster: Cluster | None = None
) -> Iterator[Scheduler]:
    timeout = min(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")), _CONNECT_SECONDS)
    try:
        # A client that fails to connect would stay Dask's default, so the first one is only a trial.
        Client(address, timeout=timeout, security=security, set_as_default=False).close()
        client = Client(address, timeout=timeout, security=security)
    except (OSError, TypeError, RuntimeError) as error:
        reason = str(error).partition("\n")[0].rstrip(".") or "no answer"
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {reason}. "
            "Check the address and that the scheduler is running. For tls://, name the certificates in "
            "Dask's configuration, under distributed.comm.tls."
        ) from error
    with client, serve_page(client, (cluster or client).dashboard_link) as page:
        cores = sum(client.nthreads().values())
        if workers and not 0 < cores <= workers:
            message = f"--workers {workers} cannot limit a running cluster: {address} has {cores} cores now."
            warnings.warn(message, InputWarning, stacklevel=2)
        with closing(Workers(client, address, cluster=cluster)) as existing:
            yield Scheduler(client, page, existing)


def _checked_address(address: str) -> str:
    try:
        host, port = get_address_host_port(address)
        if not host or not 0 < port < 65536:
            raise ValueError("no host and port")
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"--scheduler {address} is not a scheduler's address ({error}). Write it as tcp://host:8786."
        ) from error
    return address


@contextlib.contextmanager
def _current(workers: int | None) -> Iterator[Scheduler]:
    """Use the scheduler that Dask is already using."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if client is None:
        with dask.config.set({"num_workers": workers} if workers else {}):
            yield Scheduler()
    elif ours := [each for each in _OPEN if each.client is client]:
        yield ours[-1]
    else:
        with closing(Workers(client, client.scheduler.address, cluster=client.cluster)) as existing:
            yield Scheduler(client, None, existing)


@contextlib.contextmanager
def _explain_worker_errors(scheduler: Scheduler) -> Iterator[None]:
    """Turn Dask's errors about dead or missing workers into an `InputError` with advice."""
    try:
        yield
    except Exception as error:
        if scheduler.workers is None:
            raise
        if isinstance(error, KilledWorker):
            raise InputError(
                f"{scheduler.workers.name}: every worker that tried the task "
                f"{dask.utils.key_split(error.task)} died. Give the workers more memory or a longer wall "
                "time, and run the same command again."
            ) from error
        if isinstance(error, NoWorkerError):
            raise scheduler.workers.timeout_error() from error
        if not isinstance(error, InputError):
            scheduler.workers.watch()
        raise
