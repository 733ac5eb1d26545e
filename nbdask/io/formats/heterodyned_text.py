"""Heterodyned text, as LALSuite's heterodyne program and cwinpy write it: GPS time, real and imaginary part.

Both programs stamp a sample with the middle of the interval that it averages. A fourth column, the sample's
standard deviation, is not used: nbdask estimates the noise itself.
"""

import math
import os
import re
import warnings
from collections.abc import Sequence

import erfa
import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.io.files import File
from nbdask.io.formats.foreign import name_foreign
from nbdask.io.formats.low_pass import LowPass, without_low_pass
from nbdask.io.options import ReadOptions
from nbdask.io.segments import is_gps
from nbdask.io.sources.heterodyne import PulsarPhase
from nbdask.io.sources.memory import MemorySource
from nbdask.io.sources.series import Series
from nbdask.io.table import Table, first_row, parse_table, split_header
from nbdask.physics.detectors import DETECTORS
from nbdask.textfile import read_text
from nbdask.timing.pulsar import Pulsar

#: Unpacked: five million rows, which is nine years of one-minute samples.
MAX_BYTES = 400_000_000
#: The name of the stand-in pulsar with which text is inspected when its par file is not given.
UNKNOWN_PULSAR = "an-unknown-pulsar"
_SHORT_OPTIONS = {
    "p": "pulsar",
    "f": "param-file",
    "g": "param-file-update",
    "m": "freq-factor",
    "z": "heterodyne-flag",
    "k": "filter-knee",
}
_NAMES = "|".join(DETECTORS)
_COLUMNS = "Heterodyned text has the columns GPS time, real part, imaginary part and perhaps a deviation."
#: A name such as J0534+2200, B0531+21 or J0024-7204C: the epoch, hhmm, ±dd, perhaps mm, perhaps letters.
_POSITIONAL = re.compile(r"([JB]?)(\d\d)(\d\d)([-+]\d\d)(\d\d)?([A-Z]{0,2})", re.ASCII)
#: A name is truncated to 1° of declination and 0.25° of right ascension, and a B name has precessed by 0.7°.
_NAME_RADIUS = math.radians(2.0)


def recognises(file: File) -> bool:
    """A file that the user named need only start with numbers: its faults are then reported by line."""
    row = first_row(file.head_text)
    if name_foreign(file):
        return False
    times = sum(bool(is_gps(value)) for value in row)
    return times == 1 and len(row) in (3, 4) if not file.named else len(row) > 0 and times < 2


def looks_damaged(file: File) -> bool:
    """Whether text that was not recognised has a row of a time and a strain, or only LALSuite's header."""
    text = file.head_text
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
    read = options.read_each(files, lambda file: (file.path, *_read(file, options)))
    named = [(path, series) for path, series, _ in read]
    if options.heterodyne_is_assumed:
        _check_harmonics(named, options.harmonic)
    return MemorySource(named, [remark for *_, remark in read])


def _read(file: File, options: ReadOptions) -> tuple[Series, str | None]:
    text = read_text(file.path, "heterodyned text file", MAX_BYTES)
    table = parse_table(text, file.path)
    gps, real, imaginary = _columns(table)
    if not text.endswith("\n"):
        _check_last_row(table)
    header = "\n".join(table.header)
    recorded = _recorded_options(header)
    heterodyne = _recorded_heterodyne(recorded, options, file.path)
    step = _step(gps, file.path)
    samples = real.astype(complex)
    samples.imag = imaginary
    series = Series(_detector(file, header), gps, samples, step, heterodyne, 0.5 / step, averaged=True)
    knee = _recorded_number(recorded, "filter-knee")
    return without_low_pass(series, LowPass.of_lalsuite(knee) if knee else None, file.path)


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


def _recorded_options(header: str) -> dict[str, str]:
    """The command line that LALSuite's program writes in the header, or notes such as ``pulsar: NAME``."""
    notes = re.findall(r"(?im)^[#%\s]*(pulsar|psrj?|freq[-_]?factor|harmonic)[ \t]*[:=][ \t]*(\S+)", header)
    recorded = {"pulsar" if key[0] in "pP" else "freq-factor": value for key, value in notes}
    if header.startswith("%% File created"):
        short = re.findall(rf"(?<!\S)-([{''.join(_SHORT_OPTIONS)}]) +([^\s-]\S*)", header)
        recorded |= {_SHORT_OPTIONS[letter]: value for letter, value in short}
    return recorded | dict(re.findall(r"--([a-z-]{1,30})[ =]+([^\s-]\S*)", header))


def _recorded_number(recorded: dict[str, str], key: str) -> float | None:
    text = recorded.get(key, "")
    is_number = re.fullmatch(r"\d\d?(\.\d*)?|\.\d+", text, re.ASCII)
    return float(text) if is_number and float(text) >= 1e-5 else None


def _recorded_heterodyne(recorded: dict[str, str], options: ReadOptions, path: str) -> PulsarPhase:
    """The phase that was removed. A harmonic in the header takes precedence over the option."""
    assert options.heterodyne_par is not None
    if recorded.get("heterodyne-flag") == "0":
        raise InputError(
            f"{path}: these data had only the coarse heterodyne, without the motion of the Earth. "
            "Give the output of the fine heterodyne, or the strain."
        )
    par_file = os.path.basename(recorded.get("param-file-update") or recorded.get("param-file", ""))
    stem = par_file.removesuffix(".par")
    if name := recorded.get("pulsar", stem if is_positional(stem) else "")[:40]:
        _check_pulsar(name, options.heterodyne_par, options.heterodyne_is_assumed, path)
    return PulsarPhase(options.heterodyne_par, _recorded_number(recorded, "freq-factor") or options.harmonic)


def _check_pulsar(name: str, pulsar: Pulsar, is_assumed: bool, path: str) -> None:
    is_same = names_pulsar(name, pulsar)
    if is_same or pulsar.name == UNKNOWN_PULSAR or (is_same is None and not is_assumed):
        return
    facts = f"{path}: its header says that it was heterodyned for {name}"
    if is_same is False and is_assumed:
        raise InputError(
            f"{facts}, but --par is the par file of {pulsar.name}. Check --par and --data. To search these "
            "data for this pulsar all the same, give the par file that made them with --heterodyne-par."
        )
    message = (
        f"{facts}, and it is read with the par file of {pulsar.name}. "
        "If that is another pulsar, give the right par file with --heterodyne-par."
    )
    warnings.warn(message, InputWarning, stacklevel=2)


def _check_harmonics(named: Sequence[tuple[str, Series]], wanted: float) -> None:
    """Refuse a detector's files if none is of the wanted harmonic. A folder may hold several harmonics."""
    found = [
        (path, series.detector, series.heterodyne.harmonic)
        for path, series in named
        if isinstance(series.heterodyne, PulsarPhase)
    ]
    served = {detector for _, detector, harmonic in found if math.isclose(harmonic, wanted, rel_tol=1e-3)}
    for path, detector, harmonic in found:
        if detector not in served:
            raise InputError(
                f"{path}: its header says that it was heterodyned at {harmonic:g} times the rotation "
                f"frequency, but the harmonic of the search is {wanted:g}. Give --harmonic {harmonic:g}, or "
                "other data. To use these data all the same, give their par file with --heterodyne-par."
            )


def is_positional(name: str) -> bool:
    """Whether the name has the usual form, which gives a place in the sky."""
    return bool(_POSITIONAL.fullmatch(_plain(name)))


def names_pulsar(name: str, pulsar: Pulsar) -> bool | None:
    """Whether ``name`` is this pulsar's, or None if that cannot be told, as for "Crab" and J0534+2200."""
    name = _plain(name)
    own = {_plain(pulsar.name), *map(_plain, re.findall(r"(?im)^\s*PSR[JB]?\s+(\S+)", pulsar.text))}
    if name.removeprefix("J") in {each.removeprefix("J") for each in own}:
        return True
    positional = [found for each in own if (found := _POSITIONAL.fullmatch(each))]
    if not (theirs := _POSITIONAL.fullmatch(name)):
        return None if positional else False
    if alike := [each for each in positional if each[1] == theirs[1]]:
        # The minutes of declination and a cluster pulsar's letters are often left off.
        return any(
            all(a == b or not (a and b) for a, b in zip(each.groups(), theirs.groups(), strict=True))
            for each in alike
        )
    ra = math.radians(15 * int(theirs[2]) + int(theirs[3]) / 4)
    dec = math.radians(math.copysign(abs(int(theirs[4])) + int(theirs[5] or 0) / 60, float(theirs[4])))
    return bool(erfa.seps(ra, dec, pulsar.ra, pulsar.dec) < _NAME_RADIUS)


def _plain(name: str) -> str:
    return re.sub(r"^PSR[_ ]?", "", name.strip("\"'").upper())
