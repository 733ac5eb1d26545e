"""Lists of files: a path or URL on each line, LAL caches, and Virgo's frame file lists."""

import os
import re
from urllib.parse import unquote

from nbdask.errors import InputError
from nbdask.io.files import MAX_FILES, File, is_url, is_zarr, split_prefix
from nbdask.physics.detectors import DETECTORS
from nbdask.textfile import read_text

MAX_BYTES = 300_000_000
_NUMBER = r"\d+(?:\.\d*)?"
_ENTRIES = (
    re.compile(rf"[A-Z-]\S*\s+\S+\s+(?:\d{{9,10}}(?:\.\d*)?|-)\s+(?:{_NUMBER}|-)\s+(.*[/.][A-Za-z].*)"),
    re.compile(rf"(\S+\.gwf)\s+\d{{9,10}}(?:\.\d*)?\s+{_NUMBER}(?:\s+{_NUMBER}){{0,2}}"),
)
#: Text whose first bytes hold this may be a list. A long comment may hide it, so endings count too.
_HINT = re.compile(rb"file:/|\.gwf|\.sft|\.hdf|\.h5")
_SUFFIXES = (".lcf", ".cache", ".ffl", ".lcf.gz", ".cache.gz")
#: A line that is a URL, or a path with one of these endings, makes a list even if that file is missing.
_DATA_FILE = re.compile(r"(?i)[^#%]*\.(gwf|sft|hdf5?|h5|sfdb09)|\S+\.(zarr|txt|dat|gz)")


def listed_files(file: File) -> list[File]:
    """The files that a list names, or else the file itself."""
    if not file.is_list and (os.path.isdir(file.path) or "://" in file.path or not _may_be_list(file)):
        return [file]
    try:
        text = read_text(file.path, "list of files", MAX_BYTES)
    except InputError:
        if file.is_list:
            raise
        return [file]
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(',;"') and line[0] not in "#%"]
    is_cache = bool(lines and _location(lines[0][1]))
    # A plain list that lies in a folder of data is not followed: it usually names the same files, or some.
    if not (is_cache or file.is_list or (file.named and lines and _is_path(file, lines[0][1]))):
        return [file]
    if not 0 < len(lines) <= MAX_FILES:
        raise InputError(f"{file.path}: a list must name from 1 to {MAX_FILES:,} files. Check the path.")
    return [_entry(file, f"{file.path}, line {number}", line, is_cache) for number, line in lines]


def _may_be_list(file: File) -> bool:
    plain = file.head.replace(b"\0", b"")
    is_binary = re.search(rb"[\x01-\x08\x0e-\x19]", plain) or plain.startswith((b"@", b"\xf0?", b"?\xf0"))
    if file.path.lower().endswith(_SUFFIXES) or (not is_binary and _HINT.search(plain)):
        return True
    if not file.named or (is_binary and not file.is_gzip):
        return False
    lines = (line.strip() for line in file.head_text.split("\n"))
    return _is_path(file, next((line for line in lines if line.strip(',;"') and line[0] not in "#%"), ""))


def _is_path(listing: File, line: str) -> bool:
    path = split_prefix(line.strip(',;"'))[1]
    places = (path, os.path.join(os.path.dirname(listing.path), path))
    return bool(path) and (
        is_url(path) or bool(_DATA_FILE.fullmatch(path[:5000])) or any(map(os.path.isfile, places))
    )


def _location(line: str) -> str | None:
    return next(
        (found[1] for entry in _ENTRIES if len(line) < 5000 and (found := entry.fullmatch(line))), None
    )


def _entry(listing: File, place: str, line: str, is_cache: bool) -> File:
    prefix, location = ("", _location(line)) if is_cache else split_prefix(line.strip(',;"'))
    if location is None:
        raise InputError(
            f"{place}: this is not a site, a description, a start, a duration and a file. Correct the line."
        )
    detector = prefix[:2].upper() or listing.detector
    if detector not in (None, *DETECTORS):
        raise InputError(f"{place}: unknown detector {detector}. Use one of {', '.join(DETECTORS)}.")
    if url := re.fullmatch(r"file:(?://[^/]*)?(/.*)", location):
        location = url[1] if os.path.exists(url[1]) else unquote(url[1])
    elif "://" in location:
        if not is_cache and location.rstrip("/").endswith(".zarr"):
            return File(location, detector)
        raise InputError(
            f"{place}: nbdask downloads nothing from a list. Copy the files here and list the copies, or "
            "name a run of open data, as in gwosc:O3a."
        )
    if "\0" in location:
        raise InputError(f"{place}: this names no ordinary file. Correct the line.")
    location = os.path.expanduser(location)
    beside = os.path.join(os.path.dirname(listing.path), location)
    # LALSuite counts the paths of list:FILE from the working folder.
    path = next(filter(os.path.exists, (location, beside) if listing.is_list else (beside, location)), beside)
    if os.path.exists(path) and not (os.path.isfile(path) or is_zarr(path)):
        raise InputError(f"{place}: this names no ordinary file. Correct the line.")
    return File(path, detector)
