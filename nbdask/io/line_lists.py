"""Lists of instrumental lines and combs, in the forms that the observatories publish."""

import hashlib
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from nbdask.errors import InputError, InputWarning
from nbdask.io.detector_column import split_by_detector
from nbdask.io.files import detectors_in, split_detector
from nbdask.io.table import hertz_in, split_heading, split_row, without_unit
from nbdask.textfile import read_text

MAX_BYTES = 10_000_000
#: A bare frequency is taken to be known to one bin of the 7,200 s spectra that lines are found in.
_BARE_WIDTH = 1 / 7200
_CLOSEST_TEETH = 1e-4
_COLUMNS = (
    "Give LIGO's seven columns (frequency or spacing, type, offset, first and last harmonic, left and right "
    "width), or LALSuite's five (first frequency, spacing, number of lines, left and right width), or "
    "'low high', or a frequency alone, in Hz and with decimal points. A comment may follow."
)
_NUMBER = re.compile(r"[\"']?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[\"']?(?=[\s,;#%]|$)")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
#: A spreadsheet's #VALUE! or #N/A is not a comment.
_COMMENT = re.compile(r"[\"']?(%|#(?![A-Z/0]+[!?]|N/A))")
_DECIMAL_COMMA = re.compile(r"\W*\d+,\d+([\s;\"]|,?\s*[A-Za-z]|$)")
_UNIT_SUFFIX = re.compile(r"[ _/]+(in )?\w?hz$")
#: A unit other than hertz that a title gives for the values.
_OTHER_UNIT = re.compile(r"(?:^|[(\[_/\t]|[,;] ?|Hz +|\bin |units?[:=] ?)([kKmnuµμ]Hz)\b")

#: A file, ``H1:FILE`` for one detector, or a list of those.
LineFiles: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None

# A header may name the columns in an order of its own.
#: A column's role is the first of these whose pattern its name matches.
_ROLES = {
    "comment": r"comment|note|descr|label|source|cause|origin",
    "offset": r"offset",
    "type": r"type|kind",
    "left": r"left|lower.?w",
    "right": r"right|upper.?w",
    "first": r"first|(min|low|start).*harm|harm.*(min|low|start)",
    "last": r"last|(max|high|end).*harm|harm.*(max|high|end)",
    "count": r"harm|count|^n$",
    "width": r"width",
    "frequency": r"freq.* or ",
    "spacing": r"spacing|gap|step|delta",
    "low": r"low|min|start|^from",
    "high": r"high|max|end|stop|upper|^to$",
    "centre": r"freq|^f_?0?$|cent(re|er)",
}
_FREQUENCY = ("frequency", "centre")
#: The columns of each kind of list in their usual order, each with the roles that may stand for it.
_LAYOUTS: tuple[tuple[tuple[str, ...], ...], ...] = (
    ((*_FREQUENCY, "spacing"), ("type",), ("offset",), ("first",), ("last",), ("left",), ("right",)),
    ((*_FREQUENCY, "low"), ("spacing",), ("count",), ("left",), ("right",)),
    (_FREQUENCY, ("left",), ("right",)),
    (("low",), ("high",)),
    (_FREQUENCY,),
)


@dataclass(frozen=True)
class Columns:
    #: Where each of the usual columns is in a row, and the size of its unit in hertz.
    order: tuple[int, ...]
    units: tuple[float, ...]
    comment: int | None

    @classmethod
    def named_by(cls, header: str, place: str) -> "Columns | None":
        """The columns that a line names, or None if it names none, or the usual ones in hertz."""
        written = split_heading(header)
        names = [_UNIT_SUFFIX.sub("", without_unit(name)) for name in written]
        roles = [next((role for role in _ROLES if re.search(_ROLES[role], name)), "") for name in names]
        # Words between single spaces are a sentence, unless every one of them names a column.
        if not re.search(r"[\t;,|]|  ", header.strip("#% ")) and not all(roles):
            return None
        numeric = [role for role in roles if role not in ("", "comment")]
        for layout in _LAYOUTS:
            found = [[index for index, role in enumerate(roles) if role in column] for column in layout]
            if len(numeric) == len(layout) and all(len(each) == 1 for each in found):
                order = tuple(each[0] for each in found)
                units = tuple(hertz_in(written[index], place) for index in order)
                is_usual = order == tuple(range(len(order)))
                comment = roles.index("comment") if "comment" in roles else len(order) if is_usual else None
                return None if is_usual and set(units) == {1} else cls(order, units, comment)
        usual = [index for role in numeric for index, column in enumerate(_LAYOUTS[0]) if role in column]
        if len(set(usual)) > 4 and usual != sorted(usual):
            raise InputError(
                f"{place}: the columns are in an unusual order, and not all of their names are known. Name "
                "them frequency, type, offset, first harmonic, last harmonic, left width and right width."
            )
        return None

    def fits(self, row: str) -> bool:
        return len(split_row(row)) > max(self.order)

    def in_usual_order(self, row: str, place: str) -> str:
        """The row with its numbers first, in hertz and between tabs, and then its comment."""
        fields = split_row(row)
        numbers = [fields[index] if index < len(fields) and fields[index] else "?" for index in self.order]
        for column, unit in enumerate(self.units):
            found = _NUMBER.match(numbers[column])
            if not found or re.match(r" *\w?Hz", numbers[column][found.end() :]):
                raise InputError(f"{place}: {numbers[column][:40]!r} is not a plain number. {_COLUMNS}")
            if unit != 1:
                numbers[column] = f"{float(found[1]) * unit:.15g}"
        comment = fields[self.comment :][:1] if self.comment is not None else []
        return "\t".join([*numbers, "# " + "".join(comment)])


@dataclass(frozen=True)
class Comb:
    """Lines at offset + n·spacing for each n in ``harmonics``. A single line is a comb with one."""

    spacing: float
    offset: float
    harmonics: range
    left: float
    right: float
    #: Whether the widths are multiplied by n.
    scaling: bool
    label: str

    def between(self, low: float, high: float) -> Iterator[tuple[float, float, str]]:
        """The ends and the label of each line that reaches into this range."""
        widest = max(1, self.harmonics.stop) if self.scaling else 1
        first = math.ceil((low - self.offset - widest * self.right) / self.spacing)
        last = math.floor((high - self.offset + widest * self.left) / self.spacing)
        for harmonic in range(max(first, self.harmonics.start), min(last + 1, self.harmonics.stop)):
            centre, factor = self.offset + harmonic * self.spacing, harmonic if self.scaling else 1
            if centre - factor * self.left <= high and centre + factor * self.right >= low:
                yield (
                    centre - factor * self.left,
                    centre + factor * self.right,
                    f"{centre:.6f} Hz ({self.label})",
                )


@dataclass(frozen=True)
class LineList:
    path: str
    #: None if it is for every detector.
    detector: str | None
    combs: tuple[Comb, ...]
    sha256: str

    def applies_to(self, detector: str) -> bool:
        return self.detector in (None, detector)

    def between(self, low: float, high: float) -> list[tuple[float, float, str]]:
        return [line for comb in self.combs for line in comb.between(low, high)]

    def summary(self) -> dict[str, Any]:
        return {"path": self.path, "detector": self.detector, "rows": len(self.combs), "sha256": self.sha256}


def read_line_lists(files: LineFiles) -> tuple[LineList, ...]:
    """One list for each file and each detector that it is for."""
    items = [files] if isinstance(files, str | os.PathLike) else list(files or ())
    return tuple(each for prefix, path in map(split_detector, items) for each in _read(path, prefix))


def _read(path: str, prefix: str | None) -> list[LineList]:
    """A row is for the detector in its own column, or else before the path, or else in the file's name."""
    text = read_text(path, "line list", MAX_BYTES)
    digest, parts = hashlib.sha256(text.encode()).hexdigest(), split_by_detector(text, path)
    in_name, in_rows = detectors_in(os.path.basename(path)), sorted(filter(None, parts))
    if prefix and not {prefix, None} & parts.keys():
        raise InputError(f"{path}: its rows are for {', '.join(in_rows)}, and not {prefix}. Drop the prefix.")
    if not prefix and in_name and set(in_rows) - set(in_name):
        message = f"{path}: its name says {', '.join(in_name)}, but its rows say {', '.join(in_rows)}."
        warnings.warn(f"{message} The rows are followed.", InputWarning, stacklevel=2)
    combs: dict[str | None, list[Comb]] = {}
    for own, part in parts.items():
        detectors: Sequence[str | None] = [own or prefix] if own or prefix or not in_name else in_name
        for detector in detectors:
            if prefix in (None, detector):
                combs.setdefault(detector, []).extend(_combs(part, path))
    return [LineList(path, detector, tuple(each), digest) for detector, each in combs.items()]


def _combs(text: str, path: str) -> list[Comb]:
    combs: list[Comb] = []
    widths: set[int] = set()
    named_columns = False
    for number, row in _rows(text, path):
        values, comment = _split(row)
        if not (values or combs or named_columns or _is_numeric(row)):
            # Titles may stand above the columns' names, and nothing but rows below them.
            named_columns = bool(re.match(r"\W*freq\w*\b[^.]*[,;\t]", row, re.IGNORECASE))
            widths = {7} if named_columns and re.search("first.*harmonic", row.lower()[:1000]) else set()
            continue
        place = f"{path}, line {number}"
        if _DECIMAL_COMMA.match(row):
            raise InputError(f"{place}: this comma may be a decimal one. {_COLUMNS}")
        if re.match(r"\w?Hz[,;\t ]+\d[\d.]* ?\w?Hz", comment):
            raise InputError(
                f"{place}: the numbers have units. Put each unit in the header, as in 'low [Hz]'."
            )
        widths.add(len(values))
        if len(widths) > 1 or len(values) not in (1, 2, 3, 5, 7):
            raise InputError(f"{place}: this row starts with {len(values)} numbers. {_COLUMNS}")
        combs.append(_comb(values, comment[:80] or f"line {number} of the list", place))
    if not combs:
        raise InputError(f"{path}: there are no lines in this file. {_COLUMNS}")
    return combs


def _rows(text: str, path: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are not blank or comments, with their columns in the usual order."""
    columns: Columns | None = None
    in_header, unplaced = True, ""
    for number, line in enumerate(text.split("\n"), 1):
        row = line.strip()
        if not row.strip(",;\"' \t"):
            continue
        is_comment = bool(_COMMENT.match(row))
        if in_header and (is_comment or not (_NUMBER.match(row) or _is_numeric(row))):
            if named := Columns.named_by(line, f"{path}, line {number}"):
                columns = named
                continue
            if unit := _OTHER_UNIT.search(line):
                unplaced = f"{path}, line {number}: it is not clear which columns are in {unit[1]}."
            if is_comment:
                continue
            if not (columns and any(map(_NUMBER.fullmatch, _SEPARATOR.split(row)))):
                yield number, row
                continue
        if not is_comment:
            if in_header and columns and not columns.fits(line):
                raise InputError(
                    f"{path}, line {number}: this row has fewer columns than the header names. "
                    "Correct one of them."
                )
            if unplaced and (not columns or set(columns.units) == {1}):
                raise InputError(f"{unplaced} Name each column with its unit, as in 'left width [mHz]'.")
            in_header = False
            yield (
                number,
                columns.in_usual_order(line.strip(" "), f"{path}, line {number}") if columns else row,
            )


def _is_numeric(row: str) -> bool:
    """Whether this is a row, perhaps a damaged one, and not a title."""
    cells = re.split("[,;\t]", row, maxsplit=2)[:2]
    if any("." in cell and _NUMBER.fullmatch(cell.strip()) for cell in cells):
        return True
    if re.match(r"(?i)(nan|inf\w*|n/a|#\S+) +\d", row):
        return True
    fields = _SEPARATOR.split(row)
    return 2 * sum(bool(_NUMBER.fullmatch(each)) for each in fields) > len(fields)


def _split(row: str) -> tuple[list[float], str]:
    """The numbers that a row starts with, and its comment."""
    values: list[float] = []
    punctuated = False
    while len(values) < 7 and (number := _NUMBER.match(row)):
        rest = row[number.end() :]
        # Between commas, a number with words after it is the comment, as in "60.0, 1 Hz sideband".
        if punctuated and rest.lstrip(" ")[:1].isalpha() and len(values) < 6:
            break
        values.append(float(number[1]))
        separator = _SEPARATOR.match(rest)
        punctuated |= bool(separator and separator[0].strip(" "))
        row = rest[separator.end() :] if separator else rest
    return values, row.strip(",;\"'#%/* \t")


def _comb(values: list[float], label: str, place: str) -> Comb:
    if len(values) == 5:
        return _lalsuite_comb(values, label, place)
    if not all(abs(value) < 1e7 for value in values) or values[0] < _CLOSEST_TEETH:
        raise InputError(f"{place}: a frequency must lie between {_CLOSEST_TEETH:g} and 1e7 Hz. {_COLUMNS}")
    if len(values) == 1:
        return Comb(values[0], 0.0, range(1, 2), _BARE_WIDTH, _BARE_WIDTH, False, label)
    if len(values) == 2:
        if not values[0] <= values[1] <= 2 * values[0]:
            raise InputError(
                f"{place}: {values[0]:g} to {values[1]:g} Hz is not the range of a line. {_COLUMNS}"
            )
        return Comb(values[0], 0.0, range(1, 2), 0.0, values[1] - values[0], False, label)
    if len(values) == 3:
        if not 0 <= min(values[1:]) <= max(values[1:]) < values[0] / 2:
            raise InputError(f"{place}: these are not a frequency and its left and right width. {_COLUMNS}")
        return Comb(values[0], 0.0, range(1, 2), values[1], values[2], False, label)
    spacing, kind, offset, first, last, left, right = values
    if kind not in (0, 1, 2):
        raise InputError(
            f"{place}: the type is {kind:g}. Use 0 (line), 1 (comb) or 2 (comb of scaling width)."
        )
    if min(left, right) < 0:
        raise InputError(f"{place}: a width is negative. Give both in Hz from the line's centre.")
    if kind == 0:
        return Comb(spacing, offset, range(1, 2), left, right, False, label)
    if not (0 <= first <= last and first.is_integer() and last.is_integer()):
        raise InputError(
            f"{place}: the harmonics run from {first:g} to {last:g}. Give whole numbers in order."
        )
    return Comb(spacing, offset, range(int(first), int(last) + 1), left, right, kind == 2, label)


def _lalsuite_comb(values: list[float], label: str, place: str) -> Comb:
    """LALSuite's ``LineHarmonicsInfo``: ``count`` lines of equal width, the first of them at ``first``."""
    first, spacing, count, left, right = values
    if not (min(values) >= 0 and max(values) < 1e7 and count >= 1 and count.is_integer()):
        raise InputError(
            f"{place}: the number of lines must be a whole number from 1 up, and every value must lie "
            f"between 0 and 1e7. {_COLUMNS}"
        )
    if count == 1 or spacing == 0:
        return _comb([first, 0.0, 0.0, 1.0, 1.0, left, right], label, place)
    return _comb([spacing, 1.0, first, 0.0, count - 1, left, right], label, place)
