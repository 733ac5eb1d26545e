"""A campaign's figures: the limits on h₀ and on the ellipticity against frequency."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import isotonic_regression
from toolz import groupby, unique

from nbdask.arrays import Floats
from nbdask.campaign.noise import NetworkNoise
from nbdask.campaign.rows import Row
from nbdask.campaign.transients import limits_by_duration
from nbdask.physics.constants import KILOPARSEC
from nbdask.physics.emission import ellipticity
from nbdask.physics.modes import M1, R_MODE, emission_at
from nbdask.planning.expected import MEAN_RESPONSE, expected_limit, expected_targeted_limit
from nbdask.report import canvas
from nbdask.report.canvas import BLUE, GREEN, GREY, INK, RED
from nbdask.report.text import percent

#: The colours of the harmonics 2 and 1, and of any other.
_COLOURS, _OTHER_COLOUR = {"": BLUE, "1f": "#e69f00"}, "#9b59b6"
#: So many names fit side by side. Of more searches, those nearest to their spin-down limits are named.
_MOST_NAMES = 45
_LONGEST_NAME, _LEGEND_COLUMNS = 24, 3
#: The size of the axes, and the distance between two names, in inches.
_WIDTH, _HEIGHT, _NAME_SPACING = 6.15, 3.3, 0.125
#: Turns an h₀ of a row into the quantity that a figure shows.
_Quantity = Callable[[Row, float], float]


def figures(rows: Sequence[Row], noise: NetworkNoise | None = None) -> Iterator[tuple[str, Figure]]:
    """Yield the name and the figure of each plot for which there are results."""
    # A transient's amplitude is not comparable with those of continuous signals.
    steady = [row for row in rows if row.sections.has_continuous_limit]
    shown = sorted(
        (row for row in steady if row.h0_limit or row.targeted_h0_limit or (row.h0 and row.report)),
        key=lambda row: row.centre,
    )
    if shown:
        yield "limits", _limits(shown, noise)
    if stars := [row for row in shown if row.distance_kpc and row.emission != R_MODE.name]:
        yield "ellipticity", _ellipticities(stars)
    if transients := [row for row in rows if row.duration_limits]:
        yield "transients", limits_by_duration(transients)


def _limits(rows: Sequence[Row], noise: NetworkNoise | None) -> Figure:
    figure, axes = _frame(rows)
    coherent = [row for row in rows if row.noise and row.sections.has_coherent_limit]
    coherent = coherent or [row for row in rows if row.targeted_only and row.has_usual_emission]
    if noise:
        for own in groupby(lambda row: emission_at(row.harmonic or 2), coherent).values():
            _draw_curve(axes, own, noise)
    elif coherent:
        # Nothing is known of the noise between the bands, so these are not joined.
        limits = [(row.noise or 0) * _coefficient(row, row.trials, row.seconds) for row in coherent]
        style: dict[str, Any] = {"color": "#c9cfd8", "ms": 16, "mew": 3, "zorder": 1}
        axes.plot(
            [row.centre for row in coherent],
            limits,
            "_",
            label=f"{_expected(coherent[0])} from its noise",
            **style,
        )
    _draw(axes, rows, lambda _, h0: h0, "strain amplitude h₀")
    return figure


def _expected(row: Row) -> str:
    return "targeted limit expected" if row.targeted_only else "expected"


def _coefficient(row: Row, trials: float | None, seconds: float | None) -> float:
    """The expected limit over √Sₙ, for an average sky position."""
    exposure, emission = MEAN_RESPONSE * (seconds or np.nan), emission_at(row.harmonic or 2)
    if row.targeted_only:
        return float(expected_targeted_limit(row.harmonic or 2, row.confidence or 0.95) / np.sqrt(exposure))
    return expected_limit(exposure, trials or 1, row.confidence or 0.95, emission)


def _draw_curve(axes: Axes, rows: Sequence[Row], noise: NetworkNoise) -> None:
    """For the median length of data and number of trials. The shading is for the fewest to the most."""
    counts = np.quantile([row.trials or 1 for row in rows], [0, 0.5, 1])
    seconds = float(np.median([row.seconds or 0 for row in rows]))
    coefficients = [_coefficient(rows[0], count, seconds) for count in counts]
    (left, right), frequencies = axes.get_xlim(), noise.frequencies
    held = (left <= frequencies) & (frequencies <= right)
    least, middle, most = np.outer(coefficients, np.array(noise.levels, float)[held])
    is_m1 = emission_at(rows[0].harmonic or 2) == M1
    axes.fill_between(frequencies[held], least, most, color="#f8ecd2" if is_m1 else "#dfe3e8", lw=0, zorder=0)
    name = f"{_expected(rows[0])}{' at 1f' * is_m1} from the {noise.origin}"
    axes.plot(frequencies[held], middle, color="#d9b562" if is_m1 else GREY, lw=0.7, zorder=1, label=name)


def _ellipticities(rows: Sequence[Row]) -> Figure:
    def quantity(row: Row, h0: float) -> float:
        return ellipticity(h0, (row.frequency_low or 0) / 2, (row.distance_kpc or 0) * KILOPARSEC)

    figure, axes = _frame(rows)
    _draw(axes, rows, quantity, "ellipticity ε")
    return figure


def _frame(rows: Sequence[Row]) -> tuple[Figure, Axes]:
    names = 0.062 * max(len(_name(row)) for row in _named(rows))
    below = 0.6 + 0.18 * np.ceil((len(list(_marks(rows))) + 2) / _LEGEND_COLUMNS)
    figure = Figure((canvas.WIDTH, below + _HEIGHT + 0.25 + names))
    axes = canvas.add_axes(figure, canvas.LEFT, below, _WIDTH, _HEIGHT)
    axes.set(xscale="log", yscale="log", xlim=(rows[0].centre / 1.18, rows[-1].centre * 1.18))
    return figure, axes


def _marks(rows: Sequence[Row]) -> Iterator[tuple[str, list[float | None], dict[str, Any]]]:
    """Each kind of mark that the rows have: its name, the h₀ of each row, and its style."""
    levels = {row.confidence for row in rows if row.confidence}
    level = f"{percent(levels.pop())} " if len(levels) == 1 else ""
    targeted = [None if row.targeted_spoilt else row.targeted_h0_limit for row in rows]
    found: list[tuple[str, list[float | None], dict[str, Any]]] = []
    for mode in sorted({row.mode for row in rows}):
        colour, own = _COLOURS.get(mode, _OTHER_COLOUR), [row.mode == mode for row in rows]
        at = {"": "", "1f": " at 1f (C₂₁)", R_MODE.name: " for an r-mode"}.get(mode, f" at {mode}")
        kinds = [row.sections for row in rows]
        for kind in unique(kinds, key=lambda each: each.table):
            limits = [
                row.h0_limit if each.table == kind.table else None
                for row, each in zip(rows, kinds, strict=True)
            ]
            style = {"marker": "v", "ms": 5.5} if kind.has_coherent_limit else {"marker": "s", "ms": 4}
            found.append((f"{level}{kind.table} limit{at}", _only(limits, own), style | {"color": colour}))
        style = {"marker": "v", "color": colour, "ms": 4.5, "mfc": "white"}
        found.append((f"{level}targeted limit{at}", _only(targeted, own), style))
    ring = {"marker": "o", "color": INK, "ms": 8.5, "mfc": "none", "mew": 0.5}
    bar: dict[str, Any] = {"marker": "_", "ms": 8, "mew": 1.4}
    limits = [row.h0_limit for row in rows]
    found += [
        ("with measured orientation", _only(limits, [row.isotropic_h0_limit for row in rows]), ring),
        ("_", _only(targeted, [row.targeted_isotropic_h0_limit for row in rows]), ring),
        ("spin-down limit", [row.spindown_limit for row in rows], bar | {"color": INK}),
        ("age limit", [row.age_limit for row in rows], bar | {"color": GREY}),
    ]
    for status, name, style in (
        ("detected", "signal", {"marker": "*", "color": GREEN, "ms": 10}),
        ("outlier", "outlier", {"marker": "D", "color": RED, "ms": 4.5}),
    ):
        found.append((name, [row.h0 if row.status == status else None for row in rows], style))
    return (each for each in found if any(each[1]))


def _only(values: Sequence[float | None], kept: Sequence[object]) -> list[float | None]:
    return [value if is_kept else None for value, is_kept in zip(values, kept, strict=True)]


def _draw(axes: Axes, rows: Sequence[Row], quantity: _Quantity, name: str) -> None:
    frequency, drawn = np.array([row.centre for row in rows]), []
    for kind, h0, style in _marks(rows):
        drawn.append([quantity(row, each or np.nan) for row, each in zip(rows, h0, strict=True)])
        style.setdefault("mew", 0.7)
        axes.plot(frequency, drawn[-1], ls="", zorder=3, label=kind, **style)
    low, high = np.fmin.reduce(drawn), np.fmax.reduce(drawn)
    axes.vlines(frequency, low, high, color=GREY, lw=0.5, zorder=2)
    # The curve may rise without bound at either end, so only its floor counts.
    axes.set_ylim(axes.dataLim.intervaly[0] / 1.6, np.nanmax(high) * 2)
    canvas.logarithmic_ticks(axes)
    canvas.label(axes, "signal frequency (Hz)", name)
    axes.yaxis.set_label_coords(-0.55 / _WIDTH, 0.5)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.46, -0.5 / _HEIGHT)}
    axes.legend(**place, ncols=_LEGEND_COLUMNS, fontsize=8, borderaxespad=0, borderpad=0)
    named = _named(rows)
    _write_names(axes, named, high[[rows.index(row) for row in named]])


def _named(rows: Sequence[Row]) -> list[Row]:
    ranked = sorted(rows, key=lambda row: (row.status == "no signal", row.spindown_ratio or np.inf))
    distinct = list(unique(ranked, key=lambda row: (row.source_label, round(row.centre))))
    return sorted(distinct[:_MOST_NAMES], key=lambda row: row.centre)


def _name(row: Row) -> str:
    return canvas.drawable(re.sub(r"(?<=\d{4})-(?=\d)", "−", row.source_label), _LONGEST_NAME)


def _write_names(axes: Axes, rows: Sequence[Row], tops: Floats) -> None:
    """Above the axes, each with a line down to its marks. They are moved apart as little as possible."""
    left, right = np.log(axes.get_xlim())
    frequency = np.array([row.centre for row in rows])
    wanted, gaps = (np.log(frequency) - left) / (right - left), np.arange(len(rows)) * _NAME_SPACING / _WIDTH
    positions = np.clip(isotonic_regression(wanted - gaps).x, 0, 1 - gaps[-1]) + gaps
    axes.vlines(frequency, tops, axes.get_ylim()[1], color="#c9cfd8", lw=0.4, ls=":", zorder=1)
    for row, start, end in zip(rows, wanted, positions, strict=True):
        axes.plot(
            [start, end],
            [1, 1 + 0.12 / _HEIGHT],
            color=GREY,
            lw=0.4,
            transform=axes.transAxes,
            clip_on=False,
            scalex=False,
            scaley=False,
        )
        colour = {"detected": GREEN, "outlier": RED}.get(row.status, INK)
        style: dict[str, Any] = {
            "rotation": 90,
            "ha": "center",
            "va": "bottom",
            "fontsize": 7,
            "color": colour,
        }
        axes.text(end, 1 + 0.15 / _HEIGHT, _name(row), transform=axes.transAxes, **style)
