"""A list of segments or lines in which each row names its detector."""

import re

from nbdask.errors import InputError
from nbdask.io.table import split_heading, split_row
from nbdask.physics.detectors import DETECTORS

_NAME = re.compile("|".join(DETECTORS), re.IGNORECASE)
#: A cell such as ``H1``, ``H1L1`` or ``H1+L1``, or a flag such as ``H1:DMT-OVERFLOW:1``.
_CELL = re.compile(rf"((?:(?:{_NAME.pattern})[\s,+&/-]*)+)(?::\S*)?", re.IGNORECASE)
_HEADING = re.compile(r"(?i)\b(ifo|det|detector|instrument|interferometer|observatory|site)s?\b")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_EVERY_DETECTOR = ("", "all", "any", "*", "-")


def split_by_detector(text: str, path: str) -> dict[str | None, str]:
    """For each detector, the text with its rows alone and without that column. Each line keeps its number.

    The rows for every detector, which are all the rows if there is no such column, are under None.
    """
    if not (_NAME.search(text) or _HEADING.search(text)):
        return {None: text}
    lines = text.split("\n")
    rows = {number: cells for number, line in enumerate(lines) if (cells := _row(line))}
    if not rows:
        return {None: text}
    first = min(rows)
    above = next((number for number in reversed(range(first)) if re.search(r"\w", lines[number])), None)
    names = [] if above is None else split_heading(lines[above], len(rows[first]))
    named = [index for index, name in enumerate(names) if _HEADING.fullmatch(name)]
    column = _column(rows, named, is_heading=len(names) == len(rows[first]))
    if column is None:
        return {None: text}
    if above is not None and (column in named or len(names) == len(rows[first])):
        lines[above] = "# " + "\t".join(names[:column] + names[column + 1 :])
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


def _row(line: str) -> list[str]:
    """The cells of a row, which starts with a number, or with a detector and a number."""
    if line.lstrip().startswith(("#", "%")):
        return []
    first, second, *_ = [*(cells := split_row(line.strip(" "))), "", ""]
    is_label = first.lower() in _EVERY_DETECTOR or _CELL.fullmatch(first)
    return cells if _NUMBER.fullmatch(second if is_label else first) else []


def _column(rows: dict[int, list[str]], named: list[int], *, is_heading: bool) -> int | None:
    """The column that the heading names, or else the first in which every row has a detector."""
    found = [{index for index, cell in enumerate(cells) if _CELL.fullmatch(cell)} for cells in rows.values()]
    # A sentence may have the word "detector" in it too.
    named = [index for index in named if is_heading or any(index in each for each in found)]
    return min(named or set.intersection(*found), default=None)


def _detectors(cell: str, place: str) -> list[str | None]:
    if cell.lower() in _EVERY_DETECTOR:
        return [None]
    if not (found := _CELL.fullmatch(cell)):
        raise InputError(f"{place}: {cell[:40]!r} is not a detector. Write {', '.join(DETECTORS)} or all.")
    return [name.upper() for name in _NAME.findall(found[1])]
