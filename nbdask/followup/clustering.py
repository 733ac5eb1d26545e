"""From a slice's outliers to its candidates.

The loudest outlier is vetted. The signal or the line that explains it is then subtracted from the data, which
removes all its sidelobes, however far away. The sub-bands are then searched again, down to the threshold.

With many timing solutions, that search may be as long as the scan. The follow-up then stops, and goes on when
other tasks have shared the search.
"""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self
from uuid import uuid4

import numpy as np
from dask.delayed import Delayed, delayed

from nbdask.arrays import Flags, Floats, Integers
from nbdask.followup.event import Event, without_events
from nbdask.followup.hardware import Injection, InjectionEvent
from nbdask.followup.records import Threshold
from nbdask.followup.thresholds import Background, Decision, Stratum
from nbdask.followup.timing import with_timing
from nbdask.followup.vetting import Criteria
from nbdask.search.graph import Scanner, Slice, on_slice, whole
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation
from nbdask.search.parameters import TIMING, Parameter, Peaks
from nbdask.search.reductions import loudest_of
from nbdask.search.trials import Trials
from nbdask.timing.phase_model import PhaseModel

#: So many candidates in a slice bound the work. Any further outliers are reported as unexamined.
MOST_CANDIDATES = 20
#: A search of some sub-bands again is shared among at most so many tasks, which keeps its graph small.
_MOST_TASKS = 1000


@dataclass(frozen=True, eq=False)
class Followed:
    """A slice after its follow-up. The arrays have a row for each sub-band, and the model's columns."""

    part: Slice
    #: The loudest templates in the data, and in the data without the `causes`.
    before: Peaks
    peaks: Peaks
    #: The index among the `causes` of what made each peak, or −1.
    owners: Integers
    #: The peaks that are still loud: with what a candidate left behind, or with outliers never vetted.
    leftover: Flags
    unexamined: Flags
    #: Signals of other slices that were taken out first.
    inherited: Sequence[Event] = ()
    #: Its own candidates, each with its column.
    candidates: Sequence[tuple[Event, int]] = ()
    #: How many causes had been taken out when each sub-band was last searched. None before the follow-up.
    ages: Integers | None = None
    #: The sub-bands that other tasks must search again before the follow-up can go on.
    awaited: slice | None = None

    @classmethod
    def untouched(cls, part: Slice, peaks: Peaks) -> Self:
        nowhere = np.broadcast_to(False, peaks.shape)
        return cls(part, peaks, peaks, np.broadcast_to(-1, peaks.shape), nowhere, nowhere)

    @property
    def causes(self) -> list[Event]:
        return [*self.inherited, *(event for event, _ in self.candidates)]

    @property
    def is_finished(self) -> bool:
        return self.ages is not None and self.awaited is None

    @cached_property
    def loudest(self) -> float:
        return float(self.before["statistic"].max())

    def made_by(self, chosen: Callable[[Event], bool]) -> Flags:
        """The peaks that any of the chosen causes made."""
        return np.isin(self.owners, [index for index, each in enumerate(self.causes) if chosen(each)])


class FollowUp(Scanner):
    """What the selection of candidates needs from a signal model."""

    #: A dimension along which the threshold may change. The follow-up then keeps a column for each value.
    columns: ClassVar[Parameter | None] = None
    #: In one run of loud sub-bands, at most so many candidates are vetoed before the rest is left unexamined.
    most_vetoed: ClassVar[int] = 5

    @abstractmethod
    def trials(self, grids: Sequence[Grid], segments: Floats) -> Trials:
        """The effective number of independent templates in each grid, for data in these GPS ``segments``."""

    @abstractmethod
    def strata(
        self, slices: Sequence[tuple[Followed, Delayed]], gaussian: Background, level: float
    ) -> list[Stratum]:
        """The off-source noise, given each slice with its data, and the Gaussian threshold ``level``.

        The strata must cover every peak above that level, and the loudest peak of all.
        """

    def threshold(self, own: Decision, others: Sequence[Decision]) -> Threshold:
        """What the result says, given the stratum of the loudest event and all those of its slice."""
        return own.threshold

    def coherent_segments(self, times: Floats, peak: Peaks | None = None) -> Floats:
        """The rows of GPS start and end in each of which a signal keeps its phase, or the ``peak`` does.

        ``times`` are the rows that hold data. The metric of the timing solutions is that of these segments.
        """
        return np.array([[times.min(), times.max()]])

    def event_at(
        self, observation: Observation, peak: Peaks, criteria: Criteria, *, is_vetted: bool = True
    ) -> Event:
        """`vet` or `describe`, in the timing solution that fits best."""
        times = np.array([each.weighted.series.gps[[0, -1]] for each in observation.streams])
        fit = self.vet if is_vetted else self.describe
        return with_timing(fit, observation, peak, criteria, self.coherent_segments(times, peak))

    @abstractmethod
    def vet(self, observation: Observation, peak: Peaks, criteria: Criteria) -> Event:
        """Fit the event at a grid point, and pass that fit and the model's vetoes to `vetting.vet`."""

    @abstractmethod
    def describe(self, observation: Observation, peak: Peaks, criteria: Criteria) -> Event:
        """The parameters of an event that is below the threshold."""

    @abstractmethod
    def search_again(
        self, observation: Observation, part: Slice, peaks: Peaks, run: slice, level: float
    ) -> tuple[slice, Peaks]:
        """Some rows of ``peaks``, which include those of ``run``, and their peaks in these data.

        A peak below the Gaussian threshold ``level`` may instead get the statistic −1, and is then ignored.
        """


def follow_up(
    model: FollowUp,
    start: Followed,
    criteria: Criteria,
    observation: Observation,
    neighbours: Sequence[Followed],
    searched: Sequence[tuple[slice, Peaks]],
) -> Followed:
    """Begin the follow-up of a slice, or go on with the results of its `shared_search`.

    ``neighbours`` are the adjacent slices that are louder, and whose signals may reach into this one.
    """
    if not all(each.is_finished for each in neighbours):
        return start
    signals = {each.template: each for other in neighbours for each in other.causes if not each.instrumental}
    start, candidates = replace(start, inherited=list(signals.values())), list(start.candidates)
    rest = _Remainder(observation, model, start, criteria.threshold)
    if searched:
        rest.update(searched[0][0], loudest_of(np.stack([each for _, each in searched], axis=-1), 2))
    for pulsar in () if searched else criteria.injections:
        injection = Injection(PhaseModel(pulsar, observation.phase_model.reference_gps))
        candidates += rest.take_out_injection(injection, criteria) if injection.reaches(observation) else []
    while (cell := rest.loudest()) and rest.loud[cell]:
        run = rest.run_around(cell[0])
        if rest.mark_leftovers(cell):
            continue
        if len(candidates) >= MOST_CANDIDATES or rest.vetoes_in(run) >= model.most_vetoed:
            rest.unexamined[run] = rest.loud[run] & ~rest.leftover[run]
        else:
            candidates.append((rest.vet(rest.peaks[cell].copy(), criteria), cell[1]))
            rest.take_out(candidates[-1][0])
    found = rest.peaks, rest.owners, rest.leftover, rest.unexamined
    return Followed(start.part, start.before, *found, start.inherited, candidates, rest.ages, rest.awaited)


def shared_search(model: FollowUp, followed: Followed, level: float, observation: Delayed) -> list[Delayed]:
    """The tasks that search the `Followed.awaited` sub-bands again, each in some timing solutions."""
    if followed.awaited is None:
        return []
    rest = on_slice(partial(without_events, followed.causes), observation, "subtract-candidates")
    search = whole(partial(_search_solutions, model, followed, level), "follow-up")
    return [
        delayed(operator.call)(search, rest, each, dask_key_name=f"search-again-{uuid4().hex}")
        for each in _solution_groups(followed.part)
    ]


def _solution_groups(part: Slice) -> list[slice]:
    """The slice's timing solutions, in groups of whole chunks."""
    count, size = len(part.grid[TIMING]) if part.grid.bank else 1, part.layout.dimensions.get(TIMING, 1)
    size *= math.ceil(count / size / _MOST_TASKS)
    return [slice(start, start + size) for start in range(0, count, size)]


def _search_solutions(
    model: FollowUp, followed: Followed, level: float, observation: Observation, solutions: slice
) -> tuple[slice, Peaks]:
    assert followed.awaited is not None
    part = replace(followed.part, grid=followed.part.grid.cut({TIMING: solutions}))
    return model.search_again(observation, part, followed.peaks, followed.awaited, level)


class _Remainder:
    """A slice without the causes found so far. A sub-band is searched again only if it may be loudest."""

    def __init__(self, observation: Observation, model: FollowUp, start: Followed, level: float) -> None:
        self._whole, self._model, self._start, self._level = observation, model, start, level
        self.observation, self.causes = without_events(start.causes, observation), start.causes
        self.peaks, self.owners = start.peaks.copy(), start.owners.copy()
        self.leftover, self.unexamined = start.leftover.copy(), start.unexamined.copy()
        self.ages = np.zeros(len(self.peaks), int) if start.ages is None else start.ages.copy()
        self.awaited: slice | None = None

    @property
    def loud(self) -> Flags:
        return self.peaks["statistic"] > self._level

    def take_out(self, cause: Event) -> None:
        self.observation = cause.subtracted_from(self.observation)
        self.causes.append(cause)

    def take_out_injection(self, injection: Injection, criteria: Criteria) -> list[tuple[Event, int]]:
        """If the injection makes any loud peak, subtract it, and return the loudest with its column."""
        self._search_loud_again()
        observation, peaks, owners, loud = self.observation, self.peaks.copy(), self.owners.copy(), self.loud

        def loudest_of(chosen: Flags) -> tuple[Event, int]:
            row, column = np.unravel_index(np.where(chosen, peaks["statistic"], -1).argmax(), chosen.shape)
            event = self._model.event_at(observation, peaks[row, column].copy(), criteria, is_vetted=False)
            return InjectionEvent.of(event, injection), int(column)

        self.take_out(loudest_of(loud)[0])
        self._search_loud_again()
        if (made := loud & (self.owners == len(self.causes) - 1)).any():
            self.causes[-1], column = loudest_of(made)
            return [(self.causes[-1], column)]
        self.causes.pop()
        self.observation, self.peaks, self.owners = observation, peaks, owners
        self.ages = np.minimum(self.ages, len(self.causes))
        return []

    def vet(self, peak: Peaks, criteria: Criteria) -> Event:
        criteria = replace(criteria, earlier=tuple(self.causes))
        event = self._model.event_at(self.observation, peak, criteria)
        if not event.instrumental or not any(each.lines for each in self.causes):
            return event
        # A line that was subtracted may have taken a signal with it, which then seems to be in one detector.
        with_lines = self._whole
        for each in self.causes:
            with_lines = with_lines if each.is_line else each.subtracted_from(with_lines, with_lines=False)
        others = {each.detector for each in with_lines.streams}.difference(event.disturbed)
        taken = event.explained(with_lines.only(others)) - event.explained(self.observation.only(others))
        if taken < 2 * criteria.ln_odds:
            return event
        again = self._model.event_at(with_lines, peak, criteria)
        return event if again.instrumental else replace(again, lines=())

    def loudest(self) -> tuple[int, int] | None:
        """The row and column of the loudest open peak. None if there is none, or if a search is `awaited`."""
        while (is_open := ~self.leftover & ~self.unexamined).any():
            row, column = np.unravel_index(
                np.where(is_open, self.peaks["statistic"], -2).argmax(), is_open.shape
            )
            if self.ages[row] == len(self.causes):
                return int(row), int(column)
            if len(_solution_groups(self._start.part)) > 1:
                self.awaited = self.run_around(int(row))
                break
            self._search_again(int(row))
        return None

    def run_around(self, row: int) -> slice:
        """This sub-band, with the loud ones that adjoin it."""
        quiet = np.r_[-1, np.flatnonzero(~self.loud.any(axis=1)), len(self.peaks)]
        return slice(int(quiet[quiet < row][-1]) + 1, int(quiet[quiet > row][0]))

    def vetoes_in(self, run: slice) -> int:
        """How many candidates in or beside the run were vetoed."""
        frequencies = self._start.before["frequency"][max(run.start - 1, 0) : run.stop + 1]
        vetoed = (each.template.frequency for each in self.causes if each.vetoed)
        return sum(frequencies.min() <= each <= frequencies.max() for each in vetoed)

    def mark_leftovers(self, cell: tuple[int, int]) -> bool:
        """Whether an imperfect subtraction left this peak. If so, mark it, and the next loudest like it."""
        owners, values = np.full(self.peaks.shape, -1), self.peaks["statistic"]
        for index, cause in reversed(list(enumerate(self.causes))):
            owners[cause.may_leave(self._start.part.grid, self.peaks)] = index
        is_open = self.loud & ~self.leftover & ~self.unexamined
        left = is_open & (owners >= 0) & (self.ages == len(self.causes))[:, None]
        left &= values >= np.max(values, where=is_open & ~left, initial=0)
        self.leftover |= left
        self.owners[left] = owners[left]
        return bool(left[cell])

    def _search_loud_again(self) -> None:
        while (stale := self.loud.any(axis=1) & (self.ages < len(self.causes))).any():
            self._search_again(int(stale.argmax()))

    def _search_again(self, row: int) -> None:
        part, run = self._start.part, self.run_around(row)
        self.update(*self._model.search_again(self.observation, part, self.peaks, run, self._level))

    def update(self, rows: slice, peaks: Peaks) -> None:
        """Take the peaks of these sub-bands from a search without all the causes so far."""
        before, after = self.peaks["statistic"][rows], peaks["statistic"]
        # A weak column also falls when it loses the sidelobes of a signal in another sub-band.
        fell = (after < 0.9 * before) & (before == before.max(axis=1, keepdims=True))
        fell |= (before > self._level) & (after <= self._level)
        # The fall is assigned to the nearest of the causes that were subtracted since the last search.
        distances = np.abs(peaks["frequency"][..., None] - [each.template.frequency for each in self.causes])
        is_earlier = np.arange(len(self.causes)) < self.ages[rows, None, None]
        nearest = np.where(is_earlier, np.inf, distances).argmin(axis=-1)
        self.owners[rows] = np.where(fell & (self.owners[rows] < 0), nearest, self.owners[rows])
        self.peaks[rows], self.ages[rows] = peaks[list(self.peaks.dtype.names or ())], len(self.causes)
