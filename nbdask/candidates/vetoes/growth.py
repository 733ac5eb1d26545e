"""One signal must fit equally sensitive parts of the time, so that 2F grows in proportion to the data."""

import numpy as np

from nbdask.candidates.records import Check
from nbdask.candidates.vetoes.event import Event
from nbdask.candidates.vetoes.residual import chi_squared_test, residual
from nbdask.statistics.atoms import two_f

#: The fraction of 2F that timing noise may leave as χ². A phase that wanders by 0.3 rad rms leaves 0.3².
_RESIDUAL = 0.1
#: With four parts, a signal that is on for three quarters of the time leaves one part empty. The curve that
#: the report draws has more points.
_PARTS, _POINTS_IN_PART = 4, 4


def test(event: Event) -> Check:
    peak = event.peak
    weights, points = peak.weights.sum(axis=0), _PARTS * _POINTS_IN_PART
    point = np.minimum((np.cumsum(weights) - weights / 2) / weights.sum() * points, points - 1).astype(int)
    starts = np.flatnonzero(np.diff(point, prepend=-1))
    projections, matrices, _ = peak.parts(starts)
    numbers = {
        "exposure": (np.cumsum(np.add.reduceat(weights, starts)) / weights.sum()).tolist(),
        "twoF": list(map(two_f, np.cumsum(projections, axis=0), np.cumsum(matrices, axis=0))),
    }
    parts = peak.parts(np.flatnonzero(np.diff(point // _POINTS_IN_PART, prepend=-1)))
    numbers["parts"] = list(map(two_f, *parts[:2]))
    told = "2F in successive parts of the time is " + ", ".join(f"{each:.1f}" for each in numbers["parts"])
    return chi_squared_test("growth", told, *residual(*parts)[:2], _RESIDUAL * peak.two_f, numbers)
