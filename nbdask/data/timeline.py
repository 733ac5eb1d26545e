"""A series with gaps, laid on an even grid so that whole arrays can be summed and transformed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nbdask.arrays import Complexes, Flags, Floats
from nbdask.data.series import Series

#: The samples that always share a noise level.
CELL = 16
#: Longer gaps, and those after which the times leave the grid, are closed up to this many steps.
_GAP = 64
#: A frame lasts about this long: the Earth's motion moves a wave by only a few of its bins.
_FRAME_SECONDS = 8192.0
_BATCH_VALUES = 2**18


@dataclass(frozen=True, eq=False)
class Timeline:
    """The grid, cut into frames. Each is a row, and is transformed with some zeros after it."""

    #: Where the samples are.
    present: Flags
    #: The length of a frame's transform.
    bins: int
    #: Bins that are taken together to find the noise's spectrum. A steady wave fills only a few of them.
    group: int

    @classmethod
    def of(cls, series: Series) -> "Timeline":
        first_gps, lengths = series.runs()
        missing = np.diff(first_gps) / series.step - lengths[:-1]
        widest = min(_GAP, 4 * len(series.gps) // len(lengths))
        joined = (missing <= widest) & (np.abs(missing - np.rint(missing)) < 1e-3) & (missing >= 0)
        spans = np.zeros(2 * len(lengths), int)
        spans[::2], spans[1:-1:2] = lengths, np.where(joined, np.rint(missing), widest)
        bins = 2 ** int(np.clip(np.rint(np.log2(_FRAME_SECONDS / series.step)), 10, 14))
        bins = min(bins, max(256, 1 << int(spans.sum()).bit_length()))
        width = bins * 15 // 16
        spans[-1] = -spans.sum() % width
        present = np.repeat(np.arange(len(spans)) % 2 == 0, spans).reshape(-1, width)
        coherent = np.add.reduceat(lengths, np.flatnonzero(np.r_[True, ~joined])).astype(float)
        spread = bins * coherent.sum() / np.sum(coherent**2)
        group = np.clip(2 ** np.ceil(np.log2(8 * spread)), max(32, bins // 256), bins // 4)
        return cls(present, bins, int(group))

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """The samples' values as frames, with zeros in the gaps."""
        frames = np.zeros(self.present.shape, values.dtype)
        frames[self.present] = values
        return frames

    def batches(self) -> Iterator[slice]:
        """The frames in about equal lots, each small enough to work on in the processor's cache."""
        count = len(self.present)
        edges = np.linspace(0, count, -(-count // max(16, _BATCH_VALUES // self.bins)) + 1).astype(int)
        return map(slice, edges[:-1], edges[1:])


def power(values: Complexes) -> Floats:
    squares = np.square(values.real)
    squares += np.square(values.imag)
    return squares


def row_medians(values: Floats, width: int) -> Floats:
    """The median of every ``width`` values along the last axis. Sorting is faster than `numpy.median`."""
    return np.sort(values.reshape(*values.shape[:-1], -1, width), axis=-1)[..., width // 2]
