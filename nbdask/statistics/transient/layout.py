"""How a ladder is divided into chunks, and how its peaks are labelled.

A chunk is one slice of frequencies and a few rungs. Its peaks are the maxima over each sub-band, all
spin-downs and all onsets.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.io.sources.band import Band
from nbdask.physics.constants import DAY
from nbdask.search.grid import Axis, Grid, fine_grid
from nbdask.search.labels import Labelled, Variable, common_labels, describe, label
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.resampling import Chunk
from nbdask.search.settings import Settings
from nbdask.statistics.transient.ladder import Ladder
from nbdask.timing.template import central_lambda, central_mu

#: As for a continuous search, a slice is no wider than this many hertz, or this many times 1/T.
_SLICE_HZ, _SLICE_BINS = 0.25, 2**20
#: A rung is one task, so slices are narrowed until it has this many templates, which take about ten seconds.
#: They stay this many hertz wide, or else their margins would be most of the work.
_MOST_IN_RUNG, _NARROWEST_HZ = 4e9, 0.02
#: A chunk has about this many templates on average, and at most this many rungs.
_CHUNK_TEMPLATES, _MOST_RUNGS = 3e7, 16
#: The arrays of a `LadderChunk` beyond those of every chunk, with their descriptions and units.
_EXTRA_PEAKS = {
    "peak_lambda": ("λ = ḟ/(2f) of the peak", "1/s"),
    "peak_mu": ("μ = f̈/(6f) of the peak", "1/s²"),
    "peak_onset": ("GPS time at which the peak's window starts", "s"),
}


@dataclass(frozen=True)
class LadderGrid(Grid):
    """Some rungs of a ladder. The three axes are those that its longest window would have alone."""

    ladder: Ladder = field(kw_only=True)
    rungs: range = field(kw_only=True)

    column_name = "log₁₀ of the duration in days"

    @property
    def templates(self) -> int:
        """Rounded so that the parts of a grid add up to the whole."""
        indices, total = self.frequency.indices, 0
        for rung in self.ladder.rungs[self.rungs.start : self.rungs.stop]:
            ratio = 2 * rung.span * self.frequency.step
            count = math.ceil(indices.stop * ratio - 1e-6) - math.ceil(indices.start * ratio - 1e-6)
            total += count * rung.templates_per_frequency
        return total

    @property
    def band(self) -> Band:
        low, high = self.edges(self.frequency.count).tolist()
        return replace(self.ladder.band, low=low, high=high)

    @property
    def columns(self) -> Axis:
        logs = np.log10(self.ladder.durations / DAY)
        return Axis(float(logs[0]), float(np.ptp(logs)) / max(len(logs) - 1, 1) or 0.1, self.rungs)

    def lambda_offsets_of(self, chunk: Any) -> Floats:
        return chunk.peak_lambda[..., 0] - central_lambda(self.phase_model)

    def edges(self, sub_band: int) -> Floats:
        """Those of the sub-bands, in Hz. The outer two are cut to the searched band."""
        axis, band = self.frequency, self.ladder.band
        starts = np.r_[np.arange(0, axis.count, sub_band), axis.count]
        return np.clip(axis.first + axis.step * (starts - 0.5), band.low, band.high)


@dataclass(frozen=True, eq=False)
class LadderChunk(Chunk):
    """The axes are sub-band, rung, and one of length one."""

    peak_lambda: Floats
    peak_mu: Floats
    peak_onset: Floats


@dataclass(frozen=True)
class LadderLayout(Layout):
    """``chunk_lambdas`` is the number of rungs in a chunk."""

    grid: LadderGrid

    chunk_type = LadderChunk

    @property
    def chunk_counts(self) -> ChunkIndex:
        return self.slice_count, math.ceil(len(self.grid.rungs) / self.chunk_lambdas), 1

    @property
    def merges_slices(self) -> bool:
        return True

    def chunk(self, index: ChunkIndex) -> LadderGrid:
        grid, (row, column, _) = self.grid, index
        return replace(
            grid,
            frequency=grid.frequency[row * self.slice_bins : (row + 1) * self.slice_bins],
            rungs=grid.rungs[column * self.chunk_lambdas : (column + 1) * self.chunk_lambdas],
        )


def widest_slice(band: Band, span: float, settings: Settings) -> float:
    """The most hertz in a slice, for data ``span`` seconds long."""
    return min(band.high - band.low, max(min(_SLICE_HZ, _SLICE_BINS / span), 2 * settings.sub_band))


def lay_out_ladder(ladder: Ladder, span: float, settings: Settings) -> LadderLayout:
    longest = fine_grid(ladder.band, max(rung.span for rung in ladder.rungs), settings.mismatch)
    axes = longest.frequency, longest.lambda_offset, longest.mu_offset
    grid = LadderGrid(longest.phase_model, span, *axes, ladder=ladder, rungs=range(len(ladder.rungs)))
    bins, step = grid.frequency.count, grid.frequency.step
    densest = max(2 * rung.span * rung.templates_per_frequency for rung in ladder.rungs)
    width = min(widest_slice(ladder.band, span, settings), max(_MOST_IN_RUNG / densest, _NARROWEST_HZ))
    slices = math.ceil((ladder.band.high - ladder.band.low) / width - 1e-9) if width else 1
    sub_band = min(bins, max(1, round(settings.sub_band / step)))
    slice_bins = math.ceil(bins / slices / sub_band) * sub_band
    rungs = np.clip(round(len(grid.rungs) * slices * _CHUNK_TEMPLATES / grid.templates), 1, _MOST_RUNGS)
    return LadderLayout(grid, False, sub_band, slice_bins, slice_bins, min(int(rungs), len(grid.rungs)))


def offsets(grid: Grid, peaks: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """δλ and δμ of the peaks of a ladder."""
    model = grid.phase_model
    return peaks["peak_lambda"] - central_lambda(model), peaks["peak_mu"] - central_mu(model)


@label.register
def _label(layout: LadderLayout, statistic: str, arrays: Mapping[str, Any]) -> Labelled:
    ladder, labelled = layout.grid.ladder, common_labels(layout, statistic, arrays)
    described = {
        "peak": (f"greatest {statistic} in the sub-band, over all spin-downs and onsets",),
        "peak_frequency": ("frequency of the peak at the reference time", "Hz"),
        **_EXTRA_PEAKS,
    }
    for name, about in described.items():
        values = arrays[name] if arrays[name].ndim == 2 else arrays[name][..., 0]
        labelled.variables[name] = Variable(("sub_band", "duration"), values, describe(*about))
    windows, durations = np.array([len(rung.onsets) for rung in ladder.rungs]), np.asarray(ladder.durations)
    labelled.coords["duration"] = Variable(
        ("duration",), durations, describe("duration τ of the window", "s")
    )
    labelled.coords["windows"] = Variable(("duration",), windows, describe("onsets that were searched"))
    labelled.attrs["transient"] = ladder.windows.shape
    return labelled
