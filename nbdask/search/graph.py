"""The task graph: a task to prepare each slice, and a delayed resample-and-filter task for each chunk."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from nbdask.io.sources.data import Data
from nbdask.search.filtered import Filtered, Merged, apply_filter, merge
from nbdask.search.labels import Field, fields, label
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.observation import Observation, observe
from nbdask.search.resampling import Chunk, resample_and_filter
from nbdask.statistics.coherent import noise_scales


@dataclass(frozen=True, eq=False)
class Scan:
    """One grid's search, not yet run."""

    layout: Layout
    statistic: str
    #: A delayed `Observation` for each slice.
    observations: Sequence[Delayed]

    def noise_scales(self) -> da.Array:
        """For each slice, the means of the two exponentials that the statistic sums in noise."""
        return da.stack([da.from_delayed(each, (2,), float) for each in self.noise_levels()])

    def noise_levels(self) -> list[Delayed]:
        """The rows of `noise_scales`."""
        scales = delayed(_noise_scales, name="noise-level", pure=True)
        return [scales(each, self.statistic) for each in self.observations]

    def tasks(
        self, work: Callable[[Filtered, Layout, ChunkIndex], Any], indices: Iterable[ChunkIndex]
    ) -> tuple[str, HighLevelGraph]:
        """A task ``(name, *index)`` for each chunk. They share one layer, which keeps a large graph quick."""
        token = tokenize(work, self.layout, self.statistic, [each.key for each in self.observations])
        name, shared = f"resample-and-filter-{token}", f"grid-{token}"
        layer: dict[Any, Any] = {shared: DataNode(shared, (work, self.layout))}
        merges, shares_rows = self.layout.merges_slices, math.prod(self.layout.chunk_counts[1:]) > 1

        def step(label: str, number: int, function: Callable[..., Any], *arguments: Any) -> TaskRef:
            key = (f"{label}-{token}", number)
            if key not in layer:
                layer[key] = Task(key, function, *arguments)
            return TaskRef(key)

        for index in indices:
            part, key = self.layout.slice_of(index), (name, *index)
            observation = TaskRef(self.observations[part].key)
            series: Task | TaskRef = step(
                "apply-antenna-patterns", part, apply_filter, observation, self.statistic
            )
            if merges:
                merged = step("merge-detectors", part, _merge_slice, TaskRef(shared), series, part)
                cut = _cut_row, TaskRef(shared), merged, index[0]
                series = step("cut-band", index[0], *cut) if shares_rows else Task(None, *cut)
            layer[key] = Task(key, _work_on, TaskRef(shared), series, *index)
        return name, HighLevelGraph.from_collections(name, layer, dependencies=list[Any](self.observations))

    def dataset(self) -> xr.Dataset:
        """The grid, lazily and without a store: a chunk is searched when one of its values is needed."""
        name, graph = self.tasks(search_chunk, self.layout.chunk_indices())
        chunks = da.Array(
            graph, name, tuple((1,) * n for n in self.layout.chunk_counts), meta=np.empty((0, 0, 0))
        )
        arrays = {field.name: _field(chunks, field) for field in fields(self.layout)}
        return label(self.layout, self.statistic, {**arrays, "noise_scales": self.noise_scales()})


def make_scan(data: Data, layout: Layout, statistic: str) -> Scan:
    source = delayed(data, name=f"data-{tokenize(data.fingerprint, data)}", traverse=False)
    token = tokenize(source.key, layout.grid, layout.slice_bins)
    # With the data as their only input these count as root tasks, which Dask starts only as memory is freed.
    observations = [
        delayed(partial(observe, band=part.band))(source, dask_key_name=f"read-and-weigh-{token}-{number}")
        for number, part in enumerate(layout.slices)
    ]
    return Scan(layout, statistic, observations)


def whole(value: Any, name: str) -> Delayed:
    """A task's argument that Dask is neither to hash nor to take apart, as it would a dataclass."""
    return delayed(value, name=f"{name}-{uuid4().hex}", traverse=False)


def search_chunk(filtered: Filtered, layout: Layout, index: ChunkIndex) -> Chunk:
    return resample_and_filter(filtered, layout.chunk(index), layout.sub_band, layout.keep_grid)


def _work_on(shared: tuple[Callable[..., Any], Layout], filtered: Filtered, *index: int) -> Any:
    work, layout = shared
    return work(filtered, layout, index)


def _merge_slice(shared: tuple[Callable[..., Any], Layout], filtered: Filtered, part: int) -> Merged:
    return merge(filtered, shared[1].slices[part].band)


def _cut_row(shared: tuple[Callable[..., Any], Layout], merged: Merged, row: int) -> Filtered:
    layout = shared[1]
    return merged.cut(replace(layout.grid, frequency=layout.chunk((row, 0, 0)).frequency).band)


def _noise_scales(observation: Observation, statistic: str) -> np.ndarray:
    return noise_scales(statistic, observation.matrix)


def _field(chunks: da.Array, field: Field) -> da.Array:
    sizes = da.core.normalize_chunks(field.chunks, field.shape)
    meta = np.empty((0, 0, 0), field.dtype)
    return chunks.map_blocks(getattr, field.name, chunks=sizes, meta=meta, token=field.name)
