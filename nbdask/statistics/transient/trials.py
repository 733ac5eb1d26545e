"""The effective number of independent templates in a ladder.

Within one window they are counted as for a continuous search (`nbdask.statistics.trials`). But a peak of the
noise usually lifts several overlapping windows, and must be counted once. So each template counts as 1/n,
where n is the number of windows that are above the threshold when it is. The mean of 1/n is found by a small
simulation with the search's own ladder and gaps: noise is drawn given that one template is above the
threshold, and n is counted among its neighbours. ``workflows.measure_transients`` checks the resulting rates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.search.grid import Grid
from nbdask.statistics.transient.ladder import Ladder
from nbdask.statistics.transient.neighbours import Neighbours, neighbours_of
from nbdask.statistics.trials import Trials

#: This many windows, with this many draws of the noise for each, give the trials to about 4%.
_WINDOWS, _DRAWS = 160, 24
#: At the default mismatch, a window four steps away keeps 2/3 of the power, and is above the threshold in 2%
#: of the draws. With a finer ladder some such windows are left out, which errs towards too many trials.
_REACH = 4
#: The simulation leaves out that a peak's frequency moves from window to window, that the amplitudes absorb
#: a part of the mismatch, and that a peak raises its own noise estimate. In 6,000 searches of Gaussian noise,
#: with both shapes and durations from an hour to days, there were this fraction of the false alarms that it
#: predicts at 3% to 10%. The factor tends to 1 as the windows become independent.
_CALIBRATION = 0.7
#: The values of F = 2F/2 at which the trials are found. They change slowly, and are interpolated.
_HEIGHTS = np.array([6.0, 14.0, 24.0, 40.0])


@dataclass(frozen=True, eq=False)
class LadderTrials(Trials):
    """``counts`` holds the templates of each grid, and ``fractions`` the part of them that counts."""

    fractions: Floats = field(kw_only=True)

    def at(self, height: ArrayLike) -> Floats:
        fraction = np.interp(np.log(np.maximum(height, 1e-9)), np.log(_HEIGHTS), self.fractions)
        return self.counts[:, 0] * fraction


def ladder_trials(ladder: Ladder, grids: Sequence[Grid]) -> LadderTrials:
    """``grids`` are the parts of the whole search."""
    rng, width = np.random.default_rng(0), ladder.band.high - ladder.band.low
    counts = np.array(
        [
            [1 + (width + 2 * rung.drift) * 2 * rung.span, rung.quadratic.count, rung.cubic.count]
            for rung in ladder.rungs
        ]
    )
    steps = np.array([[1 / (2 * rung.span), rung.quadratic.step, rung.cubic.step] for rung in ladder.rungs])
    # The windows are drawn in proportion to their templates, evenly through the ladder.
    numbers = np.repeat(np.arange(len(counts)), [len(rung.onsets) for rung in ladder.rungs])
    totals = np.cumsum(counts.prod(axis=1)[numbers])
    drawn = np.searchsorted(totals, totals[-1] * (np.arange(_WINDOWS) + rng.random(_WINDOWS)) / _WINDOWS)
    rungs, onsets = numbers[drawn], np.concatenate([rung.onsets for rung in ladder.rungs])[drawn]

    near = neighbours_of(ladder, onsets, ladder.durations[rungs], _REACH)
    seconds = np.diff(ladder.windows.live_seconds(near.edges))
    mismatches = (np.pi * steps[rungs]) ** 2 * _variances(near.middles, near.own**2 * seconds)
    within = Trials(counts[rungs], mismatches)
    alone = _inverse_cluster_sizes(near, seconds, mismatches * (counts[rungs] > 1), rng)
    trials = np.mean(within.at(_HEIGHTS[:, None]) / counts[rungs].prod(axis=1) * alone, axis=1) * totals[-1]
    trials *= np.maximum(alone.mean(axis=1), _CALIBRATION)
    templates = np.array([[grid.templates, 1, 1] for grid in grids], float)
    return LadderTrials(templates, np.zeros_like(templates), fractions=trials / templates[:, 0].sum())


def _variances(gps: Floats, weights: Floats) -> Floats:
    """For each window, those of t, t² and t³ after the lower powers of t are fitted to them."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    times = gps - np.sum(gps * weights, axis=1, keepdims=True)
    powers = times[..., None] ** np.arange(4) * np.sqrt(weights)[..., None]
    return np.diagonal(np.linalg.qr(powers, mode="r"), axis1=1, axis2=2)[:, 1:] ** 2


def _inverse_cluster_sizes(
    near: Neighbours, seconds: Floats, mismatches: Floats, rng: np.random.Generator
) -> Floats:
    """The mean of 1/n for each of `_HEIGHTS` and each window, which is the middle one of its neighbours."""
    filters = near.envelopes * np.sqrt(seconds)[:, None].astype(np.float32)
    filters /= np.linalg.norm(filters, axis=2, keepdims=True) + 1e-30
    middle = filters.shape[1] // 2
    overlaps = filters @ filters[:, middle, :, None]
    noise = filters @ rng.standard_normal((len(filters), filters.shape[2], _DRAWS), np.float32)
    noise -= overlaps * noise[:, middle, None]

    # Each rung has its own grid, whose nearest template is a random fraction of half a step from the peak.
    errors = rng.random((len(filters), 2 * _REACH + 1, _DRAWS, 3)) ** 2
    losses = np.repeat(np.einsum("wrdk,wk->wrd", errors, mismatches), 2 * _REACH + 1, axis=1)
    own, excess = losses[:, middle], rng.exponential(size=(len(filters), _DRAWS))
    means = []
    for height in _HEIGHTS:
        peak = np.sqrt(2 * (height * (1 + own) + excess))[:, None]
        # Only the noise along the peak's direction is drawn. The other three components add their mean.
        values = ((overlaps * peak + noise) ** 2 + 3 * (1 - overlaps**2)) / 2 - height * losses
        sizes = np.maximum(np.sum((values > height) & near.exists[..., None], axis=1), 1)
        means.append(np.average(1 / sizes, axis=1, weights=np.exp(-height * own)))
    return np.array(means)
