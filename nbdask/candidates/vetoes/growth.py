"""One signal must fit equally sensitive parts of the time, so that 2F grows in proportion to the data."""

from dataclasses import replace

import numpy as np

from nbdask.candidates.records import Check
from nbdask.candidates.vetoes.event import Event
from nbdask.candidates.vetoes.residual import chi_squared_test, residual
from nbdask.statistics.atoms import two_f

#: The fraction of 2F that timing noise may leave as χ². A phase that wanders by 0.3 rad rms leaves 0.3².
_RESIDUAL = 0.1
#: A fluctuating signal may fit better by this factor, as one that wanders by 0.5 rad rms does, and by this
#: much in 2F, which its free parameters give by chance less than once in a thousand times.
_FLUCTUATING, _CHANCE = 1.3, 20.0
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
    check = chi_squared_test("growth", told, *residual(*parts)[:2], _RESIDUAL * peak.two_f, numbers)
    # Changes within the parts, or ones that the template's free parameters absorb, leave no χ² between parts.
    power = 2 * event.calibrated_signal.evidence
    if check.outcome != "vetoed" and power > _FLUCTUATING * peak.two_f + _CHANCE:
        summary = f"A steady signal explains only {peak.two_f / power:.0%} of its power. {check.summary}"
        return replace(check, outcome="vetoed", summary=summary)
    return check
