"""Wide-band strain, and the time grid on which it is divided among tasks."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.fft

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.files import reading
from nbdask.io.segments import TimeCuts, is_gps

#: Samples a second.
RATE_RANGE = (4.0, 2.0**18)
MAX_SAMPLES = 2**32
#: Files that are no larger than this in all are read in full for their digests.
DIGESTED_BYTES = 256_000_000
#: One task reads about this many seconds.
PART_SECONDS = 4096
#: Seconds. Strain whose sample times agree to within this uses one grid. At 2 kHz it is 0.002 cycles.
_ALIGNED = 1e-6
#: A file that is not read in full is digested from this many evenly spaced blocks of this size.
_PROBES, _PROBE_BYTES = 8, 4096


@dataclass(frozen=True, eq=False)
class Strain:
    """Evenly spaced samples of one detector, not yet read."""

    #: Its name in messages.
    name: str
    digest: str
    detector: str
    #: The GPS time of the first sample.
    start: float
    rate: float
    #: The times whose data are fit for use, as rows of GPS start and end.
    segments: Floats
    #: Given a range of sample numbers, yields pairs of a first sample's number and an array of samples.
    #: The arrays are in order, and cover at least that range.
    read: Callable[[int, int], Iterator[tuple[int, Floats]]]
    #: Whether its file has quality flags, and for each flag the times that it removed from ``segments``.
    has_flags: bool = False
    losses: Mapping[str, Floats] = field(default_factory=dict)
    is_in_memory: bool = False
    #: Whether its file has a layout that only GWOSC writes.
    is_open: bool = False


@dataclass(frozen=True)
class TimeGrid:
    """Samples counted from ``epoch``, in hops of about 28 s. A hop is transformed in a block 8/7 as long."""

    detector: str
    rate: float
    epoch: float

    @cached_property
    def block(self) -> int:
        return 16 * scipy.fft.next_fast_len(round(2 * self.rate), real=True)

    @property
    def hop(self) -> int:
        return self.block // 8 * 7

    @property
    def hop_seconds(self) -> float:
        return self.hop / self.rate


@dataclass(frozen=True, eq=False)
class Part:
    """The samples of one `Strain` that one task reads."""

    strain: Strain
    #: The number, on the grid, of the strain's first sample.
    offset: int
    #: The samples to use, as rows of a first number on the grid and one past the last.
    spans: Floats

    @property
    def first(self) -> int:
        return int(self.spans[0, 0])

    @property
    def stop(self) -> int:
        return int(self.spans[-1, 1])


def rounded_rate(rate: float) -> float:
    """The sample rate in Hz, as a whole number if it differs from one only by rounding error."""
    return float(round(rate)) if math.isfinite(rate) and abs(rate - round(rate)) < 1e-12 * rate else rate


def check_sampling(name: str, start: float, rate: float, count: float) -> None:
    if not RATE_RANGE[0] <= rate <= RATE_RANGE[1]:
        raise InputError(
            f"{name}: {rate:g} samples a second is outside the limits for strain, {RATE_RANGE[0]:g} to "
            f"{RATE_RANGE[1]:g}. Check the data."
        )
    if not 0 < count <= MAX_SAMPLES:
        raise InputError(
            f"{name}: {count:g} samples, and the limits are 1 and {MAX_SAMPLES:,}. Check the data."
        )
    if not is_gps(start):
        raise InputError(f"{name}: its start, {start:g}, is not a GPS time in seconds. Check the data.")


def digest_file(path: str, in_full: bool, facts: object) -> str:
    """A digest of some facts about a file, and of its bytes or evenly spaced blocks of them."""
    with reading(path) as file:
        size = os.fstat(file.fileno()).st_size
        digest = hashlib.sha256(repr((size, facts)).encode())
        if in_full:
            while content := file.read(2**20):
                digest.update(content)
        else:
            for offset in np.linspace(0, max(0, size - _PROBE_BYTES), _PROBES, dtype=int):
                file.seek(offset)
                digest.update(file.read(_PROBE_BYTES))
    return digest.hexdigest()


def lay_on_grids(strains: Iterable[Strain], cuts: TimeCuts) -> dict[TimeGrid, list[list[Part]]]:
    """For each grid, the samples within the cuts, each once and in order, in a list for each task."""
    members: dict[TimeGrid, list[Strain]] = {}
    for strain in sorted(strains, key=lambda each: (each.start, each.digest)):
        grid = next((each for each in members if _fits(strain, each)), None)
        members.setdefault(grid or TimeGrid(strain.detector, strain.rate, strain.start), []).append(strain)
    return {grid: _batches(grid, _parts(grid, own, cuts)) for grid, own in members.items()}


def _fits(strain: Strain, grid: TimeGrid) -> bool:
    slip = math.remainder((strain.start - grid.epoch) * grid.rate, 1) / grid.rate
    return (strain.detector, strain.rate) == (grid.detector, grid.rate) and abs(slip) < _ALIGNED


def _parts(grid: TimeGrid, strains: list[Strain], cuts: TimeCuts) -> Iterator[Part]:
    allowed = cuts.allowed(grid.detector)
    taken: Floats = np.empty((0, 2))
    length = round(PART_SECONDS * grid.rate)
    for strain in strains:
        offset = round((strain.start - grid.epoch) * grid.rate)
        spans = intervals.merge(
            np.rint((intervals.intersect(strain.segments, allowed) - grid.epoch) * grid.rate)
        )
        taken = taken[taken[:, 1] > offset]
        spans, taken = intervals.subtract(spans, taken), intervals.union([taken, spans])
        for first in range(offset, int(spans.max(initial=offset)), length):
            if len(within := intervals.intersect(spans, np.array([[first, first + length]], float))):
                yield Part(strain, offset, within)


def _batches(grid: TimeGrid, parts: Iterable[Part]) -> list[list[Part]]:
    batches: list[list[Part]] = []
    for part in sorted(parts, key=lambda each: each.first):
        if not batches or part.stop - batches[-1][0].first > PART_SECONDS * grid.rate:
            batches.append([])
        batches[-1].append(part)
    return batches
