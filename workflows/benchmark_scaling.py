"""How a search scales with cores and with size, and how many workers one scheduler can feed.

    python -m workflows.benchmark_scaling            # on a quiet machine; writes docs/clusters.md
    python -m workflows.benchmark_scaling --small    # a tenth of the size, to try it out; writes nothing

Exits with 1 if a target is missed.
"""

import argparse
import json
import math
import os
import pickle
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from distributed import LocalCluster

import nbdask
from nbdask.cluster.board import Board, Canvas, Glimpse
from nbdask.pipeline.scanning import chunk_tasks
from nbdask.search.graph import make_scan
from nbdask.search.problem import define_grids, define_problem
from nbdask.search.settings import Settings
from nbdask.store.search_zarr import grid_stores
from nbdask.timing.parfile import parse_par
from workflows.measuring import DOCS, Measured, hardware, measure, table, write_section

DAYS, BAND = 90, 0.1
PAR = "PSRJ BENCH\nRAJ 05:34:32\nDECJ 22:00:52\nF0 29.6\nF1 -3.7e-10\nPEPOCH 58630\nUNITS TDB\nEPHEM DE440\n"
PULSAR = parse_par(PAR, "the benchmark's par file")
SPINDOWN = -7.4e-10


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    target: str = ""
    met: bool = True


def spindowns(data: nbdask.Data, templates: float, band: float) -> tuple[float, float]:
    """The range that gives about this many templates."""

    def count(half: float) -> int:
        trial = Settings(band=band, spindown=(SPINDOWN - half, SPINDOWN + half))
        return sum(each.grid.templates for each in define_grids(PULSAR, trial, data.start, data.end)[1])

    half = 1e-11 * (1 + (templates - count(1e-11)) / (count(2e-11) - count(1e-11)))
    return SPINDOWN - half, SPINDOWN + half


def search(folder: Path, spindown: tuple[float, float], cores: list[int]) -> Measured:
    command = [sys.executable, "-m", "nbdask", "search", "--par", folder / "bench.par"]
    command += ["--data", folder / "data.zarr", "--band", BAND, "--spindown", *spindown, "--keep", "peaks"]
    command += ["--out", folder / uuid.uuid4().hex, "--workers", len(cores), "--quick", "--json"]
    return measure(command, cores)


def templates_of(run: Measured) -> int:
    return json.loads(run.output)["templates"]


def with_size(folder: Path, data: nbdask.Data, size: float, core: int) -> tuple[list[Row], float]:
    """Also returns the seconds that one core takes for one more template."""
    small, large = (search(folder, spindowns(data, count, BAND), [core]) for count in (size / 10, size))
    sizes = f"{templates_of(small):.2g} to {templates_of(large):.2g} templates"
    slower, fuller = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
    memory = f"{small.peak_bytes / 1e9:.2f} to {large.peak_bytes / 1e9:.2f} GB: × {fuller:.2f}"
    rows = [
        Row(
            f"Time, {sizes}",
            f"{small.seconds:.1f} to {large.seconds:.1f} s: × {slower:.1f}",
            "× 11",
            slower <= 11,
        ),
        Row("Peak memory, the same", memory, "× 1.2, and 2 GB", fuller <= 1.2 and large.peak_bytes < 2e9),
    ]
    return rows, (large.seconds - small.seconds) / (templates_of(large) - templates_of(small))


def with_cores(folder: Path, data: nbdask.Data, size: float, cores: list[int]) -> Row:
    spindown = spindowns(data, size, BAND)
    with ThreadPoolExecutor() as pool:
        separate = list(pool.map(lambda core: search(folder, spindown, [core]), cores))
    together = search(folder, spindown, cores)
    share = (1 / together.seconds) / sum(1 / each.seconds for each in separate)
    what = (
        f"Throughput of `--workers 2` over two one-core runs at once, {templates_of(together):.2g} templates"
    )
    return Row(what, f"{share:.0%}", "90%", share >= 0.9)


def huge_tasks(folder: Path, templates: float) -> tuple[list, int]:
    """The tasks of a search of 2 Hz, and its number of templates. The data are short, and are not read."""
    start = 1_238_166_018
    segments = [(start, start + 600), (start + DAYS * 86_400 - 600, start + DAYS * 86_400)]
    url = folder / f"{uuid.uuid4().hex}.zarr"
    nbdask.simulate(PULSAR, segments=segments, band=2.2, seed=0).save(url)
    data = nbdask.open_data([str(url)])
    problem = define_problem(data, PULSAR, Settings(band=2, spindown=spindowns(data, templates, 2)))
    canvas, tasks = Canvas.covering([each.grid for each in problem.layouts]), []
    for store in grid_stores(str(folder / "search.zarr"), problem.layouts, "S", problem.identity()):
        scan, indices = make_scan(data, store.layout, "S"), list(store.layout.chunk_indices())
        tasks += chunk_tasks(scan, store, indices, canvas)
    return tasks, sum(each.grid.templates for each in problem.layouts)


def graph_of(tasks: list) -> dict:
    return {
        key: task for graph in {id(t.dask): t.dask for t in tasks}.values() for key, task in graph.items()
    }


def with_a_huge_graph(folder: Path, seconds_a_template: float, sampled: int) -> list[Row]:
    start = time.perf_counter()
    tasks, templates = huge_tasks(folder, 1e13)
    size = len(pickle.dumps(graph_of(tasks)))
    seconds = time.perf_counter() - start
    graph, overhead = (
        f"{len(tasks):,} chunks, {size / 1e6:.1f} MB, built in {seconds:.1f} s",
        scheduler_seconds(sampled),
    )
    rows = [
        Row(f"Graph of {templates:.2g} templates", graph, "10 MB, and 10 s", size < 1e7 and seconds < 10),
        Row("Processor time of scheduler and client for a task", f"{overhead * 1e3:.2f} ms"),
    ]
    for chunks, count in ((tasks, templates), huge_tasks(folder, 1e14)):
        length = seconds_a_template * count / len(chunks)
        what = f"Cores that keep the scheduler half busy, at {count:.2g} templates"
        fed = math.floor(length / overhead / 2)
        rows.append(Row(what, f"{fed:,}, with tasks of {length:.1f} s", "1,000", fed >= 1000))
    return rows


def scheduler_seconds(count: int) -> float:
    """This process holds the scheduler and the client, as on a batch system. The workers are elsewhere.

    The tasks do nothing, but each has two dependencies and returns a piece of the map, as a chunk's does.
    """
    layouts = define_grids(PULSAR, Settings(), 1_238_166_018, 1_238_166_018 + 86_400)[1]
    board = Board(layouts, "S", 0.01, 0)
    glimpse = Glimpse(
        (slice(0, 20), slice(0, 1)), np.ones((20, 1)), dict.fromkeys(range(20), (1.0, 1.0, 0.0))
    )
    graph = {"glimpse": Task("glimpse", pickle.loads, pickle.dumps(glimpse)), "data": Task("data", int)}
    keys = [("chunk", number) for number in range(count)]
    graph |= {
        key: Task(key, lambda first, _: replace(first), TaskRef("glimpse"), TaskRef("data")) for key in keys
    }
    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        nbdask.open_scheduler(cluster.scheduler_address) as scheduler,
    ):
        start = time.process_time()
        scheduler.run([Delayed(key, graph) for key in keys], lambda _, result: board.note_chunk(result, 1))
        return (time.process_time() - start) / count


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", action="store_true")
    scale = 0.1 if parser.parse_args().small else 1
    cores = sorted(os.sched_getaffinity(0))[:2]
    with tempfile.TemporaryDirectory() as name:
        folder, data = Path(name), nbdask.simulate(PULSAR, days=DAYS, band=1.1 * BAND, seed=0)
        (folder / "bench.par").write_text(PAR)
        data.save(folder / "data.zarr")
        # Unmeasured: this fills the caches of the kernel and the ephemeris.
        search(folder, spindowns(data, 1e8, BAND), cores[:1])
        rows, seconds_a_template = with_size(folder, data, 1e10 * scale, cores[0])
        rows.append(with_cores(folder, data, 1e11 * scale**2, cores))
        rows += with_a_huge_graph(folder, seconds_a_template, round(20_000 * scale))
    cells = [(row.what, row.measured, row.target + ("" if row.met else " (missed)")) for row in rows]
    text = f"{table(('', 'measured', 'target'), cells)}\n\nOn {hardware()}."
    print(text)
    if scale == 1:
        write_section(DOCS / "clusters.md", "scaling", text)
    return not all(row.met for row in rows)


if __name__ == "__main__":
    sys.exit(main())
