"""The figures of a transient search."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator

from nbdask.models.transient.evidence import DurationMap, WindowEvidence
from nbdask.physics.constants import DAY
from nbdask.report import canvas
from nbdask.report.canvas import BLUE, DETECTOR_COLOURS, GREEN, GREY, INK, RED, label
from nbdask.report.sections import Json, Sections
from nbdask.report.text import percent

_TICKS = {600: "10 min", 1800: "30 min", 3600: "1 h", 3 * 3600: "3 h", 8 * 3600: "8 h"}
_TICKS |= {round(days * DAY): f"{days} d" for days in (1, 3, 10, 30, 100, 300, 1000)}


def duration_map(result: Sections, image: DurationMap) -> Figure:
    figure, axes = canvas.one_panel(2.4, 5.35)
    across, logs = canvas.frequency_scale(*image.frequency_edges[[0, -1]]), np.log10(image.durations)
    ends = _log_ends(*result["windows"]["duration_range"])
    # Banks whose windows all lie in gaps are missing, so each row of pixels takes the nearest bank.
    rows = np.abs(np.linspace(ends[0], ends[1], 4 * len(logs))[:, None] - logs).argmin(axis=1)
    canvas.show_image(axes, across(image.frequency_edges), ends, image.statistic[:, rows], result)
    for each in result["candidates"][:12] or [result["loudest"]]:
        axes.plot(across(each["frequency"]), np.log10(each["duration"]), "o", ms=10, mfc="none", mec="white")
    _duration_ticks(axes.yaxis, ends)
    label(axes, across.label, "duration τ")
    return figure


def window_map(result: Sections, window: WindowEvidence) -> Figure:
    figure, axes = canvas.one_panel(2.4, 5.35)
    (onset, duration), origin, ends = window.best, round(window.onsets[0]), _log_ends(*window.durations)
    unit, name = canvas.time_unit(float(np.ptp(window.onsets)))
    across = (window.onsets - origin) / unit + np.array([-0.5, 0.5]) * (np.ptp(window.onsets) == 0)
    axes.set_facecolor("#e9ecf0")
    canvas.show_image(axes, across, ends, window.two_f, result)
    axes.plot((onset - origin) / unit, np.log10(duration), "+", color=RED, ms=9, mew=1.3)
    _duration_ticks(axes.yaxis, ends)
    label(axes, f"onset ({name} since GPS {origin})", "duration τ")
    return figure


def accumulation(result: Sections, window: WindowEvidence) -> Figure:
    figure, axes = canvas.one_panel(2.0)
    unit, name = canvas.time_unit(float(np.ptp(window.gps)))
    times = (window.gps - window.gps[0]) / unit
    axes.plot(times, window.accumulated[0], color=INK, lw=1.3, label="all detectors")
    if len(window.detectors) > 1:
        for detector, curve in zip(window.detectors, window.accumulated[1:], strict=True):
            axes.plot(times, curve, color=DETECTOR_COLOURS.get(detector), label=detector)
    axes.axhline(result["threshold"], color=RED, ls="--", lw=0.8, label="threshold")
    axes.axvline(window.best[1] / unit, color=GREY, ls=":", label="τ")
    canvas.fit_y(axes, 0, max(window.accumulated.max(), result["threshold"]))
    axes.set_xlim(0, max(times[-1], 1e-3))
    label(axes, f"{name} since the onset, GPS {window.gps[0]:.0f}", "2F so far")
    canvas.legend_above(axes)
    return figure


def limit_by_duration(limit: Json) -> Figure:
    figure, axes = canvas.one_panel(2.3)
    rows = limit["by_duration"]
    logs, h0, errors = (np.array([each[key] for each in rows]) for key in ("duration", "h0", "h0_error"))
    logs, scale = np.log10(logs), canvas.strain_scale(h0, f"{percent(limit['confidence'])} upper limit on h₀")
    axes.errorbar(logs, scale(h0), scale(errors), fmt="o-", ms=3.5, color=BLUE, label="upper limit")
    if (partial := np.array([each["onset_fraction"] < 1 for each in rows])).any():
        axes.plot(
            logs[partial],
            scale(h0[partial]),
            "o",
            ms=4.5,
            color=BLUE,
            mfc="white",
            zorder=3,
            label="for onsets outside gaps",
        )
    shown = h0
    if rows[0]["glitch_h0"] is not None:
        glitch = np.array([each["glitch_h0"] for each in rows])
        axes.plot(
            logs, scale(glitch), "--" if len(rows) > 1 else "s", color=GREEN, label="all the glitch's energy"
        )
        shown = np.r_[h0, glitch]
    canvas.fit_y(axes, *scale([shown.min(), shown.max()]), logarithmic=shown.max() > 3 * shown.min())
    _duration_ticks(axes.xaxis, ends := np.array([logs[0] - 0.1, logs[-1] + 0.1]))
    axes.set_xlim(*ends)
    label(axes, "duration τ", scale.label)
    canvas.legend_above(axes)
    return figure


def _log_ends(low: float, high: float) -> np.ndarray:
    return np.log10([low, high]) + np.array([-0.05, 0.05]) * (low == high)


def _duration_ticks(axis: Any, ends: np.ndarray) -> None:
    """Ticks for an axis of log₁₀ of the duration in seconds."""
    ticks = {
        float(np.log10(each)): name for each, name in _TICKS.items() if ends[0] <= np.log10(each) <= ends[1]
    }
    if len(ticks) < 3:
        unit, name = canvas.time_unit(10 ** ends[1])
        low, high = 10 ** np.asarray(ends, float) / unit
        values = [each for each in MaxNLocator(5).tick_values(low, high) if low <= each <= high]
        ticks = {float(np.log10(each * unit)): f"{each:g} {name[0]}" for each in values}
    axis.set_major_locator(FixedLocator(list(ticks)))
    axis.set_major_formatter(FixedFormatter(list(ticks.values())))
