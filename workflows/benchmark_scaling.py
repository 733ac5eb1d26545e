"""How a search scales with cores and with size, and how many workers one scheduler can serve.

    python -m workflows.benchmark_scaling            # on a quiet machine; writes docs/measured/benchmarks.md
    python -m workflows.benchmark_scaling --small    # a tenth of the size, to try it out; writes nothing

It exits with 1 if a result is outside the bounds in `failures`.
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
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from distributed import LocalCluster

import nbdask
from nbdask.cluster.board import Board, Canvas, Preview
from nbdask.models.coherent.model import CoherentSettings
from nbdask.pipeline.scanning import chunk_tasks
from nbdask.problem import define_model, define_problem
from nbdask.search.graph import make_scan
from nbdask.search.labels import Labels
from nbdask.statistics.distributions import TwoExponentials
from nbdask.store.search_zarr import grid_stores
from nbdask.timing.parfile import parse_par
from workflows.manual import publish, scientific, table
from workflows.measuring import Measured, hardware, measure

DAYS, BAND = 90, 0.1
PAR = "PSRJ BENCH\nRAJ 05:34:32\nDECJ 22:00:52\nF0 29.6\nF1 -3.7e-10\nPEPOCH 58630\nUNITS TDB\nEPHEM DE440\n"
PULSAR = parse_par(PAR, "the benchmark's par file")
SPINDOWN, START = -7.4e-10, 1_238_166_018
ORBIT = "BINARY ELL1\nPB 0.8\nA1 0.5\nTASC 58630\n"
#: For the other signal models and axes, the options of a search whose size is proportional to ``n``.
MODELS = {
    "semi-coherent search": lambda n: ["--coherence-time", "5d", "--spindown", SPINDOWN - n * 1e-9, SPINDOWN],
    "transient search": lambda n: [
        *("--transient", "rect", "--duration", "1h", "2d"),
        *("--onset", START, START + round(n * 8 * 86_400)),
    ],
    "tracked search": lambda n: [
        "--coherence-time",
        "1d",
        "--track",
        "--spindown",
        SPINDOWN - n * 2e-10,
        SPINDOWN,
    ],
    "coherent search along f̈, with `--keep maxima`": lambda n: [
        *("--keep", "maxima", "--second-spindown", 0, n * 3e-19)
    ],
    "semi-coherent search along f̈, with `--keep maxima`": lambda n: [
        *("--coherence-time", "5d", "--spindown", SPINDOWN - 4e-10, SPINDOWN),
        *("--keep", "maxima", "--second-spindown", 0, n * 3e-18),
    ],
    "coherent search along the declination": lambda n: [
        *("--keep", "maxima", "--vary", "DECJ", 22 - n * 0.25, 22 + n * 0.25)
    ],
    "coherent search along an orbit's size": lambda n: [
        *("--par", "{folder}/binary.par", "--spindown", SPINDOWN, SPINDOWN),
        *("--keep", "maxima", "--vary", "A1", 0.5, 0.5 + n * 0.01),
    ],
}


def spindowns(data: nbdask.Data, templates: float, band: float) -> tuple[float, float]:
    """The range that gives about this many templates."""

    def count(half: float) -> int:
        trial = CoherentSettings(band=band, spindown=(SPINDOWN - half, SPINDOWN + half))
        return sum(each.grid.templates for each in define_model(PULSAR, trial, data.start, data.end).layouts)

    half = 1e-11 * (1 + (templates - count(1e-11)) / (count(2e-11) - count(1e-11)))
    return SPINDOWN - half, SPINDOWN + half


def search(folder: Path, options: Sequence[object], cores: list[int], data: str = "data.zarr") -> Measured:
    command = [sys.executable, "-m", "nbdask", "search", "--par", folder / "bench.par"]
    command += ["--data", folder / data, "--band", BAND, "--keep", "peaks"]
    command += [str(each).format(folder=folder) for each in options]
    command += ["--out", folder / uuid.uuid4().hex, "--workers", len(cores), "--quick", "--json"]
    return measure(command, cores)


def templates_of(run: Measured) -> int:
    return json.loads(run.output)["templates"]


def coherent(data: nbdask.Data, templates: float) -> list[object]:
    return ["--spindown", *spindowns(data, templates, BAND)]


def with_size(small: Measured, large: Measured) -> dict:
    """Two searches on one core, of which the second has about ten times the templates."""
    return {
        "templates": [templates_of(small), templates_of(large)],
        "seconds": [small.seconds, large.seconds],
        "peak_bytes": [small.peak_bytes, large.peak_bytes],
        "time_ratio": large.seconds / small.seconds,
        "memory_ratio": large.peak_bytes / small.peak_bytes,
    }


def with_cores(folder: Path, data: nbdask.Data, size: float, cores: list[int]) -> dict:
    options = coherent(data, size)
    with ThreadPoolExecutor() as pool:
        separate = list(pool.map(lambda core: search(folder, options, [core]), cores))
    together = search(folder, options, cores)
    efficiency = (1 / together.seconds) / sum(1 / each.seconds for each in separate)
    return {"templates": templates_of(together), "efficiency": efficiency}


def large_tasks(folder: Path, templates: float) -> tuple[list, int]:
    """The tasks of a search of 2 Hz, and its number of templates. The data are short, and are not read."""
    segments = [(START, START + 600), (START + DAYS * 86_400 - 600, START + DAYS * 86_400)]
    url = folder / f"{uuid.uuid4().hex}.zarr"
    nbdask.simulate(PULSAR, segments=segments, band=2.2, seed=0).save(url)
    data = nbdask.open_data([str(url)])
    problem = define_problem(data, PULSAR, CoherentSettings(band=2, spindown=spindowns(data, templates, 2)))
    canvas, tasks = Canvas.covering(problem.layouts), []
    for store in grid_stores(
        str(folder / "search.zarr"), problem.layouts, problem.model.labels, problem.identity()
    ):
        scan, indices = make_scan(data, store.layout, problem.model), list(store.layout.chunk_indices())
        tasks += chunk_tasks(scan, store, indices, canvas.preview)
    return tasks, sum(each.grid.templates for each in problem.layouts)


def graph_of(tasks: list) -> dict:
    return {
        key: task for graph in {id(t.dask): t.dask for t in tasks}.values() for key, task in graph.items()
    }


def with_a_large_graph(folder: Path, seconds_per_template: float, sampled: int) -> dict:
    start = time.perf_counter()
    tasks, templates = large_tasks(folder, 1e13)
    size = len(pickle.dumps(graph_of(tasks)))
    seconds = time.perf_counter() - start
    graph = {"templates": templates, "chunks": len(tasks), "bytes": size, "seconds": seconds}
    overhead, capacity = scheduler_seconds(sampled), []
    for chunks, count in ((tasks, templates), large_tasks(folder, 1e14)):
        length = seconds_per_template * count / len(chunks)
        cores = math.floor(length / overhead / 2)
        capacity.append({"templates": count, "cores": cores, "task_seconds": length})
    return {"graph": graph, "scheduler_seconds": overhead, "capacity": capacity}


def scheduler_seconds(count: int) -> float:
    """This process holds the scheduler and the client, as on a batch system. The workers are elsewhere.

    The tasks do nothing, but each has two dependencies and returns a piece of the map, as a chunk's does.
    """
    layouts = define_model(PULSAR, CoherentSettings(), START, START + 86_400).layouts
    board = Board(layouts, Labels("S", TwoExponentials, 2), 0.01, 0)
    preview = Preview(
        (slice(0, 20), slice(0, 1)), np.ones((20, 1)), dict.fromkeys(range(20), (1.0, 1.0, 0.0))
    )
    graph = {"preview": Task("preview", pickle.loads, pickle.dumps(preview)), "data": Task("data", int)}
    keys = [("chunk", number) for number in range(count)]
    graph |= {
        key: Task(key, lambda first, _: replace(first), TaskRef("preview"), TaskRef("data")) for key in keys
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


def _size_row(model: str, size: dict) -> tuple[str, str]:
    times = " to ".join(f"{each:.1f}" for each in size["seconds"])
    memory = " to ".join(f"{each / 1e9:.2f}" for each in size["peak_bytes"])
    return (
        f"A {model}, from {' to '.join(map(scientific, size['templates']))} templates",
        f"{times} s (× {size['time_ratio']:.1f}), and {memory} GB (× {size['memory_ratio']:.2f})",
    )


def blocks(numbers: dict) -> dict[str, str]:
    cores, graph = numbers["cores"], numbers["graph"]
    rows = [
        *(_size_row(model, size) for model, size in numbers["sizes"].items()),
        (
            "Throughput of `--workers 2` relative to two simultaneous one-core runs, "
            f"{scientific(cores['templates'])} templates",
            f"{cores['efficiency']:.0%}",
        ),
        (
            f"Graph of {scientific(graph['templates'], 1)} templates",
            f"{graph['chunks']:,} chunks, {graph['bytes'] / 1e6:.1f} MB, built in {graph['seconds']:.1f} s",
        ),
        ("Processor time of scheduler and client per task", f"{numbers['scheduler_seconds'] * 1e3:.2f} ms"),
        *(
            (
                f"Cores that keep the scheduler half busy, at {scientific(each['templates'], 1)} templates",
                f"{each['cores']:,}, with tasks of {each['task_seconds']:.1f} s",
            )
            for each in numbers["capacity"]
        ),
    ]
    return {"scaling": f"{table(('quantity', 'measured'), rows)}\n\nMeasured on {numbers['hardware']}."}


def failures(numbers: dict) -> list[str]:
    sizes, graph = numbers["sizes"].values(), numbers["graph"]
    failed = {
        "Ten times the templates take over 11 times as long.": any(each["time_ratio"] > 11 for each in sizes),
        "Ten times the templates take over 1.2 times the memory.": any(
            each["memory_ratio"] > 1.2 for each in sizes
        ),
        "A search takes 2 GB or more.": any(max(each["peak_bytes"]) >= 2e9 for each in sizes),
        "Two cores are less than 90% efficient.": numbers["cores"]["efficiency"] < 0.9,
        "The large graph reaches 10 MB or 10 s.": graph["bytes"] >= 1e7 or graph["seconds"] >= 10,
        "The scheduler serves under 1,000 cores.": any(each["cores"] < 1000 for each in numbers["capacity"]),
    }
    return [message for message, has_failed in failed.items() if has_failed]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", action="store_true")
    scale = 0.1 if parser.parse_args().small else 1
    cores = sorted(os.sched_getaffinity(0))[:2]
    with tempfile.TemporaryDirectory() as name:
        folder, data = Path(name), nbdask.simulate(PULSAR, start=START, days=DAYS, band=1.1 * BAND, seed=0)
        (folder / "bench.par").write_text(PAR)
        (folder / "binary.par").write_text(PAR + ORBIT)
        data.save(folder / "data.zarr")
        # The semi-coherent search's spin-downs need a wider band.
        nbdask.simulate(PULSAR, start=START, days=DAYS, band=2 * BAND, seed=0).save(folder / "wide.zarr")
        # Unmeasured: this fills the caches of the kernel and the ephemeris.
        search(folder, coherent(data, 1e8), cores[:1])
        size = with_size(*(search(folder, coherent(data, n * scale * 1e9), cores[:1]) for n in (1, 10)))
        sizes = {"coherent search": size} | {
            model: with_size(*(search(folder, options(n * scale), cores[:1], "wide.zarr") for n in (1, 10)))
            for model, options in MODELS.items()
        }
        numbers = {"sizes": sizes, "cores": with_cores(folder, data, 1e11 * scale**2, cores)}
        seconds_per_template = np.ptp(size["seconds"]) / np.ptp(size["templates"])
        numbers |= with_a_large_graph(folder, seconds_per_template, round(20_000 * scale))
    numbers["hardware"] = hardware()
    print(blocks(numbers)["scaling"], *failures(numbers), sep="\n")
    if scale == 1:
        publish("benchmark_scaling", numbers)
    return int(bool(failures(numbers)))


if __name__ == "__main__":
    sys.exit(main())
