"""Heterodyned text, as LALSuite's heterodyne program and cwinpy write it: GPS time, real and imaginary part.

Both programs stamp a sample with the middle of the interval that it averages. A fourth column, the sample's
standard deviation, is not used: nbdask estimates the noise itself.
"""

import gzip
import os
import re
import warnings
import zlib
from collections.abc import Sequence

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.io.files import File
from nbdask.io.options import ReadOptions
from nbdask.io.segments import is_gps
from nbdask.io.sources.heterodyne import PulsarPhase
from nbdask.io.sources.memory import MemorySource
from nbdask.io.sources.series import Series
from nbdask.io.table import Table, first_row, parse_table, split_header
from nbdask.physics.detectors import DETECTORS
from nbdask.textfile import read_text

#: Unpacked: five million rows, which is nine years of one-minute samples.
MAX_BYTES = 400_000_000
_HEAD_BYTES = 65_536
_NAMES = "|".join(DETECTORS)
_COLUMNS = "Heterodyned text has the columns GPS time, real part, imaginary part and perhaps a deviation."


def recognises(file: File) -> bool:
    """A file that the user named need only start with numbers: its faults are then reported by line."""
    row = first_row(_head_text(file))
    times = sum(bool(is_gps(value)) for value in row)
    return times == 1 and len(row) in (3, 4) if not file.named else len(row) > 0 and times < 2


def looks_damaged(file: File) -> bool:
    """Whether text that was not recognised has a row of a time and a strain, or only LALSuite's header."""
    text = _head_text(file)
    rows = (first_row(line) for line in text.split("\n")[:200])
    if any(len(row) > 1 and is_gps(row[0]) and 0 < abs(row[1]) < 1e-10 for row in rows):
        return True
    return text.startswith("%% File created") and not split_header(text)[1]


def open_files(files: Sequence[File], options: ReadOptions) -> MemorySource:
    if options.heterodyne_par is None:
        raise InputError(
            f"{files[0].path}: heterodyned text does not record the timing solution that it was made with. "
            "Give it with --heterodyne-par."
        )
    heterodyne = PulsarPhase(options.heterodyne_par, options.harmonic)
    return MemorySource(options.read_each(files, lambda file: (file.path, _read(file, heterodyne))))


def _read(file: File, heterodyne: PulsarPhase) -> Series:
    text = read_text(file.path, "heterodyned text file", MAX_BYTES)
    table = parse_table(text, file.path)
    gps, real, imaginary = _columns(table)
    if not text.endswith("\n"):
        _check_last_row(table)
    header = "\n".join(table.header)
    heterodyne = _recorded_heterodyne(header, heterodyne, file.path)
    step = _step(gps, file.path)
    samples = real.astype(complex)
    samples.imag = imaginary
    return Series(_detector(file, header), gps, samples, step, heterodyne, 0.5 / step, averaged=True)


def _columns(table: Table) -> tuple[Floats, Floats, Floats]:
    values = table.values
    if len(values) < 2:
        raise InputError(f"{table.name}: fewer than two rows of numbers. The file may be cut. {_COLUMNS}")
    named = table.columns_named([r"gps|time|^t$", r"real|^re(?![a-z])", r"imag|^im(?![a-z])"])
    # A data frame writes its rows' numbers first.
    first = int(values.shape[1] > 3 and not is_gps(values[0, 0]) and is_gps(values[0, 1]))
    if not named and values.shape[1] - first not in (3, 4):
        raise InputError(f"{table.place(0)}: there are {values.shape[1]} columns. {_COLUMNS}")
    gps, real, imaginary = (values[:, column].copy() for column in named or range(first, first + 3))
    if not np.all(is_gps(gps)):
        row = int(np.argmin(is_gps(gps)))
        raise InputError(f"{table.place(row)}: {gps[row]:g} is not a GPS time in seconds. {_COLUMNS}")
    if not (real.any() or imaginary.any()):
        raise InputError(f"{table.name}: every sample is zero. Save the file again, in scientific notation.")
    return gps, real, imaginary


def _check_last_row(table: Table) -> None:
    """Refuse a last value that is far too large: a truncated number has lost digits of its exponent."""
    sizes = np.nan_to_num(np.abs(table.values[-1000:, -1]), posinf=0.0)
    if sizes[-1] / 1e12 > sizes[:-1].max() > 0:
        raise InputError(
            f"{table.place(len(table.values) - 1)}: the file is cut in this line. Copy it again."
        )


def _step(gps: Floats, name: str) -> float:
    """The usual interval between rows, averaged so that rounded times do not bias it."""
    strides = np.diff(np.unique(gps))
    if not len(strides):
        raise InputError(f"{name}: every row has the same time. Save the file again, with the times in full.")
    usual = np.quantile(strides, 0.25, method="lower")
    return float(f"{strides[np.abs(strides - usual) <= 0.01 * usual].mean():.10g}")


def _detector(file: File, header: str) -> str:
    if recorded := re.search(r"(?:--ifo|\bifo|\bdetector)[\s=:]+([A-Z]\d)\b", header, re.IGNORECASE):
        return file.check_detector(recorded[1].upper())
    if file.detector:
        return file.detector
    folder, name = os.path.split(os.path.abspath(file.path))
    for text in (name.upper(), header, os.path.basename(folder)):
        found = set(re.findall(rf"(?<![A-Za-z0-9])({_NAMES})(?![A-Za-z0-9])", text))
        if len(found) == 1:
            return found.pop()
        if found:
            break
    return file.check_detector(None)


def _recorded_heterodyne(header: str, given: PulsarPhase, name: str) -> PulsarPhase:
    """LALSuite's program writes its command line in the header, which takes precedence over the options."""
    options = dict(re.findall(r"--([a-z-]+)[ =]+([^\s-]\S*)", header))
    if options.get("heterodyne-flag") == "0":
        raise InputError(
            f"{name}: these data had only the coarse heterodyne, without the motion of the Earth. "
            "Give the output of the fine heterodyne, or the strain."
        )
    recorded, ours = (
        re.search(r"J\d{4}[-+]\d\d", text) for text in (options.get("pulsar", ""), given.pulsar.name)
    )
    if recorded and ours and recorded[0] != ours[0]:
        message = (
            f"{name} was heterodyned for {options['pulsar']}, but is read with the par file of "
            f"{given.pulsar.name}. If that is wrong, give the right one with --heterodyne-par."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    factor = options.get("freq-factor", "")
    if re.fullmatch(r"\d\d?(\.\d*)?", factor, re.ASCII) and float(factor) > 0:
        return PulsarPhase(given.pulsar, float(factor))
    return given


def _head_text(file: File) -> str:
    """The start of the file as ASCII, which is all that numbers need. Empty if the file is not text."""
    opener = gzip.open if file.head.startswith(b"\x1f\x8b") else open
    try:
        with opener(file.path, "rb") as stream:
            head = stream.read(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{file.path}: the gzip file is cut or corrupt ({error}). Copy it again.") from error
    if re.search(rb"[\x01-\x08\x0e-\x11]", head[:512]):
        return ""
    return head.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
