"""The names, dimensions and coordinates of a search's Dataset, whether it is stored or not."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nbdask.search.layout import Layout
from nbdask.timing.template import central_lambda, central_mu

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Field:
    """An array that the tasks fill, on the axes frequency or sub-band, λ and μ."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @property
    def chunk_sizes(self) -> tuple[tuple[int, ...], ...]:
        """The length of every chunk along each axis."""
        pairs = zip(self.shape, self.chunks, strict=True)
        return tuple(tuple(min(step, size - start) for start in range(0, size, step)) for size, step in pairs)


class Variable(NamedTuple):
    dims: tuple[str, ...]
    data: Any
    attrs: dict[str, str]


@dataclass(frozen=True, eq=False)
class Labelled:
    """The parts of a Dataset. A quick search stores them without xarray, which is slow to import."""

    variables: dict[str, Variable]
    coords: dict[str, Variable]
    attrs: dict[str, Any]

    def to_dataset(self) -> "xr.Dataset":
        import pandas as pd
        import xarray as xr

        # To make an index of an array, xarray imports any package named pint. The timing package PINT has
        # that name and takes a second to import, so xarray is given ready indexes.
        coords = {
            name: (dims, pd.Index(data) if dims == (name,) else data, attrs)
            for name, (dims, data, attrs) in self.coords.items()
        }
        return xr.Dataset(self.variables, coords, self.attrs)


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
def label(layout: Layout, statistic: str, arrays: Mapping[str, Any]) -> Labelled:
    """Label the `fields` and ``noise_scales``. The μ axis is dropped if it has one value.

    A subclass of `Layout` whose peaks have other axes registers its own function.
    """
    grid, labelled = layout.grid, common_labels(layout, statistic, arrays)
    lambdas = central_lambda(grid.phase_model) + grid.lambda_offset.values
    mus = central_mu(grid.phase_model) + grid.mu_offset.values
    spins = ("lambda_", "mu") if len(mus) > 1 else ("lambda_",)

    def add(name: str, first: str, *about: str) -> None:
        values = arrays[name] if arrays[name].ndim == 1 + len(spins) else arrays[name][..., 0]
        labelled.variables[name] = Variable((first, *spins), values, describe(*about))

    labelled.coords["lambda_"] = Variable(("lambda_",), lambdas, describe("λ = ḟ/(2f)", "1/s"))
    labelled.coords["mu"] = Variable(spins[1:], mus.squeeze(), describe("μ = f̈/(6f)", "1/s²"))
    add("peak", "sub_band", f"greatest {statistic} in the sub-band")
    add("peak_frequency", "sub_band", "frequency of the peak", "Hz")
    if layout.keep_grid:
        labelled.coords["frequency"] = Variable(
            ("frequency",), grid.frequency.values, describe("frequency", "Hz")
        )
        add("statistic", "frequency", statistic)
    return labelled


def common_labels(layout: Layout, statistic: str, arrays: Mapping[str, Any]) -> Labelled:
    """Return the part of the Dataset that every search has: its sub-bands, slices and attributes."""
    grid, phase_model = layout.grid, layout.grid.phase_model
    starts = np.arange(layout.sub_bands) * layout.sub_band
    middles = (starts + np.minimum(starts + layout.sub_band, len(grid.frequency)) - 1) / 2
    sub_bands = grid.frequency.first + grid.frequency.step * middles
    scales = describe("means of the two exponentials that the statistic sums in Gaussian noise")
    centres = [part.frequency.centre for part in layout.slices]
    templates = [part.templates for part in layout.slices]
    return Labelled(
        {"noise_scales": Variable(("slice", "polarisation"), arrays["noise_scales"], scales)},
        {
            "sub_band": Variable(("sub_band",), sub_bands, describe("middle of the sub-band", "Hz")),
            "slice": Variable(("slice",), np.array(centres), describe("middle of the slice", "Hz")),
            "slice_templates": Variable(("slice",), np.array(templates), describe("templates in the slice")),
        },
        {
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
