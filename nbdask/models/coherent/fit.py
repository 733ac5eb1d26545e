"""The fit of a coherent signal to one template above the threshold: its peak and its parameters."""

from dataclasses import dataclass, replace
from typing import Self

from nbdask.atoms import Atoms, compute_atoms
from nbdask.followup.biases import CHANCE_GAIN, ambiguous_sidelobe, beyond_region, fluctuating
from nbdask.followup.estimation import estimate
from nbdask.followup.event import Event, Tested
from nbdask.followup.imperfect_signal import ImperfectSignal
from nbdask.followup.refinement import fine_atoms, highest_peak, refine, unconstrained_peak
from nbdask.followup.subtraction import reweighted
from nbdask.followup.vetoes.detectors import DETECTORS
from nbdask.followup.vetoes.lines import KNOWN_LINE, STATIONARY_LINE
from nbdask.followup.vetoes.steadiness import GROWTH
from nbdask.followup.vetting import Criteria, Fit
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.vetoes import explain_wandering
from nbdask.models.transient.refinement import best_window, with_window
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.search.observation import Observation
from nbdask.search.parameters import Peaks, template_of
from nbdask.timing.template import Template

#: Failing one of these says nothing of how the signal changes in time.
_NOT_OF_THE_SIGNAL = (KNOWN_LINE.name, STATIONARY_LINE.name, DETECTORS.name)


def describe(observation: Observation, peak: Peaks, criteria: Criteria) -> Event:
    """The parameters of an event that is below the threshold."""
    start = template_of(peak, observation.phase_model)
    return _event(
        Tested(float(peak["statistic"])), refine(compute_atoms(observation, start), criteria.region), criteria
    )


@dataclass(frozen=True, eq=False)
class CoherentFit(Fit):
    #: The grid point, and the highest peak within the region.
    start: Template
    inside: Atoms
    #: If a detector was left out, the imperfect signals that fit all the detectors.
    network: list[ImperfectSignal] | None = None

    @classmethod
    def of(cls, observation: Observation, start: Template, value: float, criteria: Criteria) -> Self:
        inside = highest_peak(observation, fine_atoms(observation, start), criteria.region)
        return cls(
            observation,
            unconstrained_peak(observation, inside, criteria.region),
            value,
            criteria,
            start,
            inside,
        )

    def again(self, cleaned: Observation) -> Self:
        return self.of(cleaned, self.start, self.value, self.criteria)

    def without(self, detector: str) -> Self:
        observation = self.observation.without(detector)
        inside = _at_sidelobe_of(self.signals[0], observation, self.inside.template, self.criteria.region)
        return replace(
            self, observation=observation, peak=refine(inside, None), inside=inside, network=self.signals
        )

    def event(self, tested: Tested) -> Event:
        inside, peak, region = self.inside, self.peak, self.criteria.region
        if tested.is_line:
            return _event(tested, inside, self.criteria)
        signals, outside = self.network or self.signals, beyond_region(inside, peak, region)
        best = signals[0]
        if tested.instrumental:
            event = _event(tested, inside, self.criteria)
        elif tested.vetoed:
            inside = (
                inside if self.network else _at_sidelobe_of(best, self.observation, inside.template, region)
            )
            event = _wandering(_event(tested, inside, self.criteria), best, inside.span)
        else:
            unbiased = compute_atoms(reweighted(self.observation, peak.template, region), inside.template)
            event = replace(_event(tested, refine(unbiased, region), self.criteria), template=inside.template)
        # An ideal signal must not leave so much behind that the rest could pass the threshold.
        is_ideal = not tested.vetoed and 2 * best.evidence <= peak.two_f + CHANCE_GAIN
        event = (
            replace(event, signal=peak.template)
            if is_ideal
            else replace(event, signal=best.template, envelope=best.envelope)
        )
        if tested.instrumental:
            return event

        changes = [] if tested.vetoed else fluctuating(peak if outside else inside, best)
        event = event.with_checks([*outside, *ambiguous_sidelobe(inside, signals), *changes])
        failed = {each.name for each in event.checks if each.outcome == "vetoed"}.difference(
            _NOT_OF_THE_SIGNAL
        )
        return self._explained(event, GROWTH.name in failed) if failed or changes else event

    def _explained(self, event: Event, may_stop: bool) -> Event:
        """The event, with the coherence time or the window of a signal that is not ideal, if either fits."""
        window = best_window(self) if may_stop else None
        wandering, details = explain_wandering(
            self.peak, self.observation.phase_model, window["twoF"] if window else 0.0
        )
        if window and not wandering:
            checks = (
                with_window(each, window) if each.name == GROWTH.name else each for each in event.checks
            )
            return replace(event, checks=tuple(checks))
        return replace(event.with_checks(wandering), details=details)


def _event(tested: Tested, peak: Atoms, criteria: Criteria) -> Event:
    parameters = estimate(peak, criteria.region, criteria.emission, criteria.calibration)
    return Event(**vars(tested), template=peak.template, estimate=parameters, signal=peak.template)


def _at_sidelobe_of(signal: ImperfectSignal, observation: Observation, peak: Template, region: Band) -> Atoms:
    """The sidereal sidelobe of ``peak`` that is nearest to the signal's mean frequency, refined."""
    order = round(signal.frequency_offset(peak)[0] / SIDEREAL_FREQUENCY)
    moved = replace(peak, frequency=peak.frequency + order * SIDEREAL_FREQUENCY)
    return refine(fine_atoms(observation, moved), region)


def _wandering(event: Event, signal: ImperfectSignal, span: float) -> Event:
    """A wandering signal has many peaks, so the event gets its mean frequency and its width."""
    parameters, (offset, spread) = event.estimate, signal.frequency_offset(event.template)
    if abs(offset) * span > 1:
        mean = parameters.frequency + offset
        intervals = parameters.intervals | {"frequency": (mean - spread, mean + spread)}
        parameters = replace(parameters, frequency=mean, intervals=intervals)
    # Three standard deviations hold nearly all of the power.
    return replace(event, estimate=parameters, width=abs(offset) + 3 * spread)
