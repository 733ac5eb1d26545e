"""One template above the threshold: its peak, its parameters and the outcome of each veto."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from nbdask.candidates.cautions import beyond_region, fluctuating, rival_sidelobe
from nbdask.candidates.estimation import estimate
from nbdask.candidates.imperfect_signal import Envelope, ImperfectSignal
from nbdask.candidates.lines import Line
from nbdask.candidates.records import Check, Estimate
from nbdask.candidates.refinement import fine_atoms, highest_peak, refine, sidelobe_reach, unconstrained_peak
from nbdask.candidates.semicoherent.wandering import explain_wandering
from nbdask.candidates.subtraction import reweighted, without_lines, without_signal
from nbdask.candidates.transient.explanation import with_window
from nbdask.candidates.vetoes.event import Criteria, Event
from nbdask.candidates.vetoes.stationary_line import fit_lines
from nbdask.io.sources.band import Band
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import Atoms, compute_atoms
from nbdask.statistics.statistic import Statistic
from nbdask.timing.template import Template

#: These tests are not made again when a detector that disagrees is left out.
_OF_ALL_DETECTORS = ("known_line", "stationary_line", "detectors")
#: A signal that passes the vetoes is subtracted as an imperfect one if the ideal one would leave this much
#: 2F, which could then pass the threshold.
_IMPERFECT = 20.0

#: The fraction of a signal's statistic that its subtraction may leave: among its sidelobes, where a phase
#: error of 0.1 rad leaves 0.1², and anywhere. ``workflows.measure_signals`` counts the second candidates that
#: remain.
_LEFT_IN_SIDELOBES, LEFT_ANYWHERE = 1e-2, 1e-5


@dataclass(frozen=True)
class Vetted:
    statistic: float
    #: The template of the greatest 2F within the region.
    template: Template
    estimate: Estimate
    checks: tuple[Check, ...] = ()
    #: What explains the event: these lines, and the signal that fits best, within the region or not.
    lines: tuple[Line, ...] = ()
    signal: Template | None = None
    #: How the amplitude of that signal changes, if it is not ideal.
    envelope: Envelope | None = None
    #: The fraction of its statistic that the event keeps against the noise at its own frequencies.
    kept: float = 1.0
    #: How far, in Hz, the event's power spreads on each side, apart from its sidereal sidelobes.
    width: float = 0.0
    #: More keys for the candidate in the result.
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def vetoed(self) -> bool:
        """Whether it failed a test."""
        return any(each.outcome == "vetoed" for each in self.checks)

    @property
    def instrumental(self) -> bool:
        return any(each.instrumental for each in self.checks)

    def reach(self, span: float) -> float:
        """How far, in Hz, its width and its strong sidelobes reach: two 5-vectors overlap out to 4Ω⊕."""
        return 4.5 * SIDEREAL_FREQUENCY + 4 / span + self.width

    def subtracted_from(self, observation: Observation) -> Observation:
        observation = without_lines(observation, self.lines)
        return observation if self.signal is None else without_signal(observation, self.signal, self.envelope)

    def may_leave(self, template: Template, value: float, span: float) -> bool:
        """Whether the imperfect subtraction of its signal may leave a statistic of ``value`` there."""
        distance, fraction = abs(template.frequency - self.template.frequency), value / self.statistic
        return self.signal is not None and (
            distance < self.reach(span)
            or (distance < sidelobe_reach(span) and fraction < _LEFT_IN_SIDELOBES)
            or (fraction < LEFT_ANYWHERE and not self.instrumental)
        )


def describe(
    observation: Observation, start: Template, value: float, statistic: Statistic, region: Band
) -> Vetted:
    """The parameters of an event that is below the threshold."""
    peak = refine(compute_atoms(observation, start), region)
    return Vetted(value, peak.template, estimate(peak, region))


def vet(observation: Observation, start: Template, value: float, criteria: Criteria) -> Vetted:
    """Refine and test the event whose statistic is ``value`` at the grid point ``start``."""
    region, names = criteria.region, criteria.statistic.vetoes
    inside, peak = _peaks(observation, start, region)
    event, done, lines, kept = Event(observation, peak, value, criteria), {}, tuple[Line, ...](), 1.0
    if "stationary_line" in names:
        found = fit_lines(event)
        done["stationary_line"], kept = found.check, found.kept
        if found.check.outcome == "vetoed":
            lines = found.lines
        elif found.lines:
            # The lines are no part of this signal, and must not make it fail the other vetoes.
            inside, peak = _peaks(found.cleaned, start, region)
            event = Event(found.cleaned, peak, value, criteria)
    checks = _run(event, done)
    parameters = estimate(inside, region, criteria.calibration)
    vetted = Vetted(value, inside.template, parameters, (*checks.values(),), lines, kept=kept)
    if lines and vetted.instrumental:
        return vetted

    rivals, outside = event.signals, beyond_region(inside, peak, region)
    if vetted.vetoed:
        best = rivals[0]
        vetted = replace(vetted, signal=best.template, envelope=best.envelope)
        if vetted.instrumental:
            return vetted
        if odd := "detectors" in checks and checks["detectors"].numbers.get("disagreeing_detector"):
            streams = tuple(each for each in event.observation.streams if each.detector != odd)
            event = replace(event, observation=replace(event.observation, streams=streams))
        inside = _at_sidelobe_of(best, event.observation, inside.template, region)
        if odd:
            event = replace(event, peak=refine(inside, None))
            outside = beyond_region(inside, event.peak, region)
            checks = _run(event, {name: checks[name] for name in names if name in _OF_ALL_DETECTORS})
        vetted = _outlier(vetted, best, inside, criteria)
    elif 2 * rivals[0].evidence > peak.two_f + _IMPERFECT:
        vetted = replace(vetted, signal=rivals[0].template, envelope=rivals[0].envelope)
    else:
        vetted = replace(vetted, signal=peak.template)
    if not vetted.vetoed:
        unbiased = compute_atoms(reweighted(event.observation, peak.template, region), inside.template)
        vetted = replace(vetted, estimate=estimate(refine(unbiased, region), region, criteria.calibration))
    cautions = [*outside, *rival_sidelobe(inside, rivals)]
    cautions += [] if vetted.vetoed else fluctuating(peak if outside else inside, rivals[0])
    has_failed = any(checks[name].outcome == "vetoed" for name in checks if name not in _OF_ALL_DETECTORS)
    if has_failed or any(each.name == "fluctuation" for each in cautions):
        growth = checks.get("growth")
        windowed = with_window(growth, event) if growth and growth.outcome == "vetoed" else growth
        in_window = windowed.numbers.get("window", {}).get("twoF", 0.0) if windowed else 0.0
        wandering, details = explain_wandering(event.peak, region.phase_model, in_window)
        cautions, vetted = cautions + wandering, replace(vetted, details={**vetted.details, **details})
        checks |= {"growth": windowed} if windowed and not wandering else {}
    return replace(vetted, checks=(*checks.values(), *cautions))


def _run(event: Event, done: dict[str, Check]) -> dict[str, Check]:
    return {
        name: done.get(name) or import_module(f"nbdask.candidates.vetoes.{name}").test(event)
        for name in event.criteria.statistic.vetoes
    }


def _peaks(observation: Observation, start: Template, region: Band) -> tuple[Atoms, Atoms]:
    """The highest peak within the region, and the highest one without that constraint."""
    inside = highest_peak(observation, fine_atoms(observation, start), region)
    return inside, unconstrained_peak(observation, inside, region)


def _at_sidelobe_of(signal: ImperfectSignal, observation: Observation, peak: Template, region: Band) -> Atoms:
    """The sidereal sidelobe of ``peak`` that is nearest to the signal's mean frequency, refined."""
    order = round(signal.frequency_offset(peak)[0] / SIDEREAL_FREQUENCY)
    moved = replace(peak, frequency=peak.frequency + order * SIDEREAL_FREQUENCY)
    return refine(fine_atoms(observation, moved), region)


def _outlier(vetted: Vetted, signal: ImperfectSignal, peak: Atoms, criteria: Criteria) -> Vetted:
    """With the parameters of ``peak``. A wandering signal has many peaks, so it gets its mean frequency."""
    parameters = estimate(peak, criteria.region, criteria.calibration)
    offset, spread = signal.frequency_offset(peak.template)
    if abs(offset) * peak.span > 1:
        mean = parameters.frequency + offset
        intervals = parameters.intervals | {"frequency": (mean - spread, mean + spread)}
        parameters = replace(parameters, frequency=mean, intervals=intervals)
    # Three standard deviations hold nearly all of the power.
    return replace(vetted, template=peak.template, estimate=parameters, width=abs(offset) + 3 * spread)
