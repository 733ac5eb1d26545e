"""Names for the array types in signatures, and the phases, slicing and alignment of long arrays."""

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


def phasor(cycles: Floats) -> Complexes:
    """exp(2πi·cycles) as complex64, accurate to 3e-7.

    Whole cycles are dropped in float64; the sine and cosine of the rest are ten times faster in float32.
    """
    angle = (cycles - np.rint(cycles)).astype(np.float32)
    angle *= np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result
