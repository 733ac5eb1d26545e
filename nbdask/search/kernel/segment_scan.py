"""Sum the segments' statistics on a range of λ values, from each segment's two spectra at one λ.

Within a short segment, a change ε of λ has two effects. It moves the frequency by f·ε times a *lever*, which
is about twice the segment's time. It also changes the spin-down by 2·f·ε, which matters much less. So each
segment's statistic is computed only on a coarse grid of spin-downs, in *rows* that run along frequency. The
sum at a fine λ takes the nearest row of each segment, shifted by the nearest whole number of frequencies.

As in `scan`, a change of spin-down is a chirp, which is applied in two levels:

1. A *run* of about thirty rows starts with one chirp of the whole spectra, by ordinary FFTs.
2. A *pass* applies the remaining chirps to windows of 512 bins, in the compiled loop. Two SIMD lanes make one
   row: the second is moved by half a bin, so that the rows are twice as fine as the spectra.

The same call then adds up all the λ values that use the rows of the pass, and keeps the maxima. Only the rows
of one pass exist at any time.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from nbdask.arrays import Complexes, Floats, Integers, aligned_floats, phasor
from nbdask.search.kernel.chirps import OCCUPIED, half_width, narrowest_chirps, periodic_square
from nbdask.search.kernel.fine_program import WINDOW, WORKSPACE
from nbdask.search.kernel.native import native_lanes
from nbdask.search.kernel.segment_program import SUM_BLOCK, Arrays, Counts, run_kernel

#: The largest sweep of a chirp in a window, in bins. With more, the discarded margins cost more time than the
#: longer runs save.
_WINDOW_SWEEP = 40.0
#: A run's chirp contaminates no more than this many times its sweep, plus this many bins, at each end of the
#: spectra. tests/search/test_segment_kernel.py checks the accuracy that results.
_RUN_MARGIN_FACTOR, _RUN_MARGIN_BINS = 1.5, 64
#: NumPy puts four transforms in a SIMD vector, so it is given two segments at a time.
_BATCH = 2


@dataclass(frozen=True, eq=False)
class Patch:
    """The templates of one call. Their frequencies are ``origin + step·i`` Hz for each i in ``outputs``.

    The data of each segment must lie within ``OCCUPIED/(2·step)`` seconds of the segment's time origin.
    """

    origin: float
    step: float
    outputs: range
    #: Rising λ values, as offsets from that of the spectra, in 1/s.
    offsets: Floats
    #: The row of each. Row j has a spin-down that is ``j·spindown_step`` Hz/s above that of the spectra.
    rows: Integers
    spindown_step: float
    #: For each segment, the relative change of its frequency per unit of λ, in seconds.
    levers: Floats

    def shifts(self, offsets: Floats) -> tuple[Integers, Integers]:
        """Bounds on each segment's shift, in outputs, over all frequencies and these λ offsets."""
        ends = self.origin / self.step + np.array([self.outputs[0] - SUM_BLOCK, self.outputs[-1] + SUM_BLOCK])
        corners = np.outer(self.levers, np.outer(ends, offsets[[0, -1]]))
        return np.floor(corners.min(axis=1)).astype(int), np.ceil(corners.max(axis=1)).astype(int)


@dataclass(frozen=True, eq=False)
class Target:
    """The arrays of a chunk, with λ along the second axis, and the position of a patch in them."""

    #: The chunk's first output, and the number of outputs in each of its sub-bands.
    first_output: int
    sub_band: int
    first_column: int
    #: Float32, and zero before the first patch.
    peaks: Floats
    #: Int32: the index of each peak along the chunk's frequencies.
    peak_indices: Integers
    grid: Floats | None


def block_middles(outputs: Integers) -> Floats:
    """The output whose frequency sets the shifts of each of these outputs."""
    return outputs // SUM_BLOCK * SUM_BLOCK + (SUM_BLOCK - 1) / 2


def row_sweep(step: float, spindown_step: float) -> float:
    """The number of bins by which one row's change of spin-down moves a signal at the ends of a segment."""
    return spindown_step * OCCUPIED / (2 * step) ** 2


def sum_segments(
    patch: Patch,
    transform: Callable[[int, float, float, int], Complexes],
    target: Target,
    lanes: int | None = None,
) -> None:
    """Compute the sum over segments of |plus|² + |cross|² at every template of ``patch``.

    ``transform(segment, first, step, count)`` returns that segment's two spectra, at ``count`` frequencies
    that start at ``first`` and are ``step`` apart, in Hz.
    """
    lanes = lanes or native_lanes()
    pairs, sweep = lanes // 2, row_sweep(patch.step, patch.spindown_step)
    passes = math.ceil((patch.rows[-1] - patch.rows[0] + 1) / pairs)
    runs = math.ceil(passes / max(1, int(2 * _WINDOW_SWEEP / sweep / pairs)))
    run_rows = math.ceil(passes / runs) * pairs
    chirps, margin = _window_chirps(sweep, run_rows, lanes)
    kept = WINDOW - 2 * margin
    # A lone run is centred on row zero if it can be, and then needs no chirp of its own.
    first_row = int(patch.rows[0])
    if -(run_rows // 2) <= first_row and patch.rows[-1] < run_rows - run_rows // 2:
        first_row = -(run_rows // 2)
    centres = first_row + run_rows // 2 + run_rows * np.arange(runs)
    farthest = sweep * np.abs(centres).max()
    run_margin = math.ceil(_RUN_MARGIN_FACTOR * farthest + _RUN_MARGIN_BINS) if farthest else 0

    # The kernel sums whole blocks. It counts outputs from the first block, and each row starts on a bin.
    zero, stop = patch.outputs.start // SUM_BLOCK * SUM_BLOCK, patch.outputs.stop
    least, greatest = patch.shifts(patch.offsets)
    starts = (patch.outputs.start + least) // 2 * 2
    windows = math.ceil((stop + greatest - starts).max() / (2 * kept))
    length = 2 * scipy.fft.next_fast_len(windows * kept // 2 + margin + run_margin)
    spectra = np.empty((len(starts), 2, length), np.complex64)
    for segment, first in enumerate(patch.origin + patch.step * (starts - 2 * (margin + run_margin))):
        spectra[segment] = transform(segment, first, 2 * patch.step, length)
    if farthest:
        spectra = scipy.fft.ifft(spectra, overwrite_x=True)
        cycles = sweep / OCCUPIED / 2 * periodic_square(np.square, 1.0, length)

    # The unused ends of the first and the last block read up to one block beyond the rows.
    row_length, padding = 2 * windows * kept, -len(starts) % lanes
    rows = _zeros(len(starts) * pairs * row_length + 2 * SUM_BLOCK)[SUM_BLOCK:]
    origins = np.arange(len(starts)) * pairs * row_length + zero - starts
    shared = {
        "power": _zeros(WINDOW * lanes),
        "workspace": _zeros(2 * WORKSPACE * lanes),
        "rows": rows,
        "frequencies": patch.origin / patch.step + block_middles(np.arange(zero, stop, SUM_BLOCK)),
        "levers": np.pad(patch.levers, (0, padding)),
        "origins": np.pad(origins, (0, padding)).astype(np.int32),
        "shifted": _zeros(len(starts) + padding),
        "sums": _zeros(SUM_BLOCK + lanes),
        "peaks": target.peaks,
        "peak_indices": target.peak_indices,
        "grid": _zeros(1) if target.grid is None else target.grid,
    }
    series = np.empty((len(starts), 2, windows, WINDOW), np.complex64)
    for centre in centres:
        chirp = phasor(-centre * cycles) if farthest else None
        for start in range(0, len(spectra), _BATCH):
            own = spectra[start : start + _BATCH]
            chirped = own if chirp is None else scipy.fft.fft(own * chirp, overwrite_x=True)
            views = sliding_window_view(chirped[..., run_margin:], WINDOW, axis=2)[
                :, :, : windows * kept : kept
            ]
            series[start : start + _BATCH] = scipy.fft.ifft(views)
        for number, own_chirps in enumerate(chirps):
            row = centre - run_rows // 2 + number * pairs
            used = slice(*np.searchsorted(patch.rows, [row, row + pairs]))
            if used.start == used.stop:
                continue
            least, greatest = patch.shifts(patch.offsets[used])
            needed = np.c_[patch.outputs.start + least - starts, stop + greatest - starts + 2 * kept - 1]
            counts = Counts(
                segments=len(starts),
                windows=windows,
                margin=margin,
                row_length=row_length,
                first_output=patch.outputs.start - zero,
                stop_output=stop - zero,
                chunk_output=target.first_output - zero,
                sub_band=target.sub_band,
                lambdas=used.stop - used.start,
                first_column=target.first_column + used.start,
                columns=target.peaks.shape[1],
                keep_grid=target.grid is not None,
            )
            arrays = Arrays[np.ndarray](
                counts=np.array(astuple(counts), np.int64),
                series=series,
                needed=(needed // (2 * kept)).astype(np.int64),
                chirps=own_chirps,
                offsets=patch.offsets[used],
                row_numbers=(patch.rows[used] - row).astype(np.int64),
                **shared,
            )
            run_kernel(arrays, lanes)


@lru_cache(maxsize=16)
def _window_chirps(sweep: float, rows: int, lanes: int) -> tuple[Floats, int]:
    """The chirps of each pass of a run, as complex vectors along time, and the margin that they need."""
    times = np.fft.fftfreq(WINDOW)
    quadratic = np.outer(np.arange(rows) - rows // 2, sweep / OCCUPIED / 2 * times**2)
    chirps = narrowest_chirps((quadratic[:, None] + np.outer([0, 0.5], times)).reshape(-1, WINDOW))
    # The kept bins are transposed in groups of lanes/2.
    margin = math.ceil(max(map(half_width, chirps)) / (lanes // 4)) * (lanes // 4)
    table = _zeros(chirps.size * 2).reshape(-1, WINDOW, 2, lanes)
    table[...] = chirps.view(float).reshape(-1, lanes, WINDOW, 2).transpose(0, 2, 3, 1)
    return table, margin


def _zeros(count: int) -> Floats:
    values = aligned_floats((count,), 64)
    values[...] = 0
    return values
