"""Names for the array types in signatures, and how long arrays are laid out and worked through."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

#: Much shorter, and threads would spend their time handing the GIL to each other between operations.
PIECE = 49_152
#: Bytes. A disk can be written straight from memory that starts on such a boundary.
PAGE = 4096


def pieces(length: int) -> Iterator[slice]:
    """Slices short enough that a chain of NumPy operations on one stays in the cache."""
    return (slice(start, start + PIECE) for start in range(0, length, PIECE))


def aligned_floats(shape: tuple[int, ...], boundary: int) -> Floats:
    """Float32 values, not yet set, whose address is a multiple of ``boundary`` bytes."""
    size = math.prod(shape)
    memory = np.empty(size + boundary // 4, np.float32)
    skip = -memory.ctypes.data % boundary // 4
    return memory[skip : skip + size].reshape(shape)
