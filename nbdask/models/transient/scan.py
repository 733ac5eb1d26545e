"""The 2F of every window and template of a bank, reduced to the greatest in each sub-band.

A bank with many spin-downs goes through the search's kernel. One with few is a batch of plain FFTs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes, Floats, Integers, phasor
from nbdask.models.transient.grid import DURATION, ONSET
from nbdask.models.transient.ladder import Ladder
from nbdask.models.transient.series import EvenSeries
from nbdask.physics.windows import Window
from nbdask.search.graph import Prepared
from nbdask.search.grid import Axis, Grid
from nbdask.search.kernel.run import Run
from nbdask.search.kernel.scan import longest_run, scan
from nbdask.search.layout import Chunk
from nbdask.search.parameters import PHASE

#: The kernel is the faster from this many spin-downs and this many templates in a window. It fills its SIMD
#: lanes with spin-downs, and takes a few milliseconds to set up.
_KERNEL_SPINDOWNS, _KERNEL_TEMPLATES = 4, 300_000
#: The samples in a batch of FFTs, which then stays in the cache.
_BATCH = 2**16
#: The kernel's chirp is f·λ·t². With frequencies that start at this many bins, it is the same for them all.
_FIRST_BIN = 2.0**40


@dataclass(frozen=True, eq=False)
class _Found:
    """The loudest template in each of some groups of frequencies: its 2F and its index along each axis."""

    value: Floats
    bin: Integers
    quadratic: Integers
    window: Integers


@dataclass(frozen=True, eq=False)
class WindowSeries(Prepared):
    series: EvenSeries
    ladder: Ladder

    def scan(self, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
        edges = grid.edges(sub_band)
        peak, *rows = np.stack(
            [scan_bank(self.series, self.ladder, each, edges) for each in grid[DURATION].indices], axis=-1
        )
        located = {
            each: row + each.origin(grid.phase_model) for each, row in zip((*PHASE, ONSET), rows, strict=True)
        }
        return Chunk(peak.astype(np.float32), located)


def scan_bank(data: EvenSeries, ladder: Ladder, number: int, edges: Floats) -> Floats:
    """Rows of the greatest 2F in each sub-band, and of its f, δλ, δμ and onset.

    ``edges`` are those of the sub-bands, in Hz. A sub-band holds the templates that have its frequencies at
    the time of their window, and at least the nearest one. The outer two also hold the bank's drift.
    """
    bank, windows = ladder.banks[number], ladder.windows
    envelope = data.envelope(Window(windows.shape, 0.0, bank.duration), bank.span)
    # Lengths with no prime factor above 5 are up to twice as fast as the others of `next_fast_len`.
    length = scipy.fft.next_fast_len(2 * len(envelope), real=True)
    period, starts = length * data.step, data.indices(data.onsets[number])
    mixings = data.mixings(starts, envelope, windows.least_seconds)
    middles = data.start + data.step * (starts + len(envelope) // 2)

    places = (edges - data.frequency) * period
    bins = range(round(places[0] - bank.drift * period), round(places[-1] + bank.drift * period) + 1)
    quadratic = bank.quadratic
    uses_kernel = len(quadratic) >= _KERNEL_SPINDOWNS and len(quadratic) * len(bins) >= _KERNEL_TEMPLATES
    # The kernel gives the maxima of runs of bins. They are short, so that few cross a sub-band's edge.
    group = max(1, int(np.ptp(places) / len(edges) / 4)) if uses_kernel else 1
    firsts = np.rint((places[:-1] - bins.start) / group).astype(int).clip(0, (len(bins) - 1) // group)
    firsts[0] = 0

    best, batch = np.zeros((5, len(firsts))), 1 if uses_kernel else max(1, _BATCH // length)
    best[0] = -1
    for first in range(0, len(starts), batch):
        padded = data.windowed(
            starts[first : first + batch], envelope, mixings[first : first + batch], length
        )
        for cubic in bank.cubic.values:
            chirp = _Chirp(period, length, cubic, len(bank.cubic) == 1)
            for found in (
                _by_kernel(padded, chirp, quadratic, bins, group, firsts)
                if uses_kernel
                else _by_transforms(padded, chirp, quadratic, bins, firsts)
            ):
                louder = np.flatnonzero(found.value > best[0])
                window = first + found.window[louder]
                frequency = data.frequency + (bins.start + found.bin[louder]) / period
                template = data.centre.template(
                    frequency, quadratic.values[found.quadratic[louder]], cubic, middles[window]
                )
                best[:, louder] = found.value[louder], *vars(template).values(), bank.onsets[window]
    return best


@dataclass(frozen=True)
class _Chirp:
    """Takes a·t² + b·t³ cycles out of padded windows."""

    period: float
    length: int
    cubic: float
    #: Whether the bank has no other value of b.
    is_only: bool

    def spectra(self, padded: Complexes, quadratic: float, is_only: bool) -> Complexes:
        """If this is the only a as well as the only b, the windows may be overwritten."""
        # The middle of an axis is zero to within rounding.
        if abs(quadratic) * self.period**2 < 1e-9 and abs(self.cubic) * self.period**3 < 1e-9:
            return scipy.fft.fft(padded, overwrite_x=is_only and self.is_only)
        time = np.fft.fftfreq(self.length, 1 / self.period)
        return scipy.fft.fft(
            padded * phasor(-time * time * (quadratic + self.cubic * time)), overwrite_x=True
        )


def powers(spectra: Complexes, bins: range) -> Floats:
    """The 2F of each window at these bins, which may be negative. ``spectra`` are overwritten."""
    squares = np.square(spectra.view(np.float32), out=spectra.view(np.float32))
    total = squares[:, 0] + squares[:, 1]
    return _wrapped(total[:, ::2] + total[:, 1::2], bins.start, len(bins))


def _wrapped(spectra: np.ndarray, first: int, count: int) -> np.ndarray:
    """``count`` bins of periodic spectra, from the bin ``first``."""
    length = spectra.shape[-1]
    periods = range(first // length, (first + count - 1) // length + 1)
    parts = [spectra[..., max(first - n * length, 0) : first + count - n * length] for n in periods]
    return np.concatenate(parts, axis=-1)


def _by_transforms(
    padded: Complexes, chirp: _Chirp, quadratic: Axis, bins: range, firsts: Integers
) -> Iterator[_Found]:
    for index, value in enumerate(quadratic.values):
        power = powers(chirp.spectra(padded, value, len(quadratic) == 1), bins)
        loudest = _argmax_of_runs(power.max(axis=0), firsts)
        window = power[:, loudest].argmax(axis=0)
        yield _Found(power[window, loudest], loudest, np.full(len(firsts), index), window)


def _by_kernel(
    padded: Complexes, chirp: _Chirp, quadratic: Axis, bins: range, group: int, firsts: Integers
) -> Iterator[_Found]:
    """The unit of time is the period of the FFT, and that of frequency is a bin."""
    step = quadratic.step * chirp.period**2 / _FIRST_BIN
    whole = Run(_FIRST_BIN, 1.0, len(bins), step, len(quadratic), 0.25, group)
    most = longest_run(whole)
    for start in range(0, len(quadratic), most):
        part = quadratic[start : start + most]
        spectra = chirp.spectra(padded[0], part.centre, len(part) == len(quadratic))

        def transform(first: float, _: float, count: int, spectra: Complexes = spectra) -> Complexes:
            return _wrapped(spectra, bins.start + round(first - _FIRST_BIN), count)

        scanned = scan(replace(whole, lambdas=len(part)), transform, np.square)
        column = scanned.peaks.argmax(axis=1)
        row = _argmax_of_runs(scanned.peaks[np.arange(len(column)), column], firsts)
        at = row, column[row]
        yield _Found(scanned.peaks[at], scanned.indices[at], start + at[1], np.zeros(len(row), int))


def _argmax_of_runs(values: Floats, firsts: Integers) -> Integers:
    """The index of the maximum of each run of float32 values, which have the same order as their bits."""
    bits = math.ceil(math.log2(len(values) + 1))
    keys = values.view(np.int32).astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(values))
    return np.maximum.reduceat(keys, firsts) & (2**bits - 1)
