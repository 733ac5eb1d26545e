"""The segments of time within which a signal keeps its phase, and the sum of their statistics.

The sum is Σ wₖ·Sₖ, where Sₖ is S or 2F of segment k alone. The weight wₖ is in proportion to the trace of the
segment's M, which is the best linear weighting for a weak signal of unknown polarisation. The weights add up
to the number of segments, N, so the sum has the mean 4N in noise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from nbdask.arrays import Floats, Integers
from nbdask.atoms import Atoms
from nbdask.errors import InputError
from nbdask.io.intervals import observed_before
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation, Stream, between
from nbdask.search.tiles import Segment
from nbdask.search.trials import Trials
from nbdask.statistics.matched_filter import Statistic

#: The work of a template, and of a candidate, grows with the number of segments. This is a year in segments
#: of two hours.
MOST_SEGMENTS = 5000
#: Seconds. A shorter segment may hold only a few samples, and part of one SFT.
SHORTEST_SEGMENT = 1800.0
#: Seconds. The end of the data may pass the end of a segment by this much without starting another.
_ROUNDING = 1e-3
#: So many parts of a segment give the variance of its times to 1/32².
_PARTS = 32
#: Templates far apart in λ still share the rows of some segments, so there are about a fifth fewer peaks than
#: the mismatch of neighbours implies. This factor on that mismatch gives the rates that
#: ``workflows.measure_semicoherent`` measures. Its effect vanishes for the high peaks of a large search.
_SHARED_ROWS = 0.65


@dataclass(frozen=True)
class Segments:
    """The GPS start and end of each segment that holds data, in detector time."""

    starts: tuple[float, ...]
    ends: tuple[float, ...]
    #: The length that was asked for, if they were made by `of`.
    length: float = field(default=math.inf, compare=False)

    @classmethod
    def of(cls, times: Floats, length: float, breaks: Sequence[float] = ()) -> Self:
        """Segments of ``length`` seconds from the start of the data, which are also cut at ``breaks``.

        ``times`` are rows of GPS start and end, in which any detector has data.
        """
        first, last = float(times.min()), float(times.max())
        count = max(1, math.ceil((last - first - _ROUNDING) / length))
        if count > MOST_SEGMENTS:
            raise InputError(
                f"--coherence-time {length:g} cuts the data into {count:,} segments, and the limit is "
                f"{MOST_SEGMENTS:,}. Give {math.ceil((last - first) / MOST_SEGMENTS / 3600)}h or more."
            )
        inner = [*(first + length * np.arange(1, count)), *(each for each in breaks if first < each < last)]
        edges = np.unique([first, *inner, last])
        filled = np.diff(observed_before(times, edges)) > _ROUNDING
        return cls(tuple(edges[:-1][filled].tolist()), tuple(edges[1:][filled].tolist()), length)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def rows(self) -> Floats:
        """A row of GPS start and end for each segment."""
        return np.c_[self.starts, self.ends]

    @property
    def lengths(self) -> Floats:
        return np.subtract(self.ends, self.starts)

    @property
    def middles(self) -> Floats:
        return np.add(self.starts, self.ends) / 2

    @property
    def longest(self) -> float:
        return float(self.lengths.max())

    def doubled(self) -> "Segments":
        """Segments that are twice as long, and made of whole ones of these."""
        numbers = (self.middles - self.starts[0]) // (2 * self.longest)
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        starts = self.starts[0] + 2 * self.longest * numbers[firsts]
        if not np.allclose((np.array(self.starts) - self.starts[0] + 1) % self.longest, 1, atol=0.1):
            # Segments that were cut at glitches do not start at multiples of their length.
            return Segments(tuple(self.starts[::2]), (*self.starts[2::2], self.ends[-1]))
        return Segments(
            tuple(starts.tolist()), tuple(np.minimum(starts + 2 * self.longest, self.ends[-1]).tolist())
        )

    def halved(self) -> "Segments":
        """Segments that are half as long, counted from the start of each of these."""
        middles = np.minimum(np.add(self.starts, self.longest / 2), self.ends)
        starts, ends = np.c_[self.starts, middles].ravel(), np.c_[middles, self.ends].ravel()
        return Segments(tuple(starts[ends > starts].tolist()), tuple(ends[ends > starts].tolist()))

    def first_samples(self, gps: Floats) -> Integers:
        """The index of each segment's first sample, and then the number of samples. ``gps`` must rise."""
        return np.r_[0, np.searchsorted(gps, self.starts[1:]), len(gps)]

    def split(self, observation: Observation) -> Iterator[list[tuple[Stream, slice]]]:
        """For each segment, the streams that have samples in it, with those samples."""
        firsts = [self.first_samples(each.weighted.series.gps) for each in observation.streams]
        for number in range(len(self)):
            parts = zip(observation.streams, firsts, strict=True)
            yield [
                (each, slice(*at[number : number + 2])) for each, at in parts if at[number] < at[number + 1]
            ]

    def matrices(self, observation: Observation) -> Floats:
        """The covariance M of each segment's two matched filters."""
        matrices = np.zeros((len(self), 2, 2))
        for matrix, parts in zip(matrices, self.split(observation), strict=True):
            for stream, part in parts:
                patterns = stream.patterns[:, part].astype(float)
                matrix += patterns @ patterns.T
        return matrices

    def kept_by_weights(self, observation: Observation) -> float:
        """The fraction of a signal's power that it adds to the sum, when the noise is measured with it.

        A signal of squared SNR ρ² raises the variance of n samples by the fraction ρ²/(2n). That lowers the
        noise in the sum, whose mean is 4N, by 2N·ρ²/n.
        """
        return max(1 - 2 * len(self) / observation.samples, 0.1)

    def add(self, atoms: Atoms, values: np.ndarray) -> np.ndarray:
        """Sum ``values``, which have the axes of the atoms, over the detectors and within each segment."""
        sums = np.zeros((len(self), *values.shape[2:]), values.dtype)
        np.add.at(sums, np.searchsorted(self.starts[1:], atoms.gps, side="right"), values)
        return sums

    def variances(self, times: Floats, reference_gps: float) -> Floats:
        """The variances of τ, τ² and τ³ within a segment, averaged over the data in ``times``.

        Each is without the part that the lower powers can fit, since their axes take that part up.
        """
        edges = np.linspace(self.starts, self.ends, _PARTS + 1, axis=1)
        weights = np.maximum(np.diff(observed_before(times, edges), axis=1), 1e-30)
        powers = ((edges[:, 1:] + edges[:, :-1]) / 2 - reference_gps) ** np.arange(1, 4)[:, None, None]
        means = np.sum(weights * powers, axis=2, keepdims=True) / weights.sum(axis=1, keepdims=True)
        columns = ((powers - means) * np.sqrt(weights / weights.sum())).reshape(3, -1).T
        return np.diag(np.linalg.qr(columns, mode="r")) ** 2


@dataclass(frozen=True)
class SegmentSum:
    """The weighted sum of a ``coherent`` statistic over ``segments``."""

    coherent: Statistic
    segments: Segments

    @property
    def name(self) -> str:
        return f"Σ{self.coherent.name}"

    @property
    def mean(self) -> int:
        """Its mean in noise."""
        return 4 * len(self.segments)

    def mixing(self, matrix: Floats, mean_trace: float) -> Floats:
        """A segment's matrix B, given its M and the mean trace of all. The sum is Σ|B·(X·A)|²."""
        return self.coherent.mixing(matrix) * np.sqrt(np.trace(matrix) / mean_trace)

    def mixings(self, matrices: Floats) -> Floats:
        """The `mixing` of each segment."""
        traces = np.trace(matrices, axis1=1, axis2=2)
        mixings, mean = np.zeros(matrices.shape), traces.mean()
        for number in np.flatnonzero(traces):
            mixings[number] = self.mixing(matrices[number], mean)
        return mixings

    def of_each_segment(self, observation: Observation) -> list[Segment | None]:
        """Each segment's data, with what gives its `mixing`."""
        traces = np.trace(self.segments.matrices(observation), axis1=1, axis2=2)
        edges = pairwise([-np.inf, *self.segments.starts[1:], np.inf])
        mixing = partial(self.mixing, mean_trace=traces.mean())
        return [
            (between(observation, *ends), mixing) if trace else None
            for ends, trace in zip(edges, traces, strict=True)
        ]

    def scales(self, matrices: Floats) -> Floats:
        """The means of the exponentials that segments with these M sum in noise, the greatest first."""
        mixings = self.mixings(matrices)
        values = np.linalg.eigvalsh(mixings @ matrices @ mixings.swapaxes(1, 2))
        return np.sort(np.maximum(values, 0), axis=None)[::-1]

    def from_atoms(self, atoms: Atoms) -> float:
        projections, matrices = (
            self.segments.add(atoms, each) for each in (atoms.projections, atoms.matrices)
        )
        return float(np.sum(np.abs(self.mixings(matrices) @ projections[..., None]) ** 2))

    def trials(self, grids: Sequence[Grid], segments: Floats) -> Trials:
        # Each segment has a phase of its own, so only the variance of the phase within it is a mismatch.
        variances = self.segments.variances(segments, grids[0].phase_model.reference_gps)
        # The peak's height allows for the degrees of freedom. With 1.5, `Trials` does not do so again.
        return Trials.with_variances(grids, variances * [1, _SHARED_ROWS, _SHARED_ROWS], 1.5)
