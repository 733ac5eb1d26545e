"""An index of where the bins of many short Fourier transforms are in their files."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nbdask.arrays import Complexes, Floats, Integers
from nbdask.errors import InputError
from nbdask.io.files import File, reading
from nbdask.io.wideband.windows import Window

#: Seconds in one transform.
DURATION_RANGE = (1e-3, 1e7)
#: ``count`` pairs of float32 start ``offset`` bytes into a file. Times ``scale``, they are the bins from
#: number ``first`` of ∫ h·w·exp(−2πift) dt / rms(w), with t counted from ``gps``.
RECORD = np.dtype(
    [
        ("gps", "f8"),
        ("first", "i8"),
        ("count", "i4"),
        ("digest", "u8"),
        ("file", "i4"),
        ("offset", "i8"),
        ("big_endian", "?"),
        ("scale", "f4"),
    ]
)
#: The most pairs of overlapping records whose bins are read and compared.
_COMPARED_PAIRS = 32
#: Evenly spaced records up to this many bytes apart are read together, with all that lies between them.
_SKIPPED_BYTES, _READ_TOGETHER = 2**15, 32


@dataclass(frozen=True)
class Kind:
    """What transforms must have in common to form one series. The window is None until it is known."""

    detector: str
    duration: float
    window: Window | None


#: The kind and the `RECORD` of each transform in one file.
Scan = list[tuple[Kind, tuple[Any, ...]]]


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Transforms of one kind with the bins from ``first`` up to ``stop``, each in one or more records."""

    kind: Kind
    first: int
    stop: int
    paths: tuple[str, ...]
    #: In order of time.
    records: Any

    @property
    def gps(self) -> Floats:
        return np.unique(self.records["gps"])

    @property
    def digest(self) -> str:
        content = b"".join(self.records[name].tobytes() for name in ("gps", "first", "count", "digest"))
        return hashlib.sha256(repr(self.kind).encode() + content).hexdigest()

    def bins(self, gps: Floats, first: int, count: int) -> Complexes:
        """``count`` bins from number ``first``, in a row for each of these increasing start times."""
        times = self.records["gps"]
        records = self.records[np.searchsorted(times, gps[0]) : np.searchsorted(times, gps[-1], side="right")]
        rows = np.searchsorted(gps, records["gps"])
        low = np.maximum(records["first"], first)
        high = np.minimum(records["first"] + records["count"], first + count)
        offsets = records["offset"] + 8 * (low - records["first"])
        table = np.column_stack(
            [records["file"], offsets, rows, low - first, high - first, records["big_endian"]]
        )
        wanted = np.flatnonzero((low < high) & (gps[rows] == records["gps"]))
        wanted = wanted[np.argsort(records["file"][wanted], kind="stable")]
        bins = np.empty((len(gps), count), "<c8")
        for parts in np.split(table[wanted], np.flatnonzero(np.diff(records["file"][wanted])) + 1):
            if len(parts):
                _read_parts(self.paths[parts[0, 0]], parts[:, 1:], bins)
        scales = np.ones(len(gps), np.float32)
        scales[rows[wanted]] = records["scale"][wanted]
        values = bins.view("<f4")
        with np.errstate(all="ignore"):
            values *= scales[:, None]
            valid = (values.max(axis=1) < 1e15) & (values.min(axis=1) > -1e15)
        if not valid.all():
            record = records[wanted][~valid[rows[wanted]]][0]
            raise InputError(
                f"{self.paths[record['file']]}: the transform at GPS {record['gps']:.0f} holds values "
                "that are not numbers, or too large for strain. Make the file again, or leave it out."
            )
        return bins


def _read_parts(path: str, parts: Integers, bins: Complexes) -> None:
    """Fill parts of ``bins``. Each is a byte offset, a row, a first and a last column, and a byte order."""

    def read(offset: int, target: Any) -> None:
        file.seek(offset)
        if file.readinto(target) != target.nbytes:
            raise InputError(f"{path}: it shrank while in use. Copy it again.")

    steps = np.diff(parts, axis=0)
    with reading(path) as file:
        if len(steps) and (steps == [apart := steps[0, 0], 1, 0, 0, 0]).all() and 0 < apart <= _SKIPPED_BYTES:
            _, _, start, stop, big_endian = parts[0].tolist()
            for offset, row, *_ in parts[::_READ_TOGETHER].tolist():
                target = bins[row : min(row + _READ_TOGETHER, parts[-1, 1] + 1), start:stop]
                read(offset, raw := np.empty(apart * (len(target) - 1) + target[0].nbytes, np.uint8))
                target[...] = np.ndarray(target.shape, ">c8" if big_endian else "<c8", raw, 0, (apart, 8))
            return
        for offset, row, start, stop, big_endian in parts.tolist():
            read(offset, bins[row, start:stop])
            if big_endian:
                bins[row, start:stop].byteswap(inplace=True)


def make_catalogues(files: Sequence[File], scans: Iterable[Scan]) -> list[Catalogue]:
    """The catalogues of these files. A record's ``file`` is an index into ``files``."""
    paths = tuple(os.path.abspath(file.path) for file in files)
    rows: dict[Kind, list[tuple[Any, ...]]] = {}
    for kind, record in (each for scan in scans for each in scan):
        rows.setdefault(kind, []).append(record)
    return [each for kind in rows for each in _by_frequency_range(kind, paths, rows[kind])]


def _by_frequency_range(kind: Kind, paths: tuple[str, ...], rows: list[tuple[Any, ...]]) -> list[Catalogue]:
    """`RECORD` rows, each transform once, with parts that were split by frequency put together again."""
    records = np.array(rows, RECORD)
    records = records[np.lexsort([records["digest"], -records["count"], records["first"], records["gps"]])]
    # Each time's bins get numbers of their own, so that one running maximum serves all times.
    base = np.unique(records["gps"], return_inverse=True)[1].astype(np.int64) << 34
    low = base + records["first"]
    high = low + records["count"]
    reach = np.maximum.accumulate(high)
    before = np.r_[-1, reach[:-1]]
    _refuse_conflicts(Catalogue(kind, 0, 0, paths, records), np.flatnonzero(low < before), reach)
    starts = low > before
    ranges = np.column_stack([(low - base)[starts], (reach - base)[np.r_[starts[1:], True]]])
    distinct, which = np.unique(ranges, axis=0, return_inverse=True)
    which = which.ravel()[np.cumsum(starts) - 1]
    return [
        Catalogue(kind, first, stop, paths, records[(which == number) & (high > before)])
        for number, (first, stop) in enumerate(distinct.tolist())
    ]


def _refuse_conflicts(everything: Catalogue, repeats: Any, reach: Any) -> None:
    """Refuse records that hold the same bins with different values. A sample of the pairs is compared."""
    records = everything.records
    earlier = np.searchsorted(reach, reach[repeats - 1])
    pairs = np.column_stack([earlier, repeats])[records["digest"][earlier] != records["digest"][repeats]]
    for pair in records[pairs[:: 1 + len(pairs) // _COMPARED_PAIRS]]:
        first = int(pair["first"].max())
        count = min(int(np.min(pair["first"] + pair["count"])) - first, 4096)
        one, other = (
            replace(everything, records=pair[i : i + 1]).bins(pair["gps"][:1], first, count) for i in (0, 1)
        )
        if np.abs(one - other).max() > 1e-3 * np.abs(one).max():
            names = " and ".join(everything.paths[number] for number in pair["file"])
            raise InputError(
                f"{names} hold different data of {everything.kind.detector} for the same frequencies at GPS "
                f"{pair['gps'][0]:.0f}. Give only one of the two sets."
            )
