"""``--scheduler``: start or join what runs the tasks, and make it Dask's default while it lasts."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from nbdask.errors import InputError

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Scheduler:
    #: A `distributed.Client`, or None for Dask's threaded scheduler.
    client: Any = None

    @property
    def dashboard(self) -> str | None:
        return None if self.client is None else self.client.dashboard_link

    def run(self, tasks: Sequence[Delayed], on_result: Callable[[int, Any], None]) -> None:
        """Compute the tasks together, and pass on each one's position and result as it finishes."""
        positions = {task.key: position for position, task in enumerate(tasks)}
        if self.client is None:

            def after_task(key: Any, result: Any, *_: Any) -> None:
                if key in positions:
                    on_result(positions[key], result)

            with Callback(posttask=after_task):
                dask.compute(*tasks, optimize_graph=False)
            return
        from distributed import as_completed

        for future, result in as_completed(
            self.client.compute(list(tasks), optimize_graph=False), with_results=True
        ):
            on_result(positions[future.key], result)


@contextlib.contextmanager
def open_scheduler(choice: str | None, workers: int | None = None) -> Iterator[Scheduler]:
    """``local``, ``threads`` or an address. None keeps whichever scheduler Dask is using."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more.")
    cores = workers or CPU_COUNT
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if choice is None:
            stack.enter_context(dask.config.set(num_workers=cores))
            yield Scheduler(getattr(dask.base.get_scheduler(), "__self__", None))
        elif choice == "threads":
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=cores))
            yield Scheduler()
        else:
            from distributed import Client, LocalCluster

            target: Any = choice
            if choice == "local":
                # The kernels release the GIL, so threads use every core, share their data, and start at once.
                target = stack.enter_context(
                    LocalCluster(
                        n_workers=1,
                        threads_per_worker=cores,
                        processes=False,
                        host=LOOPBACK,
                        protocol="tcp://",
                        memory_limit=0,
                        dashboard_address=f"{LOOPBACK}:0",
                        silence_logs=logging.CRITICAL,
                    )
                )
            elif ":" not in choice:
                raise InputError(
                    f"--scheduler is {choice!r}. Use local, threads, or an address such as tcp://host:8786."
                )
            yield Scheduler(stack.enter_context(Client(target)))
