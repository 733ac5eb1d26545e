"""One comparison of hypotheses for a candidate: noise, lines, and a signal with or without lines beside it.

Each part of a hypothesis is a shape in the data times a complex amplitude that fluctuates, so one formula
gives the evidence of any set of parts (`joint_posterior`). A part's cost is −ln of its prior probability, and
a hypothesis' score is its ln Bayes factor against Gaussian noise, less the costs of its parts. Keitel et al.
(2014) and Keitel (2016) compare a signal with steady and with transient lines in this way.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nbdask.arrays import Complexes, Floats, phasor, pieces
from nbdask.followup.fluctuation import bin_edges, joint_posterior
from nbdask.followup.imperfect_signal import ImperfectSignal
from nbdask.followup.lines import Line
from nbdask.followup.subtraction import with_samples, without_lines
from nbdask.followup.tracks import envelope
from nbdask.physics.windows import Window
from nbdask.search.observation import Observation, Stream


@dataclass(frozen=True, eq=False)
class Signal:
    """An imperfect signal as a part of a hypothesis. In one detector alone, it stands for a line like it."""

    fit: ImperfectSignal
    cost: float
    window: Window | None = None
    #: What the signal follows in place of its template.
    follows: "Following | None" = None

    @property
    def power(self) -> float:
        return self.fit.power

    @property
    def coherence_time(self) -> float:
        return self.fit.coherence_time

    @property
    def detectors(self) -> tuple[str, ...]:
        return tuple(self.fit.gains)

    @property
    def windows(self) -> tuple[Window, ...]:
        return (self.window,) if self.window else self.follows.windows if self.follows else ()

    def shape(self, observation: Observation, stream: Stream, part: slice) -> Complexes:
        """What a unit amplitude adds to these samples."""
        fit, gps, tau = self.fit, stream.weighted.series.gps[part], stream.tau[part]
        size: Any = observation.response(stream, fit.template, np.arange(*part.indices(len(stream.tau))))
        if self.window:
            size = size * self.window.envelope(gps)
        cycles = fit.template.cycles(tau) - observation.centre * tau
        if self.follows:
            size, cycles = size * envelope(self.follows.windows, gps), cycles + self.follows.cycles(tau)
        return (
            (fit.gains[stream.detector] * fit.polarisation) @ stream.patterns[:, part] * size * phasor(cycles)
        )


@dataclass(frozen=True, eq=False)
class Following:
    """The cycles that another track adds to a template in the source's time τ, and when that track is on."""

    tau: Floats
    added: Floats
    windows: tuple[Window, ...] = ()

    def cycles(self, tau: Floats) -> Floats:
        return np.interp(tau, self.tau, self.added)


Part = Line | Signal


@dataclass(frozen=True)
class Hypothesis:
    score: float
    parts: frozenset[Part]

    @property
    def lines(self) -> tuple[Line, ...]:
        lines = (each for each in self.parts if isinstance(each, Line))
        return tuple(sorted(lines, key=lambda each: -each.significance))


class Hypotheses:
    """Every hypothesis that some parts can make."""

    def __init__(self, observation: Observation, parts: Sequence[Part], costs: Sequence[float]) -> None:
        self._observation, self._parts, self._costs = observation, list(parts), np.array(costs, float)
        self._evidences: dict[frozenset[Part], float] = {frozenset(): 0.0}
        ends = np.array([each.weighted.series.gps[[0, -1]] for each in observation.streams])
        edges = bin_edges(ends.min(), ends.max() + 1, [each.windows for each in parts])
        sums = np.zeros((len(edges) - 1, len(parts)), complex)
        overlaps, filled = np.zeros((*sums.shape, len(parts)), complex), np.zeros(len(sums), bool)
        for stream in observation.streams:
            own = [number for number, each in enumerate(parts) if stream.detector in each.detectors]
            for piece in pieces(len(stream.tau)) if own else ():
                index = np.searchsorted(edges[1:-1], stream.weighted.series.gps[piece], "right")
                starts = np.flatnonzero(np.diff(index, prepend=-1))
                bins = index[starts]
                shapes = [parts[each].shape(observation, stream, piece).astype(complex) for each in own]
                filled[bins] = True
                for position, (row, shape) in enumerate(zip(own, map(np.conj, shapes), strict=True)):
                    sums[bins, row] += np.add.reduceat(shape * stream.samples[piece], starts)
                    for column, other in zip(own[: position + 1], shapes, strict=False):
                        overlaps[bins, row, column] += np.add.reduceat(shape * other, starts)
        self._gps = (edges[1:] + edges[:-1])[filled] / 2
        self._sums, self._overlaps = sums[filled], overlaps[filled]

    def of(self, parts: Iterable[Part]) -> Hypothesis:
        rows = self._rows(parts := frozenset(parts))
        if parts not in self._evidences:
            self._evidences[parts] = self._posterior(rows)[0]
        return Hypothesis(self._evidences[parts] - float(self._costs[rows].sum()), parts)

    def charged(self, parts: Iterable[Part], cost: float) -> Self:
        """The hypotheses if each of these parts costs so much more."""
        other = copy(self)
        other._costs = self._costs.copy()
        other._costs[self._rows(frozenset(parts))] += cost
        return other

    def best(self, fixed: Iterable[Part], optional: Sequence[Part], start: Iterable[Part] = ()) -> Hypothesis:
        """The best hypothesis with the ``fixed`` parts, found by adding or removing one part at a time."""
        best = self.of([*fixed, *start])
        while True:
            better = max((self.of(best.parts ^ {each}) for each in optional), key=score, default=best)
            if not better.score > best.score:
                return best
            best = better

    def cleaned(self, hypothesis: Hypothesis, signal: Signal) -> Observation:
        """The data without the hypothesis' lines, as they are fitted beside its ``signal``."""
        observation, rows = self._observation, self._rows(hypothesis.parts)
        mean = self._posterior(rows)[1][:, rows.index(self._parts.index(signal))]

        def plus(data: Observation, sign: int) -> Observation:
            samples = [each.samples.copy() for each in data.streams]
            for stream, own in zip(data.streams, samples, strict=True):
                for piece in pieces(len(own)) if stream.detector in signal.detectors else ():
                    amplitude = np.interp(stream.weighted.series.gps[piece], self._gps, mean)
                    own[piece] += sign * amplitude * signal.shape(observation, stream, piece)
            return with_samples(data, samples)

        return plus(without_lines(plus(observation, -1), hypothesis.lines), 1)

    def _rows(self, parts: frozenset[Part]) -> list[int]:
        return [number for number, each in enumerate(self._parts) if each in parts]

    def _posterior(self, rows: list[int]) -> tuple[float, Complexes]:
        powers, times = np.array([(self._parts[n].power, self._parts[n].coherence_time) for n in rows]).T
        return joint_posterior(
            self._gps, self._overlaps[:, rows][:, :, rows], self._sums[:, rows], powers, times
        )


def score(hypothesis: Hypothesis) -> float:
    return hypothesis.score
