"""The times that are wanted of a run's files, the pieces that these make up, and what is kept of each.

A piece is about an hour of one band. It is named after the files and times that it is made from, which are
known from the list of files alone. So a run knows what is missing before it downloads anything.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from nbdask.arrays import Floats
from nbdask.io import intervals
from nbdask.io.open_data import cache
from nbdask.io.open_data.listing import Listing, RemoteFile
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.series import Series, run_times
from nbdask.io.wideband.narrowing import PADDING_HOPS, PIECE_HOPS, Piece, Tuning, pieces_near
from nbdask.io.wideband.splitting import Channel, Split
from nbdask.io.wideband.strain import TimeGrid


@dataclass(frozen=True)
class FileRecord:
    """What is known of a file once it has been read."""

    digest: str
    rate: float
    #: The times that pass the quality flags, as pairs of GPS start and end.
    segments: list[list[float]]
    #: For each flag, the times that it removed.
    losses: dict[str, list[list[float]]]


@dataclass(frozen=True)
class Portion:
    """The wanted times of one file."""

    folder: Path
    grid: TimeGrid
    file: RemoteFile
    quality: tuple[str, ...]
    spans: tuple[tuple[float, float], ...]

    @cached_property
    def key(self) -> str:
        return f"{self.file.start:.0f}-{cache.digest(self.file.name, self.quality, self.spans)}"

    @property
    def record_path(self) -> Path:
        name = f"{self.file.start:.0f}-{cache.digest(self.file.name, self.quality)}.json"
        return self.folder / "files" / name

    @property
    def channels_path(self) -> Path:
        return self.folder / "channels" / f"{self.key}.npz"

    def record(self) -> FileRecord | None:
        try:
            return FileRecord(**cache.read_json(self.record_path))
        except TypeError:
            return None

    def has_channels(self, channels: Iterable[Channel]) -> bool:
        return {"rate", *map(_array_name, channels)} <= cache.array_names(self.channels_path)

    def write_channels(self, rate: float, split: Split) -> None:
        arrays = {_array_name(channel): samples for channel, samples in split.channels.items()}
        facts = {"rate": rate, "first_hop": split.first_hop, "spans": split.spans}
        cache.write_arrays(self.channels_path, arrays | facts)

    def read_channels(self, channels: Iterable[Channel], grid: TimeGrid) -> Split:
        """The channels, with their spans counted in samples of ``grid``."""
        arrays = cache.read_arrays(self.channels_path)
        samples = {channel: arrays[_array_name(channel)] for channel in channels}
        return Split(int(arrays["first_hop"]), samples, arrays["spans"] * (grid.rate / arrays["rate"]), ())


@dataclass(frozen=True)
class PieceRecipe:
    """The portions that reach into one piece."""

    folder: Path
    grid: TimeGrid
    number: int
    portions: tuple[Portion, ...]

    @cached_property
    def name(self) -> str:
        gps = self.grid.epoch + self.number * PIECE_HOPS * self.grid.hop_seconds
        return f"{self.grid.detector}-{gps:.0f}-{cache.digest(*(each.key for each in self.portions))}"

    def without(self, urls: Iterable[str]) -> "PieceRecipe":
        kept = tuple(each for each in self.portions if each.file.url not in urls)
        return self if len(kept) == len(self.portions) else replace(self, portions=kept)

    def make(self, tunings: Sequence[Tuning]) -> Iterator[Series]:
        """Gate and narrow each band, from the portions' channels."""
        channels = {each.channel for each in tunings}
        splits = [each.read_channels(channels, self.grid) for each in self.portions]
        return map(Piece(self.grid, self.number, splits).series, tunings)

    def write(self, tuning: Tuning, series: Series) -> None:
        first_gps, lengths = series.runs()
        numbers = np.r_[series.step, series.half_band, first_gps, lengths]
        cache.write_arrays(self._path(tuning), {"numbers": numbers, "samples": series.samples})

    def read(self, tuning: Tuning) -> Series:
        arrays = cache.read_arrays(self._path(tuning))
        step, half_band = arrays["numbers"][:2].tolist()
        first_gps, lengths = arrays["numbers"][2:].reshape(2, -1)
        heterodyne = FixedFrequency(tuning.centre / self.grid.hop_seconds, self.grid.epoch)
        gps = run_times(first_gps, lengths.astype(int), step)
        return Series(self.grid.detector, gps, arrays["samples"], step, heterodyne, half_band, averaged=False)

    def _path(self, tuning: Tuning) -> Path:
        return _band_folder(self.folder, tuning) / f"{self.name}.npz"


@dataclass(frozen=True, eq=False)
class Selection:
    """The wanted times of one detector in one run."""

    listing: Listing
    folder: Path
    quality: tuple[str, ...]
    cuts: TimeCuts
    skip_bad_files: bool
    #: The addresses of the files that could not be used.
    left_out: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, listing: Listing, quality: Sequence[str], cuts: TimeCuts, skip_bad_files: bool
    ) -> "Selection":
        name = f"{cache.safe_name(listing.run)}-{listing.detector}-{listing.rate}"
        folder = cache.host_folder(listing.host) / f"{name}-{cache.digest(listing.run, listing.epoch)[:8]}"
        return cls(listing, folder, tuple(sorted({flag.upper() for flag in quality})), cuts, skip_bad_files)

    @cached_property
    def grid(self) -> TimeGrid:
        return TimeGrid(self.listing.detector, float(self.listing.rate), self.listing.epoch)

    @cached_property
    def portions(self) -> tuple[Portion, ...]:
        """Where files overlap, the later one is used, so that no time is counted twice."""
        files, allowed = self.listing.files, self.cuts.allowed(self.listing.detector)
        portions = []
        for file, following in zip(files, [*(each.start for each in files[1:]), np.inf], strict=False):
            near = allowed[(allowed[:, 1] > file.start) & (allowed[:, 0] < file.end)]
            if spans := intervals.merge(np.clip(near, file.start, min(file.end, following))).tolist():
                portions.append(Portion(self.folder, self.grid, file, self.quality, tuple(map(tuple, spans))))
        return tuple(portions)

    @cached_property
    def listed_times(self) -> Floats:
        return intervals.merge([span for each in self.portions for span in each.spans])

    @cached_property
    def pieces(self) -> tuple[PieceRecipe, ...]:
        grid, holding, needs = self.grid, set[int](), dict[int, list[Portion]]()
        for portion in self.portions:
            first, stop = (round((gps - grid.epoch) * grid.rate) for gps in _ends(portion))
            holding.update(pieces_near(grid, first, stop, 0))
            for number in pieces_near(grid, first, stop, PADDING_HOPS + 1):
                needs.setdefault(number, []).append(portion)
        recipes = (PieceRecipe(self.folder, grid, number, tuple(needs[number])) for number in sorted(holding))
        return tuple(each.without(self.left_out) for each in recipes)

    def missing(self, tuning: Tuning) -> list[PieceRecipe]:
        kept = cache.names_in(_band_folder(self.folder, tuning))
        return [each for each in self.pieces if f"{each.name}.npz" not in kept]

    def kept_tunings(self, low: float, high: float) -> list[Tuning]:
        """The bands in the cache that hold the frequencies from ``low`` to ``high`` Hz, narrowest first."""
        names = (re.fullmatch(r"(-?\d+)_(\d+)_(\d+)", name) for name in cache.names_in(self.folder / "bands"))
        tunings = [Tuning(*map(int, name.groups())) for name in names if name]
        first, last = low * self.grid.hop_seconds, high * self.grid.hop_seconds
        holding = [
            each for each in tunings if each.first + each.skirt <= first and last <= each.first + each.count
        ]
        return sorted(holding, key=lambda each: (each.count, each.first, each.skirt))


def _ends(portion: Portion) -> tuple[float, float]:
    return portion.spans[0][0], portion.spans[-1][1]


def _band_folder(folder: Path, tuning: Tuning) -> Path:
    return folder / "bands" / "_".join(map(str, astuple(tuning)))


def _array_name(channel: Channel) -> str:
    return f"channel_{channel.centre}_{channel.bins}"
