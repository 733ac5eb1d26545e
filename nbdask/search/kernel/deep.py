"""The scan of many λ values. Coarse steps give each SIMD lane its own λ, and fine steps start from there.

Each λ is the sum of a coarse and a fine offset. Its index is ``(pass·lanes + lane)·steps + step``.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, fields
from itertools import accumulate
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from nbdask.arrays import Complexes, Floats
from nbdask.search.kernel.chirps import CUBE_SLOPE, OCCUPIED, half_width, periodic_cube, periodic_square
from nbdask.search.kernel.fft import Interleaved, emit_phasor, workspace_items
from nbdask.search.kernel.fine import LEAST_FILTERED_STEPS, FineSteps, scratch, window_outputs
from nbdask.search.kernel.fine_program import WINDOW, FineArrays, FineProgram, Window
from nbdask.search.kernel.native import run_native
from nbdask.search.kernel.neighbours import GROUP
from nbdask.search.kernel.preselection import Maxima, PreselectionArrays, preselection_terms
from nbdask.search.kernel.run import PHASE_ERROR, Run, Scanned, Square, Transform
from nbdask.search.kernel.simd import (
    DOUBLE,
    FLOAT,
    INT64,
    Array,
    Code,
    ComplexArray,
    Value,
    smaller,
    transpose,
)

BLOCK_RADICES = (8, 8, 8, 8)
BLOCK = math.prod(BLOCK_RADICES)
# The largest sweep of a fine and of a coarse chirp, in bins: about 1/12 of a window and 1/8 of a block. With
# larger sweeps, the discarded margins cost more time than the extra steps save.
_FINE_SWEEP, COARSE_SWEEP = 44.0, 560.0
_MAX_FINE_STEPS = 45
#: A coarse step takes about as long as this many fine ones.
_COARSE_COST = 6

T = TypeVar("T")
_Cycles: TypeAlias = Callable[[Value], Value]


@dataclass(frozen=True)
class _Counts(Generic[T]):
    blocks: T
    passes: T  #: sets of coarse offsets, each with one offset for each lane
    windows: T  #: windows in each block
    margin: T  #: bins discarded at each end of a block
    outputs: T


@dataclass(frozen=True)
class _Arrays(Generic[T]):
    """The arguments that follow `FineArrays`."""

    counts: T  #: int64: `_Counts`
    centres: T  #: float64 (blocks): the frequency of each block's chirps, in Hz
    middles: T  #: float64 (windows): the frequency of each window less that of its block
    offsets: T  #: float64 (passes, 2, lanes): the offsets in λ and in μ
    square: T  #: float64 (BLOCK): τ² at each time of a block
    cube: T  #: float64 (BLOCK): τ³
    series: T  #: complex64 (blocks, 2, BLOCK): each block of the two spectra, in the time domain
    block: T  #: scratch, complex vectors: the two `Interleaved` spectra of a block
    chirp: T  #: scratch, complex vectors (BLOCK)
    workspace: T  #: scratch, complex vectors
    row: T  #: scratch, float32 (steps + 1, lanes): one output's values in order of λ


def can_scan_deep(run: Run, lanes: int) -> bool:
    """Whether the margins are narrow and the phase error is within `PHASE_ERROR`."""
    steps = _passes_and_steps(run, lanes)[1]
    # A coarse chirp is corrected for each window, and a fine one for each block.
    error = run.phase_error(WINDOW / 2, abs(run.lambdas - steps) / 2 + run.mu_reach)
    error += run.phase_error(BLOCK / 2, (steps - 1) / 2)
    # The slope of τ³ is 3τ/2 times that of τ². The sweep is that at the end of the occupied times.
    of_mu = CUBE_SLOPE * 1.5 * run.mu_reach * OCCUPIED / (run.bin_width * run.half_span)
    return error <= PHASE_ERROR and run.sweep * ((run.lambdas - 1) / 2 + of_mu) <= COARSE_SWEEP


def _passes_and_steps(run: Run, lanes: int) -> tuple[int, int]:
    """Return the numbers of passes and of λ values in each lane."""
    most = min(_MAX_FINE_STEPS, 1 + int(2 * _FINE_SWEEP / max(run.sweep, 1e-9)))
    if run.mus > 1:
        has_filters = min(most, run.lambdas) >= GROUP
        choices = range(GROUP, most + 1, GROUP) if has_filters else range(1, min(most, run.lambdas) + 1)
        pairs = ((math.ceil(run.mus * math.ceil(run.lambdas / each) / lanes), each) for each in choices)
        return min(pairs, key=lambda pair: pair[0] * (pair[1] + _COARSE_COST))
    group = GROUP if most >= GROUP and run.lambdas > lanes * (LEAST_FILTERED_STEPS - 1) else 1
    passes = math.ceil(run.lambdas / (lanes * (most - most % group)))
    return passes, group * math.ceil(run.lambdas / (lanes * passes * group))


def scan_deep(
    run: Run,
    transform: Transform,
    square: Square,
    grid: Floats | None,
    lanes: int,
    cube: Square | None = None,
    maxima: Maxima | None = None,
) -> Scanned:
    """With a ``cube``, the run may have several values of μ, and there is no ``grid``."""
    passes, steps = _passes_and_steps(run, lanes)
    # Each μ has so many lanes. Unused ones repeat the last offset, so that they do not widen the margins.
    each_mu = math.ceil(run.lambdas / steps)
    mus, starts = np.divmod(np.minimum(np.arange(passes * lanes), run.mus * each_mu - 1), each_mu)
    coarse = np.array(
        [
            (starts * steps - (run.lambdas - steps) / 2) * run.lambda_step,
            (mus - (run.mus - 1) / 2) * run.mu_step,
        ]
    )
    squares = periodic_square(square, 1 / run.bin_width, BLOCK)
    cubes = periodic_cube(cube, 1 / run.bin_width, BLOCK) if cube else np.zeros(BLOCK)
    fine = FineSteps(run, steps, square, squares[:: BLOCK // WINDOW].copy(), (steps - 1) / 2)

    widest = np.abs(coarse).max(axis=1) @ [squares, cubes]
    margin = fine.margin(BLOCK, BLOCK / 2 * run.bin_width * widest[:: BLOCK // WINDOW])
    block_margin = half_width(np.exp(-2j * np.pi * (2 * run.middle - run.first_frequency) * widest))
    if 2 * block_margin + WINDOW > BLOCK:
        raise ValueError("the run has more λ values than can be computed from one resampling")
    outputs = window_outputs(run, margin)
    windows = (BLOCK - 2 * block_margin - WINDOW) // (outputs * run.stride) + 1
    blocks, hop = math.ceil(run.frequencies / (windows * outputs)), windows * outputs * run.stride

    first = run.first_frequency - (block_margin + margin) * run.bin_width
    centres = first + (np.arange(blocks) * hop + BLOCK // 2) * run.bin_width
    middles = block_margin + np.arange(windows) * outputs * run.stride + (WINDOW - BLOCK) // 2
    shared = fine.arrays(
        fine.counts(margin, outputs, run.sub_band, passes, grid), centres, run.frequencies, lanes, grid
    )
    own = _Arrays[np.ndarray](
        counts=np.array(astuple(_Counts(blocks, passes, windows, block_margin, run.frequencies)), np.int64),
        centres=centres,
        middles=middles * run.bin_width,
        offsets=coarse.reshape(2, passes, lanes).swapaxes(0, 1).copy(),
        square=squares,
        cube=cubes,
        series=_blocks(transform(first, run.bin_width, (blocks - 1) * hop + BLOCK), hop),
        block=scratch(2, Interleaved.items(BLOCK_RADICES), 2, lanes),
        chirp=scratch(BLOCK, 2, lanes),
        workspace=scratch(workspace_items(BLOCK_RADICES[1:]), 2, lanes),
        row=scratch(steps + 1, lanes),
    )
    if maxima and fine.has_filters:
        searched = np.zeros((run.mus, each_mu * steps), np.int32)
        searched[:, : run.lambdas][maxima.searched.T] = -1
        by_lane = searched.reshape(run.mus, each_mu, steps)[mus, starts].reshape(passes, lanes, steps)
        terms = preselection_terms(own.series, centres[-1] * run.lambda_step * squares)
        first_pass = PreselectionArrays[np.ndarray](
            terms, maxima.levels, by_lane.swapaxes(1, 2).copy(), np.empty(WINDOW, np.int64)
        )
        run_native(_name(lanes, True), lambda: write_source(lanes, True), shared, own, first_pass)
    else:
        run_native(_name(lanes, False), lambda: write_source(lanes), shared, own)
    found = (
        each.reshape(-1, passes, steps, lanes).swapaxes(2, 3) for each in (shared.peaks, shared.peak_indices)
    )
    rows = (each.reshape(len(each), -1)[:, : run.mus * each_mu * steps] for each in found)
    planes = (each.reshape(len(each), run.mus, -1)[..., : run.lambdas].swapaxes(1, 2) for each in rows)
    return Scanned(*(each if cube else each[..., 0] for each in planes))


def _blocks(spectra: Complexes, hop: int) -> Complexes:
    """Cut the spectra into overlapping blocks, and transform each block to the time domain."""
    overlapping = sliding_window_view(spectra, BLOCK, axis=1)[:, ::hop].swapaxes(0, 1)
    blocks = np.empty(overlapping.shape, np.complex64)
    # The windows' inverse FFT is not scaled, so its factor is applied here.
    np.multiply(overlapping, 1 / WINDOW, out=blocks)
    return scipy.fft.ifft(blocks, overwrite_x=True)


class _Program:
    def __init__(self, code: Code) -> None:
        shared, own = accumulate(len(fields(each)) for each in (FineArrays, _Arrays))
        preselection = PreselectionArrays(*code.arguments[own:]) if code.arguments[own:] else None
        self.code, self.fine = code, FineProgram(code, code.arguments[:shared], preselection)
        self.arrays = _Arrays(*code.arguments[shared:own])
        counts = self.arrays.counts.viewed(INT64)
        self.counts = _Counts(*(counts[index] for index in range(len(fields(_Counts)))))

    def emit(self) -> None:
        code, counts, fine = self.code, self.counts, self.fine
        outputs = fine.counts.window_outputs
        with code.loop(counts.blocks) as block:
            fine.tabulate_chirps(block)
            with code.loop(counts.passes) as group:
                offsets = self.arrays.offsets.viewed(code.vector(DOUBLE)).after(group * 2)
                self._coarse_step(block, self._cycles(offsets, self.arrays.centres.viewed(DOUBLE)[block]))
                with code.loop(counts.windows) as window:
                    first = (block * counts.windows + window) * outputs
                    stop = smaller(first + outputs, counts.outputs)
                    with code.when(stop > first):
                        self._load_window(
                            counts.margin + window * outputs * fine.counts.stride,
                            self._cycles(offsets, self.arrays.middles.viewed(DOUBLE)[window]),
                        )
                        fine.fine_steps(Window(block, first, stop, group * fine.counts.steps))
                        with code.when(fine.counts.grid_row > 0):
                            self._write_grid(group, first, stop)

    def _cycles(self, offsets: Array, frequency: Value) -> _Cycles:
        """The phase of each lane's offsets at this frequency, as a function of a block's time."""
        squares, cubes = self.arrays.square.viewed(DOUBLE), self.arrays.cube.viewed(DOUBLE)
        of_lambda, of_mu = offsets[0] * frequency, offsets[1] * frequency
        return lambda t: of_lambda * squares[t] + of_mu * cubes[t]

    def _coarse_step(self, block: Value, cycles: _Cycles) -> None:
        """Compute the block's two spectra in each lane, at that lane's coarse offsets."""
        code, floats = self.code, self.fine.floats
        chirp, workspace = (
            ComplexArray(each.viewed(floats)) for each in (self.arrays.chirp, self.arrays.workspace)
        )
        with code.loop(BLOCK) as t:
            chirp[t] = emit_phasor(cycles(t))
        with code.loop(2) as polarisation:
            series = ComplexArray(self.arrays.series).after((block * 2 + polarisation) * BLOCK)
            self._spectrum(polarisation).transform(chirp.__getitem__, workspace, series.__getitem__)

    def _spectrum(self, polarisation: Value) -> Interleaved:
        block = ComplexArray(self.arrays.block.viewed(self.fine.floats))
        return Interleaved(
            self.code, BLOCK_RADICES, block.after(polarisation * Interleaved.items(BLOCK_RADICES))
        )

    def _load_window(self, start: Value, cycles: _Cycles) -> None:
        """Transform a window to the time domain, and correct the coarse chirp to its frequency.

        `can_scan_deep` keeps that correction below BLOCK/WINDOW·`PHASE_ERROR`, so its first order suffices.
        """
        code, fine = self.code, self.fine
        angles = self.arrays.chirp.viewed(fine.floats)
        with code.loop(WINDOW) as t:
            angles[t] = cycles(t * (BLOCK // WINDOW)).cast("fptrunc", FLOAT) * (2 * math.pi)
        fine.load_window(lambda polarisation: lambda k: self._spectrum(polarisation)[start + k], angles)

    def _write_grid(self, group: Value, first: Value, stop: Value) -> None:
        """Copy a window's values to the grid in order of λ, while they are still in the cache."""
        code, counts, arrays = self.code, self.fine.counts, self.fine.arrays
        lanes, steps, floats = code.lanes, counts.steps, self.fine.floats
        row, width = self.arrays.row, smaller(steps * lanes, counts.lambdas - group * steps * lanes)
        with code.loop(stop, first) as output:
            source = arrays.kept.viewed(floats).after((output - first) * steps)
            # The last square runs on into the next lane's first steps, so it is written before those.
            with code.loop(squares := (steps + (lanes - 1)) // lanes) as number:
                step = (squares - number - 1) * lanes
                for lane, values in enumerate(transpose([source[step + each] for each in range(lanes)])):
                    row.after(steps * lane + step).viewed(floats)[0] = values
            target = arrays.grid.after(output * counts.grid_row + group * steps * lanes)
            with code.loop(width // lanes) as part:
                target.viewed(floats)[part] = row.viewed(floats)[part]
            with code.loop(width, width // lanes * lanes) as column:
                target[column] = row[column]


def _name(lanes: int, preselects: bool) -> str:
    return f"deep{lanes}" + "_maxima" * preselects


def write_source(lanes: int, preselects: bool = False) -> str:
    records = (FineArrays, _Arrays, *[PreselectionArrays] * preselects)
    code = Code(_name(lanes, preselects), sum(len(fields(each)) for each in records), lanes)
    _Program(code).emit()
    return code.finish()
