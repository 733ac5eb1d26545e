"""One outlier: its peak, its parameters and every veto."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from nbdask.candidates.estimation import estimate
from nbdask.candidates.lines import Line, strongest_line, without_line
from nbdask.candidates.records import Check, Estimate
from nbdask.candidates.refinement import fine_zoom, highest_peak
from nbdask.candidates.vetoes.consistency import (
    CALIBRATION_MISFIT,
    detectors_agree,
    harmonics_cohere,
    snr_grows,
)
from nbdask.candidates.vetoes.sky_position import above_local_noise, loudest_at_source
from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import Atoms, two_f
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

#: A line's sidelobes carry it this many hertz beyond the frequencies that the wave passes through.
_LINE_REACH = 2e-3
_MOST_LINE_BINS = 2**21
#: The 2F by which a line must beat the wave: three more degrees of freedom give it about once in 300 times.
_LINE_MARGIN = 14.0
_LINE_ROUNDS = 3
#: A wave feels a listed line from this many hertz away, through its 5-vector and its changing frequency.
_LISTED_REACH = 1e-4


@dataclass(frozen=True)
class Criteria:
    """What every outlier of a search is held against."""

    region: Band
    #: Values of the statistic: above which an event is an outlier, and the Gaussian threshold.
    threshold: float
    gaussian: float
    line_lists: tuple[LineList, ...]


@dataclass(frozen=True)
class Examined:
    statistic: float
    #: The greatest 2F within the region.
    template: Template
    estimate: Estimate
    checks: tuple[Check, ...] = ()
    #: What explains it: these lines, or else the wave that fits best, within the region or not.
    lines: tuple[Line, ...] = ()
    wave: Template | None = None

    @property
    def vetoed(self) -> bool:
        return any(each.outcome == "vetoed" for each in self.checks)


def examine(observation: Observation, start: Template, statistic: float, criteria: Criteria) -> Examined:
    """Refine and test the outlier whose grid point is ``start``."""
    # The share of its power that it must keep to stay an outlier.
    needed = criteria.threshold / statistic
    inside, peak = _peaks(observation, start, criteria.region)
    stationary, lines, cleaned = _against_lines(observation, peak, needed)
    if lines and stationary.outcome == "passed":
        # The lines are no part of this wave, and must not fail its other tests.
        observation, lines = cleaned, ()
        inside, peak = _peaks(observation, start, criteria.region)
    checks = (
        _clear_of_listed_lines(peak, observation.phase_model, criteria.line_lists, needed),
        stationary,
        detectors_agree(peak),
        snr_grows(peak),
        harmonics_cohere(observation, peak),
        loudest_at_source(peak, observation.phase_model),
        above_local_noise(peak, statistic / criteria.gaussian),
        *_beyond_region(inside, peak, observation.phase_model),
    )
    wave = None if lines else peak.template
    return Examined(statistic, inside.template, estimate(inside, criteria.region), checks, lines, wave)


def _peaks(observation: Observation, start: Template, region: Band) -> tuple[Atoms, Atoms]:
    """The peak in the region, and the free one, which vetoes test: a wave on the edge is no misfit."""
    inside = highest_peak(observation, fine_zoom(observation, start), region)
    return inside, highest_peak(observation, inside, None)


def _beyond_region(inside: Atoms, peak: Atoms, phase_model: PhaseModel) -> list[Check]:
    if peak.two_f < 1.1 * inside.two_f + 20:
        return []
    frequency, spindown = peak.template.frequency, peak.template.spindown(phase_model)
    summary = (
        f"2F rises to {peak.two_f:.1f} outside the searched region, at {frequency:.9f} Hz and "
        f"{spindown:.6g} Hz/s, so the parameters given are biased. Search a wider range."
    )
    return [
        Check("region", "passed", summary, {"twoF": peak.two_f, "frequency": frequency, "spindown": spindown})
    ]


def _against_lines(
    observation: Observation, peak: Atoms, needed: float
) -> tuple[Check, tuple[Line, ...], Observation]:
    """Take out the lines that fit a detector better than the wave does, and see whether the wave goes too."""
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
            > max(line.noise_power, (1 + CALIBRATION_MISFIT) * own[line.detector] + _LINE_MARGIN)
        ]
        if not better:
            break
        for line in better:
            observation = without_line(observation, line)
        removed += better
        left = fine_zoom(observation, peak.template)
        if left.two_f < limit:
            break
    told = ", ".join(
        f"{line.power:.1f} at {line.frequency:.7f} Hz in {line.detector}" for line in removed or strongest
    )
    summary = (
        f"Lines have the power {told}; without them 2F goes from {peak.two_f:.1f} to {left.two_f:.1f}."
        if removed
        else f"No line fits better than the wave: the strongest have the power {told}."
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
    """For each detector, the frequencies at which a line could cause this outlier."""
    ranges, half = [], _MOST_LINE_BINS / 2 / peak.span
    reach = _LINE_REACH + 4 / peak.span
    strengths = np.sum(np.abs(peak.projections) ** 2, axis=-1) / np.maximum(peak.weights, 1e-30)
    for track, strength in zip(peak.received(phase_model), strengths, strict=True):
        # A tight orbit sweeps too wide a range, which is then cut to where the data were strongest.
        centre = track[strength.argmax()]
        ranges.append((max(track.min() - reach, centre - half), min(track.max() + reach, centre + half)))
    return ranges


def _clear_of_listed_lines(
    peak: Atoms, phase_model: PhaseModel, lists: tuple[LineList, ...], needed: float
) -> Check:
    """The outlier must stand without the times at which a detector receives it within a listed line."""
    name, reach = "known line", _LISTED_REACH + 2 / peak.span
    if not any(each.applies_to(detector) for each in lists for detector in peak.detectors):
        return Check(name, "not applicable", "No line list was given for these detectors.", {})
    clear = np.ones(peak.gps.shape, bool)
    crossed: list[dict[str, Any]] = []
    for row, (detector, track) in enumerate(zip(peak.detectors, peak.received(phase_model), strict=True)):
        for listed in (each for each in lists if each.applies_to(detector)):
            for low, high, label in listed.between(track.min() - reach, track.max() + reach):
                within = (track >= low - reach) & (track <= high + reach)
                if share := float(peak.weights[row] @ within / peak.weights.sum()):
                    clear[row] &= ~within
                    crossed.append(
                        {"detector": detector, "low": low, "high": high, "line": label, "share": share}
                    )
    if not crossed:
        return Check(name, "passed", "The wave meets no listed line.", {"lines": []})
    left = two_f(peak.projections[clear].sum(axis=0), peak.matrices[clear].sum(axis=0))
    limit, share = min(needed, 0.8) * peak.two_f, float(peak.weights[~clear].sum() / peak.weights.sum())
    worst = max(crossed, key=lambda each: each["share"])
    summary = (
        f"{share:.0%} of the data lie in listed lines, most in {worst['detector']} at {worst['line']}; "
        f"without them 2F goes from {peak.two_f:.1f} to {left:.1f}."
    )
    numbers = {"lines": crossed, "share": share, "twoF_without_lines": left, "limit": limit}
    return Check(name, "vetoed" if left < limit else "passed", summary, numbers)
