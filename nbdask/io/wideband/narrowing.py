"""The second step of an extraction: a piece of each channel is gated and narrowed to its band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes, Floats, phasor
from nbdask.io import intervals
from nbdask.io.sources.channels import to_samples
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.series import Series
from nbdask.io.wideband.gating import gate, seconds_to
from nbdask.io.wideband.splitting import Channel, Split
from nbdask.io.wideband.strain import TimeGrid

#: The hops in a piece (about an hour), and the hops of padding at each end when it is transformed.
PIECE_HOPS, PADDING_HOPS = 140, 2
_PADDED_HOPS = PIECE_HOPS + 2 * PADDING_HOPS
#: A sample is kept, and divided by its live fraction, if gates and gaps leave at least this fraction of it.
#: That division then at most doubles the sample's noise variance.
_LEAST_LIVE = 0.5


@dataclass(frozen=True)
class Tuning:
    """A band in cycles per hop: ``count + skirt`` from ``first``, with ``skirt`` tapered at each end."""

    first: int
    count: int
    skirt: int

    @classmethod
    def holding(cls, low: float, high: float, grid: TimeGrid) -> "Tuning":
        """``low`` and ``high`` are in hertz."""
        start, stop = math.floor(low * grid.hop_seconds), math.ceil(high * grid.hop_seconds)
        skirt = max(2, (stop - start) // 16)
        count = scipy.fft.next_fast_len(stop - start + skirt)
        return cls((start + stop - count - skirt + 1) // 2, count, skirt)

    @property
    def centre(self) -> float:
        return self.first + (self.count + self.skirt) / 2

    @cached_property
    def channel(self) -> Channel:
        return Channel.holding(self.first, self.first + self.count + self.skirt)


class Piece:
    """The piece of a grid with this number, from the splits that reach into it."""

    def __init__(self, grid: TimeGrid, number: int, splits: Sequence[Split]) -> None:
        self._grid, self._splits = grid, splits
        self._first_hop = number * PIECE_HOPS - PADDING_HOPS
        #: In hops from the first.
        self._measured = intervals.union(each.spans for each in splits) / grid.hop - self._first_hop
        self._to_gap_by_length: dict[int, Floats] = {}

    def series(self, tuning: Tuning) -> Series:
        grid, channel, seconds = self._grid, tuning.channel, self._grid.hop_seconds
        first = tuning.first - channel.centre // 8 * 7
        band = (first / seconds, (first + tuning.count + tuning.skirt) / seconds)
        wide = self._samples(channel)
        live = gate(wide, self._to_gap(channel), channel.per_hop / seconds, band)
        spectrum = scipy.fft.fft(wide * live, norm="forward")
        bins = spectrum[first * _PADDED_HOPS + np.arange((tuning.count + tuning.skirt) * _PADDED_HOPS)]
        samples = to_samples(bins, tuning.skirt * _PADDED_HOPS, len(bins) / 2)
        samples *= phasor(np.array([-tuning.centre * self._first_hop]))

        hops = (np.arange(len(samples)) + 0.5) / tuning.count
        fractions = _cell_means(live, len(samples))
        kept = (fractions >= _LEAST_LIVE) & (hops > PADDING_HOPS) & (hops < PADDING_HOPS + PIECE_HOPS)
        kept &= intervals.contains(self._measured, hops, 1 / tuning.count)
        return Series(
            grid.detector,
            grid.epoch + (self._first_hop + hops[kept]) * seconds,
            (samples[kept] / fractions[kept]).astype(np.complex64),
            seconds / tuning.count,
            FixedFrequency(tuning.centre / seconds, grid.epoch),
            (tuning.count - tuning.skirt) / (2 * seconds),
            averaged=False,
        )

    def _samples(self, channel: Channel) -> Complexes:
        total = np.zeros(_PADDED_HOPS * channel.per_hop, np.complex64)
        for each in self._splits:
            shift = (each.first_hop - self._first_hop) * channel.per_hop
            added = each.channels[channel][max(0, -shift) : max(0, len(total) - shift)]
            total[max(0, shift) :][: len(added)] += added
        return total

    def _to_gap(self, channel: Channel) -> Floats:
        """Seconds from each sample to the gaps, or the ends, on either side."""
        length = _PADDED_HOPS * channel.per_hop
        if length not in self._to_gap_by_length:
            gaps = np.zeros(length, bool)
            ends = np.clip(intervals.complement(self._measured) * channel.per_hop, 0, length)
            for start, stop in ends:
                gaps[math.floor(start) : math.ceil(stop)] = True
            gaps[[0, -1]] = True
            rate = channel.per_hop / self._grid.hop_seconds
            self._to_gap_by_length[length] = seconds_to(gaps, rate)
        return self._to_gap_by_length[length]


def pieces_near(grid: TimeGrid, first: int, stop: int, padding: int) -> range:
    """The pieces that come within ``padding`` hops of these samples."""
    return range(
        (first // grid.hop - padding) // PIECE_HOPS, ((stop - 1) // grid.hop + padding) // PIECE_HOPS + 1
    )


def _cell_means(values: Floats, cells: int) -> Floats:
    sums = np.r_[0, np.cumsum(values, dtype=float)]
    edges = np.linspace(0, len(values), cells + 1)
    return np.diff(np.interp(edges + 0.5, np.arange(len(sums)), sums)) / edges[1]
