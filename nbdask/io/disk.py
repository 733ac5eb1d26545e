"""Atomic writes to local disks: a file is either complete or absent."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator

import numpy as np

from nbdask.arrays import PAGE

_DRAFT = re.compile(r"\..+\.[0-9a-f]{32}")
_LITTER = re.compile(r"\._.+|\.DS_Store|Thumbs\.db|desktop\.ini|\.nfs[0-9a-f]+")
_LEAST_UNCACHED = 2**22


def is_draft(key: str) -> bool:
    """Whether this is the temporary file of an interrupted write."""
    return bool(_DRAFT.fullmatch(key.rpartition("/")[2]))


def is_incidental(key: str) -> bool:
    """Whether this is a draft, or a file that macOS, Windows or NFS adds to a folder by itself."""
    return is_draft(key) or bool(_LITTER.fullmatch(key.rpartition("/")[2]))


def sizes(folder: str, prefix: str = "") -> Iterator[tuple[str, int]]:
    """The key and the bytes of every file within. Files may come and go meanwhile."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from sizes(entry.path, f"{prefix}{entry.name}/")
            else:
                with contextlib.suppress(FileNotFoundError):
                    yield prefix + entry.name, entry.stat(follow_symlinks=False).st_size


def replace(path: str, content: tuple[bytes | memoryview, ...]) -> None:
    """Write the pieces to a hidden temporary file, the draft, and then rename it to ``path``."""
    folder, name = os.path.split(path)
    os.makedirs(folder, exist_ok=True)
    draft = f"{folder}/.{name}.{uuid.uuid4().hex}"
    try:
        with open(draft, "wb") as file:
            done = file.seek(_write_uncached(file.fileno(), content[0]))
            file.writelines([memoryview(content[0])[done:], *content[1:]])
        os.replace(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.remove(draft)
        raise


def _write_uncached(descriptor: int, piece: bytes | memoryview) -> int:
    """Write a large piece's whole pages past the system's cache, if that can be done. Returns their bytes.

    Filling the cache with a kept grid takes longer than searching it, and the search does not read it back.
    """
    is_aligned = len(piece) >= _LEAST_UNCACHED and not np.frombuffer(piece, np.uint8).ctypes.data % PAGE
    if not (is_aligned and hasattr(os, "O_DIRECT")):
        return 0
    import fcntl

    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_DIRECT)
        return os.write(descriptor, memoryview(piece)[: len(piece) // PAGE * PAGE])
    except OSError:  # Some file systems refuse. A real error recurs in the ordinary write.
        return 0
    finally:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags)
