"""Set operations on segments of time, held as rows of GPS start and end."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Flags, Floats

#: Seconds. Times closer than this are the same time: float64 holds a GPS time to 2e-7 s.
SLACK = 1e-5


def merge(rows: ArrayLike) -> Floats:
    """The same times as sorted, disjoint rows, which is what the other functions take."""
    pairs = np.asarray(rows, dtype=float).reshape(-1, 2)
    pairs = pairs[pairs[:, 1] > pairs[:, 0]]
    if not len(pairs):
        return pairs
    pairs = pairs[np.argsort(pairs[:, 0])]
    reach = np.maximum.accumulate(pairs[:, 1])
    apart = pairs[1:, 0] > reach[:-1] + SLACK
    return np.column_stack([pairs[np.r_[True, apart], 0], reach[np.r_[apart, True]]])


def union(lists: Iterable[Floats]) -> Floats:
    return merge(np.concatenate([np.empty((0, 2)), *lists]))


def complement(segments: Floats) -> Floats:
    return merge(np.r_[-np.inf, segments.ravel(), np.inf])


def subtract(segments: Floats, removed: Floats) -> Floats:
    return complement(union([complement(segments), removed]))


def intersect(first: Floats, second: Floats) -> Floats:
    return subtract(first, complement(second))


def duration(segments: Floats) -> float:
    return float(np.sum(segments[:, 1] - segments[:, 0]))


def contains(segments: Floats, gps: Floats, width: float = 0.0) -> Flags:
    """Whether the ``width`` seconds centred on each of the increasing times lie wholly within a segment."""
    first = np.searchsorted(gps, segments[:, 0] + width / 2 - SLACK)
    last = np.searchsorted(gps, segments[:, 1] - width / 2 + SLACK, side="right")
    inside = np.zeros(len(gps), bool)
    for start, stop in zip(first, last, strict=True):
        inside[start:stop] = True
    return inside


def where(flags: Flags) -> Floats:
    """The runs of true flags, as rows of the first index and one past the last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).astype(float)


def spread_over(segments: Floats, count: int) -> Floats:
    """Increasing times that span the segments, jittered so that they sample all phases of a day or orbit."""
    elapsed = np.cumsum(segments[:, 1] - segments[:, 0])
    jitter = np.arange(count) ** 2 * np.sqrt(2) % 1
    wanted = np.r_[(np.arange(count) + jitter) / count, 1.0] * elapsed[-1]
    index = np.searchsorted(elapsed, wanted)
    return segments[index, 1] - (elapsed[index] - wanted)


def observed_before(times: Floats, gps: Floats) -> Floats:
    """The seconds of data before each ``gps``, summed over the rows of ``times``, which may overlap."""

    def elapsed(marks: Floats) -> Floats:
        marks = np.sort(marks) - times.min()
        counts = np.searchsorted(marks, gps - times.min())
        return counts * (gps - times.min()) - np.r_[0, np.cumsum(marks)][counts]

    return elapsed(times[:, 0]) - elapsed(times[:, 1])
