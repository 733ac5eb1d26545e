"""Short Fourier transforms as a source: only the bins of a band are read, and turned back into time.

The samples of each transform are divided by its window. Where transforms overlap, each instant comes from the
one whose middle is nearest, so that none counts twice.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.fft
from toolz import groupby

from nbdask.arrays import Complexes, Flags, Floats, phasor
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.bands.manifest import STAGED
from nbdask.io.bands.store import open_or_write
from nbdask.io.files import is_url
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import read_band, to_channels, to_samples
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.density import TRANSFORMS, median_level, spread
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.memory import combine_digests
from nbdask.io.sources.series import Series
from nbdask.io.sources.source import Source
from nbdask.io.wideband.catalogue import Catalogue
from nbdask.io.wideband.windows import FLOOR, NAMED, Window

#: A signal that is n bins from the last one loses up to about 1/(π²n) of its amplitude: 1% at this many.
FEWEST_SPARE = 8
#: Where the files have them, this many bins are kept beyond the band, and then this many are tapered.
_SPARE, _SKIRT = 16, 32
_BINS_AT_ONCE, _SAMPLES_PER_PIECE = 2**16, 2**21
#: Data were zeroed where this many samples in a row have under this fraction of the usual amplitude.
#: The mean of four Rayleigh amplitudes falls so low with probability 2e-6.
_GROUP, _DEAD = 4, 0.15
#: The bins that are read to find the live time. They resolve gaps of a sixth of a transform.
_PROBED_BINS = 128
#: Hertz. Transforms so short that their spare bins take more than this are narrowed once more, in time.
_WASTEFUL = 0.25
#: Hertz. The noise's spectrum is measured in groups of bins of this width.
_RESOLUTION = 0.125


@dataclass(frozen=True)
class Bins:
    """``count + skirt`` bins from number ``first``, which make ``count`` samples."""

    first: int
    count: int
    skirt: int

    @property
    def centre(self) -> float:
        return self.first + (self.count + self.skirt - 1) / 2

    @property
    def half_band(self) -> float:
        return max(0.0, (self.count - self.skirt - 1) / 2 - FEWEST_SPARE)


@dataclass(frozen=True, eq=False)
class Transforms:
    """A catalogue whose window is known."""

    catalogue: Catalogue
    warnings: tuple[str, ...] = ()

    @property
    def window(self) -> Window:
        return self.catalogue.kind.window or NAMED["rectangular"]

    @cached_property
    def coverage(self) -> Coverage:
        catalogue, gps = self.catalogue, self.catalogue.gps
        every = Bins(catalogue.first, catalogue.stop - catalogue.first, 0)
        segments = intervals.merge(gps[:, None] + self._used_intervals(gps, self.window.lost))
        half_band = every.half_band / catalogue.kind.duration
        return Coverage(catalogue.kind.detector, segments, self._heterodyne(every), half_band)

    def gaps(self) -> Floats:
        """The times that were filled with zeros, from a few bins in the middle of each transform."""
        catalogue = self.catalogue
        count = min(_PROBED_BINS, catalogue.stop - catalogue.first)
        if count < _PROBED_BINS // 2:
            return np.empty((0, 2))
        skirt = count // 4
        bins = Bins((catalogue.first + catalogue.stop - count) // 2, count - skirt, skirt)
        try:
            series = self.series(bins)
        except InputError:  # A damaged transform is reported if the search needs it.
            return np.empty((0, 2))
        gaps = intervals.subtract(self.coverage.segments, series.segments())
        # Each quiet group takes its two neighbours with it, and a single one may be chance.
        gaps = gaps[gaps[:, 1] - gaps[:, 0] > 4 * _GROUP * series.step]
        is_inner = ~np.isin(gaps, self.coverage.segments)
        return gaps + is_inner * np.array([1, -1]) * _GROUP * series.step / 2

    def choose_bins(self, band: Band) -> Bins | None:
        """The bins that hold as much of the band as these transforms do, or None if that is nothing."""
        catalogue, coverage = self.catalogue, self.coverage
        low, high = coverage.offsets(band)
        low, high = max(low, -coverage.half_band), min(high, coverage.half_band)
        if low > high or not coverage.half_band:
            return None
        middle = (catalogue.first + catalogue.stop - 1) / 2
        low, high = (middle + offset * catalogue.kind.duration for offset in (low, high))
        room = min(low - catalogue.first, catalogue.stop - 1 - high) - FEWEST_SPARE
        skirt = int(np.clip(room * 2 / 3, 0, _SKIRT))
        # With a multiple of four, the middle halves of half-overlapping transforms meet exactly.
        count = 4 * scipy.fft.next_fast_len(math.ceil((high - low + 2 * _SPARE + skirt) / 4))
        total = min(count + skirt, catalogue.stop - catalogue.first)
        first = np.clip(round((low + high - total + 1) / 2), catalogue.first, catalogue.stop - total)
        return Bins(int(first), total - skirt, skirt)

    def series(self, bins: Bins, part: slice = slice(None)) -> Series:
        """The samples of these bins, from this part of the transforms in order of time."""
        kind, every = self.catalogue.kind, self.catalogue.gps
        starts, used = every[part], self._used_intervals(every, 0.0)[part]
        heterodyne, step = self._heterodyne(bins), kind.duration / bins.count
        heights = self.window.averages(bins.count)
        gains = (self.window.rms / kind.duration / np.maximum(heights, FLOOR)).astype(np.float32)
        samples = np.empty((len(starts), bins.count), np.complex64)
        amplitudes = np.empty((len(starts), bins.count // _GROUP), np.float32)
        height = max(1, _BINS_AT_ONCE // bins.count)
        for rows in (slice(row, row + height) for row in range(0, len(starts), height)):
            spectra = self.catalogue.bins(starts[rows], bins.first, bins.count + bins.skirt)
            spectra *= phasor(-heterodyne.turns(starts[rows], kind.detector))[:, None]
            np.multiply(to_samples(spectra, bins.skirt, bins.centre - bins.first), gains, out=samples[rows])
            amplitudes[rows] = _group_amplitudes(samples[rows])

        cells = np.arange(bins.count)
        first, stop = np.ceil(used[:, :1] / step - 1e-4), np.floor(used[:, 1:] / step + 1e-4)
        kept = (cells >= first.astype(int)) & (cells < stop.astype(int)) & (heights >= FLOOR)
        _drop_zeroed(kept, amplitudes, heights)
        gps = starts[:, None] + (cells + 0.5) * step
        half_band = bins.half_band / kind.duration
        series = Series(kind.detector, gps.ravel(), samples.ravel(), step, heterodyne, half_band, False)
        return series.select(kept.ravel())

    def spectrum(self) -> tuple[Floats, Floats]:
        """Frequencies and their √Sₙ, from the medians of groups of neighbouring bins."""
        catalogue, duration = self.catalogue, self.catalogue.kind.duration
        group = min(max(1, round(_RESOLUTION * duration)), max(1, (catalogue.stop - catalogue.first) // 2))
        count, densities = (catalogue.stop - catalogue.first) // group, []
        for gps in catalogue.gps[spread(len(catalogue.gps), max(8, TRANSFORMS // group))]:
            bins = catalogue.bins(np.array([gps]), catalogue.first, count * group).astype(complex)
            densities.append(np.median(2 * np.abs(bins.reshape(count, group)) ** 2 / duration, axis=1))
        middles = catalogue.first + group * np.arange(count) + (group - 1) / 2
        return middles / duration, median_level(np.array(densities))

    def _heterodyne(self, bins: Bins) -> FixedFrequency:
        catalogue = self.catalogue
        return FixedFrequency(bins.centre / catalogue.kind.duration, float(catalogue.records["gps"][0]))

    def _used_intervals(self, gps: Floats, lost: float) -> Floats:
        """For each transform, the interval in which it is the one to use, in seconds from its start."""
        duration = self.catalogue.kind.duration
        apart = np.r_[np.inf, np.diff(gps), np.inf]
        used = np.column_stack([duration - apart[:-1], duration + apart[1:]]) / 2
        return np.clip(used, lost * duration, (1 - lost) * duration)


@dataclass(frozen=True, eq=False)
class SpectraSource(Source):
    """SFTs or SFDBs, in sets that each have one detector, duration, window and frequency range."""

    sets: tuple[Transforms, ...]

    @property
    def coverage(self) -> tuple[Coverage, ...]:
        return tuple(each.coverage for each in self.sets)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(message for each in self.sets for message in each.warnings)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(path for each in self.sets for path in each.catalogue.paths)

    @cached_property
    def fingerprint(self) -> str:
        return combine_digests(each.catalogue.digest for each in self.sets)

    @cached_property
    def gaps(self) -> Mapping[str, Floats]:
        """A time is a gap only if no set of that detector has data then."""
        found = {}
        for detector, sets in groupby(lambda each: each.coverage.detector, self.sets).items():
            live = intervals.union(intervals.subtract(each.coverage.segments, each.gaps()) for each in sets)
            found[detector] = intervals.subtract(
                intervals.union(each.coverage.segments for each in sets), live
            )
        return found

    def read(self, band: Band) -> list[Series]:
        found = []
        for transforms in self.sets:
            if (bins := transforms.choose_bins(band)) and len((series := transforms.series(bins)).gps):
                is_wasteful = (2 * _SPARE + _SKIRT) / transforms.catalogue.kind.duration > _WASTEFUL
                found += read_band([to_channels(series)], band) if is_wasteful else [series]
        return found

    def wide_spectra(self) -> list[tuple[str, Floats, Floats]]:
        return [(each.catalogue.kind.detector, *each.spectrum()) for each in self.sets]

    def only(self, is_wanted: Callable[[Coverage], bool]) -> Source:
        return SpectraSource(tuple(each for each in self.sets if is_wanted(each.coverage)))

    def stage(self, band: Band, url: str) -> Source:
        if not is_url(url):
            return self
        provenance = {STAGED: self.fingerprint, "offsets": [each.offsets(band) for each in self.coverage]}
        return open_or_write(url, partial(self.read, band), provenance)

    def readers(self, band: Band) -> Iterator[tuple[str, float, Callable[[], list[Series]]]]:
        for transforms in self.sets:
            if bins := transforms.choose_bins(band):
                gps, height = transforms.catalogue.gps, max(1, _SAMPLES_PER_PIECE // bins.count)
                for first in range(0, len(gps), height):
                    read = partial(_read, transforms, bins, slice(first, first + height))
                    yield transforms.catalogue.kind.detector, gps[first], read


def _read(transforms: Transforms, bins: Bins, part: slice) -> list[Series]:
    return [transforms.series(bins, part)]


def _group_amplitudes(samples: Complexes) -> Floats:
    amplitudes = np.abs(samples[:, : samples.shape[1] // _GROUP * _GROUP])
    return sum((amplitudes[:, i::_GROUP] for i in range(1, _GROUP)), amplitudes[:, ::_GROUP])


def _drop_zeroed(kept: Flags, amplitudes: Floats, heights: Floats) -> None:
    """Gates and gaps within a transform were filled with zeros, which would pass for very quiet data."""
    recovered = heights[::_GROUP][: amplitudes.shape[1]] >= FLOOR
    inner = amplitudes[:, recovered]
    # A transform may be quieter than most, or may hold nothing but zeros and what leaks into them.
    loudest = inner.max(axis=1, initial=0)
    usual = np.median(inner[loudest > 0].mean(axis=1)) if loudest.any() else 0.0
    dead = (amplitudes <= _DEAD * np.clip(loudest, usual / 10, usual)[:, None]) & recovered
    rows = np.flatnonzero(dead.any(axis=1))
    padded = np.pad(dead[rows], [(0, 0), (1, 2)])
    near = padded[:, :-2] | padded[:, 1:-1] | padded[:, 2:]
    kept[rows] &= ~np.repeat(near, _GROUP, axis=1)[:, : kept.shape[1]]
