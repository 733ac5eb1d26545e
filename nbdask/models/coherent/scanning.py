"""One task: resample the data and scan a chunk of the grid (Astone et al. (2014), Secs. III, IV)."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from nbdask.arrays import PAGE, Floats, aligned_floats
from nbdask.io.sources.band import Band
from nbdask.search.filtered import Filtered, Merged, apply_filter, merge
from nbdask.search.graph import Prepared
from nbdask.search.grid import Grid
from nbdask.search.kernel.preselection import Maxima
from nbdask.search.kernel.run import Run
from nbdask.search.kernel.scan import longest_run, most_mus, scan, scan_mus
from nbdask.search.layout import Chunk, Layout
from nbdask.search.observation import Observation
from nbdask.search.parameters import FREQUENCY, PHASE, Peaks
from nbdask.timing.template import Template


@dataclass(frozen=True, eq=False)
class Resampled(Prepared):
    series: Filtered | Merged
    #: While only maxima are sought, the greatest value in each sub-band so far.
    levels: Floats | None = None

    @classmethod
    def of(cls, observation: Observation, mixing: Floats, band: Band, is_shared: bool) -> Self:
        filtered = apply_filter(observation, mixing)
        return cls(merge(filtered, band) if is_shared else filtered)

    def cut(self, band: Band) -> "Resampled":
        return Resampled(self.series.cut(band))

    def scan(self, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
        return resample_and_filter(self.series.cut(grid.band), grid, sub_band, keep_grid, self.levels)

    def scan_maxima(self, layout: Layout, kept: int = 1) -> Peaks:
        levels = np.zeros(layout.sub_bands, np.float32) if kept == 1 and not layout.keep_grid else None
        return Prepared.scan_maxima(replace(self, levels=levels), layout, kept)


def resample_and_filter(
    filtered: Filtered, grid: Grid, sub_band: int, keep_grid: bool, levels: Floats | None = None
) -> Chunk:
    """Compute the statistic on ``grid``, with a peak for each ``sub_band`` frequencies.

    With ``levels``, only the greatest peak of each sub-band is sought, as `Maxima` describes.
    If the grid is kept, it must have one μ value. The arrays have an axis for μ only if there are several.
    """
    frequency, lambdas, mus = (grid[each] for each in PHASE)
    assert len(mus) == 1 or not keep_grid
    ends = np.array([filtered.tau.min(), filtered.tau.max()])
    corners = [
        Template(0, a, b).time(ends) for a in (lambdas.first, lambdas.last) for b in (mus.first, mus.last)
    ]
    half_span = float(np.abs(corners).max())
    run = Run(
        frequency.first,
        frequency.step,
        len(frequency),
        lambdas.step,
        len(lambdas),
        half_span,
        sub_band,
        mus.step,
    )
    length = longest_run(run)
    # A shorter last run of λ values may have other steps, so it must allow them too.
    height = min(
        most_mus(replace(run, lambdas=each, mus=len(mus)))
        for each in (length, len(lambdas) % length or length)
    )

    shape = (math.ceil(len(frequency) / sub_band), len(lambdas), len(mus))
    statistic = aligned_floats((len(frequency), len(lambdas)), PAGE) if keep_grid else None
    peak, peak_frequency = np.empty(shape, np.float32), np.empty(shape)
    searched = grid.searched
    for left, bottom in itertools.product(range(0, len(lambdas), length), range(0, len(mus), height)):
        columns, rows = slice(left, left + length), slice(bottom, bottom + height)
        own = replace(run, lambdas=len(lambdas[columns]), mus=len(mus[rows]))
        centre = Template(frequency.centre, lambdas[columns].centre, mus[rows].centre)
        transform, square = partial(filtered.spectra, centre), partial(_undo, centre, half_span, 2)
        maxima = None if levels is None else Maxima(levels, searched[columns, rows])
        if own.mus > 1:
            scanned = scan_mus(own, transform, square, partial(_undo, centre, half_span, 3), maxima=maxima)
        else:
            kept = None if statistic is None else statistic[:, columns]
            scanned = scan(own, transform, square, grid=kept, maxima=maxima)
        peak[:, columns, rows] = np.atleast_3d(scanned.peaks)
        indices = np.atleast_3d(scanned.indices).astype(np.int64) + frequency.indices.start
        peak_frequency[:, columns, rows] = frequency.origin + frequency.step * indices
    planes = slice(None) if len(mus) > 1 else 0
    return Chunk(peak[..., planes], {FREQUENCY: peak_frequency[..., planes]}, statistic)


def _undo(shape: Template, half_span: float, power: int, time: Floats) -> Floats:
    """Return a power of the τ at which ``shape`` has the resampled ``time``. It is exact within the data."""
    tau = time
    for _ in range(12):
        within = np.clip(tau, -2.1 * half_span, 2.1 * half_span)
        before, tau = tau, time - (shape.time(within) - within)
        if np.abs(tau - before).max() <= 1e-12 * half_span:
            break
    return tau**power
