"""Create, identify and open the store ``search.zarr``."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from nbdask.errors import InputError
from nbdask.io.location import Location
from nbdask.search.layout import Layout
from nbdask.store import zarr_files
from nbdask.store.gridstore import MARKS, GridStore
from nbdask.store.zarr_files import METADATA, metadata_file
from nbdask.version import __version__, refuse_newer

if TYPE_CHECKING:
    import xarray as xr

FORMAT, FORMAT_VERSION = "nbdask search", 1
_MAX_METADATA_BYTES = 50_000_000


def grid_stores(
    url: str, layouts: Sequence[Layout], statistic: str, identity: Mapping[str, Any]
) -> list[GridStore]:
    """Return the store of each grid. One grid is in the root. Several are in ``grid_000`` and so on."""
    search = json.dumps([identity, __version__], sort_keys=True)
    return [
        GridStore(
            Location.of(url) / _group(number, len(layouts)),
            hashlib.sha256(f"{search} {number}".encode()).hexdigest()[:32],
            layout,
            statistic,
        )
        for number, layout in enumerate(layouts)
    ]


def create_store(
    url: str, layouts: Sequence[Layout], statistic: str, identity: Mapping[str, Any], *, repair: bool = False
) -> list[GridStore]:
    """Write all of a store except its chunks. With ``repair``, write only what is missing or damaged."""
    location, stores = Location.of(url), grid_stores(url, layouts, statistic, identity)
    for key, content in _fixed_files(stores, identity):
        if not repair or location.read(key, len(content)) != content:
            location.write(key, content)
    return stores


def empty_store(url: str) -> None:
    """Remove the content of a store. It is first marked as empty, in case this is interrupted."""
    location = Location.of(url)
    location.write(METADATA, metadata_file(zarr_files.group_metadata(_about(None))))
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


def open_grid(url: str, grid: int = 0) -> "xr.Dataset":
    """Open one grid of the store at ``url``, with xarray and Zarr."""
    import xarray as xr

    attributes = read_attributes(url)
    if attributes is None:
        raise InputError(f"{url} is missing or damaged. Restore it, or search again with --overwrite.")
    count = attributes.get("grids", 0)
    if not isinstance(count, int) or not 0 <= grid < count:
        raise InputError(f"{url} holds {count} grid(s), counted from 0, and so none numbered {grid}.")
    location = Location.of(url) / _group(grid, count)
    # Zarr would run any codec that the file names, and one of those is pickle.
    if not zarr_files.is_plain(_read_root(location.url)):
        raise InputError(f"{location.url}: {METADATA} is damaged. Run the same search again to repair it.")
    dataset: xr.Dataset = xr.open_zarr(location.url, consolidated=True, zarr_format=3)
    return dataset


def read_attributes(url: str) -> dict[str, Any] | None:
    """Return the attributes of the search at ``url``, or None if there is none."""
    attributes = _read_root(url).get("attributes", {})
    if attributes.get("format") != FORMAT:
        return None
    refuse_newer(url, attributes.get("format_version"), FORMAT_VERSION)
    return dict(attributes)


def _read_root(url: str) -> dict[str, Any]:
    """Return the metadata of a group, or an empty dictionary if they are missing or damaged."""
    try:
        root = json.loads(Location.of(url).read(METADATA, _MAX_METADATA_BYTES) or b"{}")
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        return {}
    return root if isinstance(root, dict) and isinstance(root.get("attributes"), dict) else {}


def _group(number: int, count: int) -> str:
    return f"grid_{number:03d}" if count > 1 else ""


def _about(identity: Mapping[str, Any] | None) -> dict[str, Any]:
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "nbdask_version": __version__}
    return {**about, "identity": identity}


def _fixed_files(stores: Sequence[GridStore], identity: Mapping[str, Any]) -> Iterator[tuple[str, bytes]]:
    """Yield every file except the chunks. The root's metadata come first, since they identify the search."""
    groups = {_group(number, len(stores)): store.describe() for number, store in enumerate(stores)}
    nodes = {}
    for group, (blank, members) in groups.items():
        nodes[group] = zarr_files.group_metadata(blank.attrs)
        nodes |= {f"{group}/{name}".lstrip("/"): member for name, member in members.items()}
    attributes = {**nodes.pop("", {}).get("attributes", {}), **_about(identity), "grids": len(stores)}
    yield METADATA, metadata_file(zarr_files.group_metadata(attributes, nodes))
    for group, (blank, members) in groups.items():
        prefix = f"{group}/".lstrip("/")
        if group:
            yield prefix + METADATA, metadata_file(zarr_files.group_metadata(blank.attrs, members))
        for name, member in members.items():
            yield f"{prefix}{name}/{METADATA}", metadata_file(member)
            if name in blank.coords:
                yield from zarr_files.coordinate_files(prefix + name, blank.coords[name].data, member)
