"""From a slice's outliers to its candidates.

The loudest outlier is vetted. The signal or the line that explains it is then subtracted from the data, which
removes all its sidelobes, however far away. The sub-bands are then searched again, down to the threshold.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType

import numpy as np

from nbdask.arrays import Flags, Floats, Integers
from nbdask.candidates.vetoes.event import Criteria
from nbdask.candidates.vetting import Vetted
from nbdask.io.sources.band import Band
from nbdask.search.grid import Grid
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.statistics.statistic import Statistic
from nbdask.timing.template import Template

#: These numbers of candidates bound the work: in a slice, and vetoed in one run of loud sub-bands. Any
#: further outliers are reported as unexamined.
MOST_CANDIDATES, _MOST_IN_RUN = 20, 5
#: One resampling costs about as much as this many templates for each sample.
_TEMPLATES_PER_SAMPLE = 64


@dataclass(frozen=True, eq=False)
class Slice:
    layout: Layout
    grid: Grid
    statistic: Statistic
    #: For each sub-band, the greatest statistic and its f, δλ and δμ.
    maxima: Floats


@dataclass(frozen=True, eq=False)
class Followed:
    candidates: list[Vetted]
    #: Signals of other slices that were taken out first.
    inherited: list[Vetted]
    #: The maxima without all of those.
    maxima: Floats
    #: For each sub-band, the index in ``inherited + candidates`` of what made its maximum, or −1.
    owners: Integers
    #: The sub-bands that are still loud: with what a candidate left behind, or with outliers never vetted.
    leftover: Flags
    unexamined: Flags

    @property
    def causes(self) -> list[Vetted]:
        return self.inherited + self.candidates


def follow_up(
    observation: Observation, part: Slice, criteria: Criteria, neighbours: Sequence[Followed]
) -> Followed:
    """``neighbours`` are the adjacent slices that are louder, and whose signals may reach into this one."""
    signals = {each.template: each for other in neighbours for each in other.causes if not each.instrumental}
    inherited = list(signals.values())
    rest = _Remainder(observation, part, criteria.threshold)
    for each in inherited:
        rest.take_out(each)
    leftover, unexamined = np.zeros((2, len(part.maxima)), bool)
    while (row := rest.loudest(~leftover & ~unexamined)) is not None and rest.loud[row]:
        statistic, *point = map(float, rest.maxima[row])
        run = rest.run_around(row)
        if (owner := rest.owner_of_leftover(row)) is not None:
            leftover[row], rest.owners[row] = True, owner
        elif len(rest.causes) - len(inherited) >= MOST_CANDIDATES or rest.vetoes_in(run) >= _MOST_IN_RUN:
            unexamined[run] = ~leftover[run]
        else:
            rest.take_out(
                _vetting(part.statistic).vet(rest.observation, Template(*point), statistic, criteria)
            )
    return Followed(rest.causes[len(inherited) :], inherited, rest.maxima, rest.owners, leftover, unexamined)


def describe_event(
    observation: Observation, event: Floats, statistic: Statistic, region: Band, causes: Sequence[Vetted]
) -> Vetted:
    """The parameters of an event that is no outlier, in the data without ``causes``."""
    for each in causes:
        observation = each.subtracted_from(observation)
    value, *point = map(float, event)
    described: Vetted = _vetting(statistic).describe(observation, Template(*point), value, statistic, region)
    return described


def _vetting(statistic: Statistic) -> ModuleType:
    return import_module(f"nbdask.candidates.{statistic.vetting}")


class _Remainder:
    """A slice without the causes found so far. A sub-band is searched again only if it may be loudest."""

    def __init__(self, observation: Observation, part: Slice, threshold: float) -> None:
        self.observation, self._part, self._threshold = observation, part, threshold
        self.causes: list[Vetted] = []
        self.maxima = part.maxima.copy()
        self.owners = np.full(len(self.maxima), -1)
        #: How many causes had been taken out when each sub-band was last searched.
        self._ages = np.zeros(len(self.maxima), int)

    @property
    def loud(self) -> Flags:
        return self.maxima[:, 0] > self._threshold

    def take_out(self, cause: Vetted) -> None:
        self.observation = cause.subtracted_from(self.observation)
        self.causes.append(cause)

    def loudest(self, among: Flags) -> int | None:
        while among.any():
            row = int(np.where(among, self.maxima[:, 0], -1).argmax())
            if self._ages[row] == len(self.causes):
                return row
            self._search_again(row)
        return None

    def run_around(self, row: int) -> slice:
        """This sub-band, with the loud ones that adjoin it."""
        quiet = np.r_[-1, np.flatnonzero(~self.loud), len(self.maxima)]
        return slice(int(quiet[quiet < row][-1]) + 1, int(quiet[quiet > row][0]))

    def vetoes_in(self, run: slice) -> int:
        """How many candidates in or beside the run were vetoed."""
        frequencies = self._part.maxima[max(run.start - 1, 0) : run.stop + 1, 1]
        vetoed = (each.template.frequency for each in self.causes if each.vetoed)
        return sum(frequencies[0] <= each <= frequencies[-1] for each in vetoed)

    def owner_of_leftover(self, row: int) -> int | None:
        """The index of the signal whose imperfect subtraction left this outlier, if there is one."""
        value, *point = map(float, self.maxima[row])
        leaves = [each.may_leave(Template(*point), value, self._part.grid.span) for each in self.causes]
        return leaves.index(True) if any(leaves) else None

    def _search_again(self, row: int) -> None:
        layout, grid = self._part.layout, self._part.grid
        samples = sum(len(stream.tau) for stream in self.observation.streams)
        lambdas = min(max(len(grid.lambda_offset), 16), layout.chunk_lambdas)
        spare = math.ceil(_TEMPLATES_PER_SAMPLE * samples / lambdas / layout.sub_band)
        run = self.run_around(row)
        rows = slice(max(run.start - spare, 0), run.stop + spare)
        bins = slice(rows.start * layout.sub_band, rows.stop * layout.sub_band)
        maxima = _search(
            self.observation, replace(self._part, grid=replace(grid, frequency=grid.frequency[bins]))
        )
        before = self.maxima[rows, 0]
        fell = (maxima[:, 0] < 0.9 * before) | (
            (before > self._threshold) & (maxima[:, 0] <= self._threshold)
        )
        # The fall is assigned to the nearest of the causes that were subtracted since the last search.
        distances = np.abs(maxima[:, 1:2] - [each.template.frequency for each in self.causes])
        distances[np.arange(len(self.causes)) < self._ages[rows, None]] = np.inf
        self.owners[rows] = np.where(
            fell & (self.owners[rows] < 0), distances.argmin(axis=1), self.owners[rows]
        )
        self.maxima[rows], self._ages[rows] = maxima, len(self.causes)


def _search(observation: Observation, part: Slice) -> Floats:
    """The `Slice.maxima` of these data."""
    prepared, grid, layout = part.statistic.prepare(observation), part.grid, part.layout
    rows = np.arange(math.ceil(len(grid.frequency) / layout.sub_band))
    maxima = np.full((len(rows), 4), -1.0)
    for layer in range(len(grid.mu_offset)):
        for start in range(0, len(grid.lambda_offset), layout.chunk_lambdas):
            lambdas, mus = (
                grid.lambda_offset[start : start + layout.chunk_lambdas],
                grid.mu_offset[layer : layer + 1],
            )
            chunk = part.statistic.scan(
                prepared, replace(grid, lambda_offset=lambdas, mu_offset=mus), layout.sub_band, False
            )
            at = (rows, chunk.peak[..., 0].argmax(axis=1), 0)
            found = np.c_[
                chunk.peak[at], chunk.peak_frequency[at], lambdas.values[at[1]], np.full(len(rows), mus.first)
            ]
            maxima = np.where(found[:, :1] > maxima[:, :1], found, maxima)
    return maxima
