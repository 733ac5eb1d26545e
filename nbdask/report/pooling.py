"""The map of a grid of any size: a lazy reduction that keeps the loudest template of each pixel."""

import itertools
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats, Integers
from nbdask.store.evidence import GridMap

_PIXELS = 600, 160
_Patch = tuple[Integers, Integers, Floats]


def grid_map(datasets: Sequence[xr.Dataset]) -> Delayed:
    """Return the `GridMap` of a search's grids, lazily."""
    edges = [
        _edges([each["sub_band"].values for each in datasets], datasets[0].frequency_step, _PIXELS[0]),
        _edges([each["lambda_"].values for each in datasets], datasets[0].lambda_step, _PIXELS[1]),
    ]
    patches = []
    for dataset in datasets:
        peak = da.asarray(dataset["peak"].data)
        rows, columns = (
            _runs(ends, dataset[name].values, sizes)
            for ends, name, sizes in zip(edges, ("sub_band", "lambda_"), peak.chunks, strict=False)
        )
        blocks = peak.to_delayed(optimize_graph=False).reshape(len(rows), len(columns), -1)
        pool = delayed(_pool, name="pool-peaks")
        for row, column in itertools.product(range(len(rows)), range(len(columns))):
            patches += [pool(block, rows[row], columns[column]) for block in blocks[row, column]]
    return delayed(_assemble, name="map-grid")(patches, *edges)


def _edges(centres: list[Floats], lone_step: float, most: int) -> Floats:
    """Return the edges of the pixels. Each is a whole number of the coarsest steps, so none is empty."""
    step = max((each[1] - each[0] for each in centres if len(each) > 1), default=lone_step)
    low, high = min(each[0] for each in centres), max(each[-1] for each in centres)
    cells = 1 + round((high - low) / step)
    merged = -(-cells // most)
    return low - step / 2 + merged * step * np.arange(-(-cells // merged) + 1)


def _runs(edges: Floats, values: Floats, chunks: Sequence[int]) -> list[Integers]:
    """For each chunk of an axis: its pixels, and the first index that falls in each."""
    pixels = np.split(np.searchsorted(edges[1:-1], values), np.cumsum(chunks)[:-1])
    return [np.stack(np.unique(each, return_index=True)) for each in pixels]


def _pool(block: Floats, rows: Integers, columns: Integers) -> _Patch:
    plane = block.reshape(*block.shape[:2], -1).max(axis=2)
    return rows[0], columns[0], np.maximum.reduceat(np.maximum.reduceat(plane, rows[1]), columns[1], axis=1)


def _assemble(patches: list[_Patch], frequency_edges: Floats, lambda_edges: Floats) -> GridMap:
    image = np.full((len(frequency_edges) - 1, len(lambda_edges) - 1), np.nan, np.float32)
    for rows, columns, patch in patches:
        pixels = np.ix_(rows, columns)
        image[pixels] = np.fmax(image[pixels], patch)
    return GridMap(frequency_edges, lambda_edges, image)
