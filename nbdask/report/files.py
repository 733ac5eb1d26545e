"""The report's files in a results folder."""

from collections.abc import Mapping
from typing import Any

from nbdask.report.canvas import house_style, render
from nbdask.report.index import segments_page
from nbdask.report.page import write_page
from nbdask.report.plots import figures
from nbdask.report.tables import candidates_csv, sub_bands_csv
from nbdask.store.evidence import Evidence
from nbdask.store.folder import CANDIDATES, PLOTS, REPORT, SUB_BANDS, ResultsFolder


def write_report(folder: ResultsFolder, result: Mapping[str, Any], evidence: Evidence) -> None:
    """Write the tables, the plots and the page."""
    with house_style():
        drawn = figures(result, evidence)
        plots = {(name, kind): render(figure, kind) for name, figure in drawn for kind in ("pdf", "svg")}
    page = write_page(result, evidence, {name: plots[name, "svg"] for name, _ in plots})
    folder.write(CANDIDATES, candidates_csv(result))
    if evidence.sub_bands:
        folder.write(SUB_BANDS, sub_bands_csv(result, evidence.sub_bands))
    for (name, kind), content in plots.items():
        folder.write(f"{PLOTS}/{name}.{kind}", content)
    folder.write(REPORT, page)


def write_index(folder: ResultsFolder, result: Mapping[str, Any]) -> None:
    """Write the table of a search that was split at glitches, and the page that links to each segment."""
    folder.write(CANDIDATES, candidates_csv(result))
    folder.write(REPORT, segments_page(result))
