"""The part of the f–ḟ plane that a search covers."""

import numpy as np

import nbdask
from workflows.paper.study import MEASURED, THEORY, Row, figures, pulsar, within

PLACE = "Figure 3"


def run(study):
    plan = nbdask.plan(pulsar("example"), days=365.25, delta=1e-3, grid="paper", cost=False)
    (low, high), (steepest, gentlest) = plan["frequency_range"], plan["spindown_range"]
    lambdas = steepest / (2 * high), gentlest / (2 * low)

    rng = np.random.default_rng(3)
    frequencies = rng.uniform(low, high, 4000)
    spindowns = 2 * frequencies * rng.uniform(*lambdas, 4000)
    with study.figure("figure-3", xlabel="frequency (Hz)", ylabel="spin-down ($10^{-10}$ Hz/s)") as axes:
        axes.plot(frequencies, spindowns / 1e-10, ".", color=MEASURED, markersize=2, mew=0, antialiased=False)
        axes.plot(60, -1, "+", color=THEORY, markersize=12, mew=2)
        axes.ticklabel_format(useOffset=False)

    widths = [2 * end * (lambdas[1] - lambdas[0]) for end in (low, high)]
    return [
        Row(
            "band in Hz; width in ḟ at its two ends, Hz/s",
            "59.94 to 60.06; 2e-13, and a little more",
            f"{low:.2f} to {high:.2f}; {figures(widths[0], 4)} and {figures(widths[1], 4)}",
            "The paper's 2f(λmin − λmax) has the wrong sign.",
            "to 0.01%",
            within(high - low, 0.12, 1e-4) and within(widths[0], 2e-13, 1e-4) and widths[1] > widths[0],
        )
    ]
