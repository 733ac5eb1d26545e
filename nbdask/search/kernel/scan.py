"""Compute the statistic on a range of λ values from the two spectra at the central λ.

Changing λ by ε multiplies the resampled series by the chirp exp(−2πi·f·ε·τ²). This moves power by only a few
bins, so it can be applied to short pieces of the spectrum, with FFTs that fit in the cache. Each piece is
transformed to the time domain, multiplied by the chirp and transformed back. The margins that the circular
convolution contaminates are then discarded.

The steps in λ have two levels, so that the level which runs most often has the shortest FFT:

1. *Coarse steps* work on blocks of 4,096 bins. Each SIMD lane has its own λ, up to 32 grid steps from that
   of the next lane. From here on, the lanes are independent.
2. *Fine steps* work on windows of 512 bins. All lanes take the same step, so the chirp is a table of scalars.
   The chirp, the two FFTs, the power and its maximum are one compiled loop on data in the fastest caches.

Each λ is the sum of a coarse and a fine offset. Its index is ``(pass·lanes + lane)·steps + step``.

The chirp depends on f, and each piece uses the frequency at its centre. The coarse chirp is corrected for
each window, and `longest_run` keeps the remaining error below `PHASE_ERROR`. The module `chirps` finds the
margins, `program` generates the loops, and `native` compiles them for this processor.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from nbdask.arrays import Complexes, Floats, Integers, aligned_floats
from nbdask.search.kernel.chirps import OCCUPIED, half_width, narrowest_chirps, periodic_square
from nbdask.search.kernel.native import native_lanes
from nbdask.search.kernel.program import BLOCK, WINDOW, WORKSPACE, Arrays, Counts, run_kernel

#: The largest phase error allowed at the ends of the data, in radians. A phase error of φ changes the
#: statistic by a fraction of order φ, which is here 250 times less than the default mismatch of 0.05.
#: tests/search/test_kernel.py checks the accuracy that results.
PHASE_ERROR = 2e-4
# The largest sweep of a fine and of a coarse chirp, in bins: about 1/16 of a window and 1/8 of a block. With
# larger sweeps, the discarded margins cost more time than the extra steps save.
_FINE_SWEEP, _COARSE_SWEEP = 32.0, 520.0
_MAX_FINE_STEPS = 32


@dataclass(frozen=True)
class Run:
    """The templates of one scan: evenly spaced frequencies, and evenly spaced λ offsets centred on zero.

    Frequencies are in Hz, and λ is in 1/s. ``frequencies`` and ``lambdas`` are the numbers of values.
    """

    first_frequency: float
    frequency_step: float
    frequencies: int
    lambda_step: float
    lambdas: int
    #: The largest |τ| in the data, in seconds.
    half_span: float
    #: The number of frequencies in each sub-band. The first sub-band starts at the first frequency.
    sub_band: int

    @property
    def stride(self) -> int:
        """The number of FFT bins per frequency step, so that the data fill at most half of the period."""
        return max(1, math.ceil(self.half_span * self.frequency_step / OCCUPIED))

    @property
    def bin_width(self) -> float:
        return self.frequency_step / self.stride

    @property
    def middle(self) -> float:
        return self.first_frequency + self.frequencies * self.frequency_step / 2

    @property
    def sweep(self) -> float:
        """The number of bins by which one λ step moves a signal at the ends of the data: 2·f·δλ·τ / δf."""
        highest = self.first_frequency + self.frequencies * self.frequency_step
        return 2 * highest * self.lambda_step * OCCUPIED / self.bin_width**2


@dataclass(frozen=True, eq=False)
class Scanned:
    """The maximum of the statistic in each (sub-band, λ), and the frequency index of each maximum."""

    peaks: Floats
    indices: Integers


def _passes_and_steps(run: Run, lambdas: int, lanes: int) -> tuple[int, int]:
    """Return the numbers of passes and of fine steps that cover ``lambdas`` values."""
    most = min(_MAX_FINE_STEPS, 1 + int(2 * _FINE_SWEEP / max(run.sweep, 1e-9)))
    passes = math.ceil(lambdas / (lanes * most))
    return passes, math.ceil(lambdas / (lanes * passes))


def longest_run(run: Run, lanes: int | None = None) -> int:
    """Return how many λ values can be computed from one resampling, within `PHASE_ERROR`."""
    # The phase error at the ends of the data, for one λ step and a frequency error of one bin.
    unit = 2 * np.pi * run.bin_width * run.lambda_step * run.half_span**2

    def is_allowed(lambdas: int) -> bool:
        steps = _passes_and_steps(run, lambdas, lanes or native_lanes())[1]
        # A coarse offset is at most (lambdas − steps)/2 steps, with a frequency error of half a window.
        # A fine offset is at most (steps − 1)/2 steps, with a frequency error of half a block.
        error = unit * (WINDOW * (lambdas - steps) + BLOCK * (steps - 1)) / 4
        return error <= PHASE_ERROR and run.sweep * (lambdas - 1) / 2 <= _COARSE_SWEEP

    lambdas = run.lambdas
    while not is_allowed(lambdas):
        lambdas = (lambdas + 1) // 2
    return lambdas


def scan(
    run: Run,
    transform: Callable[[float, float, int], Complexes],
    square: Callable[[Floats], Floats],
    *,
    grid: Floats | None = None,
    lanes: int | None = None,
) -> Scanned:
    """Compute |plus|² + |cross|² at every template of ``run``, and return its maxima.

    Parameters
    ----------
    run : Run
        The templates. There must be no more λ values than `longest_run` allows.
    transform : callable
        ``transform(first, step, count)`` returns the two spectra at the central λ, at ``count`` frequencies
        that start at ``first`` and are ``step`` apart, in Hz.
    square : callable
        Returns τ² in s², given the time coordinate of the transform in seconds.
    grid : ndarray, optional
        If given, it receives every value. It is float32, with axes (frequency, λ), and contiguous along λ.
    lanes : int, optional
        The number of SIMD lanes. The default is that of this processor.
    """
    lanes = lanes or native_lanes()
    passes, steps = _passes_and_steps(run, run.lambdas, lanes)
    fine = (np.arange(steps) - (steps - 1) / 2) * run.lambda_step
    # Unused lanes repeat the last offset, so that they do not widen the margins.
    starts = np.minimum(np.arange(passes * lanes), (run.lambdas - 1) // steps) * steps
    coarse = (starts - (run.lambdas - steps) / 2) * run.lambda_step
    squares = periodic_square(square, 1 / run.bin_width, BLOCK)
    window_square = squares[:: BLOCK // WINDOW].copy()
    chirps = narrowest_chirps(np.outer(run.middle * fine, window_square))
    margins = _margins(run, squares, np.abs(coarse).max(), fine[-1], chirps[-1])
    counts = _tile(run, passes, steps, *margins, 0 if grid is None else _row_stride(grid, run))

    first = run.first_frequency - (counts.block_margin + counts.window_margin) * run.bin_width
    shape = (math.ceil(run.frequencies / run.sub_band), passes, steps, lanes)
    arrays = Arrays[np.ndarray](
        counts=np.array(astuple(counts), np.int64),
        frequencies=np.array([first, run.bin_width, run.middle]),
        coarse=coarse,
        fine=fine,
        fine_chirps=chirps.view(float).reshape(steps, -1, lanes, 2).swapaxes(2, 3).astype(np.float32, "C"),
        block_square=squares,
        window_square=window_square,
        series=_blocks(transform, first, run.bin_width, counts),
        chirps=_aligned(steps, WINDOW, 2),
        block=_aligned(2, BLOCK, 2, lanes),
        window=_aligned(2, WINDOW, 2, lanes),
        power=_aligned(WINDOW, lanes),
        workspace=_aligned(WORKSPACE, 2, lanes),
        peaks=_aligned(*shape),
        peak_indices=_aligned(*shape).view(np.int32),
        kept=_aligned(WINDOW, steps, lanes),
        order=np.arange(steps * lanes, dtype=np.int64).reshape(steps, lanes).T.ravel(),
        grid=_aligned(1) if grid is None else grid[0],
    )
    run_kernel(arrays, lanes)
    maxima = (each.swapaxes(2, 3).reshape(len(each), -1) for each in (arrays.peaks, arrays.peak_indices))
    return Scanned(*(each[:, : run.lambdas] for each in maxima))


def _row_stride(grid: Floats, run: Run) -> int:
    if grid.dtype != np.float32 or grid.shape != (run.frequencies, run.lambdas):
        raise ValueError("the grid must be float32, with a value for each frequency and λ of the run")
    return max(grid.strides[0] // grid.itemsize, 1)


def _margins(run: Run, squares: Floats, coarse: float, fine: float, fine_chirp: Complexes) -> tuple[int, int]:
    """Return the margins of a block and of a window in bins, measured on the widest chirps."""
    block_half, run_half = BLOCK / 2 * run.bin_width, run.middle - run.first_frequency
    block_margin = half_width(np.exp(-2j * np.pi * (run.middle + run_half) * coarse * squares))
    corrections = ((run_half + block_half) * fine + block_half * coarse) * squares[:: BLOCK // WINDOW]
    window_margin = half_width(fine_chirp * np.exp(-2j * np.pi * corrections))
    if 2 * window_margin >= WINDOW or 2 * block_margin + WINDOW > BLOCK:
        raise ValueError("the run has more λ values than can be computed from one resampling")
    return block_margin, window_margin


def _tile(
    run: Run, passes: int, steps: int, block_margin: int, window_margin: int, grid_row: int
) -> Counts[int]:
    """Divide the frequencies into blocks and windows that overlap by their margins."""
    window_outputs = (WINDOW - 2 * window_margin - 1) // run.stride + 1
    windows = (BLOCK - 2 * block_margin - WINDOW) // (window_outputs * run.stride) + 1
    return Counts(
        blocks=math.ceil(run.frequencies / (windows * window_outputs)),
        passes=passes,
        steps=steps,
        windows=windows,
        block_margin=block_margin,
        window_margin=window_margin,
        stride=run.stride,
        window_outputs=window_outputs,
        outputs=run.frequencies,
        sub_band=run.sub_band,
        lambdas=run.lambdas,
        grid_row=grid_row,
    )


def _blocks(
    transform: Callable[[float, float, int], Complexes], first: float, bin_width: float, counts: Counts[int]
) -> Complexes:
    """Cut the spectra into overlapping blocks, and transform each block to the time domain."""
    hop = counts.windows * counts.window_outputs * counts.stride
    spectra = transform(first, bin_width, (counts.blocks - 1) * hop + BLOCK)
    blocks = np.empty((counts.blocks, 2, BLOCK), np.complex64)
    # The windows' inverse FFT is not scaled, so its factor is applied here.
    np.multiply(sliding_window_view(spectra, BLOCK, axis=1)[:, ::hop].swapaxes(0, 1), 1 / WINDOW, out=blocks)
    return scipy.fft.ifft(blocks, overwrite_x=True)


def _aligned(*shape: int) -> Floats:
    """Return float32 zeros that start on a cache line, so that no vector spans two lines."""
    values = aligned_floats(shape, 64)
    values[...] = 0
    return values
