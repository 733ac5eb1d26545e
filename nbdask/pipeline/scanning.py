"""Fill a search's store: submit the chunks that it lacks, and show their progress."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.task_spec import DataNode, Task, TaskRef

from nbdask.cluster.board import Board, Canvas, Glimpse
from nbdask.cluster.notices import progress_bar
from nbdask.cluster.schedulers import Scheduler
from nbdask.search.filtered import Filtered
from nbdask.search.graph import Scan
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.resampling import Chunk
from nbdask.store.gridstore import GridStore


@dataclass(frozen=True)
class _ChunkWork:
    """What a task does with a chunk. With a canvas, it also reduces the chunk for the dashboard."""

    store: GridStore
    canvas: Canvas | None

    def __call__(self, filtered: Filtered, layout: Layout, index: ChunkIndex) -> tuple[int, Glimpse | None]:
        searched: list[Chunk] = []
        templates = self.store.search_and_write(filtered, layout, index, searched.append)
        return templates, self.glimpse(searched[0], layout, index)

    def glimpse(self, chunk: Chunk, layout: Layout, index: ChunkIndex) -> Glimpse | None:
        if self.canvas is None:
            return None
        peaks = chunk.peak[..., 0], chunk.peak_frequency[..., 0]
        return self.canvas.glimpse(layout.chunk(index), layout.sub_band, *peaks)


def fill_stores(
    scans: Sequence[Scan],
    stores: Sequence[GridStore],
    scheduler: Scheduler,
    progress: bool,
    p_threshold: float = 0.01,
) -> dict[str, int]:
    """Returns the ``total`` number of chunks, and how many were ``reused``."""
    layouts = [scan.layout for scan in scans]
    with scheduler.phase("Looking for finished chunks", progress):
        unfinished = [store.unfinished() for store in stores]
    templates = sum(layout.grid.templates for layout in layouts)
    reused = templates - sum(
        layout.chunk(index).templates
        for layout, indices in zip(layouts, unfinished, strict=True)
        for index in indices
    )
    board = None
    if scheduler.page:
        board = scheduler.page.board = Board(layouts, scans[0].statistic, p_threshold, reused)

    bar = progress_bar("Searching", "templates", templates, progress, reused)
    with scheduler.phase("Searching", progress=False), bar:

        def note_chunk(result: tuple[int, Glimpse | None]) -> None:
            new_templates, glimpse = result
            bar.update(new_templates)
            if board and glimpse:
                board.note_chunk(glimpse, new_templates)

        steps: list[tuple[Delayed, Callable[[Any], None]]] = []
        for scan, store, indices in zip(scans, stores, unfinished, strict=True):
            # A finished search is over too soon for its map to be worth reading back.
            canvas = board.canvas if board and reused < templates else None
            steps += [(task, note_chunk) for task in chunk_tasks(scan, store, indices, canvas)]
            write = delayed(store.write_noise_scales, name="write-noise-level")
            steps.append((write(scan.noise_scales()), lambda _: None))
        if board:
            levels = (level for scan in scans for level in scan.noise_levels())
            steps += [(level, partial(board.note_noise, number)) for number, level in enumerate(levels)]
        scheduler.run([task for task, _ in steps], lambda position, result: steps[position][1](result))

    total = sum(math.prod(layout.chunk_counts) for layout in layouts)
    return {"total": total, "reused": total - sum(map(len, unfinished))}


def chunk_tasks(
    scan: Scan, store: GridStore, unfinished: Sequence[ChunkIndex], canvas: Canvas | None
) -> list[Delayed]:
    """A task to search each unfinished chunk, and, for a canvas, one to look at each finished chunk."""
    work = _ChunkWork(store, canvas)
    name, graph = scan.tasks(work, unfinished)
    tasks = [Delayed((name, *index), graph, layer=name) for index in unfinished]
    finished = set(scan.layout.chunk_indices()).difference(unfinished)
    if canvas and finished:
        token = tokenize(name, "finished")
        shared, keys = f"grid-{token}", [(f"show-reused-chunk-{token}", *index) for index in sorted(finished)]
        layer: dict[Any, Any] = {key: Task(key, _show_reused, TaskRef(shared), *key[1:]) for key in keys}
        layer[shared] = DataNode(shared, (work, scan.layout))
        tasks += [Delayed(key, layer) for key in keys]
    return tasks


def _show_reused(shared: tuple[_ChunkWork, Layout], *index: int) -> tuple[int, Glimpse | None]:
    work, layout = shared
    place: Any = index
    return 0, work.glimpse(work.store.read_peaks(place), layout, place)
