"""The task graph: a task to prepare each slice, and a delayed resample-and-filter task for each chunk."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias
from uuid import uuid4

import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from nbdask.arrays import Floats
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.search.grid import Grid
from nbdask.search.labels import Field, fields, label
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.observation import Observation, observe
from nbdask.search.resampling import Chunk

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr


class Scanner(Protocol):
    """The methods of a `Statistic` that the graph calls."""

    name: ClassVar[str]

    def prepare(self, observation: Observation, shared_band: Band | None = None) -> Any: ...
    def cut(self, prepared: Any, band: Band) -> Any: ...
    def scan(self, prepared: Any, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk: ...
    def noise_scales(self, observation: Observation) -> Floats: ...


_Shared: TypeAlias = tuple[Callable[..., Any], Layout, Scanner]


@dataclass(frozen=True, eq=False)
class Scan:
    """The tasks of the search of one grid, before they are run."""

    layout: Layout
    statistic: Scanner
    #: A delayed `Observation` for each slice.
    observations: Sequence[Delayed]

    def noise_levels(self) -> list[Delayed]:
        """Return a task for each slice: the means of the exponentials that the statistic sums in noise."""
        scales = delayed(self.statistic.noise_scales, name="noise-level", pure=True)
        return [
            scales(each, dask_key_name=f"noise-level-{tokenize(each.key, self.statistic)}")
            for each in self.observations
        ]

    def tasks(
        self, work: Callable[[Chunk, Layout, ChunkIndex], Any], indices: Iterable[ChunkIndex]
    ) -> tuple[str, HighLevelGraph]:
        """Return the name and graph of one task, ``(name, *index)``, for each chunk.

        Each task scans its chunk and returns the result of ``work`` on it. All tasks are in one layer, so
        that a large graph is quick to build.
        """
        token = tokenize(work, self.layout, self.statistic, [each.key for each in self.observations])
        name, shared = f"resample-and-filter-{token}", f"grid-{token}"
        layer: dict[Any, Any] = {shared: DataNode(shared, (work, self.layout, self.statistic))}
        merges, shares_rows = self.layout.merges_slices, math.prod(self.layout.chunk_counts[1:]) > 1

        def step(label: str, number: int, function: Callable[..., Any], *arguments: Any) -> TaskRef:
            key = (f"{label}-{token}", number)
            if key not in layer:
                layer[key] = Task(key, function, *arguments)
            return TaskRef(key)

        for index in indices:
            part, key = index[0] * self.layout.chunk_bins // self.layout.slice_bins, (name, *index)
            observation = TaskRef(self.observations[part].key)
            series: Task | TaskRef = step(
                "apply-antenna-patterns", part, _prepare, TaskRef(shared), observation, part
            )
            if merges:
                cut = _cut_row, TaskRef(shared), series, index[0]
                series = step("cut-band", index[0], *cut) if shares_rows else Task(None, *cut)
            layer[key] = Task(key, _work_on, TaskRef(shared), series, *index)
        return name, HighLevelGraph.from_collections(name, layer, dependencies=list[Any](self.observations))

    def dataset(self) -> "xr.Dataset":
        """Return the grid as a lazy Dataset. A chunk is searched when one of its values is needed."""
        import dask.array as da

        name, graph = self.tasks(_keep, self.layout.chunk_indices())
        chunks = da.Array(
            graph, name, tuple((1,) * n for n in self.layout.chunk_counts), meta=np.empty((0, 0, 0))
        )
        arrays = {field.name: _field(chunks, field) for field in fields(self.layout)}
        rows = [da.from_delayed(each, (self.layout.noise_terms,), float) for each in self.noise_levels()]
        return label(
            self.layout, self.statistic.name, {**arrays, "noise_scales": da.stack(rows)}
        ).to_dataset()


def make_scan(data: Data, layout: Layout, statistic: Scanner) -> Scan:
    """Return the `Scan` of a grid, with a task that reads and weights the data of each slice."""
    source = delayed(data, name=f"data-{tokenize(data.fingerprint, data)}", traverse=False)
    token = tokenize(source.key, layout.grid, layout.slice_bins)
    # The data are the only input of these tasks, so they are root tasks. Dask starts those only when memory
    # is free.
    observations = [
        delayed(partial(observe, band=part.band))(source, dask_key_name=f"read-and-weigh-{token}-{number}")
        for number, part in enumerate(layout.slices)
    ]
    return Scan(layout, statistic, observations)


def each_slice(scans: Sequence[Scan]) -> Iterator[tuple[Layout, Grid, Delayed, slice]]:
    """Yield each slice's layout, grid and data, and its rows among all the sub-bands of the search."""
    stop = 0
    for scan in scans:
        for grid, observation in zip(scan.layout.slices, scan.observations, strict=True):
            start, stop = stop, stop + math.ceil(len(grid.frequency) / scan.layout.sub_band)
            yield scan.layout, grid, observation, slice(start, stop)


def whole(value: Any, name: str) -> Delayed:
    """Wrap the argument of a task, so that Dask neither hashes it nor splits it into its fields."""
    return delayed(value, name=f"{name}-{uuid4().hex}", traverse=False)


def on_slice(work: Callable[..., Any], observation: Delayed, name: str, *arguments: Any) -> Delayed:
    """Return the task ``work(observation, *arguments)``, whose only input in the graph is the observation.

    With other inputs it could wait for them in Dask's queue, while ever more slices are read and held.
    """
    return delayed(partial(_call, work, arguments))(observation, dask_key_name=f"{name}-{uuid4().hex}")


def _call(work: Callable[..., Any], arguments: tuple[Any, ...], observation: Observation) -> Any:
    return work(observation, *arguments)


def _keep(chunk: Chunk, *_: Any) -> Chunk:
    return chunk


def _prepare(shared: _Shared, observation: Observation, part: int) -> Any:
    _, layout, statistic = shared
    return statistic.prepare(observation, layout.slices[part].band if layout.merges_slices else None)


def _cut_row(shared: _Shared, prepared: Any, row: int) -> Any:
    _, layout, statistic = shared
    return statistic.cut(prepared, replace(layout.grid, frequency=layout.chunk((row, 0, 0)).frequency).band)


def _work_on(shared: _Shared, prepared: Any, *index: Any) -> Any:
    work, layout, statistic = shared
    return work(
        statistic.scan(prepared, layout.chunk(index), layout.sub_band, layout.keep_grid), layout, index
    )


def _field(chunks: "da.Array", field: Field) -> "da.Array":
    meta = np.empty((0, 0, 0), field.dtype)
    return chunks.map_blocks(getattr, field.name, chunks=field.chunk_sizes, meta=meta, token=field.name)
