"""The tables and the memory that the fine steps need. `scan` explains the method."""

import math
from dataclasses import astuple

import numpy as np

from nbdask.arrays import Floats, aligned_floats
from nbdask.search.kernel.chirps import half_width, narrowest_chirps
from nbdask.search.kernel.fine_program import WINDOW, WORKSPACE, FineArrays, FineCounts
from nbdask.search.kernel.neighbours import DEGREES, GROUP, TAPS, fit_taps, fitting_times
from nbdask.search.kernel.run import Run, Square

#: With fewer λ values in each lane, an FFT for each is faster than the filters.
LEAST_FILTERED_STEPS = 3


class FineSteps:
    """``steps`` λ offsets, which are zero at the index ``centre``.

    ``squares`` is τ², continued periodically, at the times of a window.
    """

    def __init__(self, run: Run, steps: int, square: Square, squares: Floats, centre: float) -> None:
        self.run, self.steps, self._squares = run, steps, squares
        self._times = fitting_times(run.half_span * run.bin_width)
        self._step_cycles = run.lambda_step * square(self._times / run.bin_width)
        # A λ step turns the phase the most at the highest frequency.
        highest = np.array([2 * run.middle - run.first_frequency])
        self.has_filters = steps % GROUP == 0 and self._taps(highest)[1]
        group = GROUP if self.has_filters else 1
        self._offsets = (np.arange(group // 2, steps, group) - centre) * run.lambda_step
        self._chirps = narrowest_chirps(np.outer(run.middle * self._offsets, squares))

    def margin(self, block: int, correction: Floats | float = 0.0) -> int:
        """Return the bins to discard at each end of a window, measured on the widest chirp.

        ``block`` is the number of bins in a block. ``correction`` is the phase, in cycles, of the widest
        other chirp that is applied to the window.
        """
        run = self.run
        change = run.middle - run.first_frequency + block / 2 * run.bin_width
        cycles = change * self._offsets[-1] * self._squares + correction
        margin = half_width(self._chirps[-1] * np.exp(-2j * np.pi * cycles)) + self.has_filters * max(DEGREES)
        if 2 * margin >= WINDOW:
            raise ValueError("the run has more λ values than can be computed from one resampling")
        return margin

    def counts(
        self, margin: int, outputs: int, sub_band: int, passes: int, grid: Floats | None
    ) -> FineCounts[int]:
        run, row = self.run, 0 if grid is None else _row_stride(grid, self.run)
        return FineCounts(
            self.steps,
            len(self._offsets),
            margin,
            run.stride,
            outputs,
            sub_band,
            passes * self.steps,
            run.lambdas,
            row,
        )

    def arrays(
        self, counts: FineCounts[int], centres: Floats, outputs: int, lanes: int, grid: Floats | None
    ) -> FineArrays[np.ndarray]:
        """Return the arguments for ``outputs`` in all, in blocks whose frequencies are ``centres``."""
        taps = scratch(len(centres), TAPS, lanes)
        if self.has_filters:
            taps[...] = self._taps(centres)[0][..., None]
        chirps = self._chirps.view(float).reshape(counts.transforms, -1, lanes, 2).swapaxes(2, 3)
        shape = math.ceil(outputs / counts.sub_band), counts.peak_row, lanes
        return FineArrays(
            counts=np.array(astuple(counts), np.int64),
            offsets=self._offsets,
            given_chirps=chirps.astype(np.float32, "C"),
            changes=centres - self.run.middle,
            square=self._squares,
            taps=taps,
            chirps=scratch(counts.transforms, WINDOW, 2),
            window=scratch(2, WINDOW, 2, lanes),
            spectra=scratch(2, WINDOW, 2, lanes),
            workspace=scratch(WORKSPACE, 2, lanes),
            kept=scratch(WINDOW * self.steps + lanes, lanes),
            peaks=np.zeros(shape, np.float32),
            peak_indices=np.zeros(shape, np.int32),
            grid=scratch(1) if grid is None else grid[0],
        )

    def _taps(self, frequencies: Floats) -> tuple[Floats, bool]:
        return fit_taps(self._times, np.outer(frequencies, self._step_cycles))


def window_outputs(run: Run, margin: int) -> int:
    """Return the most outputs that a window can give."""
    return (WINDOW - 2 * margin - 1) // run.stride + 1


def scratch(*shape: int) -> Floats:
    """Return float32 memory that starts on a cache line, so that no vector spans two lines."""
    return aligned_floats(shape, 64)


def _row_stride(grid: Floats, run: Run) -> int:
    if grid.dtype != np.float32 or grid.shape != (run.frequencies, run.lambdas):
        raise ValueError("the grid must be float32, with a value for each frequency and λ of the run")
    return max(grid.strides[0] // grid.itemsize, 1)
