"""A cleaned series, with the noise level of each sample."""

from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Floats
from nbdask.io.sources.series import Series


@dataclass(frozen=True, eq=False)
class WeightedSeries:
    """A gated series, filtered so that its noise is white."""

    series: Series
    #: E|noise|² of each sample, in strain². Float64, because it underflows float32.
    variance: Floats
    #: Times of the samples that were removed.
    removed_gps: Floats
    #: The whitening filter's amplitude ``gains``, near 1, at increasing ``offsets`` from the heterodyne, Hz.
    offsets: Floats
    gains: Floats

    def response(self, offset: Floats) -> Floats:
        """The fraction of its amplitude that a signal keeps, ``offset`` hertz from the heterodyne."""
        return self.series.response(offset) * np.interp(offset, self.offsets, self.gains)
