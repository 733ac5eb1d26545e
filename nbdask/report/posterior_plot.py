"""The targeted posterior: h₀ with its limit, and the three angles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nbdask.inference.marginals import Marginals
from nbdask.report import canvas
from nbdask.report.canvas import BLUE, BOTTOM, RED
from nbdask.report.summary import percent

_SHADE = "#bcd9ea"
_ANGLES = "cos ι", "ψ (rad)", "φ₀ (rad)"


def draw(targeted: Mapping[str, Any], marginals: Marginals) -> Figure:
    """The densities have no scale, since their area is one. Every tick costs time to draw."""
    figure = Figure((canvas.WIDTH, 2.5))
    strain = canvas.strain_scale(np.array([targeted["h0_limit"]]), "h₀")
    edges = [strain(marginals.edges[0]), *marginals.edges[1:]]
    panels = zip(edges, marginals.probabilities, (strain.label, *_ANGLES), strict=True)
    for number, (ends, probability, name) in enumerate(panels):
        left, width = (0.35, 2.35) if number == 0 else (1.5 + 1.38 * number, 1.2)
        axes = canvas.add_axes(figure, left, BOTTOM, width, 1.7)
        axes.stairs(probability, ends, fill=True, facecolor=_SHADE, edgecolor=BLUE, lw=0.8)
        axes.set(xlim=ends[[0, -1]], ylim=(0, 1.12 * probability.max()), yticks=[])
        # A loud signal's ticks have many digits.
        crowded = np.ptp(ends) < 0.05 * np.abs(ends).max()
        axes.xaxis.set_major_locator(MaxNLocator(round(2 * width) + 1 - crowded, steps=[1, 2, 5, 10]))
        canvas.label(axes, name, "posterior density" * (number == 0))
    first = figure.axes[0]
    first.yaxis.set_label_coords(-0.04, 0.5)
    name = f"{percent(targeted['confidence'])} upper limit"
    first.axvline(strain(targeted["h0_limit"]), color=RED, ls="--", label=name)
    canvas.legend_above(first)
    return figure
