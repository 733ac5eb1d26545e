"""The files of a Zarr 3 store whose chunks are plain bytes followed by their CRC-32C.

They are written and read here, and not by Zarr, for three reasons: a chunk goes to the disk with no copy, its
checksum is at hand for its finished mark, and a small search is spared Zarr's start-up, which costs as much
as the search. Noise does not compress, so nothing is lost. The tests hold these files to Zarr's own reader.
"""

import base64
import json
import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from nbdask.io.location import Location

CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
METADATA = "zarr.json"
#: The CRC-32C of any bytes that end in their own.
_RESIDUE = 0x48674BC7
# How xarray writes a `_FillValue` of NaN.
_NAN = base64.standard_b64encode(struct.pack("<d", math.nan)).decode()


def array_metadata(variable: xr.Variable, chunks: Sequence[int], coordinates: str = "") -> dict[str, Any]:
    """A chunk of floats that was never written reads as NaN. ``coordinates`` names those that are no axis."""
    is_float = variable.dtype.kind == "f"
    attributes = {**variable.attrs, **({"coordinates": coordinates} if coordinates else {})}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.shape),
        "dimension_names": list(variable.dims),
        "data_type": variable.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN" if is_float else 0,
        "codecs": CODECS,
        "attributes": attributes | ({"_FillValue": _NAN} if is_float else {}),
    }


def group_metadata(attributes: Mapping[str, Any], members: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """``members`` is the metadata of all that the group holds, by path. Without it xarray warns readers."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    inline = {"kind": "inline", "must_understand": False, "metadata": dict(members or {})}
    return group | {"consolidated_metadata": inline}


def metadata_file(metadata: Mapping[str, Any]) -> bytes:
    return json.dumps(metadata).encode()


def chunk_key(array: str, index: Sequence[int]) -> str:
    return "/".join([array, "c", *map(str, index)])


def chunk_file(values: np.ndarray, chunks: Sequence[int]) -> list[Any]:
    """The pieces of a chunk's file; the last is the checksum. A chunk at an edge is padded to full size."""
    if values.shape[1:] != tuple(chunks[1:]):
        values = np.pad(values, [(0, 0), *((0, n) for n in np.subtract(chunks, values.shape)[1:])])
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    pieces: list[Any] = [values.data.cast("B"), bytes(values.itemsize * (math.prod(chunks) - values.size))]
    return [*pieces, struct.pack("<I", crc32c(pieces[1], crc32c(pieces[0])))]


def coordinate_files(
    array: str, values: np.ndarray, metadata: Mapping[str, Any]
) -> Iterator[tuple[str, bytes]]:
    """The key and the content of each chunk of an array with one axis or none."""
    chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    length, flat = math.prod(chunks), values.reshape(-1)
    for number, start in enumerate(range(0, flat.size, length)):
        content = b"".join(chunk_file(flat[start : start + length], (length,)))
        yield chunk_key(array, (number,) * len(chunks)), content


def is_plain(group: Mapping[str, Any]) -> bool:
    """Whether a group's metadata list its members, and all its arrays are coded as they are here."""
    try:
        members = group["consolidated_metadata"]["metadata"].values()
        return all(each["node_type"] == "group" or each["codecs"] == CODECS for each in members)
    except (KeyError, TypeError, AttributeError):
        return False


def file_bytes(dtype: str, chunks: Sequence[int]) -> int:
    return np.dtype(dtype).itemsize * math.prod(chunks) + 4


def read_chunk(location: Location, key: str, dtype: str, chunks: Sequence[int]) -> np.ndarray | None:
    """The chunk with its padding, or None if its file is missing, cut or corrupt."""
    size = file_bytes(dtype, chunks)
    content = location.read(key, size) or b""
    if len(content) != size or crc32c(content) != _RESIDUE:
        return None
    return np.frombuffer(content, np.dtype(dtype).newbyteorder("<"), math.prod(chunks)).reshape(chunks)


def sound_checksum(location: Location, key: str, size: int) -> bytes | None:
    """The checksum at the end of a chunk's file, or None if the file is missing, cut or corrupt."""
    crc, length, tail = 0, 0, b""
    for block in location.blocks(key, size):
        crc, length, tail = crc32c(block, crc), length + len(block), (tail + block[-4:])[-4:]
    return tail if (length, crc) == (size, _RESIDUE) else None


def crc32c(content: bytes | memoryview, so_far: int = 0) -> int:
    return int(_model().calc(content, so_far)) if len(content) else so_far


@cache
def _model() -> Any:
    import anycrc

    return anycrc.Model("CRC32C")
