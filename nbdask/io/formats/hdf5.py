"""Checks for the damage that makes the HDF5 library hang or crash, where other damage gives an exception."""

import math
import mmap
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py
from h5py import h5t

#: In one chunk of a dataset, and in any dataset but the strain.
MAX_CHUNK_SAMPLES = 2**25
#: Deflate shrinks nothing by more than this.
_BEST_COMPRESSION = 1032
_HEAP_MARK = b"GCOL\x01\0\0\0"
_HEADER_BYTES = 16
#: A text's length, its heap's address and its index there.
_TEXT = struct.Struct("<IQI")


def checked_dataset(content: Any, name: str, kinds: str, most: float = math.inf, widest: int = 1024) -> Any:
    """The dataset, if its values are of these kinds, lie in this file, and could be as many as it claims."""
    for path in (name[:i] for i, letter in enumerate(name + "/") if letter == "/"):
        if not isinstance(content.get(path, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is missing")
    dataset = content[name]
    if (
        dataset.dtype.kind not in kinds
        or dataset.dtype.itemsize > widest
        or dataset.is_virtual
        or dataset.external
    ):
        raise ValueError(f"{name} does not hold the right kind of values")
    if dataset.size > most or math.prod(dataset.chunks or [1]) > min(MAX_CHUNK_SAMPLES, 1024 * most):
        raise ValueError(
            f"{name}, or a chunk of it, is over the limit of {min(most, MAX_CHUNK_SAMPLES):,} values"
        )
    if dataset.nbytes > 1_000_000 + _BEST_COMPRESSION * content.id.get_filesize():
        raise ValueError(f"{name} claims far more values than the file could hold")
    return dataset


def read_attributes(node: Any, names: Iterable[str]) -> dict[str, Any]:
    """Those of the attributes that exist, which must be text or numbers. Raises `ValueError` for damage."""
    classes = {name: node.attrs.get_id(name).get_type().get_class() for name in names if name in node.attrs}
    for name, kind in classes.items():
        if kind not in (h5t.STRING, h5t.INTEGER, h5t.FLOAT, h5t.ENUM):
            raise ValueError(f"the attribute {name} is neither text nor numbers")
    if h5t.STRING in classes.values():
        with _mapped(node) as content:
            _check_every_heap(content)
    values = {name: node.attrs[name] for name in classes}
    return {name: v.decode(errors="replace") if isinstance(v, bytes) else v for name, v in values.items()}


def read_values(dataset: Any) -> Any:
    """All of a small dataset of text or numbers. Only the heaps that it uses are read."""
    if dataset.dtype.kind == "O":
        if dataset.id.get_type().get_class() != h5t.STRING:
            raise ValueError(f"{dataset.name} is neither text nor numbers")
        start, sizes = dataset.id.get_offset(), dataset.file.id.get_create_plist().get_sizes()
        with _mapped(dataset) as content:
            if start is None or sizes != (8, 8):
                _check_every_heap(content)
            else:
                for _, heap, _ in _TEXT.iter_unpack(content[start : start + _TEXT.size * dataset.size]):
                    _check_heap(content, heap + dataset.file.userblock_size)
    return dataset[()]


@contextmanager
def _mapped(node: Any) -> Iterator[mmap.mmap]:
    with (
        open(node.file.filename, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        yield content


def _check_every_heap(content: mmap.mmap) -> None:
    start = content.find(_HEAP_MARK)
    while start >= 0:
        start = content.find(_HEAP_MARK, _check_heap(content, start))


def _check_heap(content: mmap.mmap, start: int) -> int:
    """Text lives in global heaps, which the library walks for ever if an object's size is wrong.

    Returns where the heap's objects end. The library itself refuses an address that is not that of a heap.
    """
    position = start + _HEADER_BYTES
    if position > len(content) or content[start : start + 4] != _HEAP_MARK[:4]:
        return position
    end = start + struct.unpack_from("<Q", content, start + 8)[0]
    while position + _HEADER_BYTES <= min(end, len(content)):
        index, size = struct.unpack_from("<H6xQ", content, position)
        # Object 0 is the free space, and its size includes its header.
        stride = _HEADER_BYTES + -(-size // 8) * 8 if index else size
        if stride < _HEADER_BYTES or position + stride > end:
            raise ValueError("the heap that holds its text is damaged")
        position += stride
    return position
