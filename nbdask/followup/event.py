"""An event after its vetoes, with the lines or the signal that explain it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from nbdask.arrays import Flags
from nbdask.followup.imperfect_signal import Envelope
from nbdask.followup.lines import Line
from nbdask.followup.records import Check, Estimate
from nbdask.followup.refinement import sidelobe_reach
from nbdask.followup.subtraction import without_lines, without_signal
from nbdask.physics.response import SIDELOBE_REACH
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation
from nbdask.search.parameters import Peaks
from nbdask.search.retiming import retimed
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

#: The fraction of a signal's statistic that its subtraction may leave: among its sidelobes, where a phase
#: error of 0.1 rad leaves 0.1², and anywhere. ``workflows.measure_signals`` counts the second candidates that
#: remain.
LEFT_IN_SIDELOBES, LEFT_ANYWHERE = 1e-2, 1e-5
#: A signal's main lobe and first sidelobe reach this many times 1/T beyond its sidereal sidelobes.
MAIN_LOBES = 2.0


@dataclass(frozen=True)
class Tested:
    """What the vetoes found of an event."""

    #: The value at its grid point.
    statistic: float
    checks: tuple[Check, ...] = ()
    #: The lines that made it fail a veto.
    lines: tuple[Line, ...] = ()
    #: The detectors in which it is, or may be, a disturbance.
    disturbed: tuple[str, ...] = ()
    #: The noise power at its own frequencies, over the usual one: the least that is proved, and the most that
    #: is possible.
    noise: tuple[float, float] = (1.0, math.inf)
    #: The least p-value that the odds against lines, and the data's own background, support.
    least_p: float = 0.0

    @property
    def vetoed(self) -> bool:
        """Whether it failed a test."""
        return any(each.outcome == "vetoed" for each in self.checks)

    @property
    def instrumental(self) -> bool:
        return any(each.instrumental for each in self.checks)

    @property
    def is_line(self) -> bool:
        """Whether its lines explain it, without any signal."""
        return bool(self.lines) and self.instrumental

    def with_checks(self, checks: Iterable[Check]) -> Self:
        return replace(self, checks=(*self.checks, *checks))


@dataclass(frozen=True, kw_only=True)
class Event(Tested):
    """The methods are those of a signal that lasts through all the data. A signal model may replace them."""

    #: The template of the greatest 2F within the region.
    template: Template
    estimate: Estimate
    #: The signal that fits best, within the region or not, and how its amplitude changes if it is not ideal.
    signal: Template
    envelope: Envelope | None = None
    #: How far, in Hz, the event's power spreads on each side, apart from its sidereal sidelobes.
    width: float = 0.0
    #: More keys for the candidate in the result.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: That of its templates, if it is not the search's own.
    phase_model: PhaseModel | None = None

    def subtracted_from(self, observation: Observation, *, with_lines: bool = True) -> Observation:
        if not self.is_line:
            rest = retimed(without_lines(observation, self.lines if with_lines else ()), self.phase_model)
            return retimed(self.without_signal(rest), observation.phase_model)
        # What seem to be lines in the other detectors may be a weaker signal, so they are vetted in turn.
        own = (each for each in self.lines if each.detector == self.lines[0].detector)
        return without_lines(observation, own)

    def explained(self, observation: Observation) -> float:
        """Its 2F in these data, with amplitudes of its own in each series."""
        observation = retimed(observation, self.phase_model)
        pairs = zip(observation.streams, self.without_signal(observation).streams, strict=True)
        return 2 * sum(float(np.sum(np.abs(own.samples - rest.samples) ** 2)) for own, rest in pairs)

    def extent(self, grid: Grid) -> tuple[float, float]:
        """Its frequency in the sub-bands of a slice, and how far its strong sidelobes reach, in Hz."""
        return self.template.frequency, SIDELOBE_REACH + MAIN_LOBES / grid.span + self.width

    def may_leave(self, grid: Grid, peaks: Peaks) -> Flags:
        """Which peaks of a slice the imperfect subtraction of its signal may have left."""
        frequency, reach = self.extent(grid)
        distance, fraction = np.abs(peaks["frequency"] - frequency), peaks["statistic"] / self.statistic
        in_sidelobes = (distance < sidelobe_reach(grid.span)) & (fraction < LEFT_IN_SIDELOBES)
        anywhere = (fraction < LEFT_ANYWHERE) & (not self.instrumental)
        return ((distance < reach) | in_sidelobes | anywhere) & (not self.is_line)

    def without_signal(self, observation: Observation) -> Observation:
        return without_signal(observation, self.signal, self.envelope)


def without_events(events: Iterable[Event], observation: Observation) -> Observation:
    for each in events:
        observation = each.subtracted_from(observation)
    return observation
