"""A candidate must remain without the times at which a detector receives it within a listed line."""

from typing import Any

import numpy as np

from nbdask.candidates.records import Check
from nbdask.candidates.vetoes.event import Event
from nbdask.statistics.atoms import two_f

#: A line affects a template from this many hertz away: four sidereal harmonics (46 µHz), and the change of
#: the received frequency within a time bin.
_REACH = 1e-4
#: To be vetoed, a candidate must fall below the threshold and also below this fraction of its 2F. A signal
#: that merely crosses a line loses only the fraction of the data that is left out.
_KEPT = 0.8


def test(event: Event) -> Check:
    peak, lists = event.peak, event.criteria.line_lists
    name, reach = "known line", _REACH + 2 / peak.span
    if not any(each.applies_to(detector) for each in lists for detector in peak.detectors):
        return Check(name, "not applicable", "No line list was given for these detectors.", {})
    clear = np.ones(peak.gps.shape, bool)
    crossed: list[dict[str, Any]] = []
    for row, (detector, track) in enumerate(zip(peak.detectors, event.received, strict=True)):
        for listed in (each for each in lists if each.applies_to(detector)):
            for low, high, label in listed.between(track.min() - reach, track.max() + reach):
                within = (track >= low - reach) & (track <= high + reach)
                if fraction := float(peak.weights[row] @ within / peak.weights.sum()):
                    clear[row] &= ~within
                    crossed.append(
                        {"detector": detector, "low": low, "high": high, "line": label, "share": fraction}
                    )
    if not crossed:
        return Check(name, "passed", "The signal meets no listed line.", {"lines": []})
    left = two_f(peak.projections[clear].sum(axis=0), peak.matrices[clear].sum(axis=0))
    limit, fraction = (
        min(event.needed, _KEPT) * peak.two_f,
        float(peak.weights[~clear].sum() / peak.weights.sum()),
    )
    worst = max(crossed, key=lambda each: each["share"])
    summary = (
        f"{fraction:.0%} of the data lie in listed lines, most in {worst['detector']} at {worst['line']}; "
        f"without them 2F goes from {peak.two_f:.1f} to {left:.1f}."
    )
    numbers = {"lines": crossed, "share": fraction, "twoF_without_lines": left, "limit": limit}
    return Check(name, "vetoed" if left < limit else "passed", summary, numbers, left < limit)
