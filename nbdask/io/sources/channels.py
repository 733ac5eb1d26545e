"""A wide series as channels of frequency, so that a narrow band can be had without touching the rest.

A run is a sequence of samples without a gap. Each run is padded with zeros and Fourier transformed. Its bins
are divided, lowest frequency first, among the rows of one array: a row is a channel, and each run has its own
columns. The inverse transform of neighbouring rows is a narrower series, with the same step in every run.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from toolz import groupby

from nbdask.arrays import Complexes, Floats, Integers, phasor
from nbdask.io.sources.band import Band
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.heterodyne import FixedFrequency, Heterodyne
from nbdask.io.sources.series import Series, run_segments, run_times

#: A channel is from one to two times this wide, Hz.
_CHANNEL_WIDTH = 1 / 128
#: A series that would have fewer channels, being narrower than 1/8 Hz, is kept as samples.
_FEWEST_CHANNELS = 16
#: A run loses about one sample at its ends. Narrowing leaves the mean run this many, so the loss is 0.25%.
_SAMPLES_PER_RUN = 400


@dataclass(frozen=True)
class Sampling:
    """The properties that series must have in common to be joined into one."""

    detector: str
    step: float
    heterodyne: Heterodyne
    half_band: float
    averaged: bool

    @classmethod
    def of(cls, series: Series) -> "Sampling":
        return cls(
            series.detector, float(series.step), series.heterodyne, float(series.half_band), series.averaged
        )

    def series(self, gps: Floats, samples: Complexes) -> Series:
        return Series(self.detector, gps, samples, self.step, self.heterodyne, self.half_band, self.averaged)

    def coverage(self, pieces: "list[Channels]") -> Coverage:
        """What these pieces, which all have this sampling, hold together."""
        first_gps = np.concatenate([piece.first_gps for piece in pieces])
        segments = run_segments(first_gps, np.concatenate([piece.lengths for piece in pieces]), self.step)
        return Coverage(self.detector, segments, self.heterodyne, self.half_band)


@dataclass(frozen=True, eq=False)
class Channels:
    """A series as ``count`` rows. With one row, that row is just the samples."""

    sampling: Sampling
    count: int
    first_gps: Floats
    lengths: Integers
    #: The columns that each run takes.
    columns: Integers
    #: Fetches the rows with these numbers.
    rows: Callable[[Integers], Complexes]

    def whole(self) -> Series:
        rows = self.rows(np.arange(self.count))
        gps = run_times(self.first_gps, self.lengths, self.sampling.step)
        if self.count == 1:
            return self.sampling.series(gps, rows[0])
        runs = zip(self._spectra(rows), self.lengths, strict=True)
        samples = [
            scipy.fft.ifft(scipy.fft.ifftshift(spectrum), norm="forward")[:length]
            for spectrum, length in runs
        ]
        return self.sampling.series(gps, np.concatenate(samples))

    def narrowed(self, cut: "Cut") -> Series:
        wide = self.sampling
        step = wide.step * self.count / cut.count
        rows = self.rows(np.arange(cut.first, cut.first + cut.count + cut.skirt) % self.count)
        lengths = self.lengths * cut.count // self.count
        first_gps = self.first_gps + (step - wide.step) / 2
        lowest = (cut.first / self.count - 0.5) / wide.step
        heterodyne = wide.heterodyne
        if isinstance(heterodyne, FixedFrequency):
            heterodyne = FixedFrequency(heterodyne.frequency + cut.shift, heterodyne.epoch_gps)
        pieces = []
        for spectrum, columns, length, gps in zip(
            self._spectra(rows), self.columns, lengths, first_gps, strict=True
        ):
            offsets = lowest + np.arange(len(spectrum)) / (columns * self.count * wide.step)
            # The first narrow sample is centred later than the first wide one.
            spectrum = spectrum * phasor(offsets * (step - wide.step) / 2)
            if wide.averaged:
                spectrum /= np.sinc(offsets * wide.step)
            samples = scipy.fft.ifft(_fold(spectrum, cut.skirt * columns), norm="forward")[:length]
            cycles = (lowest - cut.shift) * step * np.arange(length)
            if isinstance(heterodyne, FixedFrequency):
                cycles -= cut.shift * (gps - heterodyne.epoch_gps)
            pieces.append(samples * phasor(cycles))
        narrow = Sampling(wide.detector, step, heterodyne, cut.half_band, averaged=False)
        return narrow.series(run_times(first_gps, lengths, step), np.concatenate(pieces))

    def _spectra(self, rows: Complexes) -> Iterator[Complexes]:
        return (block.ravel() for block in np.split(rows, np.cumsum(self.columns)[:-1], axis=1))


@dataclass(frozen=True)
class Cut:
    """The channels that hold a band: ``count + skirt`` from ``first``. ``skirt`` are tapered at each end."""

    first: int
    count: int
    skirt: int
    #: Hertz from the old heterodyne to the new one.
    shift: float
    half_band: float


def to_channels(series: Series) -> Channels:
    """The series as channels, transformed when they are first asked for."""
    first_gps, lengths = series.runs()
    count = 2 ** max(0, math.floor(-math.log2(series.step * _CHANNEL_WIDTH)))
    if count < _FEWEST_CHANNELS or count * len(lengths) > 2 * len(series.gps) + 100_000:
        return Channels(Sampling.of(series), 1, first_gps, lengths, lengths, lambda _: series.samples[None])
    columns = np.array([scipy.fft.next_fast_len(-(-int(length) // count) + 1) for length in lengths])
    made: list[Complexes] = []

    def rows(numbers: Integers) -> Complexes:
        if not made:
            made.append(_transform(np.split(series.samples, np.cumsum(lengths)[:-1]), count, columns))
        return made[0][numbers]

    return Channels(Sampling.of(series), count, first_gps, lengths, columns, rows)


def read_band(pieces: list[Channels], band: Band) -> list[Series]:
    """The pieces that overlap the band, narrowed if much wider. Pieces of one sampling get the same cut."""
    found = []
    for (sampling, count), group in groupby(lambda piece: (piece.sampling, piece.count), pieces).items():
        low, high = sampling.coverage(group).offsets(band)
        low, high = max(low, -sampling.half_band), min(high, sampling.half_band)
        if low <= high:
            mean_run = float(np.concatenate([piece.lengths for piece in group]).mean())
            cut = _plan_cut(sampling, count, (low, high), mean_run)
            found += [piece.narrowed(cut) if cut else piece.whole() for piece in group]
    return [series for series in found if len(series.gps)]


def _plan_cut(sampling: Sampling, channels: int, offsets: tuple[float, float], run: float) -> Cut | None:
    """The cut that holds these offsets, or None if it would not be much narrower than the series."""
    movable = isinstance(sampling.heterodyne, FixedFrequency) and not sampling.averaged
    shift = sum(offsets) / 2 if movable else 0.0
    width = 1 / (channels * sampling.step)
    reach = 1.02 * max(offsets[1] - shift, shift - offsets[0]) + width / 4
    low, high = (math.floor((shift - reach) / width), math.ceil((shift + reach) / width))
    skirt = 1 + (high - low) // 10
    count = scipy.fft.next_fast_len(max(high - low + skirt, math.ceil(_SAMPLES_PER_RUN * channels / run)))
    # Undoing an average colours the noise, except close to the heterodyne.
    if count > channels / (8 if sampling.averaged else 2):
        return None
    spare = count - skirt - (high - low)
    low, high = low - spare // 2, high + spare - spare // 2
    half_band = min(shift - low * width, high * width - shift, sampling.half_band - abs(shift))
    return Cut(low - skirt + channels // 2, count, skirt, shift, half_band)


def _transform(runs: list[Complexes], count: int, columns: Integers) -> Complexes:
    rows = np.empty((count, columns.sum()), np.complex64)
    for run, block in zip(runs, np.split(rows, np.cumsum(columns)[:-1], axis=1), strict=True):
        block[:] = scipy.fft.fftshift(scipy.fft.fft(run, block.size, norm="forward")).reshape(block.shape)
    return rows


def taper(bins: int) -> Floats:
    """A taper w that rises from 0 to 1 over this many bins, with w(x)² + w(1 − x)² = 1.

    White noise therefore stays exactly white when the two tapered ends of a spectrum are aliased onto each
    other. The taper is smooth, so a glitch or a gap rings for a few samples only, and not for a whole run.
    """
    return np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(bins) + 0.5) / max(bins, 1)) ** 2)


def _fold(spectrum: Complexes, skirt: int) -> Complexes:
    """Taper the ``skirt`` bins at each end, and add the upper ones to the lower, as downsampling does."""
    rising = taper(skirt)
    spectrum[:skirt] = spectrum[:skirt] * rising + spectrum[-skirt:] * rising[::-1]
    return spectrum[:-skirt]


def to_samples(spectra: Complexes, skirt: int, centre: float) -> Complexes:
    """Σ spectra[j]·exp(2πi·(j − centre)·x) along the last axis, which is overwritten.

    There are as many samples as bins less ``skirt``, and x is the middle of each one's interval, on a scale
    from 0 to 1. The ``skirt`` bins at each end are multiplied by `taper` and aliased onto each other.
    """
    count = spectra.shape[-1] - skirt
    factors = phasor((np.arange(count + skirt) - centre) / (2 * count))
    factors[:skirt] *= taper(skirt)
    factors[count:] *= taper(skirt)[::-1]
    spectra *= factors
    spectra[..., :skirt] += spectra[..., count:]
    samples = scipy.fft.ifft(spectra[..., :count], norm="forward")
    samples *= phasor(-centre * np.arange(count) / count)
    return samples
