"""A semi-coherent candidate must stand out of the lines that its frequency crosses.

A line lifts every template that crosses it in even one segment. It is taken for the cause only if it explains
its detector's data better than a signal does, or if it remains when the signal is subtracted.
"""

from dataclasses import replace

import numpy as np

from nbdask.followup.lines import Line, without_line
from nbdask.followup.refinement import fine_atoms
from nbdask.followup.vetoes.lines import (
    LEAST_KEPT,
    MOST_LINES,
    REACH,
    SIGNIFICANT,
    STATIONARY_LINE,
    WEAK_REACH,
    better_line,
    line_numbers,
    line_outcome,
    strongest_lines,
)
from nbdask.followup.vetting import Outcome, Outlier, Veto
from nbdask.models.semicoherent.coherence import log_evidence, scan_coherence
from nbdask.models.semicoherent.fit import SegmentFit
from nbdask.models.semicoherent.segments import Segments
from nbdask.models.semicoherent.sums import Sums, segment_atoms, without_segments


def _test(fit: SegmentFit) -> Outcome:
    observation, peak, statistic, template = fit.observation, fit.sums, fit.statistic, fit.peak.template
    before = left = statistic.from_atoms(peak.atoms)
    limit, segments = before * max(fit.criteria.threshold / fit.value, LEAST_KEPT), statistic.segments
    lines, beside, is_certain = list[Line](), list[Line](), True
    while left >= limit and len(lines) < MOST_LINES:
        event = Outlier(observation, fine_atoms(observation, template), fit.value, fit.criteria)
        if not (found := _line_that_fits_better(event, peak, segments)):
            rest = without_segments(observation, template, segments)
            weak = strongest_lines(event, rest, WEAK_REACH + 2 / segments.longest)
            beside = [each for each in weak if each.significance > SIGNIFICANT]
            left = statistic.from_atoms(_weighted_for(beside, peak, event, segments.longest).atoms)
            break
        lines.append(found[0])
        is_certain &= found[1]
        observation = without_line(observation, found[0])
        peak = Sums.of(segment_atoms(observation, template, segments), segments)
        left = statistic.from_atoms(peak.atoms)
    numbers = {
        "lines": [line_numbers(each, peak.atoms.span) for each in lines + beside],
        "statistic_without_lines": left,
    }
    outcome = line_outcome(lines + beside, is_certain, statistic.name, (before, left, limit), numbers)
    return replace(outcome, lines=tuple(lines), cleaned=observation)


LINES_IN_SEGMENTS = Veto(STATIONARY_LINE.name, _test, STATIONARY_LINE.stage)


def _line_that_fits_better(event: Outlier, peak: Sums, segments: Segments) -> tuple[Line, bool] | None:
    lines = strongest_lines(event, event.observation, REACH + 2 / segments.longest)
    if lines[0].significance <= SIGNIFICANT:
        return None
    best = scan_coherence(peak.atoms, segments).best.sums

    def evidence(detectors: tuple[str, ...]) -> float:
        """Of the better of two models: free amplitudes in each segment, or one that fluctuates smoothly."""
        kept = np.isin(best.atoms.detectors, detectors)[:, None]
        return max(log_evidence(best.only(kept)), event.signal_evidence(detectors)) if detectors else 0.0

    return better_line(lines, peak.atoms.detectors, evidence)


def _weighted_for(lines: list[Line], peak: Sums, event: Outlier, length: float) -> Sums:
    """The sums with each atom weighted for the noise that the lines add at its frequency.

    A line's spectrum is a Lorentzian. A segment cannot resolve one that is narrower than 1/``length``.
    """
    atoms, noise = peak.atoms, np.ones(peak.atoms.gps.shape)
    received = atoms.received(event.observation.phase_model) if lines else noise
    for line in lines:
        row, time = atoms.detectors.index(line.detector), 1 / (1 / line.coherence_time + 2 / length)
        seconds = event.observation.seconds[line.detector]
        offsets = received[row] - line.frequency
        noise[row] += 2 * line.power * time / seconds / (1 + (2 * np.pi * time * offsets) ** 2)
    return peak.only(1 / noise)
