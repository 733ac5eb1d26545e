"""The records that make up ``result.json``. They become JSON only when a result is written."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

from nbdask.candidates.records import Verdict
from nbdask.inference.depth import BandNoise
from nbdask.inference.limits.star import star_of
from nbdask.inference.limits.upper_limit import UpperLimit
from nbdask.inference.targeted import Targeted, par_signal
from nbdask.io.sources.band import Band
from nbdask.problem import Problem
from nbdask.search.layout import Layout
from nbdask.timing.template import Template
from nbdask.version import __version__

FORMAT, FORMAT_VERSION = "nbdask result", 1


@dataclass(frozen=True)
class Chunks:
    total: int
    #: The number of chunks that an earlier run had finished.
    reused: int


@dataclass(frozen=True)
class GridSummary:
    """The size of a search. If there are several grids, the λ axis is that of the one with most λ values."""

    reference_gps: float
    span: float
    frequency_range: tuple[float, float]
    spindown_range: tuple[float, float]
    frequency_step: float
    lambda_step: float
    frequency_bins: int
    lambda_bins: int
    mu_bins: int
    templates: int
    grids: int
    kept: Literal["grid", "peaks"]

    @classmethod
    def of(cls, band: Band, layouts: tuple[Layout, ...]) -> Self:
        grids, ends = [layout.grid for layout in layouts], (band.low, band.high)
        longest = max(grids, key=lambda grid: grid.lambda_offset.count)
        spindowns = [
            Template(end, each).spindown(band.phase_model) for end in ends for each in band.lambda_offsets
        ]
        return cls(
            band.phase_model.reference_gps,
            longest.span,
            ends,
            (min(spindowns), max(spindowns)),
            longest.frequency.step,
            longest.lambda_offset.step,
            sum(grid.frequency.count for grid in grids),
            longest.lambda_offset.count,
            max(grid.mu_offset.count for grid in grids),
            sum(grid.templates for grid in grids),
            len(grids),
            "grid" if layouts[0].keep_grid else "peaks",
        )


@dataclass(frozen=True)
class SegmentRow:
    """One of the segments between glitches, in the result of a search that was split at them."""

    folder: str
    start_gps: float
    end_gps: float
    reference_gps: float
    templates: int
    threshold: float
    detected: bool
    verdict: str
    statistic: float
    p_overall: float
    upper_limit_h0: float | None


@dataclass(frozen=True)
class CombinedRow:
    """The sum over all the segments between glitches, with the signal's phase free at each glitch."""

    folder: str
    reference_gps: float
    templates: int
    threshold: float
    verdict: str
    #: Of its loudest event.
    statistic: float
    p_overall: float
    frequency: float
    upper_limit: dict[str, Any] | None


@dataclass(frozen=True, eq=False)
class SearchRecord:
    """Everything that ``result.json`` says about a search."""

    problem: Problem
    verdict: Verdict
    upper_limit: UpperLimit | None
    grid: GridSummary
    chunks: Chunks
    quick: bool
    warnings: tuple[str, ...]
    #: For a search that was split at glitches: its segments, and the GPS start and end of the skipped ones.
    segments: tuple[SegmentRow, ...] = ()
    skipped_segments: tuple[tuple[float, float], ...] = ()
    targeted: Targeted | None = field(default=None, kw_only=True)
    noise: BandNoise | None = field(default=None, kw_only=True)
    combined: CombinedRow | None = None

    def to_json(self) -> dict[str, Any]:
        star = star_of(self.problem.band, self.problem.settings.distance)
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "nbdask_version": __version__,
            **self.problem.statistic.summary(),
            **self.verdict.to_json(),
            "warnings": self.warnings,
            "upper_limit": self.upper_limit and self.upper_limit.to_json(),
            "targeted": self.targeted and self.targeted.to_json(),
            "noise": self.noise and self.noise.to_json(),
            "star": star and asdict(star),
            "par_signal": par_signal(self.problem, self.grid.reference_gps),
            **asdict(self.grid),
            "chunks": asdict(self.chunks),
            "pulsar": self.problem.band.phase_model.pulsar.summary(),
            "data": self.problem.data.summary(),
            "settings": self.problem.settings.to_json(),
            "quick": self.quick,
        }
        if self.segments:
            content["stretches"] = list(map(asdict, self.segments))
            content["skipped_stretches"] = self.skipped_segments
            content["combined"] = self.combined and asdict(self.combined)
        # The round trip through text makes a new result equal to one that is read from its file.
        return dict(json.loads(json.dumps(content, allow_nan=False)))
