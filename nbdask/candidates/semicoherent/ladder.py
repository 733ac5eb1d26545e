"""Over how long a signal keeps its phase: its sum of 2F at doubling and at halving coherence times."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.candidates.semicoherent.sums import Sums, Surface, highest_peak, refine
from nbdask.statistics.atoms import Atoms
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.timing.phase_model import PhaseModel

#: A signal keeps its phase if it keeps this fraction of its power. It may then wander by 0.3 rad rms, which
#: is what the growth test of a coherent search allows.
KEPT_POWER = 0.9
#: A weak signal's power is too uncertain for that test. It keeps its phase if the odds against that are under
#: this many e-folds.
_LOG_ODDS = 2.0
#: The first lattice at a doubled coherence time reaches this many steps, which are two of the shorter time's.
_REACH = 4
#: The ladder goes down to segments of this many atoms, and of this many seconds.
_FEWEST_ATOMS, _SHORTEST = 4, 1800.0


@dataclass(frozen=True, eq=False)
class Rung:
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
        }


@dataclass(frozen=True, eq=False)
class Ladder:
    #: By rising coherence time. The last is the whole span.
    rungs: tuple[Rung, ...]

    @property
    def best(self) -> Rung:
        """The coherence time that explains the data best."""
        return max(self.rungs, key=lambda each: each.log_evidence)

    def keeps_phase(self, rung: Rung) -> bool:
        best = self.best
        return (
            rung.log_evidence > best.log_evidence - _LOG_ODDS
            or rung.sums.power > KEPT_POWER * best.sums.power
        )

    @property
    def longest(self) -> Rung:
        """The longest coherence time over which the signal keeps its phase."""
        return [each for each in self.rungs if self.keeps_phase(each)][-1]

    def to_json(self, phase_model: PhaseModel) -> dict[str, Any]:
        rows = [each.to_json(phase_model) | {"keeps_phase": self.keeps_phase(each)} for each in self.rungs]
        whole = self.longest is self.rungs[-1]
        return {**self.longest.to_json(phase_model), "whole_span": whole, "ladder": rows}


def climb(atoms: Atoms, segments: Segments) -> Ladder:
    """Follow the peak near the atoms' template from ``segments`` up to the whole span, and down."""
    rungs = [_rung(segments, refine(Sums.of(atoms, segments), None))]
    while len(rungs[-1].segments) > 1:
        longer = rungs[-1].segments.doubled()
        rungs.append(_rung(longer, highest_peak(Sums.of(rungs[-1].sums.atoms, longer), None, _REACH)))
    shortest = (
        max(_FEWEST_ATOMS * float(np.median(np.diff(atoms.tau))), _SHORTEST)
        if len(atoms.tau) > 1
        else math.inf
    )
    # A phase that wanders quickly shows only after a few halvings, so the descent passes two worse rungs.
    while rungs[0].segments.longest >= 2 * shortest and Ladder(tuple(rungs)).best in rungs[:2]:
        shorter = rungs[0].segments.halved()
        rungs.insert(0, _rung(shorter, highest_peak(Sums.of(rungs[0].sums.atoms, shorter), None, _REACH)))
    return Ladder(tuple(rungs))


def log_evidence(sums: Sums) -> float:
    """The ln Bayes factor of independent Gaussian amplitudes in each segment, at their best common variance.

    A segment whose signal has β times the variance of the noise gives F·β/(1 + β) − ν·ln(1 + β)/2, where ν is
    its degrees of freedom.
    """
    fractions = sums.exposures / sums.exposures.sum()
    ratios = np.outer(np.geomspace(0.1, 10, 41) * max(sums.power, 1) / 4, fractions)
    return float(np.max((ratios / (1 + ratios)) @ sums.two_f - np.log1p(ratios) @ sums.freedoms) / 2)


def _rung(segments: Segments, sums: Sums) -> Rung:
    """A longer coherence time also pays for its finer templates."""
    sizes = np.maximum(np.diag(Surface.of(sums).metric), 1e-300)
    return Rung(segments, sums, log_evidence(sums) - float(np.log(sizes).sum()) / 2)
