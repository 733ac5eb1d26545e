"""The files of a Zarr 3 store in which each chunk is uncompressed bytes followed by their CRC-32C.

This module reads and writes the files without the Zarr library, for three reasons. A chunk is written without
a copy. Its checksum is available for the marker that records it as finished. A small search avoids importing
Zarr, which takes as long as the search itself.

Noise does not compress, so compression would save nothing. The tests check that Zarr reads these files.
"""

import base64
import json
import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import anycrc
import numpy as np

from nbdask.io.location import Location
from nbdask.search.labels import Variable

CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
METADATA = "zarr.json"
_CRC32C = anycrc.Model("CRC32C")
#: The CRC-32C of any bytes that are followed by their own CRC-32C is this constant.
_RESIDUE = 0x48674BC7
# How xarray writes a `_FillValue` of NaN.
_NAN = base64.standard_b64encode(struct.pack("<d", math.nan)).decode()


def array_metadata(variable: Variable, chunks: Sequence[int], coordinates: str = "") -> dict[str, Any]:
    """Return the metadata of an array. A chunk of floats that was never written reads as NaN.

    ``coordinates`` lists the names of the array's coordinates that are not dimensions.
    """
    is_float = variable.data.dtype.kind == "f"
    attributes = {**variable.attrs, **({"coordinates": coordinates} if coordinates else {})}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.data.shape),
        "dimension_names": list(variable.dims),
        "data_type": variable.data.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN" if is_float else 0,
        "codecs": CODECS,
        "attributes": attributes | ({"_FillValue": _NAN} if is_float else {}),
    }


def group_metadata(attributes: Mapping[str, Any], members: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the metadata of a group.

    ``members`` maps the path of each member to its metadata. Without this consolidated metadata, xarray gives
    a warning when it opens the store.
    """
    group = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    inline = {"kind": "inline", "must_understand": False, "metadata": dict(members or {})}
    return group | {"consolidated_metadata": inline}


def metadata_file(metadata: Mapping[str, Any]) -> bytes:
    return json.dumps(metadata).encode()


def chunk_key(array: str, index: Sequence[int]) -> str:
    return "/".join([array, "c", *map(str, index)])


def chunk_file(values: np.ndarray, chunks: Sequence[int]) -> list[Any]:
    """Return the parts of a chunk's file, ending with the checksum. An edge chunk is padded to full size."""
    if values.shape[1:] != tuple(chunks[1:]):
        values = np.pad(values, [(0, 0), *((0, n) for n in np.subtract(chunks, values.shape)[1:])])
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    pieces: list[Any] = [values.data.cast("B"), bytes(values.itemsize * (math.prod(chunks) - values.size))]
    return [*pieces, struct.pack("<I", crc32c(pieces[1], crc32c(pieces[0])))]


def coordinate_files(
    array: str, values: np.ndarray, metadata: Mapping[str, Any]
) -> Iterator[tuple[str, bytes]]:
    """Yield the key and the content of each chunk of a scalar or one-dimensional array."""
    chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    length, flat = math.prod(chunks), values.reshape(-1)
    for number, start in enumerate(range(0, flat.size, length)):
        content = b"".join(chunk_file(flat[start : start + length], (length,)))
        yield chunk_key(array, (number,) * len(chunks)), content


def is_plain(group: Mapping[str, Any]) -> bool:
    """Return whether a group has consolidated metadata and all its arrays use `CODECS`."""
    try:
        members = group["consolidated_metadata"]["metadata"].values()
        return all(each["node_type"] == "group" or each["codecs"] == CODECS for each in members)
    except (KeyError, TypeError, AttributeError):
        return False


def file_bytes(dtype: str, chunks: Sequence[int]) -> int:
    """Return the size of a chunk's file, including the four bytes of the checksum."""
    return np.dtype(dtype).itemsize * math.prod(chunks) + 4


def read_chunk(location: Location, key: str, dtype: str, chunks: Sequence[int]) -> np.ndarray | None:
    """Return the chunk with its padding, or None if its file is missing, truncated or corrupt."""
    size = file_bytes(dtype, chunks)
    content = location.read(key, size) or b""
    if len(content) != size or crc32c(content) != _RESIDUE:
        return None
    return np.frombuffer(content, np.dtype(dtype).newbyteorder("<"), math.prod(chunks)).reshape(chunks)


def verified_checksum(location: Location, key: str, size: int) -> bytes | None:
    """Verify a chunk's file. Return its checksum, or None if it is missing, truncated or corrupt."""
    crc, length, tail = 0, 0, b""
    for block in location.blocks(key, size):
        crc, length, tail = crc32c(block, crc), length + len(block), (tail + block[-4:])[-4:]
    return tail if (length, crc) == (size, _RESIDUE) else None


def crc32c(content: bytes | memoryview, so_far: int = 0) -> int:
    return int(_CRC32C.calc(content, so_far)) if len(content) else so_far
