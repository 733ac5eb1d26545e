"""Lists of files: LAL caches (site, description, start, duration, URL) and Virgo's frame file lists."""

import os
import re
from dataclasses import replace
from urllib.parse import unquote

from nbdask.errors import InputError
from nbdask.io.files import MAX_FILES, File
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


def listed_files(file: File) -> list[File]:
    """The files that a list names, or else the file itself."""
    if os.path.isdir(file.path) or "://" in file.path or not _may_be_list(file):
        return [file]
    try:
        text = read_text(file.path, "cache file", MAX_BYTES)
    except InputError:
        return [file]
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    if not lines or not _location(lines[0][1]):
        return [file]
    if len(lines) > MAX_FILES:
        raise InputError(f"{file.path}: over the limit of {MAX_FILES:,} files. Give a shorter list.")
    return [replace(file, path=_path(file.path, number, line), named=True) for number, line in lines]


def _may_be_list(file: File) -> bool:
    plain = file.head.replace(b"\0", b"")
    is_binary = re.search(rb"[\x01-\x08\x0e-\x19]", plain) or plain.startswith((b"@", b"\xf0?", b"?\xf0"))
    return file.path.lower().endswith(_SUFFIXES) or (not is_binary and bool(_HINT.search(plain)))


def _location(line: str) -> str | None:
    return next(
        (found[1] for entry in _ENTRIES if len(line) < 5000 and (found := entry.fullmatch(line))), None
    )


def _path(cache: str, number: int, line: str) -> str:
    location = _location(line)
    if location is None:
        raise InputError(
            f"{cache}, line {number}: this is not a site, a description, a start, a duration and a file. "
            "Correct the line."
        )
    if url := re.fullmatch(r"file:(?://[^/]*)?(/.*)", location):
        location = url[1] if os.path.exists(url[1]) else unquote(url[1])
    elif "://" in location:
        raise InputError(
            f"{cache}, line {number}: nbdask downloads nothing. Copy the files here, and list the copies."
        )
    beside = os.path.join(os.path.dirname(cache), location)
    if "\0" in location or (os.path.exists(beside) and not os.path.isfile(beside)):
        raise InputError(f"{cache}, line {number}: this names no ordinary file. Correct the line.")
    return location if os.path.isfile(location) and not os.path.exists(beside) else beside
