"""The work of one task: resample the filtered data, and scan a chunk of the grid (paper III and IV)."""

import math
from dataclasses import dataclass, replace

import finufft
import numpy as np

from nbdask.arrays import Complexes, Floats
from nbdask.phasor import phasor
from nbdask.search.grid import Grid, Template
from nbdask.search.kernel.scan import Run, longest_run, scan
from nbdask.search.observation import Observation
from nbdask.search.statistic import mixing

_NUFFT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Filtered:
    """Two series whose Fourier transforms in τ give the statistic as the sum of their squared moduli.

    They are w·A⁺·x and w·A×·x of all detectors together, mixed as the statistic asks. The 5-vector product
    X·A is linear in the data, so it is the transform of such a series.
    """

    #: The frequency, in τ, that has been taken out.
    centre: float
    tau: Floats
    series: Complexes

    def spectra(self, shape: Template, first: float, step: float, count: int) -> Complexes:
        """Both transforms in the time that ``shape`` gives, on ``count`` frequencies from ``first``."""
        time = shape.time(self.tau)
        middle = first + count // 2 * step
        shifted = np.empty(self.series.shape, np.complex128)
        turns = (self.centre - middle) * time - self.centre * (time - self.tau)
        np.multiply(self.series, phasor(turns), out=shifted)
        time *= 2 * np.pi * step
        # Float32 could not tell a million frequencies apart.
        return finufft.nufft1d1(
            time, shifted, count, eps=_NUFFT_TOLERANCE, isign=-1, nthreads=1, upsampfac=1.25, spread_sort=0
        )


@dataclass(frozen=True, eq=False)
class Chunk:
    """A task's result. The axes are sub-band or frequency, λ, and μ (of length one)."""

    peak: Floats
    peak_frequency: Floats
    statistic: Floats | None


def apply_filter(observation: Observation, statistic: str) -> Filtered:
    mixture, streams = mixing(statistic, observation.matrix), observation.streams
    series = [(mixture @ stream.patterns).astype(np.float32) * stream.samples for stream in streams]
    tau = np.concatenate([stream.tau for stream in streams])
    return Filtered(observation.centre, tau, np.concatenate(series, axis=1))


def resample_and_filter(filtered: Filtered, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
    """The statistic on ``grid``, which has one μ value, with a peak for each ``sub_band`` frequencies."""
    frequency, lambdas = grid.frequency, grid.lambda_offset
    ends = np.array([filtered.tau.min(), filtered.tau.max()])
    corners = [Template(0, end, grid.mu_offset.first).time(ends) for end in (lambdas.first, lambdas.last)]
    half_span = float(np.abs(corners).max())
    run = Run(
        frequency.first, frequency.step, len(frequency), lambdas.step, len(lambdas), half_span, sub_band
    )
    length = longest_run(run)

    shape = (math.ceil(len(frequency) / sub_band), len(lambdas), 1)
    statistic = np.empty((len(frequency), *shape[1:]), np.float32) if keep_grid else None
    chunk = Chunk(np.empty(shape, np.float32), np.empty(shape), statistic)
    for start in range(0, len(lambdas), length):
        part = slice(start, start + length)
        centre = Template(frequency.centre, lambdas[part].centre, grid.mu_offset.first)
        scanned = scan(
            replace(run, lambdas=len(lambdas[part])),
            lambda *bins, centre=centre: filtered.spectra(centre, *bins),  # type: ignore[misc]
            lambda time, centre=centre: _undo(centre, time, half_span) ** 2,  # type: ignore[misc]
            keep_grid=keep_grid,
        )
        chunk.peak[:, part, 0] = scanned.peaks
        indices = scanned.places.astype(np.int64) + frequency.indices.start
        chunk.peak_frequency[:, part, 0] = frequency.origin + frequency.step * indices
        if statistic is not None:
            statistic[:, part, 0] = scanned.grid
    return chunk


def _undo(shape: Template, time: Floats, half_span: float) -> Floats:
    """The τ at which ``shape`` gives ``time``. It need be right only within the data."""
    tau = time
    for _ in range(12):
        within = np.clip(tau, -2.1 * half_span, 2.1 * half_span)
        tau = time - (shape.time(within) - within)
    return tau
