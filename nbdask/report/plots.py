"""The figures. The only text from a user's file is the source's name, which is never read as mathematics."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nbdask.arrays import Floats
from nbdask.report import canvas, map_plot, posterior_plot, segment_plots, transient_plots, veto_plot
from nbdask.report.canvas import BLUE, DETECTOR_COLOURS, GREEN, GREY, INK, RED, add_axes, fit_y, label
from nbdask.report.image import show_image
from nbdask.report.outliers import outliers, status_of
from nbdask.report.summary import percent, statistic_name
from nbdask.store.evidence import CloseUp, Evidence, GridMap, NoiseInFrequency, NoiseInTime, SubBandTable

#: A longer curve is drawn as the extremes of this many groups of its points.
_POINTS = 1200
_NUMBERED = 12
_Result = Mapping[str, Any]


def named_figures(result: _Result, evidence: Evidence) -> Iterator[tuple[str, Figure]]:
    """Yield each of the `figures`, with the source and the detectors as its title."""
    title = f"{canvas.drawable(result['pulsar']['name'], 60)}  ({', '.join(result['data']['detectors'])})"
    for name, figure in chain(figures(result, evidence), transient_plots.figures(result, evidence)):
        canvas.add_title(figure, title)
        yield name, figure
    if evidence.marginals:
        figure = posterior_plot.draw(result["targeted"], evidence.marginals)
        canvas.add_title(figure, f"{title}, at the par file's values")
        yield "posterior", figure


def figures(result: _Result, evidence: Evidence) -> Iterator[tuple[str, Figure]]:
    """Yield the name and the figure of each plot that the evidence allows."""
    if evidence.noise_in_time:
        yield "noise-in-time", noise_in_time(evidence.noise_in_time)
    if evidence.noise_in_frequency:
        yield "noise-in-frequency", noise_in_frequency(evidence.noise_in_frequency)
    if evidence.map:
        yield "map", grid_map(result, evidence.map)
    if result["off_source"]:
        yield "distribution", distribution(result)
    if evidence.close_up:
        yield "loudest", close_up(result, evidence.close_up)
    yield from segment_plots.figures(result)
    if tested := veto_plot.tested(result):
        yield "vetoes", veto_plot.draw(tested)
    if evidence.sub_bands and np.isfinite(evidence.sub_bands.h0).any():
        yield "upper-limit", upper_limit(result["upper_limit"], evidence.sub_bands)


def noise_in_time(noise: NoiseInTime) -> Figure:
    figure, axes = canvas.one_panel(1.8)
    start = round(noise.gps_edges[0])
    unit, name = (86_400, "days") if np.ptp(noise.gps_edges) > 2 * 86_400 else (3600, "hours")
    edges, scale = (noise.gps_edges - start) / unit, canvas.strain_scale(noise.density, "noise", "/√Hz")
    middles = (edges[1:] + edges[:-1]) / 2
    for detector, density in zip(noise.detectors, scale(noise.density), strict=True):
        axes.plot(middles, density, ".", ms=3.5, mew=0, color=DETECTOR_COLOURS.get(detector), label=detector)
    heavy = noise.removed > 0.1 * (noise.used + noise.removed)
    for row, detector in enumerate(noise.detectors):
        if len(times := middles[heavy[row]]):
            style: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "ms": 4, "mew": 0.8}
            style |= {"color": DETECTOR_COLOURS.get(detector), "label": f"{detector}: over 10% removed"}
            axes.plot(times, np.full(len(times), 0.98 - 0.035 * row), "|", **style)
    fit_y(axes, *scale([np.nanmin(noise.density), np.nanmax(noise.density)]))
    axes.set_xlim(edges[0], edges[-1])
    # GPS time is under a minute from UTC, which a date does not show.
    date = datetime(1980, 1, 6) + timedelta(seconds=start)
    label(axes, f"{name} since GPS {start} ({date:%Y-%m-%d})", scale.label)
    canvas.legend_above(axes)
    return figure


def noise_in_frequency(noise: NoiseInFrequency) -> Figure:
    figure, axes = canvas.one_panel(1.8)
    across = canvas.frequency_scale(*noise.frequency[[0, -1]])
    scale = canvas.strain_scale(noise.density, "noise", "/√Hz")
    for detector, density in zip(noise.detectors, scale(noise.density), strict=True):
        axes.plot(across(noise.frequency), density, color=DETECTOR_COLOURS.get(detector), label=detector)
    fit_y(axes, *scale([np.nanmin(noise.density), np.nanmax(noise.density)]))
    axes.set_xlim(*across(noise.frequency[[0, -1]]))
    label(axes, across.label, scale.label)
    canvas.legend_above(axes)
    return figure


def grid_map(result: _Result, image: GridMap) -> Figure:
    """The greatest statistic at each frequency and, if there are several λ values, the map below it."""
    across, par = (
        map_plot.frequency_scale(result, *image.frequency_edges[[0, -1]]),
        map_plot.par_signal(result),
    )
    edges, has_map = across(image.frequency_edges), image.statistic.shape[1] > 1
    if has_map:
        figure = Figure((canvas.WIDTH, 4.6))
        top, axes = (add_axes(figure, 0.82, y, 5.25, tall) for y, tall in ((2.95, 1.35), (0.5, 2.35)))
        spindowns, values = map_plot.in_spindown(image)
        up = map_plot.spindown_scale(spindowns)
        show_image(axes, edges, up(spindowns), values, result)
        label(axes, across.label, up.label)
        axes.yaxis.set_label_coords(-0.64 / 5.25, 0.5)
        if par:
            axes.plot(0, up(par[1]), "P", color=RED, ms=8, mec="white", mew=0.6)
    else:
        figure, top = canvas.one_panel(2.1)
    if par:
        top.axvline(0, color=GREY, ls=":", label="par file")

    maxima = np.fmax.reduce(image.statistic, axis=1)
    top.plot(np.repeat(edges, 2)[1:-1], np.repeat(maxima, 2), color=INK, lw=0.7)
    _mark_threshold(top, result)
    if spans := [(low, high - low) for low, high in across(result["spoilt_ranges"])]:
        style: dict[str, Any] = {"color": "#f6d9c6", "lw": 0.3, "zorder": 0, "rasterized": len(spans) > 500}
        top.broken_barh(spans, (0, 1), transform=top.get_xaxis_transform(), label="contaminated", **style)
    groups = [
        ([each for each in result["candidates"] if not each["vetoes"]], "o", GREEN, "candidate"),
        (outliers(result), "s", "#e69f00", "outlier"),
        ([each for each in result["candidates"] if status_of(each) == "vetoed"], "X", RED, "vetoed"),
        ([result["loudest"]] * (result["loudest"] not in result["candidates"]), "D", BLUE, "loudest event"),
    ]
    for events, marker, colour, name in (each for each in groups if each[0]):
        at = across([each["frequency"] for each in events])
        top.plot(at, [each["statistic"] for each in events], marker, ms=5, mew=0, color=colour, label=name)
        if has_map:
            spindowns = up([each["spindown"] for each in events[:_NUMBERED]])
            axes.plot(at[:_NUMBERED], spindowns, "o", ms=10, mfc="none", mec="white", mew=0.8)
    for number, each in enumerate(result["candidates"][:_NUMBERED], 1):
        position = float(across(each["frequency"])), each["statistic"]
        top.annotate(str(number), position, (3, 2), textcoords="offset points", fontsize=7.5)
    fit_y(top, np.nanmin(maxima), max(np.nanmax(maxima), result["threshold"]))
    top.set_xlim(edges[0], edges[-1])
    top.tick_params(labelbottom=not has_map)
    label(top, "" if has_map else across.label, f"greatest {statistic_name(result)}")
    top.yaxis.set_label_coords(-0.64 / 5.25 if has_map else -0.47 / 6.1, 0.5)
    canvas.legend_above(top)
    return figure


def distribution(result: _Result) -> Figure:
    figure, axes = canvas.one_panel(2.1)
    off_source = result["off_source"]
    edges, counts = np.array(off_source["edges"]), np.array(off_source["counts"])
    middles, seen = (edges[1:] + edges[:-1]) / 2, counts > 0
    style: dict[str, Any] = {"fmt": "o", "ms": 3, "color": INK, "elinewidth": 0.6, "label": "off-source data"}
    axes.errorbar(middles[seen], counts[seen], np.sqrt(counts[seen]), **style)
    axes.plot(middles, off_source["gaussian"], color=BLUE, lw=1.2, label="Gaussian noise")
    fit = f"fitted (power × {off_source['scale']:.3f} ± {off_source['scale_error']:.3f})"
    if off_source["tail"] > 1:
        fit = f"fitted (power × {off_source['scale']:.2f}, tail × {off_source['tail']:.2f})"
    axes.plot(middles, off_source["fitted"], "-.", color=GREEN, label=fit)
    axes.axvline(result["threshold"], color=RED, ls="--", label="threshold")
    fit_y(axes, 0.3, max(5, counts.max(), *off_source["gaussian"]), logarithmic=True)
    label(axes, off_source["quantity"], "count")
    canvas.legend_above(axes)
    return figure


def close_up(result: _Result, near: CloseUp) -> Figure:
    figure, side = canvas.one_panel(2.2, 2.3)
    axes = add_axes(figure, 3.77, canvas.BOTTOM, 2.3, 2.2)
    loudest = result["loudest"]
    across = canvas.frequency_scale(near.frequency_edges[0], near.frequency_edges[-1], loudest["frequency"])
    up = canvas.offset_scale(near.spindown_edges, "ḟ", "Hz/s")
    show_image(axes, across(near.frequency_edges), up(near.spindown_edges), near.statistic, result)
    axes.plot(across(loudest["frequency"]), up(loudest["spindown"]), "+", color=RED, ms=7, mew=1.1)
    label(axes, across.label, up.label)

    frequency, profile = _thinned(near.profile_frequency, near.profile)
    side.plot(across(frequency), profile, color=INK, lw=0.5, marker="." if len(profile) < 50 else "")
    _mark_threshold(side, result)
    high = max(profile.max(), result["threshold"])
    fit_y(side, 0 if high < 500 else max(2, float(np.median(profile)) / 2), high)
    label(side, across.label, statistic_name(result))
    canvas.legend_above(side)
    return figure


def upper_limit(limit: _Result, table: SubBandTable) -> Figure:
    figure, axes = canvas.one_panel(2.1)
    across = canvas.frequency_scale(table.low[0], table.high[-1])
    ends, given = across([table.low[0], table.high[-1]]), ~np.isnan(table.h0)
    if spans := [(low, high - low) for low, high in across(np.c_[table.low, table.high][~given])]:
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color="#ffeab3", label="outlier: no limit"
        )
    table = SubBandTable(**{name: values[given] for name, values in vars(table).items()})
    scale = canvas.strain_scale(table.h0, f"{percent(limit['confidence'])} upper limit on h₀")
    middles = (table.low + table.high) / 2
    _scatter(axes, across(middles[~table.spoilt]), scale(table.h0[~table.spoilt]))
    if table.spoilt.any():
        frequency, h0 = _thinned(middles[table.spoilt], table.h0[table.spoilt])
        axes.plot(across(frequency), scale(h0), "X", ms=4.5, mew=0, color=RED, label="contaminated sub-band")
    axes.axhline(scale(limit["h0"]), color=INK, label="whole band")
    axes.axhspan(*scale(limit["h0"] + np.array([-1, 1]) * limit["h0_error"]), color=GREY, alpha=0.35, lw=0)
    shown = [table.h0.min(), table.h0.max(), limit["h0"]]
    # A spin-down limit far from the upper limits is not shown, because it would compress the axis.
    if limit["spindown_limit"] and min(shown) / 3 < limit["spindown_limit"] < 3 * max(shown):
        axes.axhline(scale(limit["spindown_limit"]), color=GREEN, ls="--", label="spin-down limit")
        shown.append(limit["spindown_limit"])
    fit_y(axes, *scale([min(shown), max(shown)]))
    axes.set_xlim(*ends)
    label(axes, across.label, scale.label)
    canvas.legend_above(axes)
    return figure


def _scatter(axes: Axes, x: Floats, y: Floats) -> None:
    """Draw the sub-bands as dots. If there are too many, draw the median and range of groups of them."""
    if len(x) > 2 * _POINTS:
        groups = [np.array_split(each, _POINTS // 4) for each in (x, y)]
        middles = [each.mean() for each in groups[0]]
        low, median, high = np.transpose([np.quantile(each, [0, 0.5, 1]) for each in groups[1]])
        axes.fill_between(middles, low, high, color="#bcd9ea", lw=0, label="sub-bands' range")
        axes.plot(middles, median, color=BLUE, label="their median")
    elif len(x):
        axes.plot(x, y, "o", ms=3.5 if len(x) < 500 else 2, mew=0, color=BLUE, label="sub-band")


def _mark_threshold(axes: Axes, result: _Result) -> None:
    axes.axhline(result["threshold"], color=RED, ls="--", lw=0.8, label="threshold")


def _thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Shorten a long curve to the lowest and the highest point of each group of its points."""
    if len(x) <= 2 * _POINTS:
        return x, y
    size = -(-len(x) // _POINTS)
    groups = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    kept = np.unique(size * np.arange(len(groups)) + [groups.argmin(axis=1), groups.argmax(axis=1)])
    return x[kept], y[kept]
