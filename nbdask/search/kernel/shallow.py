"""The scan of a few λ values. Fine steps reach them all, so each SIMD lane has its own window.

A *block* is here one window for each lane. A window holds either whole sub-bands or a part of one, so the
sub-bands end at the same places in all lanes.
"""

import math
from dataclasses import dataclass, fields
from typing import Generic, TypeVar

import numpy as np

from nbdask.arrays import Floats
from nbdask.search.kernel.chirps import periodic_square
from nbdask.search.kernel.fine import LEAST_FILTERED_STEPS, FineSteps, window_outputs
from nbdask.search.kernel.fine_program import WINDOW, FineArrays, FineProgram, Window
from nbdask.search.kernel.native import run_native
from nbdask.search.kernel.neighbours import GROUP
from nbdask.search.kernel.run import PHASE_ERROR, Run, Scanned, Square, Transform
from nbdask.search.kernel.simd import INT32, INT64, Code, ComplexArray, Value

#: The largest sweep of a chirp, in bins. The margins then take a third of a window.
_SWEEP = 68.0
_MAX_STEPS = 80

T = TypeVar("T")


@dataclass(frozen=True)
class _Arrays(Generic[T]):
    """The arguments that follow `FineArrays`."""

    counts: T  #: int64: the number of blocks, and of bins in a spectrum
    starts: T  #: int64 (blocks, lanes): the first output of each window
    lengths: T  #: int32 (blocks, lanes): its number of outputs
    spectra: T  #: complex64 (2, bins), from one margin before the first output


def can_scan_shallow(run: Run, lanes: int) -> bool:
    """Whether the margins are narrow and the phase error is within `PHASE_ERROR`."""
    reach = _steps(run) - (run.lambdas + 1) / 2
    is_accurate = run.phase_error(lanes * WINDOW / 2, reach) <= PHASE_ERROR
    return is_accurate and run.lambdas <= _MAX_STEPS and run.sweep * reach <= _SWEEP


def _steps(run: Run) -> int:
    return run.lambdas if run.lambdas < LEAST_FILTERED_STEPS else GROUP * math.ceil(run.lambdas / GROUP)


def scan_shallow(run: Run, transform: Transform, square: Square, grid: Floats | None, lanes: int) -> Scanned:
    steps = _steps(run)
    fine = FineSteps(
        run, steps, square, periodic_square(square, 1 / run.bin_width, WINDOW), (run.lambdas - 1) / 2
    )
    margin = fine.margin(0)
    # Each sub-band is cut into ``parts``, and each window has ``pieces`` of them. One of the two is 1.
    parts = math.ceil(run.sub_band / window_outputs(run, margin))
    piece = math.ceil(run.sub_band / parts)
    pieces = max(1, window_outputs(run, margin) // run.sub_band)
    sub_bands = math.ceil(run.frequencies / run.sub_band)
    blocks = math.ceil(math.ceil(sub_bands * parts / pieces) / lanes)
    whole, part = np.divmod(np.arange(blocks * lanes + 1), parts)
    edges = np.minimum(
        whole * pieces * run.sub_band + np.minimum(part * piece, run.sub_band), run.frequencies
    )
    centres = run.first_frequency + (edges[:-1:lanes] + edges[lanes::lanes]) / 2 * run.frequency_step

    counts = fine.counts(margin, pieces * piece, piece, 1, grid)
    shared = fine.arrays(counts, centres, blocks * pieces * piece, lanes, grid)
    bins = run.frequencies * run.stride + WINDOW
    spectra = transform(run.first_frequency - margin * run.bin_width, run.bin_width, bins)
    own = _Arrays[np.ndarray](
        np.array([blocks, bins], np.int64),
        edges.astype(np.int64),
        np.diff(edges).astype(np.int32),
        np.ascontiguousarray(spectra, np.complex64),
    )
    run_native(f"shallow{lanes}", lambda: write_source(lanes), shared, own)

    # The kernel counts the outputs as if each lane had all the windows of the blocks.
    shifts = edges[:-1].reshape(blocks, lanes) - np.arange(blocks)[:, None] * counts.window_outputs
    shape = (blocks, pieces, steps, lanes)
    peaks, indices = (
        each.transpose(0, 3, 1, 2)
        .reshape(-1, steps)[: sub_bands * parts, : run.lambdas]
        .reshape(sub_bands, parts, -1)
        for each in (shared.peaks.reshape(shape), shared.peak_indices.reshape(shape) + shifts[:, None, None])
    )
    loudest = peaks.argmax(axis=1)[:, None]
    return Scanned(*(np.take_along_axis(each, loudest, 1)[:, 0] for each in (peaks, indices)))


class _Program:
    def __init__(self, code: Code) -> None:
        shared = len(fields(FineArrays))
        self.code, self.fine = code, FineProgram(code, code.arguments[:shared])
        self.arrays = _Arrays(*code.arguments[shared:])

    def emit(self) -> None:
        code, fine = self.code, self.fine
        with code.loop(self.arrays.counts.viewed(INT64)[0]) as block:
            fine.tabulate_chirps(block)
            self._gather(block)
            fine.load_window(lambda polarisation: fine.spectra.after(polarisation * WINDOW).__getitem__)
            first, lengths = block * fine.counts.window_outputs, self.arrays.lengths.viewed(fine.bits)[block]
            fine.fine_steps(
                Window(block, first, first + fine.counts.window_outputs, code.integer(0), lengths)
            )
            with code.when(fine.counts.grid_row > 0):
                self._write_grid(block)

    def _gather(self, block: Value) -> None:
        """Copy each window of the two spectra into its lane."""
        code, lanes, target = self.code, self.code.lanes, self.fine.arrays.spectra
        bins = self.arrays.counts.viewed(INT64)[1]
        starts = [
            self.arrays.starts.viewed(INT64)[block * lanes + lane] * self.fine.counts.stride
            for lane in range(lanes)
        ]
        with code.loop(2) as polarisation, code.loop(WINDOW) as k:
            source = ComplexArray(self.arrays.spectra).after(polarisation * bins + k)
            item = target.after((polarisation * WINDOW + k) * (2 * lanes))
            for lane, start in enumerate(starts):
                # The inverse FFT is not scaled, so its factor is applied here.
                item[lane], item[lanes + lane] = (
                    source[start].real * (1 / WINDOW),
                    source[start].imag * (1 / WINDOW),
                )

    def _write_grid(self, block: Value) -> None:
        code, counts, arrays = self.code, self.fine.counts, self.fine.arrays
        with code.loop(code.lanes) as lane:
            window = block * code.lanes + lane
            start = self.arrays.starts.viewed(INT64)[window]
            with code.loop(self.arrays.lengths.viewed(INT32)[window].cast("sext", INT64)) as offset:
                source = arrays.kept.after(offset * counts.steps * code.lanes + lane)
                target = arrays.grid.after((start + offset) * counts.grid_row)
                with code.loop(counts.lambdas) as step:
                    target[step] = source[step * code.lanes]


def write_source(lanes: int) -> str:
    code = Code(f"shallow{lanes}", len(fields(FineArrays)) + len(fields(_Arrays)), lanes)
    _Program(code).emit()
    return code.finish()
