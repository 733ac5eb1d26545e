"""One task: resample the data and scan a chunk of the grid (Astone et al. (2014), Secs. III, IV)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nbdask.arrays import PAGE, Floats, aligned_floats
from nbdask.io.sources.band import Band
from nbdask.search.filtered import Filtered, Merged, apply_filter, merge
from nbdask.search.graph import Prepared
from nbdask.search.grid import Grid
from nbdask.search.kernel.run import Run
from nbdask.search.kernel.scan import longest_run, scan
from nbdask.search.layout import Chunk
from nbdask.search.observation import Observation
from nbdask.search.parameters import FREQUENCY, LAMBDA, MU
from nbdask.timing.template import Template


@dataclass(frozen=True, eq=False)
class Resampled(Prepared):
    series: Filtered | Merged

    @classmethod
    def of(cls, observation: Observation, mixing: Floats, band: Band, is_shared: bool) -> Self:
        filtered = apply_filter(observation, mixing)
        return cls(merge(filtered, band) if is_shared else filtered)

    def cut(self, band: Band) -> "Resampled":
        return Resampled(self.series.cut(band))

    def scan(self, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
        return resample_and_filter(self.series.cut(grid.band), grid, sub_band, keep_grid)


def resample_and_filter(filtered: Filtered, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
    """Compute the statistic on ``grid``, which has one μ value, with a peak per ``sub_band`` frequencies."""
    frequency, lambdas = grid.frequency, grid[LAMBDA]
    ends = np.array([filtered.tau.min(), filtered.tau.max()])
    corners = [Template(0, end, grid[MU].first).time(ends) for end in (lambdas.first, lambdas.last)]
    half_span = float(np.abs(corners).max())
    run = Run(
        frequency.first, frequency.step, len(frequency), lambdas.step, len(lambdas), half_span, sub_band
    )
    length = longest_run(run)

    shape = (math.ceil(len(frequency) / sub_band), len(lambdas))
    statistic = aligned_floats((len(frequency), len(lambdas)), PAGE) if keep_grid else None
    peak, peak_frequency = np.empty(shape, np.float32), np.empty(shape)
    for start in range(0, len(lambdas), length):
        part = slice(start, start + length)
        centre = Template(frequency.centre, lambdas[part].centre, grid[MU].first)
        scanned = scan(
            replace(run, lambdas=len(lambdas[part])),
            lambda *bins, centre=centre: filtered.spectra(centre, *bins),  # type: ignore[misc]
            lambda time, centre=centre: _undo(centre, time, half_span) ** 2,  # type: ignore[misc]
            grid=None if statistic is None else statistic[:, part],
        )
        peak[:, part] = scanned.peaks
        indices = scanned.indices.astype(np.int64) + frequency.indices.start
        peak_frequency[:, part] = frequency.origin + frequency.step * indices
    return Chunk(peak, {FREQUENCY: peak_frequency}, statistic)


def _undo(shape: Template, time: Floats, half_span: float) -> Floats:
    """Return the τ at which ``shape`` has the resampled ``time``. It is accurate only within the data."""
    tau = time
    for _ in range(12):
        within = np.clip(tau, -2.1 * half_span, 2.1 * half_span)
        before, tau = tau, time - (shape.time(within) - within)
        if np.abs(tau - before).max() <= 1e-12 * half_span:
            break
    return tau
