"""A candidate must stand out of the lines, narrow or broad, that are fixed in frequency in a detector.

A line is real if it explains its detector's data better than an imperfect signal does, or if it remains when
that signal is subtracted. Real lines count as noise, so they raise the threshold where they lie.
"""

from dataclasses import dataclass, replace

import numpy as np

from nbdask.candidates.lines import Line, strongest_line
from nbdask.candidates.records import Check
from nbdask.candidates.refinement import fine_atoms
from nbdask.candidates.subtraction import beside_lines, without_signal
from nbdask.candidates.vetoes.event import Event
from nbdask.search.observation import Observation

#: Lines are looked for this many hertz beyond the frequencies that the signal passes through. The gaps in the
#: data give a loud line sidelobes so far away. A weak one matters only within the second distance: the
#: sidereal sidelobes, and the half width of the broadest line.
REACH, WEAK_REACH = 2e-3, 1.5e-4
#: This bounds the memory of the search for lines, at 0.1 GB.
_MOST_LINE_BINS = 2**21
#: The following are natural logarithms of Bayes factors. ``workflows.measure_lines`` and
#: ``workflows.measure_imperfect_signals`` measure the error rates that they give.
#: A line counts if its significance exceeds this.
SIGNIFICANT = 2.0
#: A line that beats the signal by the first is real. One that loses by less than the second is possible.
BETTER, NEARLY_AS_GOOD = 4.0, 1.0
#: A line must also come within this of a signal in its detector alone, or the cause is not a line.
ALONE = 5.0
#: A loud line is not exactly a Gaussian process, and may leave 0.1% of its 2F. A candidate must keep more.
LEAST_KEPT = 0.01
#: At most this many lines are fitted. Any others become candidates of their own.
MOST_LINES = 4


@dataclass(frozen=True, eq=False)
class LineTest:
    check: Check
    lines: tuple[Line, ...]
    #: The data without those lines, and the fraction of its 2F that the candidate keeps beside them.
    cleaned: Observation
    kept: float


def fit_lines(event: Event) -> LineTest:
    peak, rest, is_certain = event.peak, event, True
    lines: list[Line] = []
    left, limit = peak.two_f, max(event.needed, LEAST_KEPT) * peak.two_f
    strongest = nearby = strongest_lines(event, event.observation, REACH)
    while left >= limit and len(lines) < MOST_LINES and (found := _next_line(rest, nearby)):
        line, is_real, beside_signal = found
        lines.append(line)
        is_certain &= is_real
        left, cleaned = beside_lines(event.observation, lines, peak.template)
        if left >= limit:
            if beside_signal:
                signal = rest.signals[0]
                cleaned = beside_lines(event.observation, lines, signal.template, signal.envelope)[1]
            rest = replace(event, observation=cleaned, peak=fine_atoms(cleaned, peak.template))
            nearby = strongest_lines(rest, cleaned, REACH)

    summary = "No line at a fixed frequency in a detector fits as well as the signal."
    if lines:
        told = " and ".join(map(describe, lines))
        summary = (
            f"The data {'hold' if is_certain else 'are fitted about as well by'} {told}. Counting that as "
            f"noise, 2F goes from {peak.two_f:.1f} to {left:.1f}; the limit is {limit:.1f}."
        )
    numbers = {
        "lines": [line_numbers(each, peak.span) for each in lines or strongest],
        "twoF": peak.detector_two_f,
        "twoF_without_lines": left,
        "limit": limit,
    }
    failed = bool(lines) and left < limit
    check = Check(
        "stationary line", "vetoed" if failed else "passed", summary, numbers, failed and is_certain
    )
    return LineTest(check, tuple(lines), rest.observation, min(left / peak.two_f, 1.0))


def _next_line(event: Event, nearby: list[Line]) -> tuple[Line, bool, bool] | None:
    """A line, whether it is certain, and whether it was found with the signal subtracted."""
    possible = []
    for line in (each for each in nearby if each.significance > SIGNIFICANT):
        others = tuple(each for each in event.peak.detectors if each != line.detector)
        # What the signal explains in this detector, given what it explains in the others.
        signal = event.signals[0].evidence - event.signal_evidence(others)
        if line.evidence > signal - NEARLY_AS_GOOD:
            signal = max(signal, event.signal_evidence((line.detector,)) - ALONE)
        if line.evidence > signal + BETTER:
            return line, True, False
        if line.evidence > signal - NEARLY_AS_GOOD:
            possible.append(line)
    best = event.signals[0]
    residual = without_signal(event.observation, best.template, best.envelope)
    if (remaining := strongest_lines(event, residual, WEAK_REACH)[0]).significance > SIGNIFICANT:
        return remaining, True, True
    return (possible[0], False, False) if possible else None


def strongest_lines(event: Event, observation: Observation, reach: float) -> list[Line]:
    """Each detector's strongest line near the signal's frequencies, the most significant first."""
    peak, found = event.peak, []
    reach, half = reach + 4 / peak.span, _MOST_LINE_BINS / 2 / peak.span
    strengths = np.sum(np.abs(peak.projections) ** 2, axis=-1) / np.maximum(peak.weights, 1e-30)
    for detector, track, strength in zip(peak.detectors, event.received, strengths, strict=True):
        # A tight orbit sweeps too wide a range, which is then cut to where the data were strongest.
        centre = track[strength.argmax()]
        low, high = max(track.min() - reach, centre - half), min(track.max() + reach, centre + half)
        found.append(strongest_line(observation, detector, low, high))
    return sorted(found, key=lambda each: -each.significance)


def describe(line: Line) -> str:
    width = 1e6 / (np.pi * line.coherence_time)
    kind = f"a line {width:.0f} µHz wide" if width >= 1 else "a narrow line"
    return f"{kind} at {line.frequency:.7f} Hz in {line.detector}"


def line_numbers(line: Line, span: float) -> dict[str, object]:
    """``power`` and ``noise_power`` are on the scale of 2F: what the line explains, and what it has to."""
    return {
        "detector": line.detector,
        "frequency": line.frequency,
        "coherence_time": line.coherence_time,
        "pieces": max(1, round(span / line.coherence_time)),
        "power": 2 * line.evidence,
        "noise_power": 2 * (line.evidence - line.significance + SIGNIFICANT),
    }
