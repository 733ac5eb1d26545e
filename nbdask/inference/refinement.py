"""The template with the greatest 2F between the grid's points."""

from dataclasses import astuple

import numpy as np

from nbdask.data.band import Band
from nbdask.inference.zoom import Zoom
from nbdask.phasor import phasor
from nbdask.search.grid import Grid, Template
from nbdask.search.statistic import mixing

_ROUNDS = 9


def refine(near: Zoom, grid: Grid, searched: Band) -> Template:
    """Climb from the zoom's template on ever finer lattices, without leaving the ``searched`` region."""
    start = np.array(astuple(near.template))
    limits = np.array([(searched.low, searched.high), searched.lambda_offsets, searched.mu_offsets])
    low, high = np.minimum(limits[:, 0] - start, 0), np.maximum(limits[:, 1] - start, 0)
    series = near.projections.sum(axis=0) @ mixing("2F", near.matrices.sum(axis=(0, 1))).T
    # The turns that a unit change of f, λ and μ adds to each stretch.
    slopes = [near.template.time(near.tau), start[0] * near.tau**2, start[0] * near.tau**3]
    # Steps that each turn the ends of the data by about a tenth of a cycle.
    steps = np.array([0.25 / grid.span, 0.5 / (start[0] * grid.span**2), 1 / (start[0] * grid.span**3)])
    best = np.zeros(3)
    for _ in range(_ROUNDS):
        trials = [
            np.unique(np.clip(best[n] + steps[n] * np.arange(-4, 5), low[n], high[n])) for n in range(3)
        ]
        first, second, third = (phasor(-np.outer(trials[n], slopes[n])) for n in range(3))
        sums = (second[:, None] * third) @ (first[:, :, None] * series).swapaxes(0, 1).reshape(
            len(series), -1
        )
        power = (np.abs(sums) ** 2).reshape(*sums.shape[:2], -1, 2).sum(axis=-1).transpose(2, 0, 1)
        best = np.array([trials[n][at] for n, at in enumerate(np.unravel_index(power.argmax(), power.shape))])
        steps /= 2
    return Template(*map(float, start + best))
