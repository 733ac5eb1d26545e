"""Over how long a signal keeps its phase: its sum of 2F at doubling and at halving coherence times."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nbdask.atoms import Atoms
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.quartic import QuarticPhase
from nbdask.models.semicoherent.segments import SHORTEST_SEGMENT, Segments
from nbdask.models.semicoherent.sums import Sums, Surface, highest_peak, refine
from nbdask.search.third_spindown import QuarticTemplate, third_mismatch
from nbdask.timing.phase_model import PhaseModel

#: A signal keeps its phase if it keeps this fraction of its power. It may then wander by 0.3 rad rms, which
#: is what the growth test of a coherent search allows.
KEPT_POWER = 0.9
#: A weak signal's power is too uncertain for that test. It keeps its phase if the odds against that are under
#: this many e-folds.
_LOG_ODDS = 2.0
#: The first lattice at a doubled coherence time reaches this many steps, which are two of the shorter time's.
_FIRST_REACH = 4
#: The scan goes down to segments of this many atoms, and to `SHORTEST_SEGMENT`.
_FEWEST_ATOMS = 4
#: The third derivative of the frequency is fitted too from the coherence time at which it may cost this much.
_THIRD_MISMATCH = 0.01


@dataclass(frozen=True, eq=False)
class TimedPeak:
    """The highest peak at one coherence time."""

    segments: Segments
    sums: Sums
    log_evidence: float

    def to_json(self, phase_model: PhaseModel) -> dict[str, Any]:
        sums, template = self.sums, self.sums.atoms.template
        return {
            "coherence_time": self.segments.longest,
            "segments": len(sums.starts),
            "mean_twoF": float(sums.two_f.mean()),
            "snr": math.sqrt(max(sums.power, 0)),
            "frequency": template.frequency,
            "spindown": template.spindown(phase_model),
            "second_spindown": template.second_spindown(phase_model),
            "third_spindown": 24 * QuarticPhase.of(template).rate or None,
        }


@dataclass(frozen=True, eq=False)
class CoherenceScan:
    #: By rising coherence time. The last is the whole span.
    peaks: tuple[TimedPeak, ...]

    @property
    def best(self) -> TimedPeak:
        """The coherence time that explains the data best."""
        return max(self.peaks, key=lambda each: each.log_evidence)

    def keeps_phase(self, peak: TimedPeak) -> bool:
        best = self.best
        return (
            peak.log_evidence > best.log_evidence - _LOG_ODDS
            or peak.sums.power > KEPT_POWER * best.sums.power
        )

    @property
    def longest(self) -> TimedPeak:
        """The longest coherence time over which the signal keeps its phase."""
        return [each for each in self.peaks if self.keeps_phase(each)][-1]

    def to_json(self, phase_model: PhaseModel) -> dict[str, Any]:
        rows = [each.to_json(phase_model) | {"keeps_phase": self.keeps_phase(each)} for each in self.peaks]
        whole = self.longest is self.peaks[-1]
        span = [self.longest.segments.starts[0], self.longest.segments.ends[-1]]
        return {**self.longest.to_json(phase_model), "whole_span": whole, "gps_range": span, "ladder": rows}


def scan_coherence(atoms: Atoms, segments: Segments, region: Band | None = None) -> CoherenceScan:
    """Follow the peak near the atoms' template from ``segments`` up to the whole span, and down.

    f, ḟ and f̈ are free. So is f⃛, where the physics of the ``region`` says that it matters.
    """

    def climbed(atoms: Atoms, segments: Segments, climb: Callable[[Sums], Sums]) -> TimedPeak:
        own = atoms.template
        third = third_mismatch(region, own, segments.rows) if region else 0.0
        if third > _THIRD_MISMATCH and len(own.point) == 3:
            atoms = replace(atoms, template=QuarticTemplate(*own.point.tolist()))
        return _peak(segments, climb(Sums.of(atoms, segments)), third)

    to_highest = partial(highest_peak, region=None, reach=_FIRST_REACH)
    peaks = [climbed(atoms, segments, partial(refine, region=None))]
    while len(peaks[-1].segments) > 1:
        peaks.append(climbed(peaks[-1].sums.atoms, peaks[-1].segments.doubled(), to_highest))
    shortest = (
        max(_FEWEST_ATOMS * float(np.median(np.diff(atoms.tau))), SHORTEST_SEGMENT)
        if len(atoms.tau) > 1
        else math.inf
    )
    # A phase that wanders quickly shows only after a few halvings, so the descent passes two worse peaks.
    while peaks[0].segments.longest >= 2 * shortest and CoherenceScan(tuple(peaks)).best in peaks[:2]:
        peaks.insert(0, climbed(peaks[0].sums.atoms, peaks[0].segments.halved(), to_highest))
    return CoherenceScan(tuple(peaks))


def log_evidence(sums: Sums) -> float:
    """The ln Bayes factor of independent Gaussian amplitudes in each segment, at their best common variance.

    A segment whose signal has β times the variance of the noise gives F·β/(1 + β) − ν·ln(1 + β)/2, where ν is
    its degrees of freedom.
    """
    fractions = sums.exposures / sums.exposures.sum()
    ratios = np.outer(np.geomspace(0.1, 10, 41) * max(sums.power, 1) / 4, fractions)
    return float(np.max((ratios / (1 + ratios)) @ sums.two_f - np.log1p(ratios) @ sums.freedoms) / 2)


def _peak(segments: Segments, sums: Sums, third: float) -> TimedPeak:
    """A longer coherence time also pays for its finer templates. ``third`` is the mismatch of f⃛'s range."""
    sizes = np.r_[np.maximum(np.diag(Surface.of(sums).metric)[:3], 1e-300), 1 + third * max(sums.power, 0)]
    return TimedPeak(segments, sums, log_evidence(sums) - float(np.log(sizes).sum()) / 2)
