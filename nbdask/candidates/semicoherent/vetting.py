"""One template of a semi-coherent search: its peak, its vetoes, its coherence time and its parameters."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nbdask.candidates import estimation, refinement
from nbdask.candidates.cautions import outside_region
from nbdask.candidates.records import Check, Estimate
from nbdask.candidates.semicoherent import vetoes
from nbdask.candidates.semicoherent.estimation import estimate
from nbdask.candidates.semicoherent.ladder import Ladder, climb
from nbdask.candidates.semicoherent.line_vetoes import fitted_lines, listed_lines
from nbdask.candidates.semicoherent.subtraction import without_segments
from nbdask.candidates.semicoherent.sums import Sums, Surface, highest_peak, refine, segment_atoms
from nbdask.candidates.subtraction import reweighted, without_lines
from nbdask.candidates.vetoes.event import Criteria
from nbdask.candidates.vetting import LEFT_ANYWHERE, Vetted
from nbdask.io.sources.band import Band
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import compute_atoms
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.statistics.semicoherent.statistic import SemiCoherent
from nbdask.statistics.statistic import Statistic
from nbdask.timing.template import Template

#: The coherent peak gives the parameters if the sum there is within this much of its own peak. Three
#: parameters leave a χ² of 11.3 once in a hundred times.
_SAME_PEAK = 11.3
#: The fraction of a signal's power that its subtraction may leave at a template that crosses its track.
_LEFT_ON_TRACK = 0.03
#: A shorter coherence time is clearly better if it gains this ln Bayes factor: odds of 20,000 to 1.
#: That matters if the sum also has less than the second fraction of the power, as much as a grid's step
#: loses.
_CLEARLY_BETTER, _STEADY = 10.0, 0.95


@dataclass(frozen=True)
class SegmentedEvent(Vetted):
    """An event whose signal is subtracted with free amplitudes in each of ``segments``."""

    segments: Segments | None = None
    #: The search's coherence time, and the mean of its statistic in noise.
    coherence_time: float = math.inf
    floor: float = 0.0

    def reach(self, span: float) -> float:
        shortest = min(self.coherence_time, self.segments.longest if self.segments else span)
        return 4.5 * SIDEREAL_FREQUENCY + 2 / shortest

    def subtracted_from(self, observation: Observation) -> Observation:
        observation = without_lines(observation, self.lines)
        if self.signal is None or self.segments is None:
            return observation
        return without_segments(observation, self.signal, self.segments)

    def may_leave(self, template: Template, value: float, span: float) -> bool:
        """One loud segment lifts all the templates that pass through its frequency at its time."""
        if self.signal is None:
            return False
        tau = np.linspace(-span / 2, span / 2, 65)
        offsets, reach = template.frequency_at(tau) - self.signal.frequency_at(tau), self.reach(span)
        fraction = (value - self.floor) / (self.statistic - self.floor)
        return bool(
            np.abs(offsets).max() < reach
            or (offsets.min() < reach and offsets.max() > -reach and fraction < _LEFT_ON_TRACK)
            or (fraction < LEFT_ANYWHERE and not self.instrumental)
        )


def vet(observation: Observation, start: Template, value: float, criteria: Criteria) -> Vetted:
    """Refine and test the event whose statistic is ``value`` at the grid point ``start``."""
    statistic, region = criteria.statistic, criteria.region
    assert isinstance(statistic, SemiCoherent)
    segments = statistic.segments
    inside, peak = _peaks(observation, start, segments, region)
    found = fitted_lines(observation, peak, value, statistic, criteria)
    lines = found.lines if found.check.outcome == "vetoed" else ()
    if found.lines and not lines:
        # The lines are no part of this signal, and must not make it fail the other vetoes.
        observation = found.cleaned
        inside, peak = _peaks(observation, start, segments, region)
    agreement = vetoes.detectors(peak)
    if odd := not lines and agreement.numbers.get("disagreeing_detector"):
        # The other tests, and the parameters, are those of the detectors that agree.
        streams = tuple(each for each in observation.streams if each.detector != odd)
        observation = replace(observation, streams=streams)
        frequency = float(np.clip(agreement.numbers["frequency"], region.low, region.high))
        inside, peak = _peaks(
            observation, replace(inside.atoms.template, frequency=frequency), segments, region
        )
    checks = [
        listed_lines(peak, value, statistic, criteria),
        found.check,
        agreement,
        vetoes.growth(peak),
        vetoes.local_noise(peak, segments.longest, value / criteria.gaussian),
    ]
    extent: dict[str, Any] = {
        "kept": found.kept,
        "coherence_time": segments.longest,
        "floor": 4.0 * len(segments),
    }
    if lines and found.check.instrumental:
        parameters, details = (
            estimate(inside, inside, region, criteria.calibration),
            _details(inside, segments),
        )
        return SegmentedEvent(
            value, inside.atoms.template, parameters, tuple(checks), lines, details=details, **extent
        )

    ladder = climb(peak.atoms, segments)
    inside, parameters = _best_parameters(observation, inside, ladder, criteria)
    if not any(each.instrumental for each in checks):
        checks += _beyond_region(inside, peak, region) + _wandering_within(segments, ladder, peak)
    return SegmentedEvent(
        value,
        inside.atoms.template,
        parameters,
        tuple(checks),
        lines,
        ladder.best.sums.atoms.template,
        details=_details(inside, segments) | {"coherence": ladder.to_json(region.phase_model)},
        segments=ladder.best.segments,
        **extent,
    )


def describe(
    observation: Observation, start: Template, value: float, statistic: Statistic, region: Band
) -> Vetted:
    """The parameters of an event that is below the threshold."""
    assert isinstance(statistic, SemiCoherent)
    peak = refine(Sums.of(segment_atoms(observation, start, statistic.segments), statistic.segments), region)
    details = _details(peak, statistic.segments)
    return Vetted(value, peak.atoms.template, estimate(peak, peak, region), details=details)


def _peaks(observation: Observation, start: Template, segments: Segments, region: Band) -> tuple[Sums, Sums]:
    """The highest peak within the region, and the highest one without that constraint."""
    inside = highest_peak(Sums.of(segment_atoms(observation, start, segments), segments), region)
    if abs(inside.atoms.template.frequency - start.frequency) * segments.longest > 1:
        inside = Sums.of(segment_atoms(observation, inside.atoms.template, segments), segments)
    return inside, highest_peak(inside, None, reach=4)


def _best_parameters(
    observation: Observation, inside: Sums, ladder: Ladder, criteria: Criteria
) -> tuple[Sums, Estimate]:
    """Those of a coherent search, if the signal keeps its phase through all the data. Otherwise the sum's."""
    longest, region = ladder.longest, criteria.region
    if len(longest.segments) == 1:
        ranges = np.array([(region.low, region.high), region.lambda_offsets, region.mu_offsets]).T
        start = Template(*map(float, np.clip(list(vars(longest.sums.atoms.template).values()), *ranges)))
        coherent = refinement.refine(refinement.fine_atoms(observation, start), region)
        moved = inside.moved(coherent.template)
        is_same_peak = inside.power - moved.power < _SAME_PEAK * _noise_factor(inside)
        if is_same_peak and longest.sums.two_f[0] - coherent.two_f < _SAME_PEAK:
            unbiased = compute_atoms(reweighted(observation, coherent.template, region), coherent.template)
            return moved, estimation.estimate(
                refinement.refine(unbiased, region), region, criteria.calibration
            )
    return inside, estimate(inside, ladder.best.sums, region, criteria.calibration)


def _noise_factor(peak: Sums) -> float:
    """By how much the noise of the segments widens the scatter of the sum near its peak: 1 + 4N/ρ²."""
    return 1 + peak.noise_variance / 2 / max(peak.power, 1)


def _beyond_region(inside: Sums, peak: Sums, region: Band) -> list[Check]:
    phases = np.sqrt(np.diag(Surface.of(peak).metric))
    return outside_region(
        "SNR²", inside.power, peak.power, peak.atoms.template, phases, region, _noise_factor(inside)
    )


def _wandering_within(segments: Segments, ladder: Ladder, peak: Sums) -> list[Check]:
    """A caution for a signal that is clearly not steady within the search's own segments."""
    best = ladder.best
    fraction = peak.power / max(best.sums.power, 1)
    own = next(each for each in ladder.rungs if each.segments is segments)
    is_better = best.log_evidence > own.log_evidence + _CLEARLY_BETTER and fraction < _STEADY
    if best.segments.longest >= segments.longest or not is_better:
        return []
    summary = (
        f"Its phase or amplitude changes within a segment, so the sum has {fraction:.0%} of its "
        "power, and the intervals of f and ḟ are too narrow."
    )
    return [Check("fluctuation", "passed", summary, {"explained": fraction})]


def _details(peak: Sums, segments: Segments) -> dict[str, Any]:
    """The keys that a semi-coherent search adds to a candidate."""
    atoms, offsets = peak.atoms, np.linspace(-2, 2, 65) / segments.longest
    spectra = peak.spectra(offsets)
    # The vertex of the parabola through each segment's greatest value and its two neighbours.
    best = np.clip(spectra.argmax(axis=0), 1, len(offsets) - 2)
    below, at, above = (spectra[best + each, np.arange(len(best))] for each in (-1, 0, 1))
    vertex = best + np.clip((above - below) / np.maximum(2 * (2 * at - below - above), 1e-9), -1, 1)
    gps = peak.add(atoms.weights * atoms.gps) / peak.exposures
    return {
        "mean_twoF": float(peak.two_f.mean()),
        "segments": {
            "gps": gps.tolist(),
            "weight": (peak.exposures / peak.exposures.mean()).tolist(),
            "twoF": peak.two_f.tolist(),
            "best_twoF": spectra.max(axis=0).tolist(),
            "frequency_offset": np.interp(vertex, np.arange(len(offsets)), offsets).tolist(),
        },
        "coherence": None,
    }
