"""The plots of a signal's phase: each segment's 2F and best frequency, and the SNR against coherence time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter

from nbdask.physics.constants import DAY
from nbdask.report import canvas
from nbdask.report.canvas import BLUE, GREY, INK, LEFT, RED, WIDTH, add_axes, label
from nbdask.report.sections import Json

#: Noise alone gives a best 2F above this, among the frequencies tried, in about one segment of fifty.
_LOUD_SEGMENT = 18.0


def segments(event: Json, start: float) -> Figure:
    rows = {name: np.array(each) for name, each in event["segments"].items()}
    days, figure = (rows["gps"] - round(start)) / DAY, Figure((WIDTH, 4.0))
    upper, lower = (add_axes(figure, LEFT, bottom, 6.1, 1.5) for bottom in (2.2, 0.5))
    size = float(np.clip(30 / np.sqrt(len(days)), 1.5, 5))
    dots: dict[str, Any] = {"ls": "", "marker": "o", "ms": size, "mew": 0}
    expected = 4 + max(event["mean_twoF"] - 4, 0) * rows["weight"]
    upper.axhline(4, color=GREY, ls=":", label="mean in noise")
    upper.plot(days, expected, "_", ms=2 * size, color=INK, label="expected of a steady signal")
    upper.plot(days, rows["twoF"], color=BLUE, label="at the event's parameters", **dots)
    upper.set_ylim(0, 1.1 * max(rows["twoF"].max(), expected.max()))
    upper.tick_params(labelbottom=False)
    label(upper, "", "2F of the segment")
    canvas.legend_above(upper)

    offsets, loud = 1e6 * rows["frequency_offset"], rows["best_twoF"] > _LOUD_SEGMENT
    lower.axhline(0, color=INK, lw=0.6)
    lower.plot(days[~loud], offsets[~loud], color="#c9cfd8", **dots)
    lower.plot(days[loud], offsets[loud], color=RED, **dots)
    lower.set_xlim(upper.get_xlim())
    label(lower, f"days since GPS {round(start)}", "best f − event's (µHz)")
    return figure


def coherence(scan: Json) -> Figure:
    figure, axes = canvas.one_panel(1.7)
    days = np.array([each["coherence_time"] for each in scan["ladder"]]) / DAY
    snr = np.array([each["snr"] for each in scan["ladder"]])
    kept = days <= scan["coherence_time"] / DAY
    axes.plot(days, snr, color=GREY)
    for chosen, colour, name in ((kept, BLUE, "keeps its phase"), (~kept, RED, "loses its phase")):
        if chosen.any():
            axes.plot(days[chosen], snr[chosen], "o", ms=5, mew=0, color=colour, label=name)
    axes.set(xscale="log", ylim=(0, 1.15 * max(snr.max(), 1)))
    axes.xaxis.set_major_locator(FixedLocator(canvas.round_values(*axes.get_xlim())))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: canvas.short(value)))
    axes.minorticks_off()
    label(axes, "coherence time (days)", "SNR")
    canvas.legend_above(axes)
    return figure
