"""The statistic: the greatest weighted sum over the segments along any path (Suvorova et al. 2016).

The frequencies are 1/(2T) apart for segments of length T. A path moves by −1, 0 or +1 of them in each time T,
whether there are data or not, and stays within the searched band. A template stands for all the paths that
have its frequency at the reference time. So the recursion runs from both ends of the data to their middle.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from nbdask.arrays import Floats, Integers
from nbdask.inference.running_matrix import RunningMatrix
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.segments import Segments, SegmentSum
from nbdask.search.grid import Axis, Grid, covering_grid, make_grids
from nbdask.search.kernel.viterbi import advance
from nbdask.search.layout import (
    CHUNKS,
    LEAST_SUB_BAND,
    Layout,
    count_templates,
    lay_out,
    slices_for_segments,
)
from nbdask.search.observation import Observation
from nbdask.search.parameters import LAMBDA
from nbdask.search.settings import Settings

#: With fewer segments, a signal cannot be told from one disturbance. The margins of a slice grow with their
#: number, and with the second they are as wide as the slice.
FEWEST_SEGMENTS, MOST_SEGMENTS = 4, 2000
#: The steps in ḟ and f̈ are such that a steady signal drifts from its nearest template by at most these
#: fractions of a bin in each segment. The rest of a path's freedom is left for the wandering.
_SPINDOWN_DRIFT, _SECOND_DRIFT = 1 / 4, 1 / 8
#: M is summed in so many parts of each segment. They give the response up to 8 bins from a signal.
PARTS = 32
#: So many values of the segments take a few seconds. A task holds at most the second number for one segment.
_TASK_VALUES, _SEGMENT_VALUES = 1e8, 8e6


@dataclass(frozen=True)
class Tracker:
    """A *step* is a time T, counted from the start of the data. Only some steps are segments with data."""

    statistic: SegmentSum
    #: The frequencies of the whole search.
    frequency: Axis

    @property
    def segments(self) -> Segments:
        return self.statistic.segments

    @cached_property
    def steps(self) -> Integers:
        """The step of each segment."""
        starts = np.array(self.segments.starts)
        return np.rint((starts - starts[0]) / self.segments.length).astype(int)

    @property
    def count(self) -> int:
        """The number of steps."""
        return int(self.steps[-1]) + 1

    @property
    def middle(self) -> int:
        """The step that holds the reference time."""
        return int((self.segments.ends[-1] - self.segments.starts[0]) / 2 / self.segments.length)

    @property
    def reach(self) -> int:
        """The most bins by which a path moves from its template."""
        return max(self.middle, self.count - 1 - self.middle)

    @property
    def wandering_rate(self) -> float:
        """The greatest rate of change of a signal's frequency that a path is meant to follow, in Hz/s."""
        return 1 / (2 * self.segments.length**2)

    def around(self, axis: Axis) -> Axis:
        """The frequencies that the paths of these templates may pass through."""
        own, whole = axis.indices, self.frequency.indices
        ends = max(own.start - self.reach, whole.start), min(own.stop + self.reach, whole.stop)
        return replace(axis, indices=range(*ends))

    def widened(self, band: Band) -> Band:
        """The same for a band."""
        margin, whole = self.reach * self.frequency.step, self.frequency
        return replace(
            band, low=max(band.low - margin, whole.first), high=min(band.high + margin, whole.last)
        )

    def scores(self, values: Callable[[int], Floats]) -> Floats:
        """The statistic, given each segment's values by its number. Those arrays are overwritten."""
        numbers = {step: number for number, step in enumerate(self.steps.tolist())}

        def add(scores: Floats, step: int) -> Floats:
            return advance(scores, values(numbers[step]) if step in numbers else np.zeros_like(scores))

        def sweep(first: int, steps: Iterable[int]) -> Floats:
            return reduce(add, steps, values(numbers[first]))

        later = sweep(self.count - 1, range(self.count - 2, self.middle, -1))
        return advance(later, sweep(0, range(1, self.middle + 1)))

    @property
    def part_edges(self) -> Floats:
        """Evenly spaced GPS times that divide every step into `PARTS`."""
        return self.segments.starts[0] + self.segments.length / PARTS * np.arange(self.count * PARTS + 1)

    def parts(self, table: RunningMatrix) -> Floats:
        """M in each part of each segment."""
        return table.between(self.part_edges).reshape(self.count, PARTS, 2, 2)[self.steps]

    def observed_parts(self, observation: Observation) -> Floats:
        return self.parts(RunningMatrix.observed(observation, self.part_edges))


def lay_out_tracks(band: Band, span: float, segments: Segments, settings: Settings) -> tuple[Layout, ...]:
    length = segments.length
    drift = 1 / (2 * length**2)

    def grid(part: Band, span: float, _: float) -> Grid:
        steps = 2 * _SPINDOWN_DRIFT * drift, 4 * _SECOND_DRIFT * drift / span
        return covering_grid(part, span, 1 / (2 * length), *steps)

    plain = lay_out(make_grids(band, span, settings, grid), settings)
    least = max(_TASK_VALUES / len(segments), count_templates(plain) / CHUNKS)
    return tuple(_lay_out(each, least) for each in plain)


def _lay_out(plain: Layout, templates: float) -> Layout:
    """A chunk has all the frequencies of a slice, and about so many ``templates``."""
    grid, bins = plain.grid, plain.grid.frequency.count
    sub_band = min(bins, max(plain.sub_band, LEAST_SUB_BAND))
    size = math.ceil(bins / slices_for_segments(grid) / sub_band) * sub_band
    lambdas = int(np.clip(min(templates, _SEGMENT_VALUES) / size, 1, grid[LAMBDA].count))
    return Layout(grid, plain.keep_grid, sub_band, size, size, {**plain.dimensions, LAMBDA: lambdas})
