"""The semi-coherent search, for a signal that keeps its phase only within each segment of time."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.followup.event import Event
from nbdask.followup.vetoes.lines import KNOWN_LINE, STATIONARY_LINE
from nbdask.followup.vetoes.off_source import LOCAL_NOISE
from nbdask.followup.vetting import Criteria, Veto, vet
from nbdask.inference.limits.injections import Injections
from nbdask.inference.limits.upper_limit import LimitRequest
from nbdask.io.sources.band import Band
from nbdask.model import ModelSettings, SignalModel, option
from nbdask.models.continuous import ContinuousModel
from nbdask.models.semicoherent import fit, injections
from nbdask.models.semicoherent.forecast import (
    matrix_table,
    seconds_per_operation,
    summed_operations,
    summed_outlook,
    with_coherence_times,
)
from nbdask.models.semicoherent.grid import PatchShape, Tiling, lay_out_segments, tiling_of
from nbdask.models.semicoherent.scanning import SegmentSeries, filter_segments
from nbdask.models.semicoherent.sections import SemiCoherentSections
from nbdask.models.semicoherent.segments import SHORTEST_SEGMENT, Segments, SegmentSum
from nbdask.models.semicoherent.vetoes import DETECTORS_IN_SEGMENTS, GROWTH_IN_SEGMENTS
from nbdask.physics.constants import DAY
from nbdask.planning.benchmarks import FILTERED_BYTES, TaskMemory, TimedSlice, chunk_bytes, resampling_bytes
from nbdask.planning.forecast import Conditions, Outlook
from nbdask.search.graph import Prepared
from nbdask.search.grid import Grid
from nbdask.search.labels import Labels
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.search.parameters import Peaks, template_of
from nbdask.search.settings import Settings, length_of_time
from nbdask.search.tiles import SUMMED_BYTES, Combination
from nbdask.search.trials import Trials
from nbdask.statistics.distributions import ExponentialSum
from nbdask.statistics.matched_filter import STATISTICS
from nbdask.timing.template import Template

#: The limit's 2,000 injection points on 25 templates each, and the samples that it cleans again.
_INJECTION_BYTES = 80e6
#: Measured for each segment: the parameters of the loudest event, and the limit's injections.
_ESTIMATE_SECONDS, _INJECTION_SECONDS = 0.0015, 0.009


@dataclass(frozen=True, kw_only=True)
class SemiCoherentSettings(ModelSettings):
    #: The length of the segments: seconds, or a text such as ``5d``.
    coherence_time: float = option(metavar="T", help="search in segments this long: 3600, 12h, 5d")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "coherence_time", length_of_time(self.coherence_time, "--coherence-time"))
        if self.coherence_time < SHORTEST_SEGMENT:
            raise InputError(
                f"--coherence-time is {self.coherence_time:g} seconds, and the least is "
                f"{SHORTEST_SEGMENT:g}. For hours or days, give a unit: 12h or 5d."
            )
        if self.grid == "paper":
            raise InputError(
                "--grid paper is the grid of a coherent search. Leave out that or --coherence-time."
            )

    def define(self, band: Band, span: float, times: Floats) -> SignalModel | None:
        statistic = SegmentSum(STATISTICS[self.statistic], Segments.of(times, self.coherence_time))
        if len(statistic.segments) > 1:
            return SemiCoherent.covering(statistic, band, span, self)
        warnings.warn(
            f"--coherence-time ({self.coherence_time / DAY:.4g} days) is not shorter than the data "
            f"({np.ptp(times) / DAY:.4g} days), so this is a coherent search.",
            InputWarning,
            stacklevel=2,
        )
        return None


@dataclass(frozen=True, eq=False)
class SemiCoherent(ContinuousModel):
    statistic: SegmentSum
    #: One for each layout.
    tilings: tuple[Tiling, ...]

    name, settings, sections = "semicoherent", SemiCoherentSettings, SemiCoherentSections
    vetoes: ClassVar[Sequence[Veto[fit.SegmentFit]]] = (
        KNOWN_LINE,
        STATIONARY_LINE,
        DETECTORS_IN_SEGMENTS,
        GROWTH_IN_SEGMENTS,
        LOCAL_NOISE,
    )

    @classmethod
    def covering(cls, statistic: SegmentSum, band: Band, span: float, settings: Settings) -> Self:
        layouts, tilings = lay_out_segments(band, span, statistic.segments, settings)
        return cls(band, layouts, statistic, tilings)

    @property
    def segments(self) -> Segments:
        return self.statistic.segments

    @property
    def labels(self) -> Labels:
        return Labels(self.statistic.name, ExponentialSum, 2 * len(self.segments))

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"coherent_segments": len(self.segments)}

    def prepare(self, observation: Observation, band: Band, is_shared: bool) -> Prepared:
        mixings = self.statistic.mixings(self.segments.matrices(observation))
        filtered = filter_segments(observation, self.segments, mixings, band if is_shared else None)
        return SegmentSeries([each for each in filtered if each], self.tilings)

    def combination(self, observation: Observation) -> Combination:
        return Combination(self.statistic.of_each_segment(observation))

    def noise_table(self, observation: Observation) -> Floats:
        return self.statistic.scales(self.segments.matrices(observation))

    def trials(self, grids: Sequence[Grid], segments: Floats) -> Trials:
        return self.statistic.trials(grids, segments)

    def coherent_segments(self, times: Floats, peak: Peaks | None = None) -> Floats:
        return self.segments.rows

    def vet(self, observation: Observation, peak: Peaks, criteria: Criteria) -> Event:
        start, value = template_of(peak, observation.phase_model), float(peak["statistic"])
        return vet(fit.SegmentFit.of(observation, start, value, criteria, self.statistic), self.vetoes)

    def describe(self, observation: Observation, peak: Peaks, criteria: Criteria) -> Event:
        return fit.describe(observation, peak, criteria, self.segments)

    def inject(self, data: Observation, signals: Template, request: LimitRequest) -> Injections:
        return injections.inject(data, self.statistic, self.tilings, signals, request)

    def forecast(self, conditions: Conditions) -> Outlook:
        outlook = summed_outlook(
            self.statistic, self.band, self.layouts, conditions, matrix_table(self.band, conditions)
        )
        return with_coherence_times(
            outlook, self.segments.length, self.statistic.coherent, self.band, conditions
        )

    def chunk_seconds(self, timed: TimedSlice, layout: Layout) -> float:
        operations = summed_operations(layout, tiling_of(layout.grid, self.tilings), len(self.segments))
        return seconds_per_operation() * operations * layout.first_chunk.templates / layout.grid.templates

    def inference_seconds(self, quick: bool) -> float:
        return len(self.segments) * (_ESTIMATE_SECONDS + (not quick) * _INJECTION_SECONDS)

    def memory(self, layout: Layout, samples: float) -> TaskMemory:
        filtered, shape = (
            FILTERED_BYTES * samples,
            PatchShape.of(layout, tiling_of(layout.grid, self.tilings)),
        )
        # The segments are resampled one at a time.
        longest = samples * self.segments.longest / self.segments.lengths.sum()
        resampling = FILTERED_BYTES * longest + resampling_bytes(len(layout.slice_at(0).frequency))
        # For each segment and frequency, the spectra and their windows take 18 bytes, and each row takes 4.
        # Its bounds take 2 more.
        kernel = len(self.segments) * shape.length * (18 + (4 + 2 * bool(layout.pooled)) * shape.slots)
        peaks = 0 if layout.pooled and not layout.grid.bank else 1.4 * chunk_bytes(layout)
        scanning = kernel + resampling + peaks + 2 * SUMMED_BYTES * bool(layout.grid.bank)
        return TaskMemory(filtered + resampling, filtered, scanning, filtered + resampling + _INJECTION_BYTES)

    def across_glitches(self, times: Floats, glitches: Sequence[float], settings: Settings) -> SignalModel:
        statistic = replace(self.statistic, segments=Segments.of(times, self.segments.length, glitches))
        return self.covering(statistic, self.band, self.layouts[0].grid.span, settings)
