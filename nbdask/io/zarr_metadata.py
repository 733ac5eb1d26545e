"""Zarr's metadata files. Zarr writes and reads them in memory, and a `Location` carries their bytes.

So each file is written atomically, a read has a limit on its size, and a fault of the storage is an
`InputError`. Zarr is given only files that have been checked, because it would run any codec that a file
names, and one of those is pickle.
"""

import json
from collections.abc import Mapping
from typing import Any

import zarr
from zarr.abc.buffer import Buffer
from zarr.buffer import cpu
from zarr.errors import ContainsArrayError
from zarr.storage import MemoryStore

METADATA = "zarr.json"


def group_file(attributes: Mapping[str, Any]) -> bytes:
    """Return the metadata file of a group with these attributes."""
    files: dict[str, Buffer] = {}
    zarr.create_group(MemoryStore(files), attributes=dict(attributes), zarr_format=3)
    return files[METADATA].to_bytes()


def array_file(**options: Any) -> bytes:
    """Return the metadata file of the array that `zarr.create_array` makes with these options."""
    files: dict[str, Buffer] = {}
    zarr.create_array(MemoryStore(files), zarr_format=3, **options)
    return files[METADATA].to_bytes()


def consolidated(files: Mapping[str, bytes], prefix: str) -> bytes:
    """Return the metadata file of the group at ``prefix``, with the files of its members copied into it.

    xarray warns if it finds no such copy. `zarr.consolidate_metadata` warns whenever it makes one, and a
    warning cannot be silenced safely while other threads run, as those of a campaign do.
    """
    members = {
        key.removeprefix(prefix).rpartition("/")[0]: json.loads(files[key])
        for key in sorted(files)
        if key.startswith(prefix) and key.endswith(METADATA)
    }
    group, inline = members.pop(""), {"kind": "inline", "must_understand": False, "metadata": members}
    return json.dumps(group | {"consolidated_metadata": inline}).encode()


def group_attributes(content: bytes) -> dict[str, Any] | None:
    """Return the attributes in a group's metadata file, or None if it is damaged. An array has none."""
    store = MemoryStore({METADATA: cpu.Buffer.from_bytes(content)}, read_only=True)
    try:
        # Without the consolidated metadata, Zarr looks up no codec.
        return zarr.open_group(store, mode="r", zarr_format=3, use_consolidated=False).attrs.asdict()
    except ContainsArrayError:
        return {}
    except (ValueError, TypeError, AttributeError, AssertionError, RecursionError):
        return None


def is_uncompressed(content: bytes) -> bool:
    """Return whether a group's consolidated metadata name only arrays of plain bytes with a checksum."""
    try:
        members = json.loads(content)["consolidated_metadata"]["metadata"].values()
        arrays = [each for each in members if each["node_type"] != "group"]
        # Zarr 2 names its codecs under other keys.
        return all(each["zarr_format"] == 3 for each in members) and all(
            [codec["name"] for codec in each["codecs"]] == ["bytes", "crc32c"] for each in arrays
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return False
