"""A plot of two vetoes for the loudest candidates: growth with time, and consistency between detectors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nbdask.report import canvas
from nbdask.report.outliers import status_of

_COLOURS = (canvas.BLUE, canvas.RED, canvas.GREEN, "#9b59b6", "#e69f00", canvas.INK)
#: A candidate's label, and the numbers of its growth and its detector test.
Tested = tuple[str, Mapping[str, Any], Mapping[str, Any]]


def tested(result: Mapping[str, Any]) -> list[Tested]:
    """Return the loudest candidates that have a growth curve, with the surviving ones first."""
    found = []
    for number, each in sorted(enumerate(result["candidates"], 1), key=lambda pair: bool(pair[1]["vetoes"])):
        numbers = {check["name"]: check["numbers"] for check in each["checks"]}
        if "exposure" in numbers.get("growth", {}):
            name = f"no. {number}" + f", {status_of(each)}" * bool(each["vetoes"])
            found.append((name, numbers["growth"], numbers.get("detectors", {})))
    return found[: len(_COLOURS)]


def draw(candidates: list[Tested]) -> Figure:
    compared = any(detectors for *_, detectors in candidates)
    figure, growth = canvas.one_panel(2.1, 2.6 if compared else 6.1)
    panels = {growth: ("cumulative fraction of the data's weight", "fraction of the final 2F")}
    if compared:
        by_detector = canvas.add_axes(figure, 4.22, 0.5, 2.6, 2.1)
        panels[by_detector] = ("detector's expected fraction of 2F", "measured fraction")
    for axes, names in panels.items():
        axes.plot([0, 1], [0, 1], color="#c9cfd8", lw=2.5)
        canvas.label(axes, *names)
    for (name, grown, detectors), colour in zip(candidates, _COLOURS, strict=False):
        curve = np.r_[0, grown["twoF"]] / (grown["twoF"][-1] or 1)
        style = ".--" if "vetoed" in name else ".-"
        growth.plot(np.r_[0, grown["exposure"]], curve, style, ms=3.5, color=colour, label=name)
        for detector in detectors.get("twoF", ()):
            expected, measured = (
                each[detector] / (sum(each.values()) or 1)
                for each in (detectors["expected_twoF"], detectors["twoF"])
            )
            by_detector.plot(expected, measured, "o", ms=4.5, mew=0, color=colour)
            offset = (5, -7) if detector == min(detectors["twoF"]) else (-14, 2)
            by_detector.annotate(
                detector, (expected, measured), offset, textcoords="offset points", fontsize=7, color=colour
            )
    canvas.legend_above(growth)
    return figure
