"""Strain as a source. In its Dask graph, a task splits each file, and another narrows each piece."""

import contextlib
import math
import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from toolz import groupby

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.bands.filling import Target, as_task, piece_name, save_piece, warn_of_left_out, with_margin
from nbdask.io.bands.manifest import STAGED
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import Channels, read_band, to_channels
from nbdask.io.sources.coverage import Coverage, within_cuts
from nbdask.io.sources.density import block_spectrum, spread
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.memory import combine_digests
from nbdask.io.sources.series import Series
from nbdask.io.sources.source import Source
from nbdask.io.wideband.narrowing import PADDING_HOPS, PIECE_HOPS, Piece, Tuning, pieces_near
from nbdask.io.wideband.splitting import Split, measured_spans, split
from nbdask.io.wideband.strain import Part, Strain, TimeGrid, lay_on_grids

#: Hertz, in one band.
MAX_WIDTH = 200.0
#: Hertz from zero and from the Nyquist frequency that cannot be searched.
RIM = 0.5
#: A warning is given above this fraction of the Nyquist frequency, for strain sampled at this rate or more.
#: The anti-aliasing filter of GWOSC's 4 kHz files starts at 80%, and leaves 0.79 of the amplitude at 83%.
_ROLL_OFF, _DETECTOR_RATE = 0.8, 4096
#: Strain with no more samples than this is read to find its live time: 4.5 hours at 4,096 Hz.
_SCANNED_SAMPLES = 2**26
#: Seconds. A shorter gap is removed from the samples too, but the live time does not count it.
_SHORTEST_GAP = 1 / 16
#: The names of GWOSC's files in any format, such as H-H1_GWOSC_O3a_4KHZ_R1-1238163456-4096.gwf.
_OPEN_NAME = re.compile(r"[A-Z]\d_(GW|L)OSC_")
#: A detector, and the GPS start and end of a gap in its strain.
_Gap = tuple[str, float, float]
#: The noise's spectrum is measured in blocks of this many seconds.
_BLOCK_SECONDS = 8


@dataclass(frozen=True, eq=False)
class _Job:
    """One piece of a grid, and the batches of parts that it needs, by their numbers."""

    number: int
    name: str
    batches: tuple[int, ...]


class StrainSource(Source):
    """Wide-band strain. Times outside ``cuts`` are never read, so nothing leaks in from them."""

    needs_extraction = True

    def __init__(
        self, strains: Sequence[Strain], cuts: TimeCuts, skip_bad_files: bool, remarks: tuple[str, ...] = ()
    ) -> None:
        self._strains, self._cuts, self._skip_bad_files = strains, cuts, skip_bad_files
        self._remarks = remarks
        #: None until the strain has been read.
        self._gaps: dict[str, Floats] | None = None
        self._lock = threading.Lock()
        self._extracted: tuple[float, float, list[Channels]] = (0.0, 0.0, [])

    @cached_property
    def coverage(self) -> tuple[Coverage, ...]:
        groups = groupby(lambda strain: (strain.detector, strain.rate), self._strains)
        found = []
        for (detector, rate), group in groups.items():
            if len(segments := intervals.union(each.segments for each in group)):
                middle = FixedFrequency(rate / 4, group[0].start)
                found.append(Coverage(detector, segments, middle, rate / 4 - RIM))
        return tuple(found)

    @property
    def open_detectors(self) -> frozenset[str]:
        return frozenset(
            each.detector for each in self._strains if each.is_open or _OPEN_NAME.search(each.name)
        )

    @property
    def remarks(self) -> tuple[str, ...]:
        if self._gaps is None and not self._is_small and not all(each.has_flags for each in self._strains):
            unread = "This much strain is not read in advance, so its live time may include NaN and zeros."
            return (*self._remarks, unread)
        return self._remarks

    @property
    def gaps(self) -> Mapping[str, Floats]:
        """An extraction finds the gaps. Before one, a small amount of strain is read to find them."""
        if self._gaps is None and self._is_small:
            found = []
            for grid, batches in self._grids.items():
                for part in (part for batch in batches for part in batch):
                    # A damaged file is reported, or left out, when its band is extracted.
                    with contextlib.suppress(InputError):
                        found += _in_seconds(grid, intervals.subtract(part.spans, measured_spans(part)))
            self._note_gaps(found)
        return self._gaps or {}

    @cached_property
    def _is_small(self) -> bool:
        on_disk = (each for each in self._strains if not each.is_in_memory)
        return sum(each.rate * intervals.duration(each.segments) for each in on_disk) <= _SCANNED_SAMPLES

    def _note_gaps(self, found: Sequence[_Gap]) -> None:
        self._gaps = {
            detector: intervals.merge([row[1:] for row in rows])
            for detector, rows in groupby(0, found).items()
        }
        for detector, gaps in self._gaps.items():
            listed = intervals.union(each.segments for each in self.coverage if each.detector == detector)
            if not len(intervals.subtract(intervals.intersect(listed, self._cuts.allowed(detector)), gaps)):
                message = f"{detector} is left out: its strain is all NaN or zero, or cannot be read."
                warnings.warn(message, InputWarning, stacklevel=2)

    @cached_property
    def fingerprint(self) -> str:
        return combine_digests(job.name for grid in self._grids for job in self._jobs(grid))

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(strain.name for strain in self._strains)

    @property
    def origins(self) -> tuple[str, ...]:
        return tuple(strain.name for strain in self._strains if not strain.is_in_memory)

    def read(self, band: Band) -> list[Series]:
        """Extract the band in this thread. It is cached, with a margin, until another is asked for."""
        with self._lock:
            low, high, pieces = self._extracted
            needed = self._frequencies(band)
            if not low <= needed[0] <= needed[1] <= high:
                low, high = self._frequencies(with_margin(band))
                pieces = list(map(to_channels, self._extract_now(low, high)))
                self._extracted = low, high, pieces
        return read_band(pieces, band)

    def wide_spectra(self) -> list[tuple[str, Floats, Floats]]:
        found = []
        for (detector, rate), group in groupby(
            lambda each: (each.detector, each.rate), self._strains
        ).items():
            allowed, count = self._cuts.allowed(detector), round(_BLOCK_SECONDS * rate)
            starts = [
                (
                    strain,
                    np.arange(
                        math.ceil((start - strain.start) * rate),
                        (end - strain.start) * rate - count,
                        count,
                        dtype=int,
                    ),
                )
                for strain in group
                for start, end in intervals.intersect(strain.segments, allowed)
            ]
            ends, blocks = np.cumsum([0, *(len(own) for _, own in starts)]), []
            for number in spread(ends[-1]):
                strain, own = starts[index := int(np.searchsorted(ends, number, "right")) - 1]
                first = int(own[number - ends[index]])
                offsets, arrays = zip(*strain.read(first, first + count), strict=True)
                blocks.append(np.concatenate(arrays)[first - offsets[0] :][:count])
            if blocks := [each for each in blocks if len(each) == count]:
                found.append((detector, *block_spectrum(np.array(blocks), 1 / rate)))
        return found

    def stage(self, band: Band, url: str) -> Source:
        band = with_margin(band)
        provenance = {STAGED: self.fingerprint, "frequencies": self._frequencies(band)}
        target = Target.claim(url, band, self.fingerprint, provenance)
        dask.compute(*self.tasks([target]), optimize_graph=False)
        store = target.finish()
        warn_of_left_out(target.left_out)
        self._note_gaps(target.gaps)
        return store

    def tasks(self, targets: Sequence[Target]) -> list[Delayed]:
        """The tasks that write what the stores lack. Each file is read once for all of them."""
        ranges, tasks = {target: self._frequencies(target.band) for target in targets}, []
        for grid in self._grids:
            tunings = {target: tuning for target in targets if (tuning := tune(grid, *ranges[target]))}
            splits = self._splits(grid, [each for target, each in tunings.items() if not target.is_finished])
            for job in self._jobs(grid):
                if lacking := tuple((each.url, tunings[each]) for each in tunings if each.lacks(job.name)):
                    key = f"gate-and-narrow-{tokenize(job.name, repr(lacking))}"
                    inputs = [splits[index] for index in job.batches]
                    tasks.append(as_task(key, partial(_write, grid, job, lacking), inputs))
        return tasks

    @cached_property
    def _grids(self) -> dict[TimeGrid, list[list[Part]]]:
        return lay_on_grids(self._strains, self._cuts)

    def _jobs(self, grid: TimeGrid) -> Iterator[_Job]:
        batches, needs, holding = self._grids[grid], {}, set()  # type: ignore[var-annotated]
        for index, batch in enumerate(batches):
            for part in batch:
                holding.update(pieces_near(grid, part.first, part.stop, 0))
                for number in pieces_near(grid, part.first, part.stop, PADDING_HOPS + 1):
                    needs.setdefault(number, []).append((index, part))
        for number in sorted(holding):
            gps = grid.epoch + number * PIECE_HOPS * grid.hop_seconds
            parts = [(part.strain.digest, part.spans.tolist()) for _, part in needs[number]]
            indices = tuple(sorted({index for index, _ in needs[number]}))
            yield _Job(number, piece_name(grid.detector, gps, grid, parts), indices)

    def _splits(self, grid: TimeGrid, tunings: Sequence[Tuning]) -> list[Delayed]:
        channels = tuple(dict.fromkeys(each.channel for each in tunings))
        token = tokenize(self.fingerprint, repr((grid, channels, self._skip_bad_files)))
        return [
            as_task(
                f"read-and-split-{token}-{index}", partial(split, grid, batch, channels, self._skip_bad_files)
            )
            for index, batch in enumerate(self._grids[grid])
        ]

    def _frequencies(self, band: Band) -> tuple[float, float]:
        return received_range(within_cuts(self.coverage, self._cuts), band)

    def _extract_now(self, low: float, high: float) -> list[Series]:
        """Extract without Dask, because the caller may itself be a task."""
        found, left_out, gaps = [], [], []
        for grid, batches in self._grids.items():
            if tuning := tune(grid, low, high):
                splits: dict[int, Split] = {}
                for job in self._jobs(grid):
                    splits = {
                        index: splits.get(index)
                        or split(grid, batches[index], [tuning.channel], self._skip_bad_files)
                        for index in job.batches
                    }
                    found.append(Piece(grid, job.number, list(splits.values())).series(tuning))
                    left_out += [message for each in splits.values() for message in each.left_out]
                    gaps += [row for each in splits.values() for row in _in_seconds(grid, each.gaps)]
        warn_of_left_out(left_out)
        self._note_gaps(gaps)
        return [series for series in found if len(series.gps)]

    def __reduce__(self) -> tuple[Any, ...]:
        return StrainSource, (self._strains, self._cuts, self._skip_bad_files, self._remarks)


def received_range(coverage: Sequence[Coverage], band: Band) -> tuple[float, float]:
    """The range that the band ever takes at the detectors, rounded outwards to millihertz."""
    ends = [offset + each.half_band + RIM for each in coverage for offset in each.offsets(band)]
    ends = ends or [band.low, band.high]
    low, high = math.floor(1e3 * min(ends)) / 1e3, math.ceil(1e3 * max(ends)) / 1e3
    if high - low > MAX_WIDTH:
        raise InputError(
            f"the band from {low:g} to {high:g} Hz is over the limit of {MAX_WIDTH:g} Hz for strain. "
            "Take it in parts."
        )
    return low, high


def tune(grid: TimeGrid, low: float, high: float) -> Tuning | None:
    low, high = max(low, RIM), min(high, grid.rate / 2 - RIM)
    if low >= high:
        return None
    if grid.rate >= _DETECTOR_RATE and high > _ROLL_OFF * grid.rate / 2:
        message = (
            f"{high:.0f} Hz is close to the Nyquist frequency of strain at {grid.rate:g} Hz, where "
            "anti-aliasing filters lower amplitudes. Give data with a higher sample rate if there are any."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return Tuning.holding(low, high, grid)


def _write(grid: TimeGrid, job: _Job, stores: Sequence[tuple[str, Tuning]], *splits: Split) -> None:
    piece = Piece(grid, job.number, splits)
    left_out = [message for each in splits for message in each.left_out]
    gaps = [row for each in splits for row in _in_seconds(grid, each.gaps)]
    for url, tuning in stores:
        save_piece(url, job.name, [piece.series(tuning)], left_out, gaps)


def _in_seconds(grid: TimeGrid, spans: Floats) -> list[_Gap]:
    """The gaps that are long enough to be recorded, so that scattered NaN cannot make a list of millions."""
    long = spans[spans[:, 1] - spans[:, 0] >= _SHORTEST_GAP * grid.rate]
    return [(grid.detector, start, end) for start, end in (grid.epoch + long / grid.rate).tolist()]
