"""A candidate must remain without any line, at a fixed frequency in a detector, that fits better."""

from dataclasses import asdict

import numpy as np

from nbdask.candidates.lines import Line, strongest_line, without_line
from nbdask.candidates.records import Check
from nbdask.candidates.refinement import fine_atoms
from nbdask.candidates.vetoes.detectors import CALIBRATION_RESIDUAL
from nbdask.candidates.vetoes.event import Event
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import Atoms
from nbdask.timing.phase_model import PhaseModel

#: Lines are looked for this many hertz beyond the frequencies that the signal passes through. The gaps in the
#: data give a loud line sidelobes so far away, as ``workflows.measure_lines`` shows.
_LINE_REACH = 2e-3
#: This bounds the memory of the search for lines, at 0.1 GB.
_MOST_LINE_BINS = 2**21
#: The 2F by which a line must beat the signal. Three more degrees of freedom give it once in 300 times.
_LINE_MARGIN = 14.0
#: At most this many lines are removed from each detector. Any others become candidates of their own.
_LINE_ROUNDS = 3


def remove_lines(event: Event) -> tuple[Check, tuple[Line, ...], Observation]:
    """The outcome, the lines that fit a detector better than the signal does, and the data without them."""
    observation, peak, needed = event.observation, event.peak, event.needed
    ranges = dict(zip(peak.detectors, _line_ranges(peak, observation.phase_model), strict=True))
    left, limit = peak, max(needed, 0.5) * peak.two_f
    strongest: list[Line] = []
    removed: list[Line] = []
    for _ in range(_LINE_ROUNDS):
        found = [strongest_line(observation, name, *ends) for name, ends in ranges.items()]
        strongest, own = strongest or found, left.detector_two_f
        better = [
            line
            for line in found
            if line.power
            > max(line.noise_power, (1 + CALIBRATION_RESIDUAL) * own[line.detector] + _LINE_MARGIN)
        ]
        if not better:
            break
        for line in better:
            observation = without_line(observation, line)
        removed += better
        left = fine_atoms(observation, peak.template)
        if left.two_f < limit:
            break
    told = ", ".join(
        f"{line.power:.1f} at {line.frequency:.7f} Hz in {line.detector}" for line in removed or strongest
    )
    summary = (
        f"Lines have the power {told}; without them 2F goes from {peak.two_f:.1f} to {left.two_f:.1f}."
        if removed
        else f"No line fits better than the signal: the strongest have the power {told}."
    )
    numbers = {
        "lines": [asdict(line) for line in removed or strongest],
        "twoF": peak.detector_two_f,
        "twoF_without_lines": left.two_f,
        "limit": limit,
    }
    check = Check(
        "stationary line", "vetoed" if removed and left.two_f < limit else "passed", summary, numbers
    )
    return check, tuple(removed), observation


def _line_ranges(peak: Atoms, phase_model: PhaseModel) -> list[tuple[float, float]]:
    """For each detector, the frequencies at which a line could cause this candidate."""
    ranges, half = [], _MOST_LINE_BINS / 2 / peak.span
    reach = _LINE_REACH + 4 / peak.span
    strengths = np.sum(np.abs(peak.projections) ** 2, axis=-1) / np.maximum(peak.weights, 1e-30)
    for track, strength in zip(peak.received(phase_model), strengths, strict=True):
        # A tight orbit sweeps too wide a range, which is then cut to where the data were strongest.
        centre = track[strength.argmax()]
        ranges.append((max(track.min() - reach, centre - half), min(track.max() + reach, centre + half)))
    return ranges
