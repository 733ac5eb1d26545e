"""``search.zarr``: the grid on disk, and which of its chunks are finished."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.search.graph import search_chunk
from nbdask.search.labels import fields, label
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.filtered import Filtered
from nbdask.version import __version__

FORMAT, FORMAT_VERSION = "nbdask search", 1


@dataclass(frozen=True)
class GridStore:
    """One grid's group in the store. This is all that a task is given of it."""

    url: str
    group: str

    def create(self, layout: Layout, statistic: str) -> None:
        arrays = {field.name: da.empty(field.shape, dtype=field.dtype, chunks=-1) for field in fields(layout)}
        blank = label(layout, statistic, {**arrays, "noise_scales": np.full((len(layout.slices), 2), np.nan)})
        # Noise does not compress, and trying costs as much as computing it.
        encoding = {
            field.name: {"chunks": field.chunks[: blank[field.name].ndim], "compressors": None}
            for field in fields(layout)
        }
        blank.to_zarr(  # type: ignore[call-overload]
            self.url,
            group=self.group,
            mode="a",
            compute=False,
            encoding=encoding,
            safe_chunks=False,
            consolidated=False,
            zarr_format=3,
        )
        zarr.create_array(
            self.url,
            name=f"{self.group}/progress/finished",
            shape=layout.chunk_counts,
            chunks=(1, 1, 1),
            dtype="uint8",
            compressors=None,
            dimension_names=("row", "column", "layer"),
        )

    def unfinished(self) -> list[ChunkIndex]:
        return [tuple(index) for index in np.argwhere(self._array("progress/finished")[...] == 0).tolist()]

    def search_and_write(self, filtered: Filtered, layout: Layout, index: ChunkIndex) -> int:
        """Search a chunk, store it, and only then mark it as finished. Returns its number of templates."""
        chunk = search_chunk(filtered, layout, index)
        for field in fields(layout):
            array, values = self._array(field.name), getattr(chunk, field.name)
            array.blocks[index[: array.ndim]] = values.reshape(values.shape[: array.ndim])
        self._array("progress/finished")[index] = 1
        return layout.chunk(index).templates

    def write_noise_scales(self, scales: Floats) -> None:
        self._array("noise_scales")[...] = scales

    def open(self) -> xr.Dataset:
        dataset: xr.Dataset = xr.open_zarr(self.url, group=self.group, consolidated=False)
        return dataset

    def _array(self, name: str) -> Any:
        return zarr.open_array(self.url, path=f"{self.group}/{name}", mode="r+", zarr_format=3)


def grid_stores(url: str, count: int) -> list[GridStore]:
    """A lone grid is the store's root. Several are its groups ``grid_000``, ``grid_001`` and so on."""
    return [GridStore(url, f"grid_{index:03d}" if count > 1 else "") for index in range(count)]


def create_store(url: str, layouts: Sequence[Layout], statistic: str, identity: Mapping[str, Any]) -> None:
    """Make an empty store. Its format is written last, so one whose making was cut short holds no search."""
    zarr.create_group(url, overwrite=True, zarr_format=3)
    for store, layout in zip(grid_stores(url, len(layouts)), layouts, strict=True):
        store.create(layout, statistic)
    root = zarr.open_group(url, mode="r+")
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "nbdask_version": __version__}
    attributes = {**root.attrs, **about, "grids": len(layouts), "identity": dict(identity)}
    with warnings.catch_warnings():
        # Without consolidated metadata xarray warns every reader; with it, Zarr 3 warns only the writer.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(url).update_attributes(attributes)


def read_attributes(url: str) -> dict[str, Any] | None:
    """The attributes of the search at ``url``, or None if there is none."""
    try:
        attributes: dict[str, Any] = dict(zarr.open_group(url, mode="r", use_consolidated=False).attrs)
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise InputError(f"{url}: the store is damaged ({error}). Search again with --overwrite.") from error
    if attributes.get("format") != FORMAT:
        return None
    refuse_newer(url, attributes.get("format_version"), FORMAT_VERSION)
    return attributes


def refuse_newer(url: str, version: object, newest: int) -> None:
    if not isinstance(version, int) or version > newest:
        raise InputError(
            f"{url}: this has format version {version}, and nbdask {__version__} reads up to {newest}. "
            "Upgrade nbdask to open it."
        )
