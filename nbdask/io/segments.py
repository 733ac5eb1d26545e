"""Segment lists, and the times that the user's cuts leave."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.files import split_detector
from nbdask.io.table import Table, parse_table
from nbdask.textfile import read_text

MAX_BYTES = 100_000_000
#: GPS times from 1983 to 2106. Anything else is a duration, an index, an MJD or a cut number.
GPS_RANGE = (1e8, 4e9)
_COLUMNS = "Give the columns 'start end', 'start end duration' or 'index start end duration', in GPS seconds."

#: A file, ``H1:FILE`` for one detector, a list of those, or rows of GPS start and end.
SegmentLists: TypeAlias = str | os.PathLike[str] | Sequence[Any] | Floats | None
_Lists: TypeAlias = tuple[tuple[str | None, Floats], ...]


@dataclass(frozen=True, eq=False)
class TimeCuts:
    """The times to use. Each list comes with the detector that it is for, or None if it is for all."""

    start: float = -np.inf
    end: float = np.inf
    segments: _Lists = ()
    exclude: _Lists = ()

    @classmethod
    def read(
        cls, start: float | None, end: float | None, segments: SegmentLists, exclude: SegmentLists = None
    ) -> "TimeCuts":
        first, last = -np.inf if start is None else float(start), np.inf if end is None else float(end)
        if not first < last:
            raise InputError(
                f"--start {first:.15g} is not before --end {last:.15g}. Give two GPS times in order."
            )
        return cls(first, last, _read_lists(segments), _read_lists(exclude))

    def allowed(self, detector: str) -> Floats:
        """The times in any of the detector's segment lists, if it has some, and in no excluded one."""
        allowed = np.array([[self.start, self.end]])
        if wanted := [rows for name, rows in self.segments if name in (None, detector)]:
            allowed = intervals.intersect(allowed, intervals.union(wanted))
        unwanted = intervals.union(rows for name, rows in self.exclude if name in (None, detector))
        return intervals.subtract(allowed, unwanted)


def read_segments(path: str | os.PathLike[str]) -> Floats:
    """A segment list of two, three or four columns, as sorted, disjoint rows of GPS start and end."""
    table = parse_table(read_text(path, "segment list", MAX_BYTES), os.fspath(path))
    if not table.values.size:
        # A query that found nothing leaves comments or the columns' names, but an empty file is an accident.
        words = [line.lower() for line in table.header if line.strip()]
        if words and all(line.lstrip()[0] in "#%" or "start" in line for line in words):
            return np.empty((0, 2))
        raise InputError(f"{path}: there are no segments in this file. {_COLUMNS}")
    start, end, length = _columns(table)
    with np.errstate(all="ignore"):
        faults = {
            f"these are not GPS times. {_COLUMNS}": ~(is_gps(start) & is_gps(end)),
            "the segment ends before it starts. Correct the line.": end < start,
            f"the duration is not the end less the start. {_COLUMNS}": ~(np.abs(end - start - length) <= 1),
        }
    for message, wrong in faults.items():
        if wrong.any():
            raise InputError(f"{table.place(int(wrong.argmax()))}: {message}")
    return intervals.merge(np.column_stack([start, end]))


def is_gps(values: Any) -> Any:
    return (values >= GPS_RANGE[0]) & (values <= GPS_RANGE[1])


def _columns(table: Table) -> tuple[Floats, Floats, Floats]:
    """The starts, the ends, and the durations that the file states or implies."""
    values, width = table.values, table.values.shape[1]
    if not 2 <= width <= 4:
        raise InputError(f"{table.place(0)}: a segment list cannot have {width} columns. {_COLUMNS}")
    named = table.columns_named(["start|begin", "end|stop"])
    indexed = width == 4 or (width == 3 and not is_gps(values[0, 0]))
    first, second = named or ((1, 2) if indexed else (0, 1))
    start, end = values[:, first], values[:, second]
    with np.errstate(all="ignore"):
        return start, end, values[:, -1] if second == first + 1 == width - 2 else end - start


def _read_lists(given: SegmentLists) -> _Lists:
    if given is None:
        return ()
    items = [given] if isinstance(given, str | os.PathLike) else list(given)
    if all(isinstance(item, str | os.PathLike) for item in items) and not isinstance(given, np.ndarray):
        return tuple((detector, read_segments(path)) for detector, path in map(split_detector, items))
    try:
        rows = np.array(items, dtype=float).reshape(len(items), 2)
    except (TypeError, ValueError) as error:
        raise InputError("segments must be files, or rows of GPS start and end.") from error
    if not np.all(rows[:, 0] <= rows[:, 1]):
        raise InputError("a segment ends before it starts. Give rows of GPS start and end.")
    return ((None, intervals.merge(rows)),)
