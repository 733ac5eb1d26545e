"""The figures. The only text from a user's file is the source's name, which is never read as mathematics."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nbdask.arrays import Floats
from nbdask.inference.dual_harmonic import DUAL_PARAMETERS
from nbdask.inference.posterior import LABELS, PARAMETERS, Marginals
from nbdask.report import canvas
from nbdask.report.canvas import BLUE, BOTTOM, DETECTOR_COLOURS, GREEN, GREY, INK, RED, label
from nbdask.report.limits_plot import draw_limits
from nbdask.report.map_plot import draw_map, mark_threshold
from nbdask.report.outliers import status_of
from nbdask.report.sections import Json, Sections
from nbdask.report.text import percent
from nbdask.report.timing_plot import draw_timing
from nbdask.store.evidence import CloseUp, Evidence, NoiseInFrequency, NoiseInTime, SubBandTable

#: A longer curve is drawn as the extremes of this many groups of its points.
_POINTS = 1200
_COLOURS = (BLUE, RED, GREEN, "#9b59b6", "#e69f00", INK)
#: A candidate's label, and the numbers of its growth and its detector test.
_Tested = tuple[str, Mapping[str, Any], Mapping[str, Any]]
_SHADE = "#bcd9ea"


def named_figures(result: Sections, evidence: Evidence) -> Iterator[tuple[str, Figure]]:
    """Yield each of the `figures`, with the source and the detectors as its title."""
    title = f"{canvas.drawable(result['pulsar']['name'], 60)}  ({', '.join(result['data']['detectors'])})"
    for name, figure in figures(result, evidence):
        canvas.add_title(figure, title)
        yield name, figure
    if evidence.marginals:
        figure = posterior(result["targeted"], evidence.marginals)
        canvas.add_title(figure, f"{title}, at the par file's values")
        yield "posterior", figure
    if evidence.dual_marginals:
        dual = result["targeted"] | result["targeted"]["dual_harmonic"]
        figure = posterior(dual, evidence.dual_marginals, DUAL_PARAMETERS)
        canvas.add_title(figure, f"{title}, at both harmonics")
        yield "dual-harmonic", figure


def figures(result: Sections, evidence: Evidence) -> Iterator[tuple[str, Figure]]:
    """Yield the name and the figure of each plot that the evidence allows."""
    result = type(result)({**result, **result.get("at_grid_epoch", {})})
    if evidence.noise_in_time:
        yield "noise-in-time", noise_in_time(evidence.noise_in_time)
    if evidence.noise_in_frequency:
        yield "noise-in-frequency", noise_in_frequency(evidence.noise_in_frequency)
    if evidence.map:
        yield "map", draw_map(result, evidence.map)
    if evidence.timing_map:
        yield "timing", draw_timing(result, evidence.timing_map)
    if result["off_source"]:
        yield "distribution", distribution(result)
    if evidence.close_up:
        yield "loudest", close_up(result, evidence.close_up)
    yield from result.figures(evidence)
    if tested := _tested(result):
        yield "vetoes", vetoes(tested)
    if evidence.sub_bands and np.isfinite(evidence.sub_bands.h0).any():
        yield "upper-limit", upper_limit(result["upper_limit"], evidence.sub_bands)
    if (result["upper_limit"] or {}).get("by_frequency"):
        yield "limits-by-frequency", draw_limits(result)


def noise_in_time(noise: NoiseInTime) -> Figure:
    figure, axes = canvas.one_panel(1.8)
    start = round(noise.gps_edges[0])
    unit, name = canvas.time_unit(float(np.ptp(noise.gps_edges)))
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
    canvas.fit_y(axes, *scale([np.nanmin(noise.density), np.nanmax(noise.density)]))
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
    canvas.fit_y(axes, *scale([np.nanmin(noise.density), np.nanmax(noise.density)]))
    axes.set_xlim(*across(noise.frequency[[0, -1]]))
    label(axes, across.label, scale.label)
    canvas.legend_above(axes)
    return figure


def distribution(result: Sections) -> Figure:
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
    canvas.fit_y(axes, 0.3, max(5, counts.max(), *off_source["gaussian"]), logarithmic=True)
    label(axes, off_source["quantity"], "count")
    canvas.legend_above(axes)
    return figure


def close_up(result: Sections, near: CloseUp) -> Figure:
    figure, side = canvas.one_panel(2.2, 2.3)
    axes = canvas.add_axes(figure, 3.77, canvas.BOTTOM, 2.3, 2.2)
    loudest = result["loudest"]
    across = canvas.frequency_scale(near.frequency_edges[0], near.frequency_edges[-1], loudest["frequency"])
    up = canvas.offset_scale(near.spindown_edges, "ḟ", "Hz/s")
    canvas.show_image(axes, across(near.frequency_edges), up(near.spindown_edges), near.statistic, result)
    axes.plot(across(loudest["frequency"]), up(loudest["spindown"]), "+", color=RED, ms=7, mew=1.1)
    label(axes, across.label, up.label)

    frequency, profile = _thinned(near.profile_frequency, near.profile)
    side.plot(across(frequency), profile, color=INK, lw=0.5, marker="." if len(profile) < 50 else "")
    mark_threshold(side, result)
    high = max(profile.max(), result["threshold"])
    canvas.fit_y(side, 0 if high < 500 else max(2, float(np.median(profile)) / 2), high)
    label(side, across.label, result.statistic)
    canvas.legend_above(side)
    return figure


def upper_limit(limit: Json, table: SubBandTable) -> Figure:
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
    # A region's has a figure of its own.
    if (
        limit["spindown_limit"]
        and not limit.get("by_frequency")
        and min(shown) / 3 < limit["spindown_limit"] < 3 * max(shown)
    ):
        axes.axhline(scale(limit["spindown_limit"]), color=GREEN, ls="--", label="spin-down limit")
        shown.append(limit["spindown_limit"])
    canvas.fit_y(axes, *scale([min(shown), max(shown)]))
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
        axes.fill_between(middles, low, high, color=_SHADE, lw=0, label="sub-bands' range")
        axes.plot(middles, median, color=BLUE, label="their median")
    elif len(x):
        axes.plot(x, y, "o", ms=3.5 if len(x) < 500 else 2, mew=0, color=BLUE, label="sub-band")


def _thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Shorten a long curve to the lowest and the highest point of each group of its points."""
    if len(x) <= 2 * _POINTS:
        return x, y
    size = -(-len(x) // _POINTS)
    groups = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    kept = np.unique(size * np.arange(len(groups)) + [groups.argmin(axis=1), groups.argmax(axis=1)])
    return x[kept], y[kept]


def _tested(result: Mapping[str, Any]) -> list[_Tested]:
    """Return the loudest candidates that have a growth curve, with the surviving ones first."""
    found = []
    for number, each in sorted(enumerate(result["candidates"], 1), key=lambda pair: bool(pair[1]["vetoes"])):
        numbers = {check["name"]: check["numbers"] for check in each["checks"]}
        if "exposure" in numbers.get("growth", {}):
            name = f"no. {number}" + f", {status_of(each)}" * bool(each["vetoes"])
            found.append((name, numbers["growth"], numbers.get("detectors", {})))
    return found[: len(_COLOURS)]


def vetoes(candidates: list[_Tested]) -> Figure:
    """Two vetoes of the loudest candidates: growth with time, and consistency between detectors."""
    compared = any(detectors for *_, detectors in candidates)
    figure, growth = canvas.one_panel(2.1, 2.6 if compared else 6.1)
    panels = {growth: ("cumulative fraction of the data's weight", "fraction of the final 2F")}
    if compared:
        by_detector = canvas.add_axes(figure, 4.22, 0.5, 2.6, 2.1)
        panels[by_detector] = ("detector's expected fraction of 2F", "measured fraction")
    for axes, names in panels.items():
        axes.plot([0, 1], [0, 1], color="#c9cfd8", lw=2.5)
        label(axes, *names)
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


def posterior(targeted: Mapping[str, Any], marginals: Marginals, names: Sequence[str] = PARAMETERS) -> Figure:
    """The densities have no scale, since their area is one. An amplitude's panel marks its limit."""
    figure, left = Figure((canvas.WIDTH, 2.5)), 0.35
    limits = {name: targeted[key] for name in names if (key := f"{name}_limit") in targeted}
    for name, ends, probability in zip(names, marginals.edges, marginals.probabilities, strict=True):
        (symbol, unit), width = LABELS[name], 1.2 + 1.15 / len(limits) * (name in limits)
        axes, label = canvas.add_axes(figure, left, BOTTOM, width, 1.7), symbol + f" ({unit})" * bool(unit)
        if name in limits:
            strain = canvas.strain_scale(np.array([limits[name]]), symbol)
            ends, label, line = strain(ends), strain.label, f"{percent(targeted['confidence'])} upper limit"
            axes.axvline(strain(limits[name]), color=RED, ls="--", label=line, zorder=3)
        axes.stairs(probability, ends, fill=True, facecolor=_SHADE, edgecolor=BLUE, lw=0.8)
        axes.set(xlim=ends[[0, -1]], ylim=(0, 1.12 * probability.max()), yticks=[])
        # A loud signal's ticks have many digits.
        crowded = np.ptp(ends) < max(0.05 * np.abs(ends).max(), 0.2)
        axes.xaxis.set_major_locator(MaxNLocator(round(2 * width) + 1 - crowded, steps=[1, 2, 5, 10]))
        canvas.label(axes, label, "posterior density" * (name == names[0]))
        left += width + 0.18
    figure.axes[0].yaxis.set_label_coords(-0.04, 0.5)
    canvas.legend_above(figure.axes[0])
    return figure
