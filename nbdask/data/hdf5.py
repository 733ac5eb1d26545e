"""Checks for the damage that makes the HDF5 library hang or crash, where other damage gives an exception."""

import mmap
import struct
from collections.abc import Iterable
from typing import Any

_HEAP_MARK = b"GCOL\x01\0\0\0"
_HEADER_BYTES = 16


def read_attributes(node: Any, names: Iterable[str]) -> dict[str, Any]:
    """Those of the attributes that exist, which must be text or numbers. Raises `ValueError` for damage."""
    from h5py import h5t

    _check_heaps(node.file.filename)
    present = [name for name in names if name in node.attrs]
    for name in present:
        if node.attrs.get_id(name).get_type().get_class() not in (
            h5t.STRING,
            h5t.INTEGER,
            h5t.FLOAT,
            h5t.ENUM,
        ):
            raise ValueError(f"the attribute {name} is neither text nor numbers")
    values = {name: node.attrs[name] for name in present}
    return {name: v.decode(errors="replace") if isinstance(v, bytes) else v for name, v in values.items()}


def _check_heaps(path: str) -> None:
    """Text lives in global heaps, which the library walks for ever if an object's size is wrong."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(_HEAP_MARK)
        while 0 <= start <= len(content) - _HEADER_BYTES:
            end = start + struct.unpack_from("<Q", content, start + 8)[0]
            place = start + _HEADER_BYTES
            while place + _HEADER_BYTES <= min(end, len(content)):
                index, size = struct.unpack_from("<H6xQ", content, place)
                # Object 0 is the free space, and its size includes its header.
                stride = _HEADER_BYTES + -(-size // 8) * 8 if index else size
                if stride < _HEADER_BYTES or place + stride > end:
                    raise ValueError("the heap that holds its text is damaged")
                place += stride
            start = content.find(_HEAP_MARK, place)
