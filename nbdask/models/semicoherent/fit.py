"""The fit of a semi-coherent signal to one template: its peak, its coherence time and its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nbdask.arrays import Flags
from nbdask.atoms import compute_atoms
from nbdask.followup import estimation, refinement
from nbdask.followup.biases import outside_region
from nbdask.followup.event import LEFT_ANYWHERE, MAIN_LOBES, Event, Tested
from nbdask.followup.hypotheses import Signal
from nbdask.followup.imperfect_signal import fit_imperfect_signal
from nbdask.followup.records import Check, Estimate
from nbdask.followup.slides import Slides
from nbdask.followup.subtraction import reweighted
from nbdask.followup.vetting import Criteria, Fit
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.coherence import CoherenceScan, scan_coherence
from nbdask.models.semicoherent.estimation import estimate_in_segments
from nbdask.models.semicoherent.quartic import QuarticPhase
from nbdask.models.semicoherent.segments import Segments, SegmentSum
from nbdask.models.semicoherent.sums import (
    Sums,
    Surface,
    highest_peak,
    refine,
    segment_atoms,
    without_segments,
)
from nbdask.models.semicoherent.wandering import with_wandering
from nbdask.physics.response import SIDELOBE_REACH, SIDELOBES
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation
from nbdask.search.parameters import Peaks, template_of
from nbdask.timing.template import Template

#: The coherent peak gives the parameters if the sum there is within this much of its own peak. Three
#: parameters leave a χ² of 11.3 once in a hundred times.
_SAME_PEAK = 11.3
#: The fraction of a signal's power that its subtraction may leave at a template that crosses its track.
LEFT_ON_TRACK = 0.03
#: A shorter coherence time is clearly better if it gains this ln Bayes factor: odds of 20,000 to 1.
#: That matters if the sum also has less than the second fraction of the power, as much as a grid's step
#: loses.
_CLEARLY_BETTER, _STEADY = 10.0, 0.95


@dataclass(frozen=True, kw_only=True)
class SegmentedEvent(Event):
    """An event whose signal is subtracted with free amplitudes in each of ``segments``."""

    segments: Segments
    #: The search's own segments.
    searched: Segments

    def extent(self, grid: Grid) -> tuple[float, float]:
        return self.template.frequency, SIDELOBE_REACH + MAIN_LOBES / min(
            self.searched.longest, self.segments.longest
        )

    def may_leave(self, grid: Grid, peaks: Peaks) -> Flags:
        """One loud segment lifts all the templates that pass through its frequency at its time."""
        tau, reach, mean = (
            np.linspace(-grid.span / 2, grid.span / 2, 65),
            self.extent(grid)[1],
            4 * len(self.searched),
        )
        offsets = template_of(peaks[..., None], grid.phase_model).frequency_at(
            tau
        ) - self.signal.frequency_at(tau)
        fraction = (peaks["statistic"] - mean) / (self.statistic - mean)
        crosses = (
            (offsets.min(axis=-1) < reach) & (offsets.max(axis=-1) > -reach) & (fraction < LEFT_ON_TRACK)
        )
        anywhere = (fraction < LEFT_ANYWHERE) & (not self.instrumental)
        return ((np.abs(offsets).max(axis=-1) < reach) | crosses | anywhere) & (not self.is_line)

    def without_signal(self, observation: Observation) -> Observation:
        return without_segments(observation, self.signal, self.segments)


@dataclass(frozen=True, eq=False)
class SegmentFit(Fit):
    statistic: SegmentSum
    #: The grid point, the highest peak within the region, and the highest one without that constraint.
    start: Template
    inside: Sums
    sums: Sums

    @classmethod
    def of(
        cls,
        observation: Observation,
        start: Template,
        value: float,
        criteria: Criteria,
        statistic: SegmentSum,
    ) -> Self:
        segments = statistic.segments
        inside = highest_peak(Sums.of(segment_atoms(observation, start, segments), segments), criteria.region)
        if abs(inside.atoms.template.frequency - start.frequency) * segments.longest > 1:
            inside = Sums.of(segment_atoms(observation, inside.atoms.template, segments), segments)
        sums = highest_peak(inside, None, reach=4)
        return cls(observation, sums.atoms, value, criteria, statistic, start, inside, sums)

    @property
    def coherence_time(self) -> float:
        return self.statistic.segments.longest

    @property
    def needed(self) -> float:
        mean = self.statistic.mean
        return (self.criteria.threshold - mean) / (self.value - mean)

    @property
    def power_name(self) -> str:
        return f"{self.statistic.name} less its mean in noise"

    def power(self, kept: Flags) -> float:
        return max(self.statistic.from_atoms(self.sums.only(kept).atoms) - self.statistic.mean, 0.0)

    def other_signals(self) -> list[Signal]:
        """The peak within the region. Outside it, ḟ and f̈ follow the noise, which hides the phase."""
        return [Signal(fit_imperfect_signal(self.inside.atoms, self.coherence_time)[0], self.ln_trials)]

    def slides(self, detectors: tuple[str, ...]) -> Slides | None:
        return self.sums.only(np.isin(self.peak.detectors, detectors)[:, None]).slides(self.coherence_time)

    @cached_property
    def detector_sums(self) -> dict[str, Sums]:
        return {each: self.sums.of_detector(each) for each in self.peak.detectors}

    @cached_property
    def best_sidelobe(self) -> tuple[float, float]:
        """The frequency of the sidelobe that fits the detectors best one by one, and their summed 2F."""
        apart = np.sum([each.spectra(SIDELOBES).sum(axis=1) for each in self.detector_sums.values()], axis=0)
        return self.peak.template.frequency + float(SIDELOBES[apart.argmax()]), float(apart.max())

    def again(self, cleaned: Observation) -> Self:
        return self.of(cleaned, self.start, self.value, self.criteria, self.statistic)

    def without(self, detector: str) -> Self:
        frequency = float(np.clip(self.best_sidelobe[0], self.criteria.region.low, self.criteria.region.high))
        start = replace(self.inside.atoms.template, frequency=frequency)
        return self.of(self.observation.without(detector), start, self.value, self.criteria, self.statistic)

    def event(self, tested: Tested) -> Event:
        segments, region = self.statistic.segments, self.criteria.region
        if tested.is_line:
            return _event(
                tested,
                self.inside,
                segments,
                estimate_in_segments(
                    self.inside, self.inside, region, self.criteria.emission, self.criteria.calibration
                ),
            )
        scan = scan_coherence(self.peak, segments, region)
        inside, parameters = _best_parameters(self.observation, self.inside, scan, self.criteria)
        if not tested.instrumental:
            tested = tested.with_checks(
                _beyond_region(inside, self.sums, region) + _wandering_within(segments, scan, self.sums)
            )
        event = _event(tested, inside, segments, parameters)
        details = {**event.details, "coherence": scan.to_json(region.phase_model)}
        return replace(
            event, signal=scan.best.sums.atoms.template, segments=scan.best.segments, details=details
        )


def describe(observation: Observation, peak: Peaks, criteria: Criteria, segments: Segments) -> Event:
    """The parameters of an event that is below the threshold."""
    atoms = segment_atoms(observation, template_of(peak, observation.phase_model), segments)
    best = refine(Sums.of(atoms, segments), criteria.region)
    parameters = estimate_in_segments(best, best, criteria.region, criteria.emission, criteria.calibration)
    return _event(Tested(float(peak["statistic"])), best, segments, parameters)


def _event(tested: Tested, peak: Sums, segments: Segments, parameters: Estimate) -> SegmentedEvent:
    template, details = peak.atoms.template, _details(peak, segments)
    return SegmentedEvent(
        **vars(tested),
        template=template,
        estimate=parameters,
        signal=template,
        details=details,
        segments=segments,
        searched=segments,
    )


def _best_parameters(
    observation: Observation, inside: Sums, scan: CoherenceScan, criteria: Criteria
) -> tuple[Sums, Estimate]:
    """Those of a coherent search, if the signal keeps its phase through all the data. Otherwise the sum's."""
    longest, region = scan.longest, criteria.region
    if len(longest.segments) == 1:
        quartic = QuarticPhase.of(longest.sums.atoms.template)
        observation, whole = quartic.from_data(observation), quartic.from_sums(longest.sums)
        start = Template(*np.clip(whole.atoms.template.point, *region.ranges.T).tolist())
        coherent = refinement.refine(refinement.fine_atoms(observation, start), region)
        moved = quartic.from_sums(inside).moved(coherent.template)
        is_same_peak = inside.power - moved.power < _SAME_PEAK * _noise_factor(inside)
        if is_same_peak and longest.sums.two_f[0] - coherent.two_f < _SAME_PEAK:
            unbiased = compute_atoms(reweighted(observation, coherent.template, region), coherent.template)
            found = estimation.estimate(
                refinement.refine(unbiased, region), region, criteria.emission, criteria.calibration
            )
            whole = whole.moved(coherent.template)
            return moved, quartic.widened(
                with_wandering(found, whole, whole, region, criteria.emission), whole
            )
    best = QuarticPhase.of(scan.best.sums.atoms.template).from_sums(scan.best.sums)
    found = estimate_in_segments(inside, best, region, criteria.emission, criteria.calibration)
    return inside, with_wandering(found, inside, best, region, criteria.emission)


def _noise_factor(peak: Sums) -> float:
    """By how much the noise of the segments widens the scatter of the sum near its peak: 1 + 4N/ρ²."""
    return 1 + peak.noise_variance / 2 / max(peak.power, 1)


def _beyond_region(inside: Sums, peak: Sums, region: Band) -> list[Check]:
    phases = np.sqrt(np.diag(Surface.of(peak).metric))
    return outside_region(
        "SNR²", inside.power, peak.power, peak.atoms.template, phases, region, _noise_factor(inside)
    )


def _wandering_within(segments: Segments, scan: CoherenceScan, peak: Sums) -> list[Check]:
    """A warning for a signal that is clearly not steady within the search's own segments."""
    best = scan.best
    fraction = peak.power / max(best.sums.power, 1)
    own = next(each for each in scan.peaks if each.segments is segments)
    is_better = best.log_evidence > own.log_evidence + _CLEARLY_BETTER and fraction < _STEADY
    if best.segments.longest >= segments.longest or not is_better:
        return []
    summary = (
        f"Its phase or amplitude changes within a segment, so the sum has {fraction:.0%} of its "
        "power, and the intervals of f and ḟ may be too narrow."
    )
    return [Check("fluctuation", "passed", summary, {"explained": fraction})]


def _details(peak: Sums, segments: Segments) -> dict[str, Any]:
    """The keys that a semi-coherent search adds to a candidate."""
    offsets = np.linspace(-2, 2, 65) / segments.longest
    spectra = peak.spectra(offsets)
    # The vertex of the parabola through each segment's greatest value and its two neighbours.
    best = np.clip(spectra.argmax(axis=0), 1, len(offsets) - 2)
    below, at, above = (spectra[best + each, np.arange(len(best))] for each in (-1, 0, 1))
    vertex = best + np.clip((above - below) / np.maximum(2 * (2 * at - below - above), 1e-9), -1, 1)
    return {
        "mean_twoF": float(peak.two_f.mean()),
        "segments": {
            "gps": peak.gps.tolist(),
            "weight": (peak.exposures / peak.exposures.mean()).tolist(),
            "twoF": peak.two_f.tolist(),
            "best_twoF": spectra.max(axis=0).tolist(),
            "frequency_offset": np.interp(vertex, np.arange(len(offsets)), offsets).tolist(),
        },
        "coherence": None,
    }
