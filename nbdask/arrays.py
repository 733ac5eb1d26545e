"""Names for the array types in signatures, and the pieces in which long arrays are worked on."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

_PIECE = 32_768


def pieces(length: int) -> Iterator[slice]:
    """Slices short enough that a chain of NumPy operations on one stays in the cache."""
    return (slice(start, start + _PIECE) for start in range(0, length, _PIECE))
