"""The statistic on a run of λ values, from the two spectra at the run's centre.

Stepping λ by ε multiplies the resampled series by the chirp exp(−2πi·f·ε·τ²). That moves power by only a few
bins, so it can be done on short pieces of the spectrum, with FFTs that never leave the cache. Each piece is
taken to the time domain, multiplied, transformed back, and trimmed of the margins that wrapped round. The
steps form a tree of two levels, so that the level which runs most often has the shortest FFT:

1. *Coarse steps*, on blocks of 4,096 bins. Each SIMD lane takes its own λ, up to 32 grid steps from the
   next lane's. From here on every instruction serves a λ value in each lane, and none crosses lanes.
2. *Fine steps*, on windows of 512 bins. All lanes take the same step, so the chirp is a table of scalars.
   The chirp, two FFTs, the power and its maximum are one compiled loop on data in the nearest caches.

λ number ``(pass·lanes + lane)·steps + step`` of a run is the sum of a coarse and a fine offset.

The chirp depends on f, and a piece uses that of its centre. The coarse chirp is mended for each window, and
`longest_run` keeps what remains below `PHASE_ERROR`. `chirps` finds the margins, `program` writes the loops,
and `native` compiles them for the processor at hand.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from nbdask.arrays import Complexes, Floats, Integers, aligned_floats
from nbdask.search.kernel.chirps import OCCUPIED, periodic_square, reach, shortest_chirps
from nbdask.search.kernel.native import native_lanes
from nbdask.search.kernel.program import BLOCK, WINDOW, WORKSPACE, Arrays, Counts, run_kernel

#: The greatest phase error at the ends of the data, in radians. The statistic moves by about as much.
PHASE_ERROR = 2e-4
# The most bins that a fine and a coarse chirp may sweep. Past these, margins cost more than they save.
_FINE_SWEEP, _COARSE_SWEEP = 32.0, 520.0
_MOST_STEPS = 32


@dataclass(frozen=True)
class Run:
    """Evenly spaced frequencies, and evenly spaced λ offsets that are centred on zero."""

    first_frequency: float
    frequency_step: float
    frequencies: int
    lambda_step: float
    lambdas: int
    #: The greatest |τ| in the data, s.
    half_span: float
    #: Frequencies in each sub-band, counted from the first.
    sub_band: int

    @property
    def stride(self) -> int:
        """Bins of the spectrum to each frequency of the run, so that the data fill half of the period."""
        return max(1, math.ceil(self.half_span * self.frequency_step / OCCUPIED))

    @property
    def bin_width(self) -> float:
        return self.frequency_step / self.stride

    @property
    def middle(self) -> float:
        return self.first_frequency + self.frequencies * self.frequency_step / 2

    @property
    def sweep(self) -> float:
        """How many bins one λ step moves a signal at the ends of the data."""
        highest = self.first_frequency + self.frequencies * self.frequency_step
        return 2 * highest * self.lambda_step * OCCUPIED / self.bin_width**2


@dataclass(frozen=True, eq=False)
class Scanned:
    """The greatest statistic of each (sub-band, λ), and the frequency index of each."""

    peaks: Floats
    places: Integers


def _tree(run: Run, lambdas: int, lanes: int) -> tuple[int, int]:
    """The passes and fine steps that cover ``lambdas`` values."""
    most = min(_MOST_STEPS, 1 + int(2 * _FINE_SWEEP / max(run.sweep, 1e-9)))
    passes = math.ceil(lambdas / (lanes * most))
    return passes, math.ceil(lambdas / (lanes * passes))


def longest_run(run: Run, lanes: int | None = None) -> int:
    """How many of the run's λ values one resampling can serve."""
    # The phase, at the ends of the data, of one λ step on a frequency that is one bin off.
    unit = 2 * np.pi * run.bin_width * run.lambda_step * run.half_span**2

    def is_allowed(lambdas: int) -> bool:
        steps = _tree(run, lambdas, lanes or native_lanes())[1]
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
    """|plus|² + |cross|² on the run, which must be no longer than `longest_run`.

    ``transform(first, step, count)`` gives the two spectra at the central λ, on ``count`` frequencies.
    ``square`` gives τ² from the time in which they were taken. Every value is written to ``grid``, if
    given: float32 (frequency, λ), contiguous along λ.
    """
    lanes = lanes or native_lanes()
    passes, steps = _tree(run, run.lambdas, lanes)
    fine = (np.arange(steps) - (steps - 1) / 2) * run.lambda_step
    # Spare lanes repeat the last, so that they do not widen the margins.
    starts = np.minimum(np.arange(passes * lanes), (run.lambdas - 1) // steps) * steps
    coarse = (starts - (run.lambdas - steps) / 2) * run.lambda_step
    squares = periodic_square(square, 1 / run.bin_width, BLOCK)
    window_square = squares[:: BLOCK // WINDOW].copy()
    chirps = shortest_chirps(np.outer(run.middle * fine, window_square))
    margins = _margins(run, squares, np.abs(coarse).max(), fine[-1], chirps[-1])
    counts = _tile(run, passes, steps, *margins, 0 if grid is None else _row(grid, run))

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
        places=_aligned(*shape).view(np.int32),
        kept=_aligned(WINDOW, steps, lanes),
        order=np.arange(steps * lanes, dtype=np.int64).reshape(steps, lanes).T.ravel(),
        grid=_aligned(1) if grid is None else grid[0],
    )
    run_kernel(arrays, lanes)
    return Scanned(
        *(
            each.swapaxes(2, 3).reshape(len(each), -1)[:, : run.lambdas]
            for each in (arrays.peaks, arrays.places)
        )
    )


def _row(grid: Floats, run: Run) -> int:
    if grid.dtype != np.float32 or grid.shape != (run.frequencies, run.lambdas):
        raise ValueError("the grid must be float32, with a value for each frequency and λ of the run")
    return max(grid.strides[0] // grid.itemsize, 1)


def _margins(run: Run, squares: Floats, coarse: float, fine: float, fine_chirp: Complexes) -> tuple[int, int]:
    """The margins of a block and of a window, in bins, measured on the widest chirps."""
    block_half, run_half = BLOCK / 2 * run.bin_width, run.middle - run.first_frequency
    block_margin = reach(np.exp(-2j * np.pi * (run.middle + run_half) * coarse * squares))
    mends = ((run_half + block_half) * fine + block_half * coarse) * squares[:: BLOCK // WINDOW]
    window_margin = reach(fine_chirp * np.exp(-2j * np.pi * mends))
    if 2 * window_margin >= WINDOW or 2 * block_margin + WINDOW > BLOCK:
        raise ValueError("the run has more λ values than one resampling can serve")
    return block_margin, window_margin


def _tile(
    run: Run, passes: int, steps: int, block_margin: int, window_margin: int, grid_row: int
) -> Counts[int]:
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
    """The spectra cut into overlapping blocks, each in the time domain."""
    hop = counts.windows * counts.window_outputs * counts.stride
    spectra = transform(first, bin_width, (counts.blocks - 1) * hop + BLOCK)
    blocks = np.empty((counts.blocks, 2, BLOCK), np.complex64)
    # The windows' inverse FFT is not scaled, so its factor goes in here.
    np.multiply(sliding_window_view(spectra, BLOCK, axis=1)[:, ::hop].swapaxes(0, 1), 1 / WINDOW, out=blocks)
    return scipy.fft.ifft(blocks, overwrite_x=True)


def _aligned(*shape: int) -> Floats:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    values = aligned_floats(shape, 64)
    values[...] = 0
    return values
