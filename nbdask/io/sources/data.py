"""All the data of a search, whatever files they came from."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.bands.manifest import STAGED, read_manifest
from nbdask.io.bands.store import open_or_write, write_band_store
from nbdask.io.files import is_url, without_password
from nbdask.io.location import Location
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.coverage import Coverage, common_range, warn_of_missing, within_cuts
from nbdask.io.sources.joining import alike, count_once, spans
from nbdask.io.sources.memory import MemorySource, combine_digests
from nbdask.io.sources.series import Series
from nbdask.io.sources.source import Source
from nbdask.physics.constants import DAY
from nbdask.warning_log import keeps_warnings

#: The fraction of its half band by which a series may fall short of a band. The extremes of the Doppler
#: shift are found from a sample of times, so two estimates of them differ slightly.
_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Detector data, opened but not necessarily read.

    Make them with `nbdask.open_data`, `nbdask.from_strain`, `nbdask.from_heterodyned` or `nbdask.simulate`.

    Attributes
    ----------
    detectors : tuple of str
        The detectors that have data, in alphabetical order.
    start, end : float
        The GPS times at which the data start and end, in seconds.
    """

    sources: tuple[Source, ...]
    cuts: TimeCuts = TimeCuts()  # noqa: RUF009
    #: The fingerprint of the data that these were staged from.
    origin: str | None = None

    @classmethod
    def from_series(cls, series: Series | Iterable[Series]) -> "Data":
        """Data from one or more `Series`, held in memory."""
        given = [series] if isinstance(series, Series) else list(series)
        if not given:
            raise InputError("there are no series to make data from. Give at least one.")
        return cls((MemorySource((f"series {number}", each) for number, each in enumerate(given, 1)),))

    @keeps_warnings
    def join(self, *others: "Data") -> "Data":
        """Join these data to those of other detectors, times or frequencies.

        Parameters
        ----------
        *others : Data
            From `open_data`, `from_heterodyned`, `from_strain` or `simulate`. Samples that are given twice
            count once.

        Returns
        -------
        Data

        Raises
        ------
        InputError
            If they were opened with different time cuts, or two series differ at the same times.
        """
        parts = self, *others
        if not all(isinstance(each, Data) for each in others):
            raise TypeError("join takes Data, each as an argument of its own: first.join(second, third).")
        if not all(self.cuts.is_same(each.cuts, each.detectors) for each in others):
            raise InputError(
                "these data were opened with different times. To join them, open each with the same start, "
                "end, segments and exclude."
            )
        sources = list({each.fingerprint: each for part in parts for each in part.sources}.values())
        if len(held := [each for each in sources if each.series]) > 1:
            # One source checks that its series do not contradict each other.
            named = (
                (f"part {number} of the data", each)
                for number, own in enumerate(held, 1)
                for each in own.series
            )
            sources = [MemorySource(named), *(each for each in sources if not each.series)]
        return Data(tuple(sources), self.cuts)

    @cached_property
    def coverage(self) -> tuple[Coverage, ...]:
        """What the sources hold within the time cuts."""
        return within_cuts((each for source in self.sources for each in source.coverage), self.cuts)

    @property
    def detectors(self) -> tuple[str, ...]:
        """The detectors that have data, in alphabetical order."""
        return tuple(sorted({each.detector for each in self.coverage}))

    @property
    def start(self) -> float:
        """The GPS time at which the first sample's interval starts."""
        return float(min(each.segments[0, 0] for each in self.coverage))

    @property
    def end(self) -> float:
        """The GPS time at which the last sample's interval ends."""
        return float(max(each.segments[-1, 1] for each in self.coverage))

    @property
    def stores(self) -> tuple[Location, ...]:
        """The locations of the band stores that these data are read from."""
        return tuple(location for source in self.sources for location in source.stores)

    @cached_property
    def origins(self) -> tuple[str, ...]:
        """The files, stores and URLs that the data come from, and those that a store was extracted from."""
        paths = (each for source in self.sources for each in source.origins)
        return tuple(dict.fromkeys(without_password(x) if is_url(x) else os.path.abspath(x) for x in paths))

    @property
    def is_in_memory(self) -> bool:
        """Whether every source is held in memory."""
        return all(source.is_in_memory for source in self.sources)

    @property
    def samples_in_memory(self) -> int:
        """The number of samples that are held in memory. A search copies them into its results folder."""
        return sum(len(series.gps) for source in self.sources for series in source.series)

    @property
    def needs_extraction(self) -> bool:
        """Whether a search first writes its band into its results folder, as it does for strain."""
        return any(source.needs_extraction for source in self.sources)

    @property
    def needs_download(self) -> bool:
        """Whether some of the data are open data, whose band a search first downloads."""
        return any(source.needs_download for source in self.sources)

    @property
    def open_detectors(self) -> frozenset[str]:
        """The detectors whose data are known to be from GWOSC."""
        return frozenset(each for source in self.sources for each in source.open_detectors) & set(
            self.detectors
        )

    def segments(self, detector: str) -> Any:
        """The times for which a detector has data. Gaps that were filled with NaN or zeros are left out.

        Parameters
        ----------
        detector : str
            The detector, such as ``"H1"``.

        Returns
        -------
        numpy.ndarray
            Sorted, disjoint rows of GPS start and end, in seconds.
        """
        return intervals.union(each.segments for each in self._live() if each.detector == detector)

    def listed_segments(self, detector: str) -> Floats:
        """As `segments`, but only from what the files say of themselves. No samples are read."""
        return intervals.union(each.segments for each in self.coverage if each.detector == detector)

    def _live(self) -> Iterator[Coverage]:
        """`coverage` without the gaps that the sources have found."""
        for source in self.sources:
            for each in within_cuts(source.coverage, self.cuts):
                gaps = source.gaps.get(each.detector, np.empty((0, 2)))
                yield replace(each, segments=intervals.subtract(each.segments, gaps))

    @property
    def remarks(self) -> tuple[str, ...]:
        """Sentences that say why the data hold less than their files seem to."""
        return tuple(dict.fromkeys(each for source in self.sources for each in source.remarks))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that are about some part of the data, and not about all that was opened with it."""
        return (*(each for source in self.sources for each in source.warnings), *self.overlaps())

    def overlaps(self) -> Iterator[str]:
        """A sentence wherever the same times and frequencies are given in two different forms."""
        bands = [(source, each) for source in self.sources for each in source.coverage]
        frequency_range = cache(Coverage.frequency_range)
        for (source, first), (other, second) in combinations(bands, 2):
            if first.detector != second.detector or (source is other and not source.is_in_memory):
                continue
            (low, high), (other_low, other_high) = frequency_range(first), frequency_range(second)
            if min(high, other_high) - max(low, other_low) > min(first.half_band, second.half_band) and (
                seconds := intervals.duration(intervals.intersect(first.segments, second.segments))
            ):
                yield (
                    f"{seconds:.0f} s of {first.detector} near {max(low, other_low):.2f} Hz were given "
                    "twice, in different forms. They count once, from the longer data."
                )

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the content and the times in use. Moving, copying and staging do not change it."""
        if self.origin:
            return self.origin
        digest = hashlib.sha256(combine_digests(source.fingerprint for source in self.sources).encode())
        for detector in self.detectors:
            digest.update(detector.encode() + self.listed_segments(detector).tobytes())
        return digest.hexdigest()

    def read(self, band: Band) -> list[Series]:
        """Read the samples that hold a band, within the time cuts.

        Parameters
        ----------
        band : Band
            The signals to be held: a phase model, a frequency range in Hz, and ranges of spin-down.

        Returns
        -------
        list of Series
            One or more for each detector. Each time is included once.

        Raises
        ------
        InputError
            If no data hold the band, or if a detector's data hold only a part of it.
        """
        holding, partial = [], set()
        for source in self.sources:
            cut = (each.within(self.cuts.allowed(each.detector)) for each in source.read(band))
            for group in alike(each for each in cut if len(each.gps)):
                # A store may have hundreds of pieces, and they nearly always hold the band together.
                together = replace(Coverage.of(group[0]), segments=intervals.merge(spans(group)))
                if len(group) > 1 and max(np.abs(together.offsets(band))) <= together.half_band:
                    holding += group
                    continue
                for series in group:
                    low, high = Coverage.of(series).offsets(band)
                    if max(-low, high) <= series.half_band * (1 + _TOLERANCE):
                        holding.append(series)
                    elif low < series.half_band and high > -series.half_band:
                        partial.add(series.detector)
        if not holding and not any(len(each.segments) for each in self._live()):
            raise self._no_valid_samples()
        if not holding or partial - {series.detector for series in holding}:
            low, high = self.held_range(band)
            held = f"they hold {low:.6f} to {high:.6f} Hz" if low < high else "its wings alone are wider"
            raise InputError(
                f"the data have no samples that hold {band.low:.6f} to {band.high:.6f} Hz for this source: "
                f"{held}. Ask for a narrower band or spin-down range, or give other data."
            )
        return count_once(holding)

    def reaching(self, bands: Sequence[Band]) -> "Data":
        """The data without the parts that lie wholly below or above all these bands, unless none are left."""

        def is_wanted(coverage: Coverage) -> bool:
            return bool(within_cuts([coverage], self.cuts)) and coverage.reaches(bands)

        kept = []
        for source in self.sources:
            if any(wanted := list(map(is_wanted, source.coverage))):
                kept.append(source if all(wanted) else source.only(is_wanted))
        if not kept or kept == list(self.sources):
            return self
        data = Data(tuple(kept), self.cuts)
        warn_of_missing(set(self.detectors) - set(data.detectors), bands[0].centre)
        return data

    def held_range(self, band: Band) -> tuple[float, float]:
        """The range of f that the data hold at all times, for the band's phase model and offsets.

        If the data have several ranges, this is the one that contains the band's centre, or else the nearest.
        It is reversed if the Doppler and spin-down wings alone are wider than the data.
        """
        return common_range(self.coverage, band)

    def stage(self, band: Band, url: str | os.PathLike[str]) -> "Data":
        """The same data, small when pickled, and readable by any worker that can read ``url``.

        A finished copy at ``url`` is reused, and the copy of an interrupted run is completed.
        """
        url, staged = Location.of(url).url, list[Source]()
        if in_memory := [source for source in self.sources if source.is_in_memory]:
            provenance = {STAGED: combine_digests(source.fingerprint for source in in_memory)}
            series = [each for source in in_memory for each in source.series]
            staged.append(open_or_write(url, lambda: series, provenance))
        others = (source for source in self.sources if not source.is_in_memory)
        staged += [source.stage(band, f"{url}/{source.fingerprint[:16]}") for source in others]
        if not (data := Data(tuple(staged), self.cuts, self.fingerprint)).coverage:
            raise self._no_valid_samples()
        return data

    def _no_valid_samples(self) -> InputError:
        first, *others = [path for source in self.sources for path in source.files] or ["the data"]
        return InputError(
            f"{first}{f' and {len(others):,} more' * bool(others)}: there are no valid data. At the times in "
            "use, the samples are all NaN or zero, or cannot be read. Check the files and the channel."
        )

    def save(self, url: str | os.PathLike[str], provenance: Mapping[str, Any] | None = None) -> None:
        """Write data that are in memory, such as a simulation, as a new band store.

        Parameters
        ----------
        url : path or URL
            Where to write the store. Nothing is overwritten.
        provenance : mapping, optional
            How the data were made, as values that JSON can hold. Default: ``{"made_by": "Data.save"}``.

        Raises
        ------
        InputError
            If the data are not in memory, or ``url`` is already in use.
        """
        if not self.is_in_memory:
            raise InputError("only simulated or heterodyned data can be saved. Use extract for the rest.")
        held = (each for source in self.sources for each in source.series)
        series = [each.within(self.cuts.allowed(each.detector)) for each in held]
        write_band_store(url, series, provenance or {"made_by": "Data.save"})

    def summary(self) -> dict[str, Any]:
        """Describe the data.

        Returns
        -------
        dict
            Values that JSON can hold: ``detectors``, ``start_gps`` and ``end_gps`` (s), ``days``, ``bands``
            (the times, duty cycle and frequency range in Hz of each), ``remarks`` on what was cut, the
            ``provenance`` of each band store, the ``open_detectors`` whose data are from GWOSC, and the
            data's ``fingerprint``.
        """
        bands = map(Coverage.summary, self.coverage, (each.segments for each in self._live()))
        return {
            "detectors": list(self.detectors),
            "start_gps": self.start,
            "end_gps": self.end,
            "days": (self.end - self.start) / DAY,
            "bands": sorted(bands, key=lambda row: (row["detector"], row["low"])),
            "remarks": list(self.remarks),
            "provenance": [read_manifest(location)["provenance"] for location in self.stores],
            "open_detectors": sorted(self.open_detectors),
            "fingerprint": self.fingerprint,
        }

    def __repr__(self) -> str:
        return f"<Data of {', '.join(self.detectors)}, GPS {self.start:.0f} to {self.end:.0f}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"sources": self.sources, "cuts": self.cuts, "origin": self.origin}

    def __dask_tokenize__(self) -> Any:
        return self.fingerprint, [location.url for location in self.stores]
