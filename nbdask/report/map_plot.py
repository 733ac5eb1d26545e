"""The axes of the map: the frequency less the par file's, and the spin-down."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.report import canvas
from nbdask.report.summary import power_of_ten
from nbdask.store.evidence import GridMap

#: Each pixel in λ is drawn at least this many rows high, so that none is lost where the rows slant.
_ROWS_PER_PIXEL, _FEWEST_ROWS = 2, 160
#: An axis of ḟ whose ticks would need more digits than this shows its offset from a round value instead.
_MOST_DIGITS = 5


def par_signal(result: Mapping[str, Any]) -> tuple[float, float] | None:
    """The par file's f₀ and ḟ₀, if the search is near them."""
    settings, (low, high) = result["settings"], result["frequency_range"]
    if known := result.get("par_signal"):
        is_near = abs(known["frequency"] - (low + high) / 2) <= 3 * (high - low)
        return (known["frequency"], known["spindown"]) if is_near else None
    # nbdask 1.0.0 did not store them, but its default ranges are centred on them.
    if settings["frequency"] is None and settings["spindown"] is None:
        return (low + high) / 2, float(np.mean(result["spindown_range"]))
    return None


def frequency_scale(result: Mapping[str, Any], low: float, high: float) -> canvas.Scale:
    if not (par := par_signal(result)):
        return canvas.frequency_scale(low, high)
    unit, name = canvas.frequency_unit(high - low)
    return canvas.Scale(par[0], unit, f"f − f₀ ({name}),  with f₀ = {par[0]:.6f} Hz")


def spindown_scale(edges: Floats) -> canvas.Scale:
    size = np.abs(edges).max()
    if size > 10.0 ** (_MOST_DIGITS - 1.5) * np.ptp(edges):
        return canvas.offset_scale(edges, "ḟ", "Hz/s")
    exponent = math.floor(math.log10(size))
    return canvas.Scale(0, 10.0**exponent, f"ḟ ({power_of_ten(exponent)} Hz/s)")


def in_spindown(image: GridMap) -> tuple[Floats, Floats]:
    """Return the edges in ḟ = 2·f·λ, and the map on them. Rows of λ slant, and NaN fills the corners."""
    frequency = (image.frequency_edges[1:] + image.frequency_edges[:-1]) / 2
    corners = 2 * np.outer(frequency[[0, -1]], image.lambda_edges[[0, -1]])
    thinnest = 2 * frequency[0] * np.diff(image.lambda_edges).min()
    rows = int(np.clip(_ROWS_PER_PIXEL * np.ptp(corners) / thinnest, _FEWEST_ROWS, 8 * _FEWEST_ROWS))
    edges = np.linspace(corners.min(), corners.max(), rows + 1)
    columns = np.searchsorted(image.lambda_edges, (edges[1:] + edges[:-1]) / 4 / frequency[:, None])
    padded = np.pad(image.statistic, ((0, 0), (1, 1)), constant_values=np.nan)
    return edges, np.take_along_axis(padded, columns, axis=1)
