"""The loudest template of every sub-band, gathered from all of a search's grids."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats
from nbdask.candidates.records import SubBands
from nbdask.search.finished import Finished, StoredGrid
from nbdask.search.graph import whole
from nbdask.search.layout import Layout

if TYPE_CHECKING:
    import xarray as xr

#: One task reads this many stored chunks, one after another.
_READ_TOGETHER = 32


def gather(layouts: Sequence[Layout], grids: Sequence[Finished]) -> tuple[SubBands, list[Floats]]:
    """The maxima, and for each grid the noise scales of its slices."""
    found = dask.compute(
        *(
            _of_store(layout, grid) if isinstance(grid, StoredGrid) else _of_dataset(layout, grid)
            for layout, grid in zip(layouts, grids, strict=True)
        )
    )
    parts = [_columns(number, layouts[number], maxima) for number, (maxima, _) in enumerate(found)]
    return SubBands(*map(np.concatenate, zip(*parts, strict=True))), [np.asarray(each) for _, each in found]


def _of_dataset(layout: Layout, dataset: "xr.Dataset") -> tuple[list[Any], Any]:
    """Lazily, the statistic, f, δλ and δμ of each sub-band, and the noise scales."""
    from nbdask.candidates.reductions import sub_band_maxima

    lambdas, mus = layout.grid.lambda_offset.values, layout.grid.mu_offset.values.squeeze()
    maxima = sub_band_maxima(dataset.assign_coords(lambda_=lambdas, mu=mus))
    names = "statistic", "frequency", "lambda_", "mu"
    return [maxima[name].data for name in names], dataset["noise_scales"].data


def _of_store(layout: Layout, grid: StoredGrid) -> tuple[Delayed, Floats]:
    """As `_of_dataset`, straight from the files. A small search then need not import xarray."""
    source, count = whole((layout, grid), "store"), math.prod(layout.chunk_counts)
    read = delayed(_of_chunks, name="loudest-of-chunks")
    parts = [
        read(source, start, min(start + _READ_TOGETHER, count)) for start in range(0, count, _READ_TOGETHER)
    ]
    return delayed(_join, name="loudest")(parts), grid.read_noise_scales()


def _of_chunks(source: tuple[Layout, StoredGrid], start: int, stop: int) -> dict[int, Floats]:
    """The maxima of each row that these chunks belong to."""
    (layout, grid), rows = source, dict[int, Floats]()
    for row, column, layer in np.transpose(
        np.unravel_index(range(start, stop), layout.chunk_counts)
    ).tolist():
        chunk, part = grid.read_peaks((row, column, layer)), layout.chunk((row, column, layer))
        at = np.arange(len(chunk.peak)), chunk.peak[..., 0].argmax(axis=1), 0
        offsets = part.lambda_offset.values[at[1]], np.full(len(chunk.peak), part.mu_offset.first)
        _keep_louder(rows, row, np.array([chunk.peak[at], chunk.peak_frequency[at], *offsets]))
    return rows


def _join(parts: list[dict[int, Floats]]) -> Floats:
    rows: dict[int, Floats] = {}
    for part in parts:
        for row, maxima in part.items():
            _keep_louder(rows, row, maxima)
    return np.concatenate(list(rows.values()), axis=1)


def _keep_louder(rows: dict[int, Floats], row: int, maxima: Floats) -> None:
    rows[row] = np.where(maxima[0] > rows[row][0], maxima, rows[row]) if row in rows else maxima


def _columns(number: int, layout: Layout, maxima: Sequence[Floats]) -> tuple[np.ndarray, ...]:
    axis, starts = layout.grid.frequency, np.arange(layout.sub_bands) * layout.sub_band
    edges = axis.first + axis.step * (np.r_[starts, axis.count] - 0.5)
    return (
        edges[:-1],
        edges[1:],
        np.full(len(starts), number),
        starts // layout.slice_bins,
        *np.array(maxima, float),
        *np.zeros((2, len(starts)), bool),
    )
