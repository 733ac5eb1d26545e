"""Columns of numbers in a text file, as programs, editors and spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError

# A spreadsheet's error, such as #N/A, is a damaged cell and not a comment.
_COMMENT = re.compile(r"(?:%|#(?!N/A|[A-Z/0]{3,6}[!?])).*")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_GPS = re.compile(r"\d{9,10}(\.\d*)?")
_TIME_OR_STRAIN = re.compile(r"\d{9}|\d[eE][-+]?\d")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_QUOTED_DECIMAL = re.compile(r'"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)"')
_SPACES = str.maketrans(dict.fromkeys("\"';|", " "))
_LONGEST_ROW = 1000
_LONGEST_HEADER = 10_000
#: Lines in a table, and characters in one of them. Each line takes about 100 bytes while it is parsed.
MAX_LINES, MAX_LINE_LENGTH = 10_000_000, 100_000
_BRACKETS = re.compile(r"\([^()]*\)|\[[^][]*]")
_HERTZ = re.compile(r"(?<![A-Za-z√])([A-Za-zµμ]|milli|micro|kilo)?(?:Hz|hz|HZ|hertz)(?![A-Za-z])")
_PREFIXES = {None: 1.0, "k": 1e3, "K": 1e3, "kilo": 1e3, "m": 1e-3, "milli": 1e-3, "n": 1e-9}
_PREFIXES |= dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6)
_NOTE = re.compile(r"[^\W\d]|[(\[<*!]|/[/*]|--? ")


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    values: Floats
    #: The comments and titles above the first row.
    header: list[str]
    #: Every line from the first row on, with only its numbers left.
    lines: list[str]
    #: Whether a last column of words was dropped.
    has_notes: bool = False

    def place(self, row: int) -> str:
        """The file and the line that a row came from."""
        filled = [number for number, line in enumerate(self.lines) if line.strip()]
        return f"{self.name}, line {len(self.header) + filled[row] + 1}"

    @property
    def names(self) -> list[str]:
        """The columns' names with their units, if the last line of the header names them all."""
        line, width = (
            next((line for line in reversed(self.header) if re.search(r"\w", line)), ""),
            self.values.shape[1],
        )
        names = list(filter(None, split_heading(line, width)))
        names = names[:width] if self.has_notes else names
        return names if len(names) == width else []

    def columns_named(self, patterns: Sequence[str]) -> list[int] | None:
        """The column whose name matches each pattern, if each matches another one."""
        names = list(map(without_unit, self.names))
        found = [[i for i, name in enumerate(names) if re.search(pattern, name)] for pattern in patterns]
        if any(len(matches) != 1 for matches in found):
            return None
        columns = [matches[0] for matches in found]
        return columns if len(set(columns)) == len(columns) else None


def split_heading(line: str, width: int | None = None) -> list[str]:
    """The names in a heading, each with its unit.

    If only spaces part them, single spaces lie within a name, unless they give ``width`` names.
    """
    line = line[:_LONGEST_ROW].strip("#% ")
    # A unit stays with its name, whatever is in its brackets.
    masked = re.sub(rf" *(?:{_BRACKETS.pattern})", lambda unit: "_" * len(unit[0]), line)
    spaces = "  +" if "  " in masked and len(masked.split()) != width else " +"
    separator = next((re.escape(mark) for mark in "\t;,|" if mark in masked), spaces)
    ends = [0, *(end for found in re.finditer(separator, masked) for end in found.span()), len(line)]
    return [line[start:end].strip("\"' ") for start, end in zip(ends[::2], ends[1::2], strict=True)]


def without_unit(name: str) -> str:
    """A column's name in lower case, without anything in brackets."""
    return _BRACKETS.sub("", name).lower().strip("\"' ")


def hertz_in(name: str, place: str) -> float:
    """The size in hertz of the unit in a column's name. It is 1 if there is none."""
    prefix = found[1] if (found := _HERTZ.search(name)) else None
    if prefix not in _PREFIXES or re.search(r"(?i)(?:[(\[_]|in )(bins?|rad/s|%|ppm)(?![a-z])", name):
        raise InputError(f"{place}: the unit of {name[:60]!r} is not known. Give it in Hz, kHz, mHz or µHz.")
    return _PREFIXES[prefix]


def split_row(row: str) -> list[str]:
    """The cells of a row that may have words in it."""
    bare = re.sub(r'"[^"]*"', '""', row[:10_000])
    # A mark separates the cells only if it stands next to a number, and not just within a comment.
    marks = "\t;|" if re.match(r"\S*\s*\d+,\d+ +\d", bare) else "\t;|,"
    mark = next((mark for mark in marks if re.search(rf'[\d"] *[{mark}]|[{mark}] *\d|^[{mark}]', bare)), " ")
    cells = next(csv.reader([row[:10_000]], delimiter=mark, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def refuse_unix_times(table: Table) -> None:
    """Unix times look like GPS times that are ten years later."""
    for name in table.names:
        if re.search(r"(?i)(?<![a-z])(unix|posix)", name):
            raise InputError(
                f"{table.name}: the column {name[:60]!r} is in Unix time. Convert it to GPS seconds."
            )


def parse_table(text: str, name: str) -> Table:
    """The numbers in ``text``. Anything else below the first row, but for comments, is refused."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{name}: over the limit of {MAX_LINES:,} lines. Check the path, or split the file.")
    header, body = split_header(text)
    lines = _plain(body).split("\n")
    if not body:
        return Table(name, np.empty((0, 0)), header, [])
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise InputError(
            f"{name}, line {len(header) + lines.index(longest) + 1}: over the limit of {MAX_LINE_LENGTH:,} "
            "characters in a line. Write one row on each line."
        )
    try:
        return Table(name, np.loadtxt(lines, comments=None, ndmin=2), header, lines)
    except ValueError:
        # Files that were joined end to end repeat their header.
        titles = {_plain(line).strip() for line in header}
        lines = ["" if line.strip() in titles else line for line in lines]
    noted, lines = lines, _without_notes(lines)
    _check_rows(lines, name, len(header) + 1)
    values = np.array([line.split() for line in lines if line.strip()], float)
    return Table(name, values, header, lines, has_notes=noted != lines)


def split_header(text: str) -> tuple[list[str], str]:
    """The lines above the first row of numbers, and the rest."""
    lines = text.split("\n", _LONGEST_HEADER)
    for number, line in enumerate(lines[:_LONGEST_HEADER]):
        if _is_row(line):
            return lines[:number], text[sum(map(len, lines[:number])) + number :]
    return lines, ""


def first_row(text: str) -> list[float]:
    """The numbers that start the first row, if there is one."""
    fields = _plain(split_header(text)[1].partition("\n")[0][:_LONGEST_ROW]).split()
    return [float(field) for field in fields if _NUMBER.fullmatch(field)]


def _is_row(line: str) -> bool:
    """A damaged first row counts, so that it is refused. A title with a date or a time in it does not."""
    fields = _plain(line[:_LONGEST_ROW]).split()
    numbers = [field for field in fields if _NUMBER.fullmatch(field)]
    if len(numbers) == len(fields):
        # Data frames without names number their columns.
        return len(fields) == 1 or fields != [str(column) for column in range(len(fields))]
    if any(map(_GPS.fullmatch, fields[:2])) and (_NUMBER.fullmatch(fields[0]) or len(fields) == 2):
        return True
    leading = fields[: _count_leading_numbers(fields)]
    if len(leading) > 1 and any(map(_TIME_OR_STRAIN.search, leading)):
        return True
    mostly_numbers = 2 * len(numbers) > len(fields) or len(fields) == 2
    return mostly_numbers and any(map(_TIME_OR_STRAIN.search, numbers))


def _count_leading_numbers(fields: list[str]) -> int:
    return next((index for index, field in enumerate(fields) if not _NUMBER.fullmatch(field)), len(fields))


def _without_notes(lines: list[str]) -> list[str]:
    """The rows without the words that follow as many numbers as the first row starts with."""
    width = _count_leading_numbers(lines[0].split())
    if width < 2:
        return lines

    def without_note(line: str) -> str:
        *numbers, rest = line.split(None, width) or [""]
        is_note = len(numbers) == width and _NOTE.match(rest) and not _NUMBER.fullmatch(rest.split()[0])
        return " ".join(numbers) if is_note else line

    return list(map(without_note, lines))


def _plain(body: str) -> str:
    """Rows with spaces between their fields, points for decimals and no comments."""
    if "#" in body or "%" in body:
        body = _COMMENT.sub("", body)
    if '"' in body:
        body = _QUOTED_DECIMAL.sub(r"\1.\2", body)
    if "," in body:
        body = body.replace(",", "." if _has_decimal_commas(body[:100_000]) else " ")
    if "d" in body or "D" in body:
        body = _FORTRAN_EXPONENT.sub("e", body)
    return body.translate(_SPACES) if any(mark in body for mark in "\"';|") else body


def _has_decimal_commas(sample: str) -> bool:
    """Commas are decimal where something else separates the fields."""
    parted_otherwise = re.search(r"""[;|]|\d[ \t]+[-+\d]|["'][ \t]+["']""", sample)
    return bool(parted_otherwise and _DECIMAL_COMMA.search(sample))


def _check_rows(lines: list[str], name: str, first_line: int) -> None:
    width = len(lines[0].split())
    for number, line in enumerate(lines, first_line):
        fields = line.split()
        for field in fields:
            if len(field) > _LONGEST_ROW or not _NUMBER.fullmatch(field):
                raise InputError(
                    f"{name}, line {number}: {field[:40]!r} is not a number. "
                    "Correct the line, or start it with # if it is a comment."
                )
        if fields and len(fields) != width:
            raise InputError(
                f"{name}, line {number}: {len(fields)} columns, where line {first_line} has {width}. "
                "The file may be cut: copy it again, or correct the line."
            )
