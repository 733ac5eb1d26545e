"""The task graph: a task to prepare each slice, and a delayed resample-and-filter task for each chunk."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from nbdask.data.recording import Data
from nbdask.search.filtered import Filtered, apply_filter, condense
from nbdask.search.labels import Field, fields, label
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.observation import Observation, observe
from nbdask.search.resampling import Chunk, resample_and_filter
from nbdask.search.statistic import noise_scales


@dataclass(frozen=True, eq=False)
class Scan:
    """One grid's search, not yet run."""

    layout: Layout
    statistic: str
    #: A delayed `Observation` for each slice.
    observations: Sequence[Delayed]

    def noise_scales(self) -> da.Array:
        """For each slice, the means of the two exponentials that the statistic sums in noise."""
        scales = delayed(_noise_scales, name="noise-level", pure=True)
        return da.stack(
            [da.from_delayed(scales(each, self.statistic), (2,), float) for each in self.observations]
        )

    def tasks(
        self, work: Callable[[Filtered, Layout, ChunkIndex], Any], indices: Iterable[ChunkIndex]
    ) -> tuple[str, HighLevelGraph]:
        """A task ``(name, *index)`` for each chunk. They share one layer, which keeps a large graph quick."""
        token = tokenize(work, self.layout, self.statistic, [each.key for each in self.observations])
        name, shared = f"resample-and-filter-{token}", f"grid-{token}"
        layer: dict[Any, Any] = {shared: DataNode(shared, (work, self.layout))}
        is_shared = math.prod(self.layout.chunk_counts[1:]) > 1
        for index in indices:
            part = self.layout.slice_of(index)
            source, key = (f"apply-antenna-patterns-{token}", part), (name, *index)
            if source not in layer:
                layer[source] = Task(
                    source, apply_filter, TaskRef(self.observations[part].key), self.statistic
                )
            if is_shared:
                whole, source = source, (f"merge-detectors-{token}", index[0])
                if source not in layer:
                    layer[source] = Task(source, _condense_row, TaskRef(shared), TaskRef(whole), index[0])
            layer[key] = Task(key, _work_on, TaskRef(shared), TaskRef(source), *index)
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
    observations = []
    for part in layout.slices:
        band = delayed(part.band, name=f"band-{tokenize(part.band)}", traverse=False)
        key = f"read-and-weigh-{tokenize(source.key, band.key)}"
        observations.append(delayed(observe)(source, band, dask_key_name=key))
    return Scan(layout, statistic, observations)


def search_chunk(filtered: Filtered, layout: Layout, index: ChunkIndex) -> Chunk:
    return resample_and_filter(filtered, layout.chunk(index), layout.sub_band, layout.keep_grid)


def _work_on(shared: tuple[Callable[..., Any], Layout], filtered: Filtered, *index: int) -> Any:
    work, layout = shared
    return work(filtered, layout, index)


def _condense_row(shared: tuple[Callable[..., Any], Layout], filtered: Filtered, row: int) -> Filtered:
    layout = shared[1]
    return condense(filtered, replace(layout.grid, frequency=layout.chunk((row, 0, 0)).frequency).band)


def _noise_scales(observation: Observation, statistic: str) -> np.ndarray:
    return noise_scales(statistic, observation.matrix)


def _field(chunks: da.Array, field: Field) -> da.Array:
    sizes = da.core.normalize_chunks(field.chunks, field.shape)
    meta = np.empty((0, 0, 0), field.dtype)
    return chunks.map_blocks(getattr, field.name, chunks=sizes, meta=meta, token=field.name)
