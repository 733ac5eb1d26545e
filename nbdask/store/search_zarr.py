"""Create, identify and open the store ``search.zarr``."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore

from nbdask.errors import InputError
from nbdask.io.location import Location
from nbdask.io.zarr_metadata import METADATA, consolidated, group_attributes, group_file, is_uncompressed
from nbdask.search.labels import Labels
from nbdask.search.layout import Layout
from nbdask.store.gridstore import MARKS, GridStore
from nbdask.version import __version__, refuse_newer

FORMAT, FORMAT_VERSION = "nbdask search", 1
_MAX_METADATA_BYTES = 50_000_000


def grid_stores(
    url: str, layouts: Sequence[Layout], labels: Labels, identity: Mapping[str, Any]
) -> list[GridStore]:
    """Return the store of each grid. One grid is in the root. Several are in ``grid_000`` and so on."""
    search = json.dumps([identity, __version__], sort_keys=True)
    return [
        GridStore(
            Location.of(url) / _group(number, len(layouts)),
            hashlib.sha256(f"{search} {number}".encode()).hexdigest()[:32],
            layout,
            labels,
        )
        for number, layout in enumerate(layouts)
    ]


def create_store(
    url: str, layouts: Sequence[Layout], labels: Labels, identity: Mapping[str, Any], *, repair: bool = False
) -> list[GridStore]:
    """Write all of a store except its chunks. With ``repair``, write only what is missing or damaged."""
    location, stores = Location.of(url), grid_stores(url, layouts, labels, identity)
    files = _fixed_files(stores, identity)
    # The root's metadata come first, since they identify the search.
    for key in sorted(files, key=lambda key: (key != METADATA, key)):
        if not repair or location.read(key, len(files[key])) != files[key]:
            location.write(key, files[key])
    return stores


def empty_store(url: str) -> None:
    """Remove the content of a store. It is first marked as empty, in case this is interrupted."""
    location = Location.of(url)
    location.write(METADATA, group_file(_about(None)))
    for name in location.names(drafts=True):
        if name != METADATA:
            location.remove(name)


def has_finished_chunks(url: str) -> bool:
    location = Location.of(url)
    groups = [name for name in location.names() if name.startswith("grid_")] or [""]
    return any(
        key.rpartition("/")[2].isdigit()
        for group in groups
        for key in (location / group / f"{MARKS}/c").sizes()
    )


def open_grid(url: str, grid: int = 0) -> xr.Dataset:
    """Open one grid of the store at ``url``, with xarray and Zarr."""
    attributes = read_attributes(url)
    if attributes is None:
        raise InputError(f"{url} is missing or damaged. Restore it, or search again with --overwrite.")
    count = attributes.get("grids", 0)
    if not isinstance(count, int) or not 0 <= grid < count:
        raise InputError(f"{url} holds {count} grid(s), counted from 0, and so none numbered {grid}.")
    location = Location.of(url) / _group(grid, count)
    if not is_uncompressed(_read_root(location.url)):
        raise InputError(f"{location.url}: {METADATA} is damaged. Run the same search again to repair it.")
    dataset: xr.Dataset = xr.open_zarr(location.url, consolidated=True, zarr_format=3)
    return dataset


def read_attributes(url: str) -> dict[str, Any] | None:
    """Return the attributes of the search at ``url``, or None if there is none."""
    attributes = group_attributes(_read_root(url)) or {}
    if attributes.get("format") != FORMAT:
        return None
    refuse_newer(url, attributes.get("format_version"), FORMAT_VERSION)
    return attributes


def _read_root(url: str) -> bytes:
    return Location.of(url).read(METADATA, _MAX_METADATA_BYTES) or b""


def _group(number: int, count: int) -> str:
    return f"grid_{number:03d}" if count > 1 else ""


def _about(identity: Mapping[str, Any] | None) -> dict[str, Any]:
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "nbdask_version": __version__}
    return {**about, "identity": identity}


def _fixed_files(stores: Sequence[GridStore], identity: Mapping[str, Any]) -> dict[str, bytes]:
    """Return the key and the content of every file except the chunks."""
    buffers: dict[str, Buffer] = {}
    memory, groups = MemoryStore(buffers), [_group(number, len(stores)) for number in range(len(stores))]
    for store, group in zip(stores, groups, strict=True):
        store.describe(memory, group)
    zarr.open_group(memory).attrs.update({**_about(identity), "grids": len(stores)})
    files = {key: buffers.pop(key).to_bytes() for key in list(buffers)}
    prefixes = ["", *(f"{group}/" for group in groups if group)]
    return files | {prefix + METADATA: consolidated(files, prefix) for prefix in prefixes}
