"""What a format must provide to be searched."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nbdask.arrays import Floats
from nbdask.io import intervals
from nbdask.io.sources.band import Band
from nbdask.io.sources.heterodyne import Heterodyne
from nbdask.io.sources.series import Series

#: Enough times to find the extremes of a year's, a day's and an orbit's Doppler shifts together.
_PROBES = 2000


@dataclass(frozen=True, eq=False)
class Coverage:
    """The times and frequencies that a source holds for one detector."""

    detector: str
    #: Sorted, disjoint rows of GPS start and end.
    segments: Floats
    #: Signals within ``half_band`` hertz of the heterodyne's frequency can be searched.
    heterodyne: Heterodyne
    half_band: float

    @classmethod
    def of(cls, series: Series) -> "Coverage":
        return cls(series.detector, series.segments(), series.heterodyne, series.half_band)

    def held_range(self, band: Band) -> tuple[float, float]:
        """The range of f that stays within these data at all their times, for the band's clock and offsets.

        It is reversed where the wings alone are wider than the data.
        """
        gps = intervals.spread_over(self.segments, _PROBES)
        centre = self.heterodyne.frequency_at(gps, self.detector)
        least, greatest = band.doppler_factors(gps, self.detector)
        if least.min() <= 0:
            return np.inf, 0.0
        return float(np.max((centre - self.half_band) / least)), float(
            np.min((centre + self.half_band) / greatest)
        )

    def offsets(self, band: Band) -> tuple[float, float]:
        """The least and the greatest distance of the band's waves from the heterodyne, Hz."""
        gps = intervals.spread_over(self.segments, _PROBES)
        centre = self.heterodyne.frequency_at(gps, self.detector)
        low, high = band.received(gps, self.detector)
        return float(np.min(low - centre)), float(np.max(high - centre))

    def frequency_range(self) -> tuple[float, float]:
        """The lowest and the highest frequency at the detector that the data ever hold, Hz."""
        centre = self.heterodyne.frequency_at(intervals.spread_over(self.segments, 100), self.detector)
        return float(centre.min() - self.half_band), float(centre.max() + self.half_band)


class Source(Protocol):
    """Files of one format, opened but not necessarily read. A source travels to the workers.

    One that is large, or slow to read, also has ``stage(band, url) -> Source``, which writes the band at
    ``url`` unless it is already there, and returns a source that reads it from there.
    """

    @property
    def coverage(self) -> tuple[Coverage, ...]: ...

    @property
    def fingerprint(self) -> str:
        """A digest that changes when the content does, and not when a file is only moved or copied."""

    def read(self, band: Band) -> list[Series]:
        """Series that hold ``band``, and not much more, whenever the source does."""
