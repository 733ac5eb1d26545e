"""An image of the statistic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from nbdask.arrays import Floats
from nbdask.report import canvas
from nbdask.report.summary import statistic_name


def show_image(axes: Axes, across: Floats, up: Floats, values: Floats, result: Mapping[str, Any]) -> None:
    """Draw an image of the statistic, with its colour bar."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    loud = high > 4 * result["threshold"]
    norm = LogNorm(max(low, 2, high / 1e6), high) if loud else Normalize(low, max(high, low + 1e-3))
    extent = across[0], across[-1], up[0], up[-1]
    image = axes.imshow(
        values.T, norm=norm, extent=extent, origin="lower", aspect="auto", interpolation="none"
    )
    axes.autoscale(False)
    position = axes.get_position()
    bar_axes = axes.figure.add_axes((position.x1 + 0.012, position.y0, 0.016, position.height))
    # An image is much quicker to draw than Matplotlib's colour bar.
    ramp = np.linspace(0, 1, 128)[:, None]
    bar_axes.imshow(
        ramp, image.cmap, extent=(0, 1, 0, 1), origin="lower", aspect="auto", interpolation="none"
    )
    ends = norm.vmin or 0, norm.vmax or 0
    ticks = canvas.round_values(*ends) if loud else axes.yaxis.get_major_locator().tick_values(*ends)
    ticks = [each for each in ticks if ends[0] <= each <= ends[1]]
    bar_axes.set_yticks(norm(ticks), [canvas.short(each) if loud else f"{each:g}" for each in ticks])
    bar_axes.yaxis.tick_right()
    bar_axes.xaxis.set_visible(False)
    bar_axes.set_ylabel(statistic_name(result))
    bar_axes.yaxis.set_label_coords(5.9 if loud else 4.6, 0.5)
