"""A campaign's table of results, as text, CSV, LaTeX and an index page."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from nbdask.report.index import IndexRow, index_page, number
from nbdask.report.summary import percent, probability, typeset
from nbdask.report.tables import as_text, csv_file

_HEADINGS = ("Name", "Band, Hz", "Templates", "p-value", "h0 limit", "Spin-down limit", "Ratio")
_LATEX_HEADINGS = (
    r"Name & Band (Hz) & Templates & $p$-value & $h_0$ limit & $h_\mathrm{sd}$ & $h_0/h_\mathrm{sd}$"
)
_LATEX_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "-": "$-$",
}


@dataclass(frozen=True)
class Row:
    """The result of one search of a campaign. A value that the search did not compute is None.

    Attributes
    ----------
    name : str
        The name of the source.
    folder : str
        The search's results folder, relative to the campaign's.
    status : {"waiting", "no signal", "detected", "bad input", "failed"}
        The outcome of the search.
    frequency_low, frequency_high : float or None
        The ends of the searched band, in Hz.
    templates : int or None
        The number of templates.
    p_overall : float or None
        The p-value of the loudest candidate that passed the vetoes, corrected for this search's trials.
    h0_limit : float or None
        The upper limit on the strain amplitude h₀.
    confidence : float or None
        The confidence level of the upper limit, between 0 and 1.
    excluded_fraction : float or None
        The fraction of the band that vetoed outliers contaminate. The upper limit does not hold there.
    spindown_limit : float or None
        The spin-down limit on h₀.
    spindown_ratio : float or None
        ``h0_limit / spindown_limit``.
    ellipticity : float or None
        The upper limit on the ellipticity.
    report : str or None
        The path of the search's report, relative to the campaign's folder.
    error : str or None
        The reason why the search failed.
    """

    name: str
    folder: str
    status: Literal["waiting", "no signal", "detected", "bad input", "failed"]
    frequency_low: float | None = None
    frequency_high: float | None = None
    templates: int | None = None
    p_overall: float | None = None
    h0_limit: float | None = None
    confidence: float | None = None
    excluded_fraction: float | None = None
    spindown_limit: float | None = None
    spindown_ratio: float | None = None
    ellipticity: float | None = None
    report: str | None = None
    error: str | None = None

    @classmethod
    def of(cls, name: str, folder: str, result: Mapping[str, Any]) -> "Row":
        limit = result["upper_limit"] or {}
        copied = ("confidence", "excluded_fraction", "spindown_limit", "spindown_ratio", "ellipticity")
        return cls(
            name,
            folder,
            "detected" if result["detected"] else "no signal",
            frequency_low=result["frequency_range"][0],
            frequency_high=result["frequency_range"][1],
            templates=result["templates"],
            p_overall=result["loudest"]["p_overall"],
            h0_limit=limit.get("h0"),
            report=None if result["quick"] else f"{folder}/report.html",
            **{key: limit.get(key) for key in copied},
        )

    @property
    def cells(self) -> list[str]:
        """The row as text, one cell for each heading. An unfinished search has only its name and status."""
        if self.p_overall is None:
            return [self.name, f"{self.status}: {self.error}" if self.error else self.status]
        limit = number(self.h0_limit, ".2e") + " *" * bool(self.excluded_fraction)
        return [
            self.name,
            f"{self.frequency_low:.4f} – {self.frequency_high:.4f}",
            f"{self.templates:,}",
            probability(self.p_overall).removeprefix("= "),
            "detected" if self.status == "detected" else limit,
            number(self.spindown_limit, ".2e"),
            number(self.spindown_ratio, ".3g"),
        ]


def as_plain_text(rows: Sequence[Row]) -> str:
    lines = [list(_HEADINGS), *(row.cells for row in rows)]
    full = [line for line in lines if len(line) == len(_HEADINGS)]
    first = max(len(line[0]) for line in lines)
    widths = [max(map(len, column)) for column in zip(*full, strict=True)][1:]
    table = ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in lines]
    return "\n".join([*table, "", *_notes(rows)])


def as_csv(rows: Sequence[Row]) -> bytes:
    cells = (
        [as_text(each) if isinstance(each, str) else each for each in asdict(row).values()] for row in rows
    )
    return csv_file([each.name for each in fields(Row)], cells)


def as_page(title: str, rows: Sequence[Row]) -> bytes:
    detections = sum(row.status == "detected" for row in rows)
    opening = f"Searches: {len(rows)}. Detections: {detections}."
    if unfinished := sum(row.p_overall is None for row in rows):
        opening += f" Unfinished: {unfinished}."
    shown = [
        IndexRow(
            row.cells if row.p_overall is None else [row.name, *map(typeset, row.cells[1:])],
            row.report,
            "failed" if row.error else "detected" * (row.status == "detected"),
        )
        for row in rows
    ]
    return index_page(title, [*map(typeset, _HEADINGS)], shown, [opening, *map(typeset, _notes(rows))])


def as_latex(rows: Sequence[Row]) -> bytes:
    """Return the table as a ``tabular`` environment that needs no LaTeX package."""
    lines = [f"% {note}" for note in _notes(rows)]
    lines += [r"\begin{tabular}{lrrrrrr}", r"\hline", _LATEX_HEADINGS + r" \\", r"\hline"]
    for row in rows:
        name = "".join(_LATEX_ESCAPES.get(sign, sign) for sign in _printable(row.name))
        rest = [r"\multicolumn{6}{c}{not searched}"] if row.p_overall is None else map(_maths, row.cells[1:])
        lines.append(" & ".join([name, *rest]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""]).encode(errors="replace")


def _notes(rows: Sequence[Row]) -> list[str]:
    notes = ["Each p-value counts the trials of its own search, and not those of the others."]
    if levels := sorted({row.confidence for row in rows if row.confidence}):
        notes.append(f"Upper limits are at {' or '.join(map(percent, levels))} confidence.")
    if any(row.excluded_fraction for row in rows):
        notes.append("A limit marked * excludes parts of the band that vetoed outliers contaminate.")
    return notes


def _maths(cell: str) -> str:
    if cell.endswith(" *"):
        return _maths(cell[:-2]) + r"\rlap{*}"
    if cell == "detected" or "–" in cell:
        return cell.replace(" ", "").replace("–", "--")
    mantissa, _, exponent = cell.replace(",", r"\,").partition("e")
    return f"${mantissa}" + (rf"\times10^{{{int(exponent)}}}$" if exponent else "$")


def _printable(text: str) -> str:
    return "".join(" " if unicodedata.category(sign)[0] in "CZ" else sign for sign in text)
