"""Download the files that some bands need, extract all the bands from each, and delete it."""

import contextlib
import shutil
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT
from tqdm import tqdm

from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.files import File
from nbdask.io.formats import gwosc
from nbdask.io.open_data import cache
from nbdask.io.open_data.listing import Listing
from nbdask.io.open_data.selection import FileRecord, PieceRecipe, Portion, Selection
from nbdask.io.open_data.server import FailedError, RefusedError, Server, shown
from nbdask.io.options import ReadOptions
from nbdask.io.wideband.narrowing import PIECE_HOPS, Tuning
from nbdask.io.wideband.splitting import Channel, Split, split
from nbdask.io.wideband.strain import Part, Strain

#: The most downloads at once, and the most files that are being downloaded or read.
CONNECTIONS, FILES_ON_DISK = 3, 4
#: A file that fails its checks is downloaded this many times in all.
DOWNLOADS_OF_A_BAD_FILE = 3
#: GWOSC's files hold float64 noise, which deflate shrinks by 3%: 130 MB for 4,096 s at 4 kHz.
_BYTES_PER_SAMPLE = 7.75
#: A piece holds complex64 samples, in a file with about this much overhead.
_PIECE_OVERHEAD_BYTES = 2500


class BadFileError(InputError):
    """A file that the server lists is missing or damaged."""


@dataclass(eq=False)
class _Download:
    """One file, and the channels that are needed of each of its portions."""

    listing: Listing
    channels: dict[Portion, set[Channel]] = field(default_factory=dict)
    may_be_skipped: bool = True

    @property
    def portion(self) -> Portion:
        return next(iter(self.channels))

    @property
    def path(self) -> Path:
        folder, file = self.portion.folder, self.portion.file
        return folder.parent / "downloads" / f"{folder.name}-{file.start:.0f}.hdf5"

    @property
    def expected_bytes(self) -> float:
        return _BYTES_PER_SAMPLE * self.listing.rate * (self.portion.file.end - self.portion.file.start)

    def is_needed(self) -> bool:
        return not all(
            portion.record() and (not channels or portion.has_channels(channels))
            for portion, channels in self.channels.items()
        )


class Work:
    """What the cache lacks of some bands."""

    def __init__(self, bands: Iterable[tuple[Selection, Tuning]] = ()) -> None:
        self.pieces: dict[PieceRecipe, set[Tuning]] = {}
        self._files: dict[tuple[Path, float], _Download] = {}
        tunings: dict[Selection, set[Tuning]] = {}
        for selection, tuning in bands:
            tunings.setdefault(selection, set()).add(tuning)
        for selection, own in tunings.items():
            lacking: dict[int, set[Tuning]] = {}
            for tuning in own:
                for piece in selection.missing(tuning):
                    lacking.setdefault(piece.number, set()).add(tuning)
            for piece in (each for each in selection.pieces if each.number in lacking):
                self.pieces.setdefault(piece, set()).update(lacking[piece.number])
                for portion in piece.portions:
                    self.add(selection, portion, {each.channel for each in lacking[piece.number]})
            for portion in selection.portions:
                if portion.file.url not in selection.left_out and not portion.record():
                    self.add(selection, portion, set())

    def add(self, selection: Selection, portion: Portion, channels: set[Channel]) -> None:
        download = self._files.setdefault((portion.folder, portion.file.start), _Download(selection.listing))
        download.channels.setdefault(portion, set()).update(channels)
        download.may_be_skipped &= selection.skip_bad_files

    @property
    def files(self) -> list[_Download]:
        """The files that the missing pieces are made from, by detector and then by time."""
        return [self._files[key] for key in sorted(self._files)]

    def size(self) -> dict[str, int]:
        """The ``files`` to download, and estimates of their ``bytes`` and of the bands' ``kept_bytes``."""
        downloads = [each for each in self.files if each.is_needed()]
        counts = [tuning.count for tunings in self.pieces.values() for tuning in tunings]
        return {
            "files": len(downloads),
            "bytes": round(sum(each.expected_bytes for each in downloads)),
            "kept_bytes": 8 * PIECE_HOPS * sum(counts) + _PIECE_OVERHEAD_BYTES * len(counts),
        }


def fetch(host: str, find_work: Callable[[], Work], workers: int | None) -> dict[str, str]:
    """Do the work, and return the reason for each file that was left out, by its address."""
    if not ((work := find_work()).pieces or work.files):
        return {}
    folder = cache.host_folder(host)
    with cache.locked(folder):
        # Another run may have done some of it in the meantime.
        work = find_work()
        downloads = [each for each in work.files if each.is_needed()]
        _prepare(folder, downloads, work)
        has_answered = all(each.listing.is_current for each in downloads)
        cores = threading.Semaphore(max(1, workers or CPU_COUNT))
        with (
            _progress_bar(len(downloads)) as bar,
            Server(host, has_answered=has_answered, on_data=partial(_show_bytes, bar)) as server,
        ):
            pieces = _Pieces(work, downloads, cores)
            with contextlib.closing(_Extractor(server, cores).run(downloads)) as finished:  # type: ignore[type-var]
                pieces.write_ready()
                for download, fault in finished:
                    pieces.note(download, fault)
                    bar.update()
        return pieces.left_out


def in_bytes(count: float) -> str:
    unit, size = next(
        each for each in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 0)) if count >= each[1]
    )
    return f"{float(f'{count / (size or 1e3):.2g}'):g} {unit}"


def _prepare(folder: Path, downloads: Sequence[_Download], work: Work) -> None:
    """Remove the strain files that other runs left, check for room, and say what will be downloaded."""
    wanted = {each.path.stem for each in downloads}
    with cache.writing(folder / "downloads"):
        (folder / "downloads").mkdir(exist_ok=True)
        for path in (folder / "downloads").iterdir():
            if path.stem not in wanted:
                path.unlink()
    if not downloads:
        return
    size = work.size()
    at_once = sum(sorted(each.expected_bytes for each in downloads)[-FILES_ON_DISK:])
    if (needed := at_once + size["kept_bytes"]) > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{folder}: these bands of open data need about {in_bytes(needed)} here, and the disk has "
            f"{in_bytes(free)} free. Make room, or set NBDASK_OPEN_DATA to another folder."
        )
    runs, detectors = (
        sorted({getattr(each.listing, key) for each in downloads}) for key in ("run", "detector")
    )
    print(
        f"Downloading {len(downloads):,} file{'s' * (len(downloads) > 1)} of {', '.join(runs)} "
        f"({', '.join(detectors)}), about {in_bytes(size['bytes'])}, "
        f"from {shown(downloads[0].listing.host)}. Each is deleted after use. "
        f"The bands are kept in {folder}.",
        file=sys.stderr,
    )


def _progress_bar(total: int) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(
        desc="Downloading",
        total=total,
        unit=" files",
        disable=not total,
        smoothing=0,
        mininterval=interval,
        miniters=0,
    )


def _show_bytes(bar: tqdm, count: int) -> None:
    """Keep the bar moving while a slow file arrives."""
    bar.set_postfix_str(in_bytes(count), refresh=False)
    bar.update(0)


class _Extractor:
    """Turns files into channels, in a few threads. While some download, others extract."""

    def __init__(self, server: Server, cores: threading.Semaphore) -> None:
        self._server, self._cores = server, cores
        self._connections = threading.Semaphore(CONNECTIONS)

    def run(self, downloads: Sequence[_Download]) -> Iterator[tuple[_Download, str | None]]:
        """Yield each file, in order, when its channels are written, or with the reason to leave it out."""
        pool = ThreadPoolExecutor(FILES_ON_DISK, "nbdask-download")
        pending: deque[tuple[_Download, Future[str | None]]] = deque()
        try:
            for download in downloads:
                pending.append((download, pool.submit(self._take, download)))
                # The downloads may run only a little ahead of the pieces, or channels would fill the disk.
                if len(pending) >= 2 * FILES_ON_DISK:
                    first, future = pending.popleft()
                    yield first, future.result()
            for download, future in pending:
                yield download, future.result()
        finally:
            self._server.stop()
            # After Ctrl-C, a silent server must not keep the user waiting.
            pool.shutdown(wait=sys.exc_info()[0] is not KeyboardInterrupt, cancel_futures=True)

    def _take(self, download: _Download) -> str | None:
        path, url = download.path, download.portion.file.url
        for _ in range(DOWNLOADS_OF_A_BAD_FILE):
            try:
                if not path.exists():
                    with self._connections, cache.writing(path):
                        self._server.download(url, path)
                with self._cores:
                    _write_channels(download)
            except RefusedError as error:
                path.with_suffix(".part").unlink(missing_ok=True)
                fault = str(error)
                break
            except FailedError as error:
                fault = str(error)
                break
            except BadFileError as error:
                path.unlink()
                fault = f"{shown(url)}: {error}, in {DOWNLOADS_OF_A_BAD_FILE} downloads."
            else:
                path.unlink()
                return None
        if download.may_be_skipped:
            return fault
        raise InputError(f"{fault} Try again later, or go on without the file with --skip-bad-files.")


def _write_channels(download: _Download) -> None:
    """Check the file and split it. Every chunk of strain that is used passes its checksum first."""
    file, url = File(str(download.path), download.listing.detector), download.portion.file.url
    with _as_bad_file(file):
        _check(gwosc.describe(file, ReadOptions(), in_full=False), download.portion)
    for portion, channels in download.channels.items():
        try:
            strain = gwosc.describe(file, ReadOptions(quality=portion.quality), in_full=False)
        except InputError as error:
            # The file is sound, so the fault is in the user's flags.
            raise InputError(str(error).replace(file.path, shown(url))) from error
        if channels:
            with _as_bad_file(file):
                parts = _split(strain, portion, list(channels))
            portion.write_channels(strain.rate, parts)
        losses = {name: rows.tolist() for name, rows in strain.losses.items()}
        record = FileRecord(strain.digest, strain.rate, strain.segments.tolist(), losses)
        cache.write_json(portion.record_path, asdict(record))


@contextlib.contextmanager
def _as_bad_file(file: File) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        # The cure for a local file, in the last sentence, does not apply to a download.
        fault = str(error).removeprefix(f"{file.path}: ")
        raise BadFileError(fault.rpartition(". ")[0] or fault) from error


def _check(strain: Strain, portion: Portion) -> None:
    listed = portion.file
    if strain.start != listed.start or strain.segments.max(initial=0) > listed.end:
        raise BadFileError(f"it does not hold GPS {listed.start:.0f} to {listed.end:.0f}, as it is listed")
    is_aligned = ((strain.start - portion.grid.epoch) * strain.rate).is_integer()
    if not is_aligned or replace(portion.grid, rate=strain.rate).hop_seconds != portion.grid.hop_seconds:
        raise BadFileError(f"its samples, at {strain.rate:g} Hz, do not lie on the grid of GWOSC's files")


def _split(strain: Strain, portion: Portion, channels: Sequence[Channel]) -> Split:
    grid = replace(portion.grid, rate=strain.rate)
    wanted = intervals.intersect(strain.segments, np.array(portion.spans))
    spans = intervals.merge(np.rint((wanted - grid.epoch) * grid.rate))
    if not len(spans):
        return Split(0, dict.fromkeys(channels, np.zeros(0, np.complex64)), spans, ())
    part = Part(strain, round((strain.start - grid.epoch) * grid.rate), spans)
    return split(grid, [part], channels, skip_bad_files=False)


class _Pieces:
    """Writes each piece when its files have been split, and deletes the channels that no piece needs."""

    def __init__(self, work: Work, downloads: Sequence[_Download], cores: threading.Semaphore) -> None:
        self.left_out: dict[str, str] = {}
        self._tunings, self._cores = work.pieces, cores
        self._awaited = {portion for each in downloads for portion in each.channels}
        self._uses = Counter(portion for piece in work.pieces for portion in piece.portions)
        self._waiting: dict[Portion, list[PieceRecipe]] = {}
        self._ready = list(work.pieces)

    def note(self, download: _Download, fault: str | None) -> None:
        if fault:
            self.left_out[download.portion.file.url] = fault
        self._awaited -= download.channels.keys()
        self._ready = [piece for portion in download.channels for piece in self._waiting.pop(portion, [])]
        self.write_ready()

    def write_ready(self) -> None:
        for piece in self._ready:
            if awaited := next((each for each in piece.portions if each in self._awaited), None):
                self._waiting.setdefault(awaited, []).append(piece)
            else:
                self._write(piece)

    def _write(self, piece: PieceRecipe) -> None:
        usable, tunings = piece.without(self.left_out), list(self._tunings[piece])
        with self._cores:
            for tuning, series in zip(tunings, usable.make(tunings), strict=True):
                usable.write(tuning, series)
        # The channels beside a bad file stay, so that a later run has only that file to download.
        if usable is piece:
            for portion in piece.portions:
                self._uses[portion] -= 1
                if not self._uses[portion]:
                    portion.channels_path.unlink(missing_ok=True)
