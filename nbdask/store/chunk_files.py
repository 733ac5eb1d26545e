"""The chunk files of a Zarr 3 array: uncompressed bytes, followed by their CRC-32C.

This module reads and writes them without the Zarr library, for two reasons. A chunk is written without a
copy. Its checksum is available for the marker that records it as finished.

Noise does not compress, so compression would save nothing. The tests check that Zarr reads these files.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any

import anycrc
import numpy as np
from zarr.codecs import BytesCodec, Crc32cCodec

from nbdask.io.location import Location

#: This format, as options of `zarr.create_array`.
CODECS: dict[str, Any] = {"serializer": BytesCodec(endian="little"), "compressors": (Crc32cCodec(),)}
_CRC32C = anycrc.Model("CRC32C")
#: The CRC-32C of any bytes that are followed by their own CRC-32C is this constant.
_RESIDUE = 0x48674BC7


def chunk_key(array: str, index: Sequence[int]) -> str:
    return "/".join([array, "c", *map(str, index)])


def chunk_file(values: np.ndarray, chunks: Sequence[int]) -> list[Any]:
    """Return the parts of a chunk's file, ending with the checksum. An edge chunk is padded to full size."""
    if values.shape[1:] != tuple(chunks[1:]):
        values = np.pad(values, [(0, 0), *((0, n) for n in np.subtract(chunks, values.shape)[1:])])
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    pieces: list[Any] = [values.data.cast("B"), bytes(values.itemsize * (math.prod(chunks) - values.size))]
    return [*pieces, struct.pack("<I", crc32c(pieces[1], crc32c(pieces[0])))]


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
