"""One template above the threshold: its peak, its parameters and the outcome of each veto."""

from dataclasses import dataclass, replace
from importlib import import_module

from nbdask.candidates.estimation import estimate
from nbdask.candidates.lines import Line
from nbdask.candidates.records import Check, Estimate
from nbdask.candidates.refinement import fine_atoms, highest_peak
from nbdask.candidates.vetoes.event import Criteria, Event
from nbdask.candidates.vetoes.stationary_line import remove_lines
from nbdask.io.sources.band import Band
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import Atoms
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

#: A peak lies outside the region if 2F there is greater by this factor and this amount. Three more free
#: parameters give 20 by chance once in 6,000 times.
_OUTSIDE_FACTOR, _OUTSIDE_MARGIN = 1.1, 20.0


@dataclass(frozen=True)
class Vetted:
    statistic: float
    #: The template of the greatest 2F within the region.
    template: Template
    estimate: Estimate
    checks: tuple[Check, ...] = ()
    #: What explains the event: these lines, or else the signal that fits best, within the region or not.
    lines: tuple[Line, ...] = ()
    signal: Template | None = None

    @property
    def vetoed(self) -> bool:
        return any(each.outcome == "vetoed" for each in self.checks)


def vet(observation: Observation, start: Template, value: float, criteria: Criteria) -> Vetted:
    """Refine and test the event whose statistic is ``value`` at the grid point ``start``."""
    inside, peak = _peaks(observation, start, criteria.region)
    event, done, lines = Event(observation, peak, value, criteria), {}, tuple[Line, ...]()
    if "stationary_line" in criteria.statistic.vetoes:
        done["stationary_line"], lines, cleaned = remove_lines(event)
        if lines and done["stationary_line"].outcome == "passed":
            # The lines are no part of this signal, and must not make it fail the other vetoes.
            inside, peak = _peaks(cleaned, start, criteria.region)
            event, lines = replace(event, observation=cleaned, peak=peak), ()
    checks = [
        done.get(name) or import_module(f"nbdask.candidates.vetoes.{name}").test(event)
        for name in criteria.statistic.vetoes
    ]
    checks += _beyond_region(inside, peak, observation.phase_model)
    signal = None if lines else peak.template
    return Vetted(value, inside.template, estimate(inside, criteria.region), tuple(checks), lines, signal)


def _peaks(observation: Observation, start: Template, region: Band) -> tuple[Atoms, Atoms]:
    """The highest peak within the region, and the highest one without that constraint."""
    inside = highest_peak(observation, fine_atoms(observation, start), region)
    return inside, highest_peak(observation, inside, None)


def _beyond_region(inside: Atoms, peak: Atoms, phase_model: PhaseModel) -> list[Check]:
    if peak.two_f < _OUTSIDE_FACTOR * inside.two_f + _OUTSIDE_MARGIN:
        return []
    frequency, spindown = peak.template.frequency, peak.template.spindown(phase_model)
    summary = (
        f"2F rises to {peak.two_f:.1f} outside the searched region, at {frequency:.9f} Hz and "
        f"{spindown:.6g} Hz/s, so the parameters given are biased. Search a wider range."
    )
    return [
        Check("region", "passed", summary, {"twoF": peak.two_f, "frequency": frequency, "spindown": spindown})
    ]
