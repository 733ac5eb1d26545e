"""From what the user typed to the files that it names."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from nbdask.errors import InputError
from nbdask.physics.detectors import DETECTORS

MAX_FILES = 1_000_000
_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class File:
    """A file that may hold data, or the folder or URL of a band store."""

    path: str
    #: The detector that the user wrote before the path.
    detector: str | None = None
    #: Whether the user named this very file, and not just a folder or a pattern.
    named: bool = True

    @cached_property
    def head(self) -> bytes:
        """The first 512 bytes."""
        try:
            with open(self.path, "rb") as file:
                return file.read(512)
        except OSError as error:
            raise InputError(f"{self.path}: cannot read it: {error.strerror}. Check the path.") from error

    @cached_property
    def hdf5_names(self) -> frozenset[str]:
        """The names at the top of an HDF5 file. Other files have none."""
        if not self.head.startswith(_HDF5_MARK):
            return frozenset()
        import h5py

        try:
            with h5py.File(self.path, "r", locking=False) as file:
                return frozenset(map(str, file))
        except Exception as error:  # h5py reports damage with exceptions of many types.
            raise InputError(
                f"{self.path}: the HDF5 file is cut or corrupt ({error}). Copy it again."
            ) from error

    def check_detector(self, recorded: str) -> str:
        """The detector that the file records, which must be known and agree with the user's prefix."""
        if recorded not in DETECTORS:
            raise InputError(
                f"{self.path}: unknown detector {recorded[:20]!r}. Use data of {', '.join(DETECTORS)}."
            )
        if self.detector not in (None, recorded):
            raise InputError(
                f"{self.path}: it holds data of {recorded}, but was given as {self.detector}. "
                "Check the path, or drop the prefix."
            )
        return recorded


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def is_zarr(path: str) -> bool:
    return is_url(path) or os.path.isfile(os.path.join(path, "zarr.json"))


def split_detector(given: str | os.PathLike[str]) -> tuple[str | None, str]:
    """``H1:PATH`` as the detector and the path."""
    text = os.fspath(given)
    prefixed = re.fullmatch(r"([A-Za-z]\d):(?!//)(.*)", text, re.DOTALL)
    if not prefixed or os.path.exists(text):
        return None, text if os.path.exists(text) else os.path.expanduser(text)
    if prefixed[1].upper() not in DETECTORS:
        raise InputError(f"{text}: unknown detector {prefixed[1]}. Use one of {', '.join(DETECTORS)}.")
    return prefixed[1].upper(), os.path.expanduser(prefixed[2])


def find_files(given: str | os.PathLike[str]) -> list[File]:
    """The files of a path, a pattern, or a folder and those within it. A band store counts as one file."""
    detector, path = split_detector(given)
    if is_url(path):
        return [File(path, detector)]
    if os.path.exists(path):
        found = _within(File(path, detector))
    elif matches := sorted(glob.glob(path, recursive=True)):
        found = (file for match in matches for file in _within(File(match, detector, named=False)))
    else:
        raise InputError(f"{path}: no such file or folder, and no file matches it. Check the path.")
    files = []
    for file in found:
        files.append(file)
        if len(files) > MAX_FILES:
            raise InputError(f"{path}: over the limit of {MAX_FILES:,} files. Name a smaller folder.")
    return files


def _within(entry: File, above: tuple[str, ...] = ()) -> Iterator[File]:
    if not os.path.isdir(entry.path) or is_zarr(entry.path):
        # A broken link may have been data, so it is kept, to be reported.
        if os.path.isfile(entry.path) or os.path.isdir(entry.path) or not os.path.exists(entry.path):
            yield entry
        elif entry.named:
            raise InputError(f"{entry.path}: data cannot come from a pipe or a device. Save them to a file.")
        return
    real = os.path.realpath(entry.path)
    is_results_folder = os.path.exists(os.path.join(real, "search.zarr"))
    if real in above or (is_results_folder and not entry.named):
        return
    try:
        names = sorted(name for name in os.listdir(entry.path) if not name.startswith("."))
    except OSError as error:
        raise InputError(f"{entry.path}: cannot list the folder: {error.strerror}.") from error
    for name in names:
        yield from _within(replace(entry, path=os.path.join(entry.path, name), named=False), (*above, real))
