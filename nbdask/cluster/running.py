"""A scheduler that is open: run tasks on it, and tell the user how they are doing."""

import contextlib
import queue
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from nbdask.cluster.board import Board, Monitor
from nbdask.cluster.dashboard import Page
from nbdask.cluster.notices import announce, progress_bar, say
from nbdask.cluster.preflight import Workers
from nbdask.io.sources.data import Data
from nbdask.problem import Problem
from nbdask.search.layout import count_templates


@dataclass(frozen=True)
class Scheduler:
    """What `open_scheduler` gives."""

    #: A `distributed.Client`, or None for Dask's threaded scheduler.
    client: Any = None
    page: Page | None = None
    #: The workers, unless they are in this process.
    workers: Workers | None = None

    @property
    def dashboard(self) -> str | None:
        """The address of the dashboard, if there is one."""
        if self.page:
            return self.page.url
        return None if self.client is None else self.client.dashboard_link

    def show_dashboard(self, progress: bool) -> None:
        if progress and self.dashboard:
            say(f"Dashboard: {self.dashboard}")

    def check(self, folder_url: str | None) -> None:
        """Wait for a worker, and refuse workers that have another nbdask or cannot use the folder."""
        with self.admit(folder_url):
            pass

    @contextlib.contextmanager
    def admit(self, folder_url: str | None, data: Data | None = None) -> Iterator[None]:
        """As `check`, and also check every worker that joins within the block. Each must see ``data``."""
        with contextlib.ExitStack() as stack:
            if self.workers:
                with self.phase("Waiting for workers", progress=False):
                    stack.enter_context(self.workers.admit(folder_url, data))
            yield

    @contextlib.contextmanager
    def phase(self, name: str, progress: bool) -> Iterator[None]:
        """Name a step on the page, and, with ``progress``, on standard error if it is long."""
        if self.page:
            self.page.phase = name
        with announce(name, progress):
            yield

    @contextlib.contextmanager
    def monitor(self, problem: Problem, left: int, progress: bool) -> Iterator[Monitor]:
        """Show the progress of a scan of which ``left`` templates are still to be searched."""
        total, board = count_templates(problem.layouts), None
        if self.page:
            board = self.page.board = Board(
                problem.layouts, problem.model.labels, problem.settings.p_threshold, total - left
            )
        with (
            self.phase("Searching", False),
            progress_bar("Searching", "templates", total, progress, total - left) as bar,
        ):
            yield Monitor(bar, board)

    def run(self, tasks: Sequence[Delayed], on_result: Callable[[int, Any], None]) -> None:
        """Compute the tasks together, and pass on each one's position and result as it finishes."""
        positions = {task.key: position for position, task in enumerate(tasks)}
        # Thousands of tasks share a few graphs. `dask.compute` would merge them once for each task.
        graph: dict[Any, Any] = {}
        for shared in {id(task.dask): task.dask for task in tasks}.values():
            graph.update(dask.utils.ensure_dict(shared))
        if self.client is not None:
            self._gather(graph, list(positions), lambda key, result: on_result(positions[key], result))
            return

        def after_task(key: Any, result: Any, *_: Any) -> None:
            if key in positions:
                on_result(positions[key], result)

        with Callback(posttask=after_task):
            (dask.base.get_scheduler() or dask.threaded.get)(graph, list(positions))

    def _gather(self, graph: dict[Any, Any], keys: list[Any], on_result: Callable[[Any, Any], None]) -> None:
        # A future is dropped as soon as it is read. Else a worker's end would make Dask compute it again.
        waiting = {future.key: future for future in self.client.get(graph, keys, sync=False)}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for key in waiting:
            waiting[key].add_done_callback(lambda future: finished.put(future.key))
        try:
            while waiting:
                try:
                    ready = [finished.get(timeout=1)]
                except queue.Empty:
                    if self.workers:
                        self.workers.watch()
                    continue
                ready += [finished.get() for _ in range(finished.qsize())]
                for key, result in zip(ready, self.client.gather([waiting[k] for k in ready]), strict=True):
                    waiting.pop(key).release()
                    on_result(key, result)
        finally:
            if waiting:
                # The scheduler may go on to serve other searches.
                with contextlib.suppress(Exception):
                    self.client.cancel(list(waiting.values()))
