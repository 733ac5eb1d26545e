"""A page with one table, whose rows link to the reports of several searches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any
from urllib.parse import quote

from nbdask.report.outliers import verdict_of
from nbdask.report.summary import OPENINGS, combined_text, statistic_name, typeset, verdict
from nbdask.report.targeted import targeted_rows
from nbdask.report.templates import style_sheet
from nbdask.version import __version__

_STYLE = """
.grid th, .grid td { text-align: right; }
.grid th:first-child, .grid td:first-child { text-align: left; }
tr.detected { background: #ebf7f2; font-weight: 600; }
a { color: #0065a0; }
"""


@dataclass(frozen=True)
class IndexRow:
    #: If there are fewer cells than columns, the last one fills the rest.
    cells: Sequence[str]
    #: The link of the first cell, relative to the page's folder.
    link: str | None = None
    #: ``detected``, ``failed`` or nothing.
    mark: str = ""


def index_page(title: str, headings: Sequence[str], rows: Sequence[IndexRow], notes: Sequence[str]) -> bytes:
    """Return a self-contained HTML file. The first note is above the table, and the others are below it."""
    head = "".join(f'<th scope="col">{escape(each)}</th>' for each in headings)
    first, *others = (f"<p>{escape(note)}</p>" for note in notes)
    mark = "detected" * title.startswith(OPENINGS["detection"]) + "outlier" * title.startswith(
        OPENINGS["outlier"]
    )
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{style_sheet()}{_STYLE}</style></head><body>",
        f'<h1 class="{mark}">{escape(title)}</h1>{first}<div class="scroll"><table class="grid">',
        f"<thead><tr>{head}</tr></thead><tbody>",
        *(_row(row, len(headings)) for row in rows),
        "</tbody></table></div>",
        *others,
        f'<footer class="note">nbdask {__version__}</footer></body></html>\n',
    ]
    return "\n".join(lines).encode(errors="replace")


def segments_page(result: Mapping[str, Any]) -> bytes:
    """The ``report.html`` of a search that was split at glitches."""
    segments, limit = result["stretches"], result["upper_limit"]
    rows = [
        IndexRow(
            [
                each["folder"],
                f"{each['start_gps']:.0f} – {each['end_gps']:.0f}",
                f"{(each['end_gps'] - each['start_gps']) / 86_400:.1f}",
                f"{each['templates']:,}",
                f"{each['statistic']:.1f}",
                f"{each['threshold']:.1f}",
                f"{each['p_overall']:.2g}",
                "detected"
                if each["detected"]
                else number(each["upper_limit_h0"], ".2e")
                + " (outlier)" * (each.get("verdict") == "outlier"),
            ],
            f"{each['folder']}/report.html",
            "detected" * each["detected"],
        )
        for each in segments
    ]
    if combined := result.get("combined"):
        cells = [combined["folder"], combined_text(combined)]
        rows.append(
            IndexRow(
                cells, f"{combined['folder']}/report.html", "detected" * (combined["verdict"] == "detection")
            )
        )
    statistic = statistic_name(result)
    headings = ["Segment", "GPS", "Days", "Templates", f"Loudest {statistic}", "Threshold", "p", "h₀ limit"]
    notes = [
        "The signal's phase may jump at a glitch, so the segments between glitches were searched separately.",
        f"Thresholds and p-values here count the trials of all {len(segments)} segments, for an overall "
        f"false-alarm probability of {result['settings']['p_threshold']:g}. "
        "The p-values in a segment's own report count only its own trials.",
        *(
            f"GPS {start:.0f} to {end:.0f} was not searched: it holds too little data."
            for start, end in result["skipped_stretches"]
        ),
    ]
    if limit:
        notes.append(
            f"The upper limit is h₀ < {limit['h0']:.2e} at {limit['confidence']:.0%} confidence. "
            f"It is that of {limit['stretch']}, which holds the most data."
        )
    if targeted := result.get("targeted"):
        notes.append(
            f"Targeted result of {targeted['stretch']}: {typeset(targeted_rows(result)['targeted'])}."
        )
    notes[0] = f"{verdict(result, typeset_numbers=True)} {notes[0]}"
    notes += [f"Warning: {each}" for each in result.get("warnings", ())]
    return index_page(
        f"{OPENINGS[verdict_of(result)]} from {result['pulsar']['name']}", headings, rows, notes
    )


def number(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def _row(row: IndexRow, columns: int) -> str:
    texts = [escape(cell) for cell in row.cells]
    if row.link:
        texts[0] = f'<a href="{escape(quote(row.link))}">{texts[0]}</a>'
    cells = [f"<td>{text}</td>" for text in texts]
    if len(cells) < columns:
        cells[-1] = f'<td colspan="{columns - len(cells) + 1}">{texts[-1]}</td>'
    return f'<tr class="{escape(row.mark)}">{"".join(cells)}</tr>'
