"""The times and frequencies that data hold, which are known before any sample is read."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputWarning
from nbdask.io import intervals
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.heterodyne import Heterodyne, PulsarPhase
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
        """The range of f that stays within these data at all their times, for the band's templates.

        The range is reversed if the Doppler and spin-down wings alone are wider than the data.
        """
        gps = intervals.spread_over(self.segments, _PROBES)
        centre = self.heterodyne.frequency_at(gps, self.detector)
        least, greatest = band.doppler_factors(gps, self.detector)
        if least.min() <= 0:
            return np.inf, 0.0
        low, high = (centre - self.half_band) / least, (centre + self.half_band) / greatest
        return float(low.max()), float(high.min())

    def offsets(self, band: Band) -> tuple[float, float]:
        """The least and the greatest distance of the band's signals from the heterodyne, Hz."""
        gps = intervals.spread_over(self.segments, _PROBES)
        centre = self.heterodyne.frequency_at(gps, self.detector)
        low, high = band.received(gps, self.detector)
        return float(np.min(low - centre)), float(np.max(high - centre))

    def frequency_range(self) -> tuple[float, float]:
        """The lowest and the highest frequency at the detector that the data ever hold, Hz."""
        centre = self.heterodyne.frequency_at(intervals.spread_over(self.segments, 100), self.detector)
        return float(centre.min() - self.half_band), float(centre.max() + self.half_band)

    def reaches(self, bands: Sequence[Band]) -> bool:
        """Whether these data lie neither wholly below nor wholly above all the bands."""
        low, high = self.frequency_range()
        if low <= bands[0].centre <= high:
            return True
        offsets = [each for band in bands for each in self.offsets(band)]
        return min(offsets) < self.half_band and max(offsets) > -self.half_band

    def ever_holds(self, band: Band, frequency: float) -> bool:
        """Whether the band's signals of this frequency are within these data at some time."""
        low, high = self.offsets(replace(band, low=frequency, high=frequency))
        return low < self.half_band and high > -self.half_band

    def summary(self, live: Floats) -> dict[str, Any]:
        """An entry of ``bands`` in `Data.summary`. ``live`` are its segments without gaps of NaN or zeros."""
        segments, heterodyne = live if len(live) else self.segments, self.heterodyne
        low, high = self.frequency_range()
        centre, seconds = (low + high) / 2, intervals.duration(live)
        return {
            "detector": self.detector,
            "start_gps": float(segments[0, 0]),
            "end_gps": float(segments[-1, 1]),
            "segments": len(live),
            "seconds": seconds,
            "duty_cycle": seconds / float(np.ptp(segments)),
            "low": centre - self.half_band,
            "high": centre + self.half_band,
            "heterodyne": (
                f"{heterodyne.harmonic:g} × the phase of {heterodyne.pulsar.name}"
                if isinstance(heterodyne, PulsarPhase)
                else "fixed frequency"
            ),
        }


def within_cuts(parts: Iterable[Coverage], cuts: TimeCuts) -> tuple[Coverage, ...]:
    """The parts that have times within the cuts, with only those times."""
    cut = (
        replace(each, segments=intervals.intersect(each.segments, cuts.allowed(each.detector)))
        for each in parts
    )
    return tuple(each for each in cut if len(each.segments))


def common_range(parts: Sequence[Coverage], band: Band) -> tuple[float, float]:
    """The range of f that is held at all times by those parts which hold the band's centre."""
    centre = band.centre
    ranges = {each: each.held_range(band) for each in parts}
    room = {each: min(centre - low, high - centre) for each, (low, high) in ranges.items()}
    roomiest = sorted(parts, key=lambda each: -room[each])
    if room[roomiest[0]] < 0:
        return ranges[roomiest[0]]
    used: list[Coverage] = []
    # Data that hold the centre only some of the time count too: they must not be dropped in silence.
    for each in (each for each in roomiest if room[each] >= 0 or each.ever_holds(band, centre)):
        taken = intervals.union(other.segments for other in used if other.detector == each.detector)
        # Copies of the same data in two formats differ a little at the ends of their runs.
        added = intervals.subtract(each.segments, taken)
        if intervals.duration(added) > 0.01 * intervals.duration(each.segments):
            used.append(each)
    warn_of_missing({each.detector for each in parts} - {each.detector for each in used}, centre)
    return max(ranges[each][0] for each in used), min(ranges[each][1] for each in used)


def warn_of_missing(detectors: set[str], frequency: float) -> None:
    if names := ", ".join(sorted(detectors)):
        message = f"the data of {names} do not hold {frequency:.4f} Hz, and are left out."
        warnings.warn(message, InputWarning, stacklevel=3)
