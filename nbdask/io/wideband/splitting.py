"""The first step of an extraction: one FFT of the strain yields a channel, some 16 Hz wide, around each band.

This is the overlap-add method: each hop of the `TimeGrid` is padded with zeros, filtered, and added to its
neighbours. It is linear, so the channels of two files add up to exactly those of the joined strain, and no
task needs its neighbour's samples. The filter's edges are error functions. It passes nothing from outside the
channel, and its impulse response is over within two seconds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes, Floats
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.wideband.strain import Part, TimeGrid

#: In bins of a block: the standard deviation σ of the filter's edges, the distance from the channel's end to
#: an edge's middle (5σ, so the response at the end is 3e-7), and to the flat part (4σ more: flat to 3e-5).
_EDGE_WIDTH, _EDGE_DISTANCE, _FLAT_DISTANCE = 16, 80, 144
_FEWEST_BINS = 512
_SAMPLES_AT_ONCE = 2**20
#: A larger sample is not a measurement, and this many zeros in a row are a filled gap.
_LARGEST, _FILLED = 1e12, 16


@dataclass(frozen=True)
class Channel:
    """``bins`` bins of a block, around the bin ``centre``, which has a whole number of cycles per hop."""

    centre: int
    bins: int

    @classmethod
    def holding(cls, low: float, high: float) -> "Channel":
        """``low`` and ``high`` are in cycles per hop."""
        centre = 16 * round((low + high) / 28)
        reach = max(high * 8 / 7 - centre, centre - low * 8 / 7) + _FLAT_DISTANCE
        return cls(centre, max(_FEWEST_BINS, 128 * scipy.fft.next_fast_len(math.ceil(reach / 64))))

    @property
    def per_hop(self) -> int:
        """Samples in a hop."""
        return self.bins // 8 * 7


@dataclass(frozen=True, eq=False)
class Split:
    """What some parts add to each channel, from the start of hop number ``first_hop``."""

    first_hop: int
    channels: dict[Channel, Complexes]
    #: The samples that held data, as `Part.spans`.
    spans: Floats
    #: Why files were left out.
    left_out: tuple[str, ...]
    #: The samples that were asked for but held no data, as `Part.spans`.
    gaps: Floats = field(default_factory=lambda: np.empty((0, 2)))


def split(grid: TimeGrid, parts: Sequence[Part], channels: Sequence[Channel], skip_bad_files: bool) -> Split:
    splitter = _Splitter(grid, channels, min(part.first for part in parts), max(part.stop for part in parts))
    spans, left_out = [], []
    for part in parts:
        try:
            spans += [splitter.add(first, samples) for first, samples in _wanted(part)]
        except InputError as error:
            if not skip_bad_files:
                raise
            left_out.append(str(error))
    splitter.flush()
    measured = intervals.union(spans)
    gaps = intervals.subtract(intervals.union(part.spans for part in parts), measured)
    return Split(splitter.first_hop, splitter.outputs, measured, tuple(left_out), gaps)


def measured_spans(part: Part) -> Floats:
    """The part's samples that hold data, as `Part.spans`."""
    return intervals.union(_without_gaps(samples)[1] + first for first, samples in _wanted(part))


def _wanted(part: Part) -> Iterator[tuple[int, Floats]]:
    """The part's samples, in arrays of bounded size, each with the grid number of its first sample."""
    spans = part.spans.astype(np.int64)
    for number, samples in part.strain.read(part.first - part.offset, part.stop - part.offset):
        first = number + part.offset
        for start, stop in np.clip(spans[(spans[:, 1] > first)], first, first + len(samples)).tolist():
            for position in range(start, stop, _SAMPLES_AT_ONCE):
                yield position, samples[position - first : min(stop, position + _SAMPLES_AT_ONCE) - first]


class _Splitter:
    """Gathers samples into whole hops, and filters a few hops at a time."""

    def __init__(self, grid: TimeGrid, channels: Sequence[Channel], first: int, stop: int) -> None:
        self._grid, self._hops = grid, max(1, _SAMPLES_AT_ONCE // grid.block)
        self._hops = min(self._hops, (stop - 1) // grid.hop - first // grid.hop + 1)
        # Each row is a hop and its padding. NumPy's FFT is fastest if it need not pad or allocate.
        self._buffer = np.zeros((self._hops, grid.block))
        self._spectra = np.empty((self._hops, grid.block // 2 + 1), complex)
        self._buffer_hop: int | None = None
        self.first_hop = first // grid.hop - 1
        count = (stop - 1) // grid.hop - self.first_hop + self._hops + 1
        self.outputs = {each: np.zeros(count * each.per_hop, np.complex64) for each in channels}

    def add(self, first: int, samples: Floats) -> Floats:
        """Returns the spans of those samples that are data."""
        samples, spans = _without_gaps(samples)
        position, stop, hop = first, first + len(samples), self._grid.hop
        while position < stop:
            if self._buffer_hop is None or not 0 <= position // hop - self._buffer_hop < self._hops:
                self.flush()
                self._buffer_hop = position // hop
            row, at = divmod(position - self._buffer_hop * hop, hop)
            taken = samples[position - first :][: hop - at]
            self._buffer[row, at : at + len(taken)] = taken
            position += len(taken)
        return spans + first

    def flush(self) -> None:
        if self._buffer_hop is None:
            return
        block = self._grid.block
        spectra = np.fft.rfft(self._buffer, out=self._spectra)
        self._buffer[:] = 0
        for channel, output in self.outputs.items():
            offsets, response = _response(channel.bins)
            # Past zero and the Nyquist frequency, a real series' spectrum goes on as its mirror image.
            numbers = (channel.centre + offsets) % block
            bins = spectra[:, np.minimum(numbers, block - numbers)]
            np.conjugate(bins, out=bins, where=numbers > block // 2)
            blocks = scipy.fft.ifft(bins * (response / block), norm="forward")
            start = (self._buffer_hop - self.first_hop) * channel.per_hop - channel.bins // 16
            rows = output[start : start + (self._hops + 1) * channel.per_hop].reshape(self._hops + 1, -1)
            rows[:-1] += blocks[:, : channel.per_hop]
            rows[1:, : channel.bins // 8] += blocks[:, channel.per_hop :]


@lru_cache(maxsize=16)
def _response(bins: int) -> tuple[np.ndarray, Complexes]:
    """The bins' distances from the centre, and the filter there, delayed so that it fits in a block."""
    offsets = scipy.fft.ifftshift(np.arange(bins) - bins // 2)
    beyond = (np.abs(offsets) + _EDGE_DISTANCE - bins / 2) / _EDGE_WIDTH
    heights = np.vectorize(math.erfc, [float])(beyond / math.sqrt(2)) / 2
    return offsets, heights * np.exp(-2j * np.pi * offsets / 16)


def _without_gaps(samples: Floats) -> tuple[Floats, Floats]:
    """The samples with zeros for those that are not data, and the spans of the rest."""
    with np.errstate(invalid="ignore"):
        if -_LARGEST < float(samples.min()) <= float(samples.max()) < _LARGEST and samples[::_FILLED].all():
            return samples, np.array([[0.0, len(samples)]])
        measured = np.abs(samples, dtype=float) < _LARGEST
    zeros = intervals.where(samples == 0)
    filled = zeros[(zeros[:, 1] - zeros[:, 0] >= min(_FILLED, len(samples)))]
    return np.where(measured, samples, 0), intervals.subtract(intervals.where(measured), filled)
