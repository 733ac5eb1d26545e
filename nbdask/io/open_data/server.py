"""HTTP requests to a server with GWOSC's API, repeated when they fail for a passing reason."""

import ipaddress
import os
import re
import sys
import threading
import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import requests
from gwosc.api import DEFAULT_URL
from tqdm import tqdm

from nbdask.errors import InputError
from nbdask.version import __version__

#: A request is given up after this many failures in a row. The waits between them double from the first to
#: the longest, in seconds, so that an outage of a minute and a half is survived.
ATTEMPTS, FIRST_WAIT, LONGEST_WAIT = 9, 0.5, 30.0
#: The longest ``Retry-After`` that is waited for, in seconds.
MAX_RETRY_AFTER = 3600.0
#: A file of 4,096 s at 16 kHz has 0.5 GB. A page of the list of files has under 1 MB.
MAX_FILE_BYTES, MAX_PAGE_BYTES = 4_000_000_000, 50_000_000
#: Seconds to connect, and seconds of silence after that.
_TIMEOUTS = (5.0, 60.0)
#: The user is told when no data have come for this many seconds, and again each time that the wait doubles.
STALL_SECONDS = 10.0
#: When this many files in a row are given up, the fault is taken to be the server's and not theirs. It is
#: more than are downloaded at once, which one outage of two minutes would all fail.
_FAILED_FILES = 5
_BLOCK_BYTES = 2**16
_HEADERS = {"User-Agent": f"nbdask/{__version__}"}
_RESUME = "Run the same command again later. What has been downloaded is kept."

_Result = TypeVar("_Result")


class UnreachableError(InputError):
    """No connection to the server can be made."""


class RefusedError(InputError):
    """The server answers, but does not have what was asked for."""


class FailedError(InputError):
    """Every attempt at one request has failed. The message gives no cure."""


class _PassingError(Exception):
    """A failure that may not recur. The server may have said how many seconds to wait."""

    def __init__(self, reason: str, wait: float | None = None) -> None:
        super().__init__(reason)
        self.wait = wait


def choose_host(given: str | None) -> str:
    """The server's address: ``given``, or else ``$GWOSC_SERVER_URL``, or else GWOSC's own."""
    host = (os.environ.get("GWOSC_SERVER_URL") or DEFAULT_URL) if given is None else given
    host = re.sub(r"(/api(/v2)?)?/*$", "", host.strip())
    if not is_web_address(host):
        raise InputError(f"--gwosc-host is {host!r}. Give an address that starts with https:// or http://.")
    return host


def is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def shown(url: str) -> str:
    """The address without a password or a query, either of which may be secret."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


class Server:
    """A connection to ``host`` for each thread. When the server asks one thread to wait, they all wait."""

    def __init__(
        self, host: str, *, has_answered: bool = False, on_data: Callable[[int], None] = lambda _: None
    ) -> None:
        self.host = host
        #: Until it has answered once, a failure to connect is not retried: there is probably no network.
        self.has_answered = has_answered
        #: It is called with the number of bytes so far, whenever more of a file have come.
        self._on_data, self._received_bytes = on_data, 0
        #: For each thread that has a request open, the last time that it got data, and why it last failed.
        self._heard: dict[int, tuple[float, str]] = {}
        self._failed_files = 0
        self._sessions: dict[int, requests.Session] = {}
        self._not_before = 0.0
        self._stopped = threading.Event()

    def __enter__(self) -> "Server":
        threading.Thread(target=self._report_stalls, name="nbdask-stalls", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        for session in list(self._sessions.values()):
            session.close()

    def stop(self) -> None:
        """Make the requests of all threads end soon, with `InterruptedError`."""
        self._stopped.set()

    def read(self, url: str) -> bytes:
        """A reply of the API."""

        def attempt() -> bytes:
            content = bytearray()
            with self._request(url, {"Accept": "application/json"}) as reply:
                for block in reply.iter_content(_BLOCK_BYTES):
                    content += block
                    self._hear()
                    if len(content) > MAX_PAGE_BYTES:
                        raise RefusedError(f"{shown(url)}: the reply is over {MAX_PAGE_BYTES / 1e6:g} MB.")
            return bytes(content)

        try:
            return self._repeat(url, attempt, lambda: 0)
        except FailedError as error:
            raise InputError(f"{error} {_RESUME}") from error

    def download(self, url: str, path: Path) -> None:
        """Write a file at ``path``. A cut download continues where it ended, if the server allows that."""
        partial = path.with_suffix(".part")

        def size() -> int:
            return partial.stat().st_size if partial.exists() else 0

        try:
            self._repeat(url, lambda: self._append(url, partial, size()), size)
        except FailedError as error:
            self._failed_files += 1
            if self._failed_files >= _FAILED_FILES:
                raise InputError(f"{error} {_FAILED_FILES} files in a row have failed. {_RESUME}") from error
            raise
        self._failed_files = 0
        partial.replace(path)

    def _append(self, url: str, partial: Path, offset: int) -> None:
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={offset}-"} if offset else {})
        with self._request(url, headers) as reply:
            if reply.status_code == 200:
                offset = 0
            elif not reply.headers.get("Content-Range", "").startswith(f"bytes {offset}-"):
                partial.unlink(missing_ok=True)
                raise _PassingError("the server sent another part of the file", 0.0)
            with partial.open("ab" if offset else "wb") as file:
                for block in reply.iter_content(_BLOCK_BYTES):
                    self._wait(0.0)
                    offset += file.write(block)
                    self._received_bytes += len(block)
                    self._hear()
                    self._on_data(self._received_bytes)
                    if offset > MAX_FILE_BYTES:
                        raise RefusedError(
                            f"{shown(url)}: it is over the limit of {MAX_FILE_BYTES / 1e9:g} GB."
                        )

    def _request(self, url: str, headers: dict[str, str]) -> Any:
        while (seconds := self._not_before - time.monotonic()) > 0:
            self._wait(seconds)
        self._wait(0.0)
        if (thread := threading.get_ident()) not in self._sessions:
            self._sessions[thread] = requests.Session()
            # A proxy could not reach a server on this machine.
            self._sessions[thread].trust_env = not _is_loopback(self.host)
        reply = self._sessions[thread].get(url, headers=_HEADERS | headers, timeout=_TIMEOUTS, stream=True)
        self.has_answered, status = True, reply.status_code
        if status in (200, 206) or (status == 416 and "Range" in headers):
            return reply
        reply.close()
        if status in (408, 425, 429) or status >= 500:
            raise _PassingError(f"HTTP status {status}", _seconds(reply.headers.get("Retry-After")))
        raise RefusedError(f"{shown(url)}: the server answers with HTTP status {status}.")

    def _repeat(self, url: str, attempt: Callable[[], _Result], progress: Callable[[], int]) -> _Result:
        """Call ``attempt`` until it succeeds. A failure does not count if ``progress`` has grown."""
        self._hear()
        try:
            return self._attempts(url, attempt, progress)
        finally:
            del self._heard[threading.get_ident()]

    def _attempts(self, url: str, attempt: Callable[[], _Result], progress: Callable[[], int]) -> _Result:
        failures, furthest = 0, progress()
        while True:
            try:
                return attempt()
            except _PassingError as error:
                reason, wait = str(error), error.wait
            except (requests.TooManyRedirects, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise RefusedError(
                    f"{shown(url)}: the server gives an address that leads nowhere."
                ) from error
            except requests.RequestException as error:
                reason, wait = _cause(error), None
                if not self.has_answered and _failed_to_connect(error):
                    raise UnreachableError(
                        f"cannot connect to {shown(url).partition('/api/')[0]} ({reason}). Open data need a "
                        "network: check the connection and --gwosc-host. On a machine without one, give "
                        "--data the bands that nbdask extract has written elsewhere."
                    ) from error
            failures, furthest = (1, progress()) if progress() > furthest else (failures + 1, furthest)
            if failures >= ATTEMPTS:
                raise FailedError(f"{shown(url)}: {ATTEMPTS} attempts failed ({reason}).")
            thread, asked = threading.get_ident(), f", with a wait of {wait:.0f} s" if wait else ""
            self._heard[thread] = (
                self._heard[thread][0],
                f" Attempt {failures} of {ATTEMPTS} gave: {reason}{asked}.",
            )
            if wait is not None and wait > MAX_RETRY_AFTER:
                raise InputError(
                    f"{shown(url)}: the server asks for a wait of {wait / 3600:.1f} h. {_RESUME}"
                )
            if wait:
                self._not_before = max(self._not_before, time.monotonic() + wait)
            else:
                self._wait(min(LONGEST_WAIT, FIRST_WAIT * 2 ** (failures - 1)))

    def _hear(self) -> None:
        self._heard[threading.get_ident()] = time.monotonic(), ""

    def _report_stalls(self) -> None:
        patience = STALL_SECONDS
        while not self._stopped.wait(STALL_SECONDS / 10):
            now = time.monotonic()
            since, reason = max(self._heard.copy().values(), default=(now, ""))
            if now - since < STALL_SECONDS:
                patience = STALL_SECONDS
            elif now - since > patience:
                patience *= 2
                text = f"No data from {shown(self.host)} for {now - since:.0f} s.{reason} Still trying."
                tqdm.write(text, file=sys.stderr)

    def _wait(self, seconds: float) -> None:
        if self._stopped.wait(seconds):
            raise InterruptedError


def _seconds(retry_after: str | None) -> float | None:
    """The wait that a ``Retry-After`` header asks for. It holds seconds or a date (RFC 9110, Sec. 10.2.3)."""
    text = (retry_after or "").strip()
    if re.fullmatch(r"\d+(\.\d*)?", text, re.ASCII):
        return float(text)
    try:
        return max(0.0, parsedate_to_datetime(text).timestamp() - time.time())
    except (ValueError, OverflowError):
        return None


def _is_loopback(host: str) -> bool:
    name = urlsplit(host).hostname or ""
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def _failed_to_connect(error: Exception) -> bool:
    """Only then does urllib3 give a ``reason``. A connection that was made and then broke has none."""
    return bool(error.args) and hasattr(error.args[0], "reason")


def _cause(error: BaseException) -> str:
    """The operating system's words for the failure, without the libraries' wrapping."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    if isinstance(error, OSError):
        return str(error.strerror or error)[:200]
    return "the reply was cut short"
