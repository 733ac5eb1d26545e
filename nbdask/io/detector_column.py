"""A list of segments or lines in which each row names its detector."""

import re
from itertools import takewhile
from typing import NamedTuple

from nbdask.errors import InputError
from nbdask.io.table import split_heading, split_row
from nbdask.physics.detectors import DETECTORS

_NAME = re.compile("|".join(DETECTORS), re.IGNORECASE)
#: A cell such as ``H1``, ``H1L1`` or ``H1+L1``, or a flag such as ``H1:DMT-OVERFLOW:1``.
_CELL = re.compile(rf"((?:(?:{_NAME.pattern})[\s,+&/-]*)+)(?::\S*)?", re.IGNORECASE)
_HEADING = re.compile(r"(?i)\b(ifo|det|detector|instrument|interferometer|observatory|site)s?\b")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_EVERY_DETECTOR = ("", "all", "any", "*", "-")
#: A spreadsheet's error, such as #N/A, is a damaged cell and not a comment.
_ROW = re.compile(r"(?![\s\"']*(%|#(?!N/A|[A-Z/0]{3,6}[!?]))).*\d")


class _Column(NamedTuple):
    position: int
    #: The cells of each row, by the number of its line, counted from zero.
    rows: dict[int, list[str]]
    #: The line that names the columns.
    heading: int | None


def split_by_detector(text: str, path: str) -> dict[str | None, str]:
    """For each detector, the text with its rows alone and without that column. Each line keeps its number.

    The rows for every detector, which are all the rows if there is no such column, are under None.
    """
    if not (_NAME.search(text) or _HEADING.search(text)):
        return {None: text}
    lines = text.split("\n")
    if not (found := _named_column(lines) or _unnamed_column(lines)):
        return {None: text}
    column, rows, heading = found
    if heading is not None:
        names = split_heading(lines[heading], len(rows[min(rows)]))
        plain = "# " + "\t".join(names[:column] + names[column + 1 :])
        # Files that were joined end to end repeat their heading.
        lines = [plain if line == lines[heading] else line for line in lines]
    own: dict[str | None, dict[int, str]] = {}
    for number, cells in rows.items():
        cell = cells.pop(column) if column < len(cells) else ""
        for detector in _detectors(cell, f"{path}, line {number + 1}"):
            own.setdefault(detector, {})[number] = "\t".join(cells)
    return {
        detector: "\n".join(
            kept.get(number, "") if number in rows else line for number, line in enumerate(lines)
        )
        for detector, kept in own.items()
    }


def _named_column(lines: list[str]) -> _Column | None:
    """The column that a heading above the first row calls the detector's."""
    for heading, line in enumerate(takewhile(lambda line: not _starts_row(line), lines)):
        if _HEADING.search(line) and (rows := _rows(lines, heading + 1)):
            names = split_heading(line, width := len(rows[min(rows)]))
            for index in (index for index, name in enumerate(names) if _HEADING.fullmatch(name)):
                # A sentence may have the word "detector" in it too.
                is_table = len(names) == width and re.search(r"[\t;,|]", line)
                if is_table or any(index in _detector_cells(cells) for cells in rows.values()):
                    return _Column(index, rows, heading)
    return None


def _unnamed_column(lines: list[str]) -> _Column | None:
    """The first column in which every row has a detector."""
    first = next((number for number, line in enumerate(lines) if _starts_row(line)), len(lines))
    # The first row settles it for most files, which may be long.
    if first == len(lines) or not _detector_cells(split_row(lines[first])):
        return None
    rows = _rows(lines, first)
    if not rows or not (shared := set.intersection(*map(_detector_cells, rows.values()))):
        return None
    # A damaged first row must not pass for a title.
    for number, cells in _rows(lines[:first], 0).items():
        if shared & _detector_cells(cells) and any(
            len(cell) > 4 and _NUMBER.fullmatch(cell) for cell in cells
        ):
            rows[number], first = cells, min(first, number)
    above = next((number for number in reversed(range(first)) if re.search(r"\w", lines[number])), None)
    names = [] if above is None else split_heading(lines[above], len(rows[first]))
    is_heading = len(names) == len(rows[first]) and not any(map(_NUMBER.fullmatch, names))
    return _Column(min(shared), rows, above if is_heading else None)


def _starts_row(line: str) -> bool:
    """Whether the line starts with a number, or with a detector and a number."""
    first, second, *_ = [*split_row(line.strip(" ")), "", ""]
    return bool(_NUMBER.fullmatch(second if _CELL.fullmatch(first) else first))


def _rows(lines: list[str], first: int) -> dict[int, list[str]]:
    """The cells of each line from ``first`` on that has a digit and is no comment, even if damaged."""
    numbered = enumerate(lines[first:], first)
    return {number: split_row(line.strip(" ")) for number, line in numbered if _ROW.match(line)}


def _detector_cells(cells: list[str]) -> set[int]:
    return {index for index, cell in enumerate(cells) if _CELL.fullmatch(cell)}


def _detectors(cell: str, place: str) -> list[str | None]:
    if cell.lower() in _EVERY_DETECTOR:
        return [None]
    if not (found := _CELL.fullmatch(cell)):
        raise InputError(f"{place}: {cell[:40]!r} is not a detector. Write {', '.join(DETECTORS)} or all.")
    return [name.upper() for name in _NAME.findall(found[1])]
