"""The names, dimensions and coordinates of a search's Dataset, whether it is stored or not."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from nbdask.search.layout import Layout
from nbdask.timing.template import central_lambda, central_mu


@dataclass(frozen=True)
class Field:
    """An array that the tasks fill, on the axes frequency or sub-band, λ and μ."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]


def fields(layout: Layout) -> list[Field]:
    """Return the arrays that the search of this layout produces."""
    grid = layout.grid
    rest, rest_chunks = (len(grid.columns), layout.chunk_counts[2]), (layout.chunk_lambdas, 1)
    peaks = (layout.sub_bands, *rest), (layout.chunk_bins // layout.sub_band, *rest_chunks)
    names = [name for name in layout.chunk_type.__dataclass_fields__ if name != "statistic"]
    result = [Field(name, "float32" if name == "peak" else "float64", *peaks) for name in names]
    if layout.keep_grid:
        result.append(
            Field("statistic", "float32", (len(grid.frequency), *rest), (layout.chunk_bins, *rest_chunks))
        )
    return result


@singledispatch
def label(layout: Layout, statistic: str, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Return the `fields` and ``noise_scales`` as a Dataset. The μ axis is dropped if it has one value.

    A subclass of `Layout` whose peaks have other axes registers its own function.
    """
    grid, dataset = layout.grid, common_labels(layout, statistic, arrays)
    lambdas = central_lambda(grid.phase_model) + grid.lambda_offset.values
    mus = central_mu(grid.phase_model) + grid.mu_offset.values
    peaks = ("sub_band", "lambda_", "mu")[: arrays["peak"].ndim]
    dataset.coords["lambda_"] = ("lambda_", lambdas, describe("λ = ḟ/(2f)", "1/s"))
    dataset.coords["mu"] = ("mu", mus, describe("μ = f̈/(6f)", "1/s²"))
    dataset["peak"] = (peaks, arrays["peak"], describe(f"greatest {statistic} in the sub-band"))
    dataset["peak_frequency"] = (peaks, arrays["peak_frequency"], describe("frequency of the peak", "Hz"))
    if layout.keep_grid:
        dataset.coords["frequency"] = ("frequency", grid.frequency.values, describe("frequency", "Hz"))
        dataset["statistic"] = (("frequency", *peaks[1:]), arrays["statistic"], describe(statistic))
    return dataset if len(mus) > 1 else dataset.isel(mu=0)


def common_labels(layout: Layout, statistic: str, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Return the part of the Dataset that every search has: its sub-bands, slices and attributes."""
    grid, phase_model = layout.grid, layout.grid.phase_model
    starts = np.arange(layout.sub_bands) * layout.sub_band
    middles = (starts + np.minimum(starts + layout.sub_band, len(grid.frequency)) - 1) / 2
    sub_bands = grid.frequency.first + grid.frequency.step * middles
    scales = describe("means of the two exponentials that the statistic sums in Gaussian noise")
    centres = [part.frequency.centre for part in layout.slices]
    templates = [part.templates for part in layout.slices]
    return xr.Dataset(
        {"noise_scales": (("slice", "polarisation"), arrays["noise_scales"], scales)},
        coords={
            "sub_band": ("sub_band", sub_bands, describe("middle of the sub-band", "Hz")),
            "slice": ("slice", centres, describe("middle of the slice", "Hz")),
            "slice_templates": ("slice", templates, describe("templates in the slice")),
        },
        attrs={
            "pulsar": phase_model.pulsar.name,
            "statistic": statistic,
            "reference_gps": phase_model.reference_gps,
            "span": grid.span,
            "frequency_step": grid.frequency.step,
            "lambda_step": grid.lambda_offset.step,
            "templates": grid.templates,
        },
    )


def describe(name: str, units: str | None = None) -> dict[str, str]:
    """Return the attributes of a variable."""
    return {"long_name": name} | ({"units": units} if units else {})
