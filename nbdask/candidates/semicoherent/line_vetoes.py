"""A semi-coherent candidate must stand out of the lines that its frequency crosses.

A line lifts every template that crosses it in even one segment. It is taken for the cause only if it explains
its detector's data better than a signal does, or if it remains when the signal is subtracted.
"""

import numpy as np

from nbdask.candidates.lines import Line, without_line
from nbdask.candidates.records import Check
from nbdask.candidates.refinement import fine_atoms
from nbdask.candidates.semicoherent.ladder import climb, log_evidence
from nbdask.candidates.semicoherent.subtraction import without_segments
from nbdask.candidates.semicoherent.sums import Sums, segment_atoms
from nbdask.candidates.vetoes import known_line, stationary_line
from nbdask.candidates.vetoes.event import Criteria, Event
from nbdask.candidates.vetoes.stationary_line import LineTest
from nbdask.search.observation import Observation
from nbdask.statistics.semicoherent.statistic import SemiCoherent


def listed_lines(peak: Sums, value: float, statistic: SemiCoherent, criteria: Criteria) -> Check:
    """Leave out the atoms that lie in a listed line. The test is on the sum less its mean in noise."""
    floor = 4 * len(statistic.segments)
    return known_line.test_atoms(
        peak.atoms,
        criteria,
        statistic.segments.longest,
        (criteria.threshold - floor) / (value - floor),
        lambda kept: max(statistic.from_atoms(peak.only(kept).atoms) - floor, 0.0),
        f"{statistic.name} less its mean in noise",
    )


def fitted_lines(
    observation: Observation, peak: Sums, value: float, statistic: SemiCoherent, criteria: Criteria
) -> LineTest:
    before, template, segments = statistic.from_atoms(peak.atoms), peak.atoms.template, statistic.segments
    left, limit, is_certain = (
        before,
        before * max(criteria.threshold / value, stationary_line.LEAST_KEPT),
        True,
    )
    lines: list[Line] = []
    beside: list[Line] = []
    while left >= limit and len(lines) < stationary_line.MOST_LINES:
        event = Event(observation, fine_atoms(observation, template), value, criteria)
        if not (found := _line_that_fits_better(event, peak, statistic)):
            rest = without_segments(observation, template, segments)
            beside = _significant_lines(event, rest, stationary_line.WEAK_REACH + 2 / segments.longest)
            left = statistic.from_atoms(_weighted_for(beside, peak, event, segments.longest).atoms)
            break
        lines.append(found[0])
        is_certain &= found[1]
        observation = without_line(observation, found[0])
        peak = Sums.of(segment_atoms(observation, template, segments), segments)
        left = statistic.from_atoms(peak.atoms)

    summary, seen = "No line at a fixed frequency in a detector fits as well as the signal.", lines + beside
    if seen:
        told = " and ".join(map(stationary_line.describe, seen))
        summary = (
            f"The data {'hold' if is_certain else 'are fitted about as well by'} {told}. Counting that as "
            f"noise, {statistic.name} goes from {before:.1f} to {left:.1f}; the limit is {limit:.1f}."
        )
    numbers = {
        "lines": [stationary_line.line_numbers(each, peak.atoms.span) for each in seen],
        "statistic_without_lines": left,
        "limit": limit,
    }
    failed = bool(seen) and left < limit
    check = Check(
        "stationary line", "vetoed" if failed else "passed", summary, numbers, failed and is_certain
    )
    return LineTest(check, tuple(lines), observation, min(left / before, 1.0))


def _significant_lines(event: Event, observation: Observation, reach: float) -> list[Line]:
    found = stationary_line.strongest_lines(event, observation, reach)
    return [each for each in found if each.significance > stationary_line.SIGNIFICANT]


def _line_that_fits_better(event: Event, peak: Sums, statistic: SemiCoherent) -> tuple[Line, bool] | None:
    """A line that fits about as well as any signal, and whether it fits clearly better."""
    reach = stationary_line.REACH + 2 / statistic.segments.longest
    if not (lines := _significant_lines(event, event.observation, reach)):
        return None
    best = climb(peak.atoms, statistic.segments).best.sums

    def evidence(detectors: tuple[str, ...]) -> float:
        """Of the better of two models: free amplitudes in each segment, or one that fluctuates smoothly."""
        kept = np.isin(best.atoms.detectors, detectors)[:, None]
        return max(log_evidence(best.only(kept)), event.signal_evidence(detectors)) if detectors else 0.0

    possible, everywhere = None, evidence(peak.atoms.detectors)
    for line in lines:
        signal = everywhere - evidence(tuple(each for each in peak.atoms.detectors if each != line.detector))
        signal = max(signal, evidence((line.detector,)) - stationary_line.ALONE)
        if line.evidence > signal + stationary_line.BETTER:
            return line, True
        if line.evidence > signal - stationary_line.NEARLY_AS_GOOD:
            possible = possible or (line, False)
    return possible


def _weighted_for(lines: list[Line], peak: Sums, event: Event, length: float) -> Sums:
    """The sums with each atom weighted for the noise that the lines add at its frequency.

    A line's spectrum is a Lorentzian. A segment cannot resolve one that is narrower than 1/``length``.
    """
    atoms, noise = peak.atoms, np.ones(peak.atoms.gps.shape)
    received = atoms.received(event.observation.phase_model) if lines else noise
    for line in lines:
        row, time = atoms.detectors.index(line.detector), 1 / (1 / line.coherence_time + 2 / length)
        streams = (each for each in event.observation.streams if each.detector == line.detector)
        seconds = sum(len(each.tau) * each.weighted.series.step for each in streams)
        offsets = received[row] - line.frequency
        noise[row] += 2 * line.power * time / seconds / (1 + (2 * np.pi * time * offsets) ** 2)
    return peak.only(1 / noise)
