"""A candidate must remain without the times at which a detector receives it within a listed line."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nbdask.arrays import Flags
from nbdask.candidates.records import Check
from nbdask.candidates.vetoes.event import Criteria, Event
from nbdask.statistics.atoms import Atoms, two_f

#: A line affects a template from this many hertz away: four sidereal harmonics (46 µHz), and the change of
#: the received frequency within a time bin.
_REACH = 1e-4
#: To be vetoed, a candidate must fall below the threshold and also below this fraction of its 2F. A signal
#: that merely crosses a line loses only the fraction of the data that is left out.
_KEPT = 0.8


def test(event: Event) -> Check:
    peak = event.peak

    def measure(kept: Flags) -> float:
        return two_f(peak.projections[kept].sum(axis=0), peak.matrices[kept].sum(axis=0))

    return test_atoms(peak, event.criteria, peak.span, event.needed, measure, "2F")


def test_atoms(
    peak: Atoms,
    criteria: Criteria,
    coherence_time: float,
    needed: float,
    measure: Callable[[Flags], float],
    measured: str,
) -> Check:
    """``measure`` gives the quantity named ``measured``, from the atoms that are flagged."""
    name, reach, lists = "known line", _REACH + 2 / coherence_time, criteria.line_lists
    if not any(each.applies_to(detector) for each in lists for detector in peak.detectors):
        return Check(name, "not applicable", "No line list was given for these detectors.", {})
    clear = np.ones(peak.gps.shape, bool)
    before, received = measure(clear), peak.received(criteria.region.phase_model)
    crossed: list[dict[str, Any]] = []
    for row, (detector, track) in enumerate(zip(peak.detectors, received, strict=True)):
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
    left = measure(clear)
    limit, fraction = (
        min(needed, _KEPT) * before,
        float(peak.weights[~clear].sum() / peak.weights.sum()),
    )
    worst = max(crossed, key=lambda each: each["share"])
    summary = (
        f"{fraction:.0%} of the data lie in listed lines, most in {worst['detector']} at {worst['line']}; "
        f"without them {measured} goes from {before:.1f} to {left:.1f}."
    )
    numbers = {"lines": crossed, "share": fraction, "twoF_without_lines": left, "limit": limit}
    return Check(name, "vetoed" if left < limit else "passed", summary, numbers, left < limit)
