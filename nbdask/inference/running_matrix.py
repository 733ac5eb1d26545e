"""The covariance M of the two matched filters, against time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nbdask.arrays import Floats
from nbdask.search.observation import Observation


@dataclass(frozen=True, eq=False)
class RunningMatrix:
    """The elements ++, +× and ×× of M for all the data before each of some evenly spaced GPS times."""

    gps: Floats
    running: Floats
    #: The unit of strain: see `Observation`.
    unit: float

    @classmethod
    def observed(cls, observation: Observation, gps: Floats) -> Self:
        count, sums = len(gps) - 1, np.zeros((3, len(gps)))
        for stream in observation.streams:
            places = (stream.weighted.series.gps - gps[0]) * (count / (gps[-1] - gps[0]))
            bins, (plus, cross) = 1 + np.clip(places, 0, count - 1).astype(np.intp), stream.patterns
            starts = np.flatnonzero(np.diff(bins, prepend=0))
            sums[:, bins[starts]] += [
                np.add.reduceat(each, starts, dtype=float)
                for each in (plus * plus, plus * cross, cross * cross)
            ]
        return cls(gps, np.cumsum(sums, axis=1), observation.unit)

    def between(self, edges: Floats) -> Floats:
        """M in each time bin, for GPS ``edges`` along the last axis."""
        elements = np.stack([np.diff(np.interp(edges, self.gps, row)) for row in self.running], axis=-1)
        return elements[..., [[0, 1], [1, 2]]]
