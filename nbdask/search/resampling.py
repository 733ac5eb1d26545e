"""One task: resample the data and scan a chunk of the grid (Astone et al. (2014), Secs. III, IV)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import PAGE, Floats, aligned_floats
from nbdask.search.filtered import Filtered
from nbdask.search.grid import Grid
from nbdask.search.kernel.run import Run
from nbdask.search.kernel.scan import longest_run, scan
from nbdask.timing.template import Template


@dataclass(frozen=True, eq=False)
class Chunk:
    """A task's result. The axes are sub-band or frequency, λ, and μ (of length one)."""

    peak: Floats
    peak_frequency: Floats
    statistic: Floats | None


def resample_and_filter(filtered: Filtered, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
    """Compute the statistic on ``grid``, which has one μ value, with a peak per ``sub_band`` frequencies."""
    frequency, lambdas = grid.frequency, grid.lambda_offset
    ends = np.array([filtered.tau.min(), filtered.tau.max()])
    corners = [Template(0, end, grid.mu_offset.first).time(ends) for end in (lambdas.first, lambdas.last)]
    half_span = float(np.abs(corners).max())
    run = Run(
        frequency.first, frequency.step, len(frequency), lambdas.step, len(lambdas), half_span, sub_band
    )
    length = longest_run(run)

    shape = (math.ceil(len(frequency) / sub_band), len(lambdas), 1)
    statistic = aligned_floats((len(frequency), *shape[1:]), PAGE) if keep_grid else None
    chunk = Chunk(np.empty(shape, np.float32), np.empty(shape), statistic)
    for start in range(0, len(lambdas), length):
        part = slice(start, start + length)
        centre = Template(frequency.centre, lambdas[part].centre, grid.mu_offset.first)
        scanned = scan(
            replace(run, lambdas=len(lambdas[part])),
            lambda *bins, centre=centre: filtered.spectra(centre, *bins),  # type: ignore[misc]
            lambda time, centre=centre: _undo(centre, time, half_span) ** 2,  # type: ignore[misc]
            grid=None if statistic is None else statistic[:, part, 0],
        )
        chunk.peak[:, part, 0] = scanned.peaks
        indices = scanned.indices.astype(np.int64) + frequency.indices.start
        chunk.peak_frequency[:, part, 0] = frequency.origin + frequency.step * indices
    return chunk


def _undo(shape: Template, time: Floats, half_span: float) -> Floats:
    """Return the τ at which ``shape`` has the resampled ``time``. It is accurate only within the data."""
    tau = time
    for _ in range(12):
        within = np.clip(tau, -2.1 * half_span, 2.1 * half_span)
        before, tau = tau, time - (shape.time(within) - within)
        if np.abs(tau - before).max() <= 1e-12 * half_span:
            break
    return tau
