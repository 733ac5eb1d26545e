"""Open data as a source. Opening them only lists the files. `fetch_bands` downloads them."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.bands.filling import MARGIN, Target, save_piece, warn_of_left_out, with_margin
from nbdask.io.bands.manifest import STAGED
from nbdask.io.files import split_detector, split_prefix
from nbdask.io.formats.quality import describe_losses
from nbdask.io.open_data.cache import digest
from nbdask.io.open_data.fetching import Work, fetch
from nbdask.io.open_data.listing import HIGH_RATE, USUAL_RATE, find_run, list_files
from nbdask.io.open_data.selection import FileRecord, PieceRecipe, Portion, Selection
from nbdask.io.open_data.server import Server, choose_host
from nbdask.io.options import ReadOptions
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import read_band, to_channels
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.memory import combine_digests
from nbdask.io.sources.series import Series
from nbdask.io.sources.source import Source
from nbdask.io.wideband.narrowing import Tuning
from nbdask.io.wideband.strain_source import RIM, received_range, tune

#: GWOSC's 4 kHz files are low-pass filtered from 80% of their Nyquist frequency. Higher bands, in Hz, are
#: taken from the 16 kHz files.
HIGHEST_AT_USUAL_RATE = 0.8 * USUAL_RATE / 2
#: A kept band is reused if it lacks no more than this of each margin, in Hz.
_MARGIN_TOLERANCE = MARGIN / 2
_SCHEME = "gwosc:"


def is_open_data(given: object) -> bool:
    """Whether this names a run. The name of a file that exists never does."""
    return (
        isinstance(given, str)
        and split_prefix(given)[1].lower().startswith(_SCHEME)
        and not os.path.exists(given)
    )


def split_name(given: str) -> tuple[str | None, str]:
    """The detector, or None for all of them, and the name of the run."""
    detector, rest = split_detector(given)
    return detector, rest[len(_SCHEME) :].strip(" /")


@dataclass(frozen=True, eq=False)
class OpenData(Source):
    """Runs of open data. A file counts as full of usable data until it has been read."""

    selections: tuple[Selection, ...]
    #: Whether the files have been read, so that `coverage` follows their quality flags.
    is_fetched: bool = False
    #: Why files were left out.
    left_out: tuple[str, ...] = ()

    needs_extraction = needs_download = True

    @property
    def host(self) -> str:
        return self.selections[0].listing.host

    @property
    def open_detectors(self) -> frozenset[str]:
        return frozenset(each.listing.detector for each in self.selections)

    @property
    def origins(self) -> tuple[str, ...]:
        urls = ((own, each.file.url) for own in self.selections for each in own.portions)
        return tuple(url for own, url in urls if url not in own.left_out)

    @cached_property
    def coverage(self) -> tuple[Coverage, ...]:
        if not self.is_fetched:
            return tuple(_coverage(each, HIGH_RATE, each.listed_times) for each in self.selections)
        groups: dict[tuple[str, float], tuple[Selection, list[Floats]]] = {}
        for selection, portion, record in self._records:
            segments = np.reshape(record.segments, (-1, 2)) if record else np.array(portion.spans)
            rate = record.rate if record else selection.grid.rate
            groups.setdefault((selection.grid.detector, rate), (selection, []))[1].append(segments)
        found = (_coverage(each, rate, intervals.union(rows)) for (_, rate), (each, rows) in groups.items())
        return tuple(each for each in found if len(each.segments))

    @property
    def remarks(self) -> tuple[str, ...]:
        """What each detector loses by the quality flags, once its files have been read."""
        found = []
        for detector in sorted({each.grid.detector for each in self.selections}) if self.is_fetched else ():
            records = [each for own, _, each in self._records if each and own.grid.detector == detector]
            usable = intervals.union(np.reshape(each.segments, (-1, 2)) for each in records)
            losses = [{name: np.array(rows) for name, rows in each.losses.items()} for each in records]
            found.append(describe_losses(detector, usable, losses, self.selections[0].cuts))
        return tuple(each for each in found if each)

    @cached_property
    def fingerprint(self) -> str:
        if self.is_fetched:
            return combine_digests(
                digest(each.key, record and record.digest) for _, each, record in self._records
            )
        return combine_digests(
            digest(self.host, each.key) for own in self.selections for each in own.portions
        )

    @cached_property
    def _records(self) -> list[tuple[Selection, Portion, FileRecord | None]]:
        return [
            (selection, portion, portion.record())
            for selection in self.selections
            for portion in selection.portions
            if portion.file.url not in selection.left_out
        ]

    def read(self, band: Band) -> list[Series]:
        pieces = (piece.read(tuning) for piece, tuning in self._pieces(band, with_margins=False))
        return read_band([to_channels(series) for series in pieces if len(series.gps)], band)

    def stage(self, band: Band, url: str) -> Source:
        band = with_margin(band)
        provenance = {STAGED: self.fingerprint, "frequencies": self.frequencies(band)}
        target = Target.claim(url, band, self.fingerprint, provenance)
        self.tasks([target])
        return target.finish()

    def tasks(self, targets: Sequence[Target]) -> list[Any]:
        """Copy the bands now, and leave no tasks: workers may not see this machine's cache."""
        for target in targets:
            for number, (piece, tuning) in enumerate(self._pieces(target.band, with_margins=True)):
                if target.lacks(name := f"{piece.name}-{digest(tuning, piece.folder.name)[:8]}"):
                    save_piece(target.url, name, [piece.read(tuning)], () if number else self.left_out)
        return []

    def frequencies(self, band: Band) -> tuple[float, float]:
        """The range that the band takes at the detectors, in Hz, over all the times of the listed files."""
        listed = [_coverage(each, each.grid.rate, each.listed_times) for each in self.selections]
        return received_range(listed, band)

    def tunings(self, band: Band) -> list[tuple[Selection, Tuning]]:
        """For each selection, the band to extract, or a wider one that is in the cache already.

        ``band`` includes its margins.
        """
        low, high = self.frequencies(band)
        chosen = []
        for selection in self.selections:
            if (exact := tune(selection.grid, low, high)) is None:
                raise InputError(
                    f"gwosc:{selection.listing.run} has no files of {selection.grid.detector} that hold "
                    f"{band.low:g} Hz. Search a lower frequency."
                )
            nearly = max(RIM, low + _MARGIN_TOLERANCE), high - _MARGIN_TOLERANCE
            # A wider band takes more room, so it is completed only if that saves half of the download.
            least, tuning = len(selection.missing(exact)) / 2, exact
            for kept in selection.kept_tunings(*nearly):
                if (count := len(selection.missing(kept))) < least:
                    least, tuning = count, kept
            chosen.append((selection, tuning))
        return chosen

    def for_bands(self, bands: Sequence[Band]) -> "OpenData":
        """The same runs, from the 16 kHz files if a band needs them and the server has them."""
        if self.is_fetched or max(self.frequencies(each)[1] for each in bands) <= HIGHEST_AT_USUAL_RATE:
            return self
        selections = []
        with Server(self.host) as server:
            for usual in self.selections:
                run, detector, cuts = usual.listing.run, usual.listing.detector, usual.cuts
                listing = list_files(server, run, detector, HIGH_RATE, cuts.start, cuts.end)
                high = Selection.of(listing, usual.quality, cuts, usual.skip_bad_files)
                selections.append(high if high.portions else usual)
        return replace(self, selections=tuple(selections))

    def fetched(self, left_out: dict[str, str]) -> "OpenData":
        own = {
            each.file.url for selection in self.selections for each in selection.portions
        } & left_out.keys()
        selections = tuple(
            replace(each, left_out=each.left_out | own) if own else each for each in self.selections
        )
        return OpenData(selections, True, (*self.left_out, *(left_out[url] for url in sorted(own))))

    def _pieces(self, band: Band, *, with_margins: bool) -> Iterator[tuple[PieceRecipe, Tuning]]:
        """The kept pieces that hold the band. Nothing is downloaded: the caller may be a worker."""
        wide = band if with_margins else with_margin(band)
        low, high = self.frequencies(replace(wide, low=wide.low + MARGIN, high=wide.high - MARGIN))
        for selection, preferred in self.tunings(wide):
            tunings = (preferred, *selection.kept_tunings(low, high))
            if (tuning := next((each for each in tunings if not selection.missing(each)), None)) is None:
                raise InputError(
                    f"{selection.folder}: the band from {low:g} to {high:g} Hz has not been downloaded, or "
                    "this machine cannot see it. Write it with nbdask extract, and give that as the data."
                )
            yield from ((piece, tuning) for piece in selection.pieces)


def open_runs(names: Sequence[str], options: ReadOptions) -> OpenData:
    """List the files of the runs with these names, such as ``H1:gwosc:O3a``, within the time cuts."""
    cuts, selections = options.cuts, dict[tuple[str, str], Selection]()
    with Server(choose_host(options.gwosc_host)) as server:
        for name in names:
            detector, asked = split_name(name)
            run, detectors = find_run(server, asked, detector)
            for each in detectors:
                listing = list_files(server, run, each, USUAL_RATE, cuts.start, cuts.end)
                selections[run, each] = Selection.of(listing, options.quality, cuts, options.skip_bad_files)
    if not (usable := tuple(selections[key] for key in sorted(selections) if selections[key].portions)):
        raise InputError(
            f"{', '.join(names)}: there are no files at the times that --start, --end, --segments and "
            "--exclude leave. Check that these GPS times lie within the run."
        )
    for run, detector in (key for key, each in selections.items() if not each.portions):
        warnings.warn(f"gwosc:{run} has no files of {detector} at these times.", InputWarning, stacklevel=3)
    return OpenData(usable)


def fetch_bands(requests: Sequence[tuple[Data, Sequence[Band]]], workers: int | None = None) -> list[Data]:
    """Download what these bands of these data need, each file once. Returns the data, ready to be read."""
    fetched = fetch_sources(requests, workers)
    return [with_sources(data, fetched) for data, _ in requests]


def fetch_sources(
    requests: Sequence[tuple[Data, Sequence[Band]]], workers: int | None
) -> dict[Source, Source]:
    """The downloading step of `fetch_bands`. Returns the source that replaces each source of open data."""
    sources = {
        source: (source.for_bands(wide), wide)
        for data, bands in requests
        if (wide := [with_margin(each) for each in bands])
        for source in data.sources
        if isinstance(source, OpenData)
    }
    left_out: dict[str, str] = {}
    for host in {source.host for source in sources}:

        def find_work(host: str = host) -> Work:
            own = [
                (source, band) for source, bands in sources.values() for band in bands if source.host == host
            ]
            return Work(each for source, band in own for each in source.tunings(band))

        left_out |= fetch(host, find_work, workers)
    return {old: source.fetched(left_out) for old, (source, _) in sources.items()}


def needs_high_rate(data: Data, band: Band) -> bool:
    """Whether the band is taken from the 16 kHz files. One that is too wide to be extracted is refused."""
    sources = [each for each in data.sources if isinstance(each, OpenData)]
    return any(each.frequencies(with_margin(band))[1] > HIGHEST_AT_USUAL_RATE for each in sources)


def with_sources(listed: Data, fetched: dict[Source, Source]) -> Data:
    """The data with their downloaded sources, if these have any usable times."""
    data = Data(tuple(fetched.get(source, source) for source in listed.sources), listed.cuts)
    reasons = [each for source in data.sources if isinstance(source, OpenData) for each in source.left_out]
    remarks = [each for source in data.sources if isinstance(source, OpenData) for each in source.remarks]
    if not data.coverage:
        cause = (
            reasons[0] if reasons else "No time passes the quality flags: choose other times, or --quality."
        )
        raise InputError(" ".join(["the open data have no usable samples at these times.", cause, *remarks]))
    warn_of_left_out(reasons)
    for remark in remarks:
        warnings.warn(remark, InputWarning, stacklevel=3)
    for detector in sorted(set(listed.detectors) - set(data.detectors)):
        message = f"no time of {detector} in the open data is readable and passes the quality flags."
        warnings.warn(message, InputWarning, stacklevel=3)
    return data


def _coverage(selection: Selection, rate: float, segments: Floats) -> Coverage:
    grid = selection.grid
    return Coverage(grid.detector, segments, FixedFrequency(rate / 4, grid.epoch), rate / 4 - RIM)
