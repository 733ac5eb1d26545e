"""Fill a search's store: submit the chunks that it lacks, and show their progress."""

import math
import sys
from collections.abc import Sequence
from typing import Any

from dask.delayed import Delayed, delayed
from tqdm import tqdm

from nbdask.cluster.schedulers import Scheduler
from nbdask.search.graph import Scan
from nbdask.search.gridstore import GridStore


def fill_stores(
    scans: Sequence[Scan], stores: Sequence[GridStore], scheduler: Scheduler, progress: bool
) -> dict[str, int]:
    """Returns the ``total`` number of chunks, and how many were ``reused``."""
    tasks: list[Delayed] = []
    finished = total = remaining = 0
    for scan, store in zip(scans, stores, strict=True):
        unfinished = store.unfinished()
        name, graph = scan.tasks(store.search_and_write, unfinished)
        tasks += [Delayed((name, *index), graph, layer=name) for index in unfinished]
        tasks.append(delayed(store.write_noise_scales, name="write-noise-level")(scan.noise_scales()))
        total += math.prod(scan.layout.chunk_counts)
        remaining += len(unfinished)
        finished += scan.layout.grid.templates - sum(
            scan.layout.chunk(index).templates for index in unfinished
        )

    templates = sum(scan.layout.grid.templates for scan in scans)
    with tqdm(
        desc="Searching",
        total=templates,
        initial=finished,
        unit=" templates",
        unit_scale=True,
        disable=not progress,
        mininterval=0.2 if sys.stderr.isatty() else 10,
    ) as bar:

        def advance(_: int, result: Any) -> None:
            bar.update(result or 0)

        scheduler.run(tasks, advance)
    return {"total": total, "reused": total - remaining}
