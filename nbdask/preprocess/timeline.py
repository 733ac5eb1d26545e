"""A series with gaps, laid on an even grid so that whole arrays can be summed and transformed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nbdask.arrays import Complexes, Flags, Floats, Integers
from nbdask.io.sources.series import Series

#: Gaps keep their length, so that a tone keeps its phase, unless the grid would grow by more than a tenth and
#: by more than this many steps. In that case the longest gaps are shortened.
_SPARE_STEPS = 500_000
#: A frame's transform has 4,096 bins, or more if that makes it last this many seconds, up to 16,384 bins.
_FRAME_SECONDS = 8192.0
_BATCH_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Timeline:
    """The grid, cut into frames. Each is a row, and is transformed with some zeros after it."""

    #: Where the samples are.
    present: Flags
    #: The length of a frame's transform.
    bins: int
    #: Bins that are taken together to find the noise's spectrum. A steady tone fills only a few of them.
    group: int
    #: The samples that always have one noise level: 16 or 32.
    cell: int
    #: Where each run starts on the grid, and the fraction of a step by which its samples lie after the grid.
    run_starts: Integers
    run_delays: Floats

    @classmethod
    def of(cls, series: Series) -> "Timeline":
        first_gps, lengths = series.runs()
        exact = (first_gps - first_gps[0]) / series.step
        missing = np.maximum(np.diff(np.rint(exact)) - lengths[:-1], 0).astype(int)
        bins = 2 ** int(np.clip(np.rint(np.log2(_FRAME_SECONDS / series.step)), 12, 14))
        widest = bins // 2
        while np.minimum(missing, widest).sum() > max(_SPARE_STEPS, len(series.gps) // 10):
            widest //= 2
        spans = np.zeros(2 * len(lengths), int)
        spans[::2], spans[1:-1:2] = lengths, np.minimum(missing, widest)
        bins = min(bins, max(256, 1 << int(spans.sum()).bit_length()))
        width = bins * 15 // 16
        spans[-1] = -spans.sum() % width
        present = np.repeat(np.arange(len(spans)) % 2 == 0, spans).reshape(-1, width)
        # Gaps spread a tone over about one bin for each run that would fit in a frame. Small holes do not.
        unbroken = np.add.reduceat(lengths, np.flatnonzero(np.r_[True, missing > 2])).astype(float)
        spread = bins * unbroken.sum() / np.sum(unbroken**2)
        group = np.clip(2 ** np.ceil(np.log2(12 * spread)), max(64, bins // 128), bins // 4)
        cell = 16 if series.step >= 16 or bins < 512 else 32
        return cls(present, bins, int(group), cell, (np.cumsum(spans) - spans)[::2], exact - np.rint(exact))

    def delays(self, frames: Integers) -> Floats:
        """The delay of the run that each grid point in these frames belongs to."""
        width = self.present.shape[1]
        points = frames[:, None] * width + np.arange(width)
        return self.run_delays[np.searchsorted(self.run_starts, points, side="right") - 1]

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """The samples' values as frames, with zeros in the gaps."""
        frames = np.zeros(self.present.shape, values.dtype)
        frames[self.present] = values
        return frames

    def cell_counts(self, flags: Flags) -> Integers:
        return np.bitwise_count(np.packbits(flags).view(f"u{self.cell // 8}")).astype(int)

    def batches(self) -> Iterator[slice]:
        """The frames in batches of about equal size, each small enough for the processor's cache."""
        count = len(self.present)
        edges = np.linspace(0, count, -(-count // max(16, _BATCH_VALUES // self.bins)) + 1).astype(int)
        return map(slice, edges[:-1], edges[1:])


def power(values: Complexes) -> Floats:
    moduli = np.abs(values)
    return np.square(moduli, out=moduli)


def row_medians(values: Floats, width: int) -> Floats:
    """The median of every ``width`` values along the last axis. Sorting is faster than `numpy.median`."""
    return np.sort(values.reshape(*values.shape[:-1], -1, width), axis=-1)[..., width // 2]
