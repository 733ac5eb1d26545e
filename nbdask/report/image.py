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
    bar = axes.figure.colorbar(image, cax=bar_axes, label=statistic_name(result))
    if loud:
        # Matplotlib's own labels of a logarithmic axis are mathtext, which the house style turns off.
        ticks = canvas.round_values(*image.get_clim())
        bar.set_ticks(ticks, labels=[canvas.short(each) for each in ticks])
        bar.minorticks_off()
