"""The loudest template of every sub-band, gathered from all of a search's grids."""

from collections.abc import Sequence

import dask
import numpy as np
import xarray as xr

from nbdask.arrays import Floats
from nbdask.candidates.records import SubBands
from nbdask.candidates.reductions import sub_band_maxima
from nbdask.search.layout import Layout
from nbdask.timing.template import central_lambda, central_mu


def gather(layouts: Sequence[Layout], datasets: Sequence[xr.Dataset]) -> tuple[SubBands, list[Floats]]:
    """The maxima, and for each grid the noise scales of its slices."""
    maxima, scales = dask.compute(
        [sub_band_maxima(each) for each in datasets], [each["noise_scales"].data for each in datasets]
    )
    parts = [_columns(number, *pair) for number, pair in enumerate(zip(layouts, maxima, strict=True))]
    return SubBands(*map(np.concatenate, zip(*parts, strict=True))), [np.asarray(each) for each in scales]


def _columns(number: int, layout: Layout, maxima: xr.Dataset) -> tuple[np.ndarray, ...]:
    axis, phase_model = layout.grid.frequency, layout.grid.phase_model
    starts = np.arange(layout.sub_bands) * layout.sub_band
    edges = axis.first + axis.step * (np.r_[starts, axis.count] - 0.5)
    return (
        edges[:-1],
        edges[1:],
        np.full(len(starts), number),
        starts // layout.slice_bins,
        maxima["statistic"].values.astype(float),
        maxima["frequency"].values,
        maxima["lambda_"].values - central_lambda(phase_model),
        maxima["mu"].values - central_mu(phase_model),
        *np.zeros((2, len(starts)), bool),
    )
