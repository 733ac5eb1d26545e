"""``--scheduler``: start or connect to a scheduler, and make it Dask's default while it is open."""

import contextlib
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager

import dask
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from nbdask.cluster.running import Scheduler
from nbdask.errors import InputError

#: The schedulers that are open, innermost last.
_OPEN: list[Scheduler] = []


@contextlib.contextmanager
def open_scheduler(choice: str | os.PathLike[str] | None, workers: int | None = None) -> Iterator[Scheduler]:
    """Run all searches in a ``with`` block on one scheduler.

    Anything that this function starts is stopped when the block ends. A cluster that was already running is
    left running.

    Parameters
    ----------
    choice : str, path-like or None
        ``"local"`` starts a Dask cluster inside this process. ``"threads"`` uses Dask's threaded scheduler,
        which has no dashboard. An address such as ``"tcp://host:8786"`` connects to a running cluster. The
        path of a cluster file (see `cluster_file`) starts workers on SLURM, HTCondor or Kubernetes. None
        keeps the scheduler that Dask is already using.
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
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more.")
    opening = _current(workers) if choice is None else _start(os.fspath(choice), workers)
    with threadpool_limits(1), opening as scheduler, _explain_worker_errors(scheduler):
        _OPEN.append(scheduler)
        try:
            yield scheduler
        finally:
            _OPEN.remove(scheduler)


def _start(choice: str, workers: int | None) -> AbstractContextManager[Scheduler]:
    if choice == "threads":
        return _threads(workers or CPU_COUNT)
    if choice == "local":
        from nbdask.cluster.local import open_local

        return open_local(workers or CPU_COUNT)
    if choice.lower().endswith(".toml") or os.path.isfile(choice):
        from nbdask.cluster.submission import submit

        return submit(choice, workers)
    if ":" in choice:
        from nbdask.cluster.joining import join

        return join(choice, workers)
    raise InputError(
        f"--scheduler is {choice!r}. Use local, threads, an address such as tcp://host:8786, or a cluster "
        "file. To make one: nbdask cluster slurm > slurm.toml (or htcondor, or kubernetes)."
    )


@contextlib.contextmanager
def _threads(cores: int) -> Iterator[Scheduler]:
    with dask.config.set(scheduler="threads", num_workers=cores):
        yield Scheduler()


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
        from nbdask.cluster.joining import existing_workers

        with existing_workers(client, client.scheduler.address) as monitor:
            yield Scheduler(client, None, monitor)


@contextlib.contextmanager
def _explain_worker_errors(scheduler: Scheduler) -> Iterator[None]:
    """Turn Dask's errors about dead or missing workers into an `InputError` with advice."""
    try:
        yield
    except Exception as error:
        if scheduler.crew is None:
            raise
        dask_errors = sys.modules["distributed.scheduler"]
        if isinstance(error, dask_errors.KilledWorker):
            raise InputError(
                f"{scheduler.crew.name}: every worker that tried the task {dask.utils.key_split(error.task)} "
                "died. Give the workers more memory or a longer wall time, and run the same command again."
            ) from error
        if isinstance(error, dask_errors.NoWorkerError):
            raise scheduler.crew.timeout_error() from error
        if not isinstance(error, InputError):
            scheduler.crew.watch()
        raise
