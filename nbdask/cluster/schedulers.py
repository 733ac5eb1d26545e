"""``--scheduler``: start or join what runs the tasks, and make it Dask's default while it lasts."""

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

__all__ = ["Scheduler", "open_scheduler"]

#: The schedulers that are open, innermost last.
_OPEN: list[Scheduler] = []


@contextlib.contextmanager
def open_scheduler(choice: str | os.PathLike[str] | None, workers: int | None = None) -> Iterator[Scheduler]:
    """Run everything in the ``with`` block on one scheduler, and stop what was started when it ends.

    ``choice`` is as ``--scheduler``: ``local``, ``threads``, a scheduler's address or a cluster file. None
    keeps whichever scheduler Dask is using. ``workers`` is the most cores to use. The value has a ``client``
    (None for threads) and the address of its ``dashboard``.
    """
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more.")
    opening = _current(workers) if choice is None else _start(os.fspath(choice), workers)
    with threadpool_limits(1), opening as scheduler, _plain_errors(scheduler):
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
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if client is None:
        with dask.config.set({"num_workers": workers} if workers else {}):
            yield Scheduler()
    elif ours := [each for each in _OPEN if each.client is client]:
        yield ours[-1]
    else:
        from nbdask.cluster.joining import borrowed_crew

        with borrowed_crew(client, client.scheduler.address) as crew:
            yield Scheduler(client, crew=crew)


@contextlib.contextmanager
def _plain_errors(scheduler: Scheduler) -> Iterator[None]:
    """Say what it means when Dask gives up on a task for want of a worker."""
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
            raise scheduler.crew.gave_up() from error
        if not isinstance(error, InputError):
            scheduler.crew.watch()
        raise
