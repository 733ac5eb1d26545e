"""The vetting of one template above the threshold, by its signal model's list of vetoes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Generic, Self, TypeVar, cast

from nbdask.arrays import Flags, Floats
from nbdask.atoms import Atoms
from nbdask.followup.event import Event, Tested
from nbdask.followup.hypotheses import Signal
from nbdask.followup.imperfect_signal import ImperfectSignal, fit_imperfect_signal
from nbdask.followup.lines import Line
from nbdask.followup.records import Check, Status
from nbdask.followup.slides import Slides
from nbdask.followup.tracks import Track
from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
from nbdask.physics.calibration import EXACT, Calibration
from nbdask.physics.modes import Emission
from nbdask.physics.windows import Window
from nbdask.search.bank import TimingBank
from nbdask.search.observation import Observation
from nbdask.statistics.matched_filter import two_f
from nbdask.timing.pulsar import Pulsar

#: A hypothesis is ruled out at odds of so many to one, or at those of the threshold if they are greater.
_LEAST_ODDS = 100.0


@dataclass(frozen=True)
class Criteria:
    """What all the candidates of a search are tested against."""

    region: Band
    #: The statistic's threshold in Gaussian noise.
    threshold: float
    line_lists: tuple[LineList, ...] = ()
    #: For the intervals of the amplitudes.
    calibration: Calibration = EXACT
    emission: Emission = field(kw_only=True)
    #: The effective number of independent templates, and the false-alarm probability of the threshold.
    trials: float = 1.0
    p_threshold: float = 0.01
    #: The louder candidates of the slice.
    earlier: tuple[Event, ...] = ()
    #: The timing solutions, if there are several.
    bank: TimingBank | None = field(default=None, kw_only=True)
    #: The known hardware injections.
    injections: tuple[Pulsar, ...] = field(default=(), kw_only=True)

    @property
    def ln_odds(self) -> float:
        """By how much one hypothesis must beat another to rule it out."""
        return -math.log(min(self.p_threshold, 1 / _LEAST_ODDS))

    def lines_found(self, detector: str) -> int:
        """How many of the earlier candidates were lines in this detector, or may have been."""
        return sum(detector in each.disturbed for each in self.earlier)


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A template above the threshold, as a signal model fits it. The defaults suit a coherent sum."""

    observation: Observation
    #: The atoms at the greatest 2F. That may be just outside the region: a signal on its edge is a good
    #: signal.
    peak: Atoms
    #: The statistic at the grid point.
    value: float
    criteria: Criteria
    _signals: dict[tuple[str, ...], list[ImperfectSignal]] = field(default_factory=dict, init=False)

    @property
    def data(self) -> Observation:
        """All the data, with the detectors' own antenna patterns."""
        return self.observation

    @property
    def window(self) -> Window | None:
        """The window that the antenna patterns of `observation` include, if any."""
        return None

    @property
    def needed(self) -> float:
        """The fraction of its power that the event must keep to stay above the threshold."""
        return self.criteria.threshold / self.value

    @property
    def ln_trials(self) -> float:
        """−ln of the prior probability of its template."""
        return math.log(self.criteria.trials)

    @cached_property
    def received(self) -> Floats:
        """The signal's frequency at each detector in each time bin, in Hz."""
        return self.peak.received(self.observation.phase_model)

    @property
    def signals(self) -> list[ImperfectSignal]:
        """The imperfect signals that fit the peak and its sidelobes, best first."""
        return self.signals_in(self.peak.detectors)

    def signals_in(self, detectors: tuple[str, ...]) -> list[ImperfectSignal]:
        """The `signals` of some of the detectors alone."""
        if detectors not in self._signals:
            self._signals[detectors] = fit_imperfect_signal(self.peak.only(detectors), self.coherence_time)
        return self._signals[detectors]

    @cached_property
    def calibrated_signal(self) -> ImperfectSignal:
        """The best imperfect signal if every detector is calibrated correctly."""
        if len(self.peak.detectors) == 1:
            return self.signals[0]
        return fit_imperfect_signal(self.peak, self.coherence_time, calibrated=True)[0]

    @property
    def coherence_time(self) -> float:
        return self.peak.span

    @property
    def power_name(self) -> str:
        return "2F"

    def power(self, kept: Flags) -> float:
        """The quantity that `needed` is a fraction of, from the atoms that are flagged."""
        return two_f(self.peak.projections[kept].sum(axis=0), self.peak.matrices[kept].sum(axis=0))

    def free_track(self, detector: str) -> Track | None:
        """If the signal's frequency was fitted in each segment, that freedom as the track of a line."""
        return None

    def other_signals(self) -> list[Signal]:
        """The signals that the event may be instead, which lines must beat too."""
        return []

    def slides(self, detectors: tuple[str, ...]) -> Slides | None:
        """The background of these detectors. None if the data are too short to have one."""
        return Slides.coherent(self.peak.only(detectors))

    @abstractmethod
    def again(self, cleaned: Observation) -> Self:
        """The fit to these `data` after lines were subtracted from it."""

    @abstractmethod
    def without(self, detector: str) -> Self:
        """The fit on which the remaining vetoes are run, if this detector disagrees with the others."""

    @abstractmethod
    def event(self, tested: Tested) -> Event:
        """The event's parameters, the signal that explains it, and any checks that veto nothing."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a veto found. The first four fields are those of a `Check`."""

    status: Status
    summary: str
    numbers: dict[str, Any] = field(default_factory=dict)
    instrumental: bool = False
    #: The lines that the event is subtracted with if it fails, and the detectors that may hold its cause.
    lines: tuple[Line, ...] = ()
    disturbed: tuple[str, ...] = ()
    #: The fit on which the remaining vetoes are run, if lines were taken out of the data.
    cleaned: Fit | None = None
    #: As in `Tested`.
    noise: tuple[float, float] | None = None
    least_p: float = 0.0
    #: A detector whose signal is not that of the others.
    disagreeing: str | None = None


class Stage(IntEnum):
    """The order of the vetoes. A stage may take lines or a detector out of the data for the later ones."""

    LINES = 1
    ALL_DETECTORS = 2
    SIGNAL = 3


_Fit = TypeVar("_Fit", bound=Fit, contravariant=True)


@dataclass(frozen=True)
class Veto(Generic[_Fit]):
    name: str
    test: Callable[[_Fit], Outcome]
    stage: Stage = Stage.SIGNAL


def vet(fit: _Fit, vetoes: Sequence[Veto[_Fit]]) -> Event:
    """Run the vetoes. The event's checks are in the order of the list."""
    checks: dict[str, Check] = {}
    tested = Tested(fit.value)
    for veto in sorted(vetoes, key=lambda each: each.stage):
        found = veto.test(fit)
        checks[veto.name] = Check(veto.name, found.status, found.summary, found.numbers, found.instrumental)
        tested = Tested(
            fit.value,
            tuple(checks.values()),
            tested.lines + found.lines,
            tested.disturbed + found.disturbed,
            found.noise or tested.noise,
            max(tested.least_p, found.least_p),
        )
        fit = cast(_Fit, found.cleaned or fit)
        if found.disagreeing and not tested.instrumental:
            fit = fit.without(found.disagreeing)
    return fit.event(replace(tested, checks=tuple(checks[each.name] for each in vetoes)))
