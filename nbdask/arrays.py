"""Names for the array types in signatures, and the slicing and alignment of long arrays."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

#: The values in one of `pieces`. With far fewer, threads would spend their time passing the GIL around.
PIECE = 49_152
#: In bytes. Memory that starts on such a boundary can be written to a disk with direct I/O.
PAGE = 4096


def pieces(length: int) -> Iterator[slice]:
    """Slices short enough that a chain of NumPy operations on one stays in the cache."""
    return (slice(start, start + PIECE) for start in range(0, length, PIECE))


def aligned_floats(shape: tuple[int, ...], boundary: int) -> Floats:
    """An uninitialised float32 array whose address is a multiple of ``boundary`` bytes."""
    size = math.prod(shape)
    memory = np.empty(size + boundary // 4, np.float32)
    skip = -memory.ctypes.data % boundary // 4
    return memory[skip : skip + size].reshape(shape)
