"""Reading a range of strain samples from an HDF5 dataset, without holding the library's global lock."""

from collections.abc import Iterator
from typing import Any

import deflate
import numpy as np

from nbdask.arrays import Floats
from nbdask.io.files import open_hdf5
from nbdask.io.formats.hdf5 import checked_dataset

_DEFLATE, _SHUFFLE, _FLETCHER32 = 1, 2, 3
_SAMPLES_AT_ONCE = 2**19


def read_samples(path: str, name: str, first: int, stop: int) -> Iterator[tuple[int, Floats]]:
    """Chunks are inflated here. h5py would be slower, hold a global lock, and not limit their size."""
    with open_hdf5(path, "strain") as content:
        dataset = checked_dataset(content, name, "f")
        pipeline = dataset.id.get_create_plist()
        filters = [pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())]
        if _DEFLATE not in filters or not set(filters) <= {_DEFLATE, _SHUFFLE, _FLETCHER32}:
            for start in range(first, stop, _SAMPLES_AT_ONCE):
                yield start, dataset[start : min(stop, start + _SAMPLES_AT_ONCE)]
            return
        length, dtype = dataset.chunks[0], dataset.dtype
        stride = length * max(1, _SAMPLES_AT_ONCE // length)
        for start in range(first - first % length, stop, stride):
            chunks = []
            for position in range(start, min(stop, start + stride), length):
                skipped, raw = _raw_chunk(dataset, position)
                applied = [code for index, code in enumerate(filters) if not skipped >> index & 1]
                chunks.append(_unpack(raw, applied, length, dtype.itemsize, position))
            yield start, np.frombuffer(b"".join(chunks), dtype)


def _raw_chunk(dataset: Any, position: int) -> tuple[int, bytes]:
    """A bit for each filter that was skipped, and the bytes. A chunk that was never written is a gap."""
    try:
        return dataset.id.read_direct_chunk((position,))
    except RuntimeError:
        if dataset.id.get_chunk_info_by_coord((position,)).byte_offset is not None:
            raise
        return -1, np.full(dataset.chunks, np.nan, dataset.dtype).tobytes()


def _unpack(
    raw: bytes | bytearray, filters: list[int], length: int, itemsize: int, position: int
) -> bytes | bytearray:
    """Undo the filters. Deflate has a checksum of its own, so Fletcher's is only dropped."""
    size = length * itemsize
    for code in reversed(filters):
        if code == _DEFLATE:
            try:
                raw = deflate.zlib_decompress(raw, size + 8)
            except deflate.DeflateError:
                raise ValueError(
                    f"the chunk at sample {position} is corrupt, or unpacks to more than it should"
                ) from None
        elif code == _SHUFFLE:
            raw = np.frombuffer(raw, np.uint8, size).reshape(itemsize, length).T.tobytes() + raw[size:]
        else:
            raw = raw[:-4]
    if len(raw) != size:
        raise ValueError(f"the chunk at sample {position} has the wrong size")
    return raw
