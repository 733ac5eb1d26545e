"""The files of a run, as the `gwosc` package lists them through version 2 of GWOSC's API."""

import contextlib
import json
import logging
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

from gwosc.api import v2

from nbdask.errors import InputError, InputWarning
from nbdask.io.open_data.cache import digest, host_folder, read_json, write_json
from nbdask.io.open_data.server import RefusedError, Server, UnreachableError, is_web_address, shown
from nbdask.io.segments import is_gps
from nbdask.physics.detectors import DETECTORS

#: The two sample rates of GWOSC's files, in Hz.
USUAL_RATE, HIGH_RATE = 4096, 16384
#: The length of a run's files in seconds, unless their names say otherwise.
FILE_SECONDS = 4096
#: A year of one detector has 7,700 files.
MAX_FILES = 200_000
_PAGE_SIZE = 100

# Without a handler, the package's advice to ask for fewer pages would be printed.
logging.getLogger(v2.__name__).addHandler(logging.NullHandler())


@dataclass(frozen=True)
class RemoteFile:
    url: str
    #: GPS seconds. The file may have no usable data for much of this time.
    start: float
    end: float

    @property
    def name(self) -> str:
        return urlsplit(self.url).path.rpartition("/")[2]


@dataclass(frozen=True)
class Listing:
    """The files of one detector in one run, at one sample rate, in order of time."""

    host: str
    run: str
    detector: str
    rate: int
    #: The start of the run's first file. Counting samples from it makes a band the same for any ``--start``.
    epoch: float
    files: tuple[RemoteFile, ...]
    #: False if the server could not be reached, and the list is that of an earlier run.
    is_current: bool


class _Pages:
    """Stands in for the `gwosc` package's session, whose own retries take 100 s when there is no network."""

    def __init__(self, server: Server) -> None:
        self._server, self._page = server, dict[str, Any]()
        self._entries, self._promised_entries, self._promised_pages = set[str](), 0, 0
        self.urls = set[str]()
        self.status_code = 200

    def get(self, url: str, **_: Any) -> "_Pages":
        self.urls.add(url)
        self._page = json.loads(self._server.read(url))
        if following := self._page["next"]:
            self._page["next"] = urljoin(url, following)
            if self._page["next"] in self.urls or len(self.urls) > MAX_FILES:
                raise ValueError("its pages never end")
        # If the order shifts between two requests, one entry comes twice and another never.
        self._entries.update(map(json.dumps, self._page["results"]))
        self._promised_entries = max(self._promised_entries, self._page.get("results_count", 0))
        self._promised_pages = max(self._promised_pages, self._page.get("num_pages", 0))
        if not following:
            self._check_end(url)
        return self

    def _check_end(self, url: str) -> None:
        for unit, count, promised in (
            ("entries", len(self._entries), self._promised_entries),
            ("pages", len(self.urls), self._promised_pages),
        ):
            if count < promised:
                raise InputError(
                    f"{shown(url)}: the list is incomplete. It ended after {count:,} of its {promised:,} "
                    f"{unit}. Run the same command again later."
                )

    def raise_for_status(self) -> None:
        """`Server` has checked the status."""

    def json(self) -> dict[str, Any]:
        return self._page


@contextlib.contextmanager
def _pages(server: Server) -> Iterator[_Pages]:
    pages = _Pages(server)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Your request will need")
            yield pages
    except RefusedError as error:
        raise InputError(f"{error} Check that --gwosc-host is a server with GWOSC's API.") from error
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{shown(server.host)}: its reply is not that of GWOSC's API, version 2 ({error!r:.100}). "
            "Check --gwosc-host, and whether the network needs a login."
        ) from error
    finally:
        # The package would keep every page for as long as the process lives.
        for url in pages.urls:
            v2.JSON_CACHE.pop(url, None)


def find_run(server: Server, name: str, detector: str | None) -> tuple[str, list[str]]:
    """The run's name as the server spells it, and the detectors to take from it."""

    def ask() -> dict[str, list[str]]:
        with _pages(server) as pages:
            runs = islice(v2.fetch_runs(host=server.host, session=pages), MAX_FILES)
            return {str(run["name"]): sorted(map(str, run["detectors"])) for run in runs}

    runs = _ask_or_recall(ask, host_folder(server.host) / "lists" / "runs.json")
    # GWOSC names a run's data sets O2_4KHZ_R1 and O2_16KHZ_R1.
    names = name.lower(), re.sub(r"_(4|16)khz(_r1)?$", "", name.lower())
    run = (
        name if name in runs else next((each for one in names for each in runs if each.lower() == one), None)
    )
    if run is None:
        raise InputError(f"gwosc:{name}: there is no such run. The runs are {', '.join(runs) or 'none'}.")
    if "_16khz" in name.lower().removeprefix(run.lower()):
        message = f"gwosc:{name} is read as gwosc:{run}, with the 16 kHz files only for bands that need them."
        warnings.warn(message, InputWarning, stacklevel=2)
    if detector is not None and detector not in runs[run]:
        raise InputError(f"gwosc:{run} has no data of {detector}. Its detectors are {', '.join(runs[run])}.")
    if detector is None and (unknown := [each for each in runs[run] if each not in DETECTORS]):
        message = f"gwosc:{run}: nbdask does not know the detector {', '.join(unknown)}, and leaves it out."
        warnings.warn(message, InputWarning, stacklevel=2)
    return run, [detector] if detector else [each for each in runs[run] if each in DETECTORS]


def list_files(server: Server, run: str, detector: str, rate: int, start: float, end: float) -> Listing:
    """The files that overlap the GPS times from ``start`` to ``end``, either of which may be infinite."""
    # The server may select files by their start alone.
    first = math.floor(start) - FILE_SECONDS if is_gps(start) else None
    last = math.ceil(end) if is_gps(end) else None

    def rows_between(since: int | None, until: int | None, most: int = MAX_FILES + 1) -> list[Any]:
        with _pages(server) as pages:
            entries = v2.fetch_run_strain_files(
                run, detector, since, until, rate, host=server.host, session=pages, pagesize=_PAGE_SIZE
            )
            if len(rows := sorted(islice(_rows(entries, server.host, detector, rate), most))) > MAX_FILES:
                raise ValueError(f"it lists over {MAX_FILES:,} files")
        return rows

    def ask() -> dict[str, Any]:
        known = rows = rows_between(first, last)
        if rows and first is not None:
            # No order is promised. If the oldest file does come first, each of these is one request.
            known = rows + rows_between(None, None, most=1)
            known += rows_between(None, math.ceil(min(known)[0]))
        return {"files": rows, "epoch": min((row[0] for row in known), default=0.0)}

    path = host_folder(server.host) / "lists" / f"{digest(run, detector, rate, first, last)}.json"
    listed = _ask_or_recall(ask, path)
    files = {begin: RemoteFile(url, begin, stop) for begin, stop, url in listed["files"]}
    within = tuple(each for each in files.values() if each.end > start and each.start < end)
    return Listing(server.host, run, detector, rate, listed["epoch"], within, server.has_answered)


def _rows(entries: Iterator[Any], host: str, detector: str, rate: int) -> Iterator[tuple[float, float, str]]:
    """Each file's GPS start, GPS end and address."""
    for entry in entries:
        if entry.get("detector", detector) != detector or entry.get("sample_rate_kHz", rate // 1024) not in (
            rate // 1024,
            rate,
        ):
            continue
        if not entry["hdf5_url"]:
            raise ValueError(f"it has no HDF5 file for {detector} at GPS {entry.get('gps_start')}")
        url = urljoin(f"{host}/", entry["hdf5_url"])
        named = re.search(r"-(\d{9,10})-(\d+)\.\w+$", urlsplit(url).path)
        start = float(entry["gps_start"] if "gps_start" in entry or not named else named[1])
        seconds = float(named[2] if named else entry.get("duration", FILE_SECONDS))
        if not (is_web_address(url) and is_gps(start) and 0 < seconds < 1e6):
            raise ValueError(f"it lists a file at {url[:40]} with {seconds:g} s from GPS {start:g}")
        yield start, start + seconds, url


def _ask_or_recall(ask: Any, path: Path) -> Any:
    """The server's answer or, without a network, its last one. So a finished search can be run offline."""
    try:
        answer = ask()
    except UnreachableError:
        if (answer := read_json(path)) is None:
            raise
        return answer
    # Without the copy, only the next offline run is lost.
    with contextlib.suppress(InputError):
        write_json(path, answer)
    return answer
