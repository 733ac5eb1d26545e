"""The result of a campaign, and its files."""

import base64
import json
import os
from dataclasses import asdict, dataclass, fields
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from nbdask.campaign import significance, table
from nbdask.campaign.latex import as_latex
from nbdask.campaign.rows import Row
from nbdask.errors import InputError
from nbdask.pipeline.folder import PLOT_KINDS, PLOTS, ResultsFolder
from nbdask.report.page import render_page
from nbdask.report.text import typeset
from nbdask.version import __version__, refuse_newer

# These take most of a second to import, so only the functions that need them import them.
if TYPE_CHECKING:
    from astropy.table import QTable
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "nbdask campaign", 1
SUMMARY, CSV, LATEX, PAGE = "campaign.json", "campaign.csv", "campaign.tex", "index.html"
FIGURES = tuple(f"{PLOTS}/{name}.{kind}" for name in ("limits", "ellipticity") for kind in PLOT_KINDS)


@dataclass(frozen=True, repr=False)
class CampaignResult:
    """The table of results that `run_campaign` and `open_campaign` return. Printing it shows the table.

    Attributes
    ----------
    out : str
        The campaign's results folder. `nbdask.open_result` opens the full result of one search from
        ``f"{out}/{row.folder}"``.
    rows : tuple of Row
        One row for each search, in the order of the campaign file.
    title : str
        The name of the campaign file, without its ending.
    verdict : {"detection", "outlier", "no_signal"} or None
        The outcome with the trials of all searches counted. It is None if no search has finished.
    status : int
        The exit status of ``nbdask run``.
    """

    out: str
    rows: tuple[Row, ...]
    title: str = "campaign"

    @property
    def verdict(self) -> str | None:
        """``detection`` or ``outlier`` if one is significant by its ``p_campaign``, or else ``no_signal``."""
        return significance.verdict(self.rows)

    @property
    def status(self) -> int:
        """The exit status: 2 if any search had bad input, 1 if any other did not finish, otherwise 0."""
        if any(row.status == "bad input" for row in self.rows):
            return 2
        return int(not all(row.is_finished for row in self.rows))

    def to_json(self) -> dict[str, Any]:
        """Return the content of ``campaign.json``.

        Returns
        -------
        dict
            ``format``, ``format_version``, ``nbdask_version``, ``title``, ``verdict``, and the rows as
            dictionaries in ``pulsars``.
        """
        about = {"format": FORMAT, "format_version": FORMAT_VERSION, "nbdask_version": __version__}
        rows = [asdict(row) | {"warnings": list(row.warnings)} for row in self.rows]
        return {**about, "title": self.title, "verdict": self.verdict, "pulsars": rows}

    def table(self) -> "QTable":
        """Return the rows as an Astropy table with units, to write as ECSV or FITS.

        Returns
        -------
        astropy.table.QTable
            The columns of ``campaign.csv``. A missing number is NaN, and a missing text is empty.
        """
        from nbdask.tables import table_of

        rows = [asdict(row) | {"warnings": " | ".join(row.warnings)} for row in self.rows]
        blanks = {each.name: "" if each.type == str | None else None for each in fields(Row)}
        columns = {
            name: [blank if row[name] is None else row[name] for row in rows]
            for name, blank in blanks.items()
        }
        return table_of(columns, {"title": self.title})

    def plot(self, name: str = "limits") -> "Figure":
        """Draw one of the campaign's figures.

        Parameters
        ----------
        name : {"limits", "ellipticity"}, default "limits"
            The figure, by the name of its file in ``plots/``.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the campaign has no such figure. A quick one has none.
        """
        from nbdask.campaign.figures import figures
        from nbdask.report.canvas import chosen_figure, for_notebook

        return chosen_figure(for_notebook(figures(self.rows)), name)

    def __repr__(self) -> str:
        return table.as_plain_text(self.rows)

    def _repr_html_(self) -> str:
        shown = table.columns(self.rows)
        lines = ["<tr><th>Name</th>" + "".join(f"<th>{typeset(each.heading)}</th>" for each in shown)]
        for row in self.rows:
            remarks = (
                [*table.remarks_on(row), *row.warnings] if row.is_finished else [table.unfinished_text(row)]
            )
            cells = [row.label, *(typeset(each.cell(row)) for each in shown if row.is_finished)]
            lines.append("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells))
            wide = f'<tr><td></td><td colspan="{len(shown)}" style="text-align: left">'
            lines += [f"{wide}{escape(text)}</td>" for text in remarks]
        heading = f"<p><b>{escape(significance.headline(self.rows))}</b></p>"
        body = "".join(f"{line}</tr>" for line in lines)
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}<table>{body}</table></div>'


def open_campaign(path: str | os.PathLike[str]) -> CampaignResult:
    """Read the table of a campaign from its results folder.

    Parameters
    ----------
    path : path or URL
        The folder that holds ``campaign.json``.

    Returns
    -------
    CampaignResult

    Raises
    ------
    InputError
        If ``campaign.json`` is missing, is damaged or has a newer format.
    """
    folder = ResultsFolder.at(path)
    if not folder.exists(SUMMARY):
        raise InputError(f"{folder.url} holds no {SUMMARY}. Give the results folder of a campaign.")
    stored = folder.read(SUMMARY)
    try:
        content = json.loads(stored)
        if content["format"] != FORMAT:
            raise InputError(f"{folder / SUMMARY} was not written by nbdask. Give a campaign's folder.")
        refuse_newer(folder / SUMMARY, content["format_version"], FORMAT_VERSION)
        known = {each.name for each in fields(Row)} - {"warnings"}
        rows = [
            Row(**{key: row[key] for key in known & row.keys()}, warnings=tuple(row.get("warnings", ())))
            for row in content["pulsars"]
        ]
        title = str(content.get("title", os.path.basename(folder.url)))
        result = CampaignResult(folder.url, significance.with_all_trials(rows), title)
        repr(result)
    except InputError:
        raise
    except (
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        AssertionError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise InputError(
            f"{folder / SUMMARY} is damaged ({error!r}). Remove it, and run the campaign with --overwrite."
        ) from error
    return result


def is_written(folder: ResultsFolder, result: CampaignResult) -> bool:
    """Whether the folder has every form of the table, and the figure of its limits if there are any."""
    figures = FIGURES[: len(PLOT_KINDS)] if any(row.report for row in result.rows) else ()
    return all(map(folder.exists, (SUMMARY, CSV, LATEX, PAGE, *figures)))


def write_campaign(folder: ResultsFolder, result: CampaignResult, *, figures: bool) -> None:
    """Write the table in every format. The summary is first, because it marks the folder as a campaign's."""
    rows = result.rows
    folder.write(SUMMARY, json.dumps(result.to_json(), indent=2, allow_nan=False).encode() + b"\n")
    folder.write(CSV, table.as_csv(rows))
    folder.write(LATEX, as_latex(rows))
    pictures = _write_figures(folder, rows) if figures else {}
    page = render_page(
        files(__package__).joinpath("page.html").read_text("utf-8"),
        title=result.title,
        version=__version__,
        verdict=result.verdict,
        headline=significance.headline(rows, typeset),
        rows=rows,
        columns=table.columns(rows),
        remarks_on=table.remarks_on,
        notes=table.notes(rows),
        pictures={name: base64.b64encode(svg).decode() for name, svg in pictures.items()},
    )
    folder.write(PAGE, page)


def _write_figures(folder: ResultsFolder, rows: tuple[Row, ...]) -> dict[str, bytes]:
    """Return each as SVG."""
    if not any(row.report for row in rows):
        return {}
    from nbdask.campaign.figures import figures
    from nbdask.pipeline.report_files import write_figures

    return write_figures(folder, figures(rows))
