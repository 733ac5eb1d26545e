"""Viterbi tracking, for a signal whose frequency wanders from segment to segment."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats, phasor
from nbdask.errors import InputError
from nbdask.followup.event import Event, Tested
from nbdask.followup.records import Verdict
from nbdask.followup.timing import with_timing
from nbdask.followup.vetting import Criteria, Veto, vet
from nbdask.inference.limits.injections import Injections
from nbdask.inference.limits.upper_limit import LimitRequest, UpperLimit
from nbdask.io.sources.band import Band
from nbdask.model import option
from nbdask.models.continuous import ContinuousModel
from nbdask.models.semicoherent.fit import SegmentFit
from nbdask.models.semicoherent.model import SemiCoherent, SemiCoherentSettings
from nbdask.models.semicoherent.segments import Segments, SegmentSum
from nbdask.models.tracked import injections, noise
from nbdask.models.tracked.fit import TrackFit
from nbdask.models.tracked.forecast import tracked_outlook
from nbdask.models.tracked.paths import Spectrogram
from nbdask.models.tracked.scanning import TrackedSeries
from nbdask.models.tracked.sections import SECTION, TrackedSections, TrackImage
from nbdask.models.tracked.tracker import FEWEST_SEGMENTS, MOST_SEGMENTS, Tracker, lay_out_tracks
from nbdask.planning.benchmarks import FILTERED_BYTES, TaskMemory, chunk_bytes, resampling_bytes
from nbdask.planning.forecast import Conditions, Outlook
from nbdask.search.graph import Prepared, Scan, on_slice, slice_holding
from nbdask.search.grid import Grid
from nbdask.search.labels import Labels
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.search.parameters import LAMBDA, Peaks, template_of
from nbdask.search.retiming import retimed
from nbdask.search.settings import Settings
from nbdask.search.tiles import SUMMED_BYTES, Combination
from nbdask.search.trials import Trials
from nbdask.statistics.distributions import Empirical
from nbdask.statistics.matched_filter import STATISTICS
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

#: The limit's injections, and the samples that it cleans again.
_INJECTION_BYTES = 90e6
#: Measured for each step: the parameters of the loudest event, and the injections into one slice.
_ESTIMATE_SECONDS, _INJECTION_SECONDS = 0.002, 0.004
#: The report's spectrogram has so many frequencies on each side of the track.
_SHOWN_BINS = 24


@dataclass(frozen=True, kw_only=True)
class TrackedSettings(SemiCoherentSettings):
    track: bool = option(action="store_const", const=True, help="follow a frequency that wanders")

    def __post_init__(self) -> None:
        if self.track is not True:
            raise InputError(f"track is {self.track!r}. Give true or false.")
        if self.coherence_time is None:
            raise InputError(
                "--track needs --coherence-time T. Choose T so that the frequency changes by less than "
                "1/(2T) in that time: 12h follows 11.6 µHz in 12 hours."
            )
        super().__post_init__()
        if self.reference_gps is not None:
            raise InputError(
                "A frequency that wanders cannot be carried to --reference-gps. Leave that out: the "
                "candidate's track gives the frequency at each time."
            )

    def define(self, band: Band, span: float, times: Floats) -> "Tracked":
        if span > MOST_SEGMENTS * self.coherence_time:
            raise InputError(
                f"--track follows at most {MOST_SEGMENTS:,} segments. Give a --coherence-time of "
                f"{math.ceil(span / MOST_SEGMENTS / 3600)}h or more."
            )
        if len(segments := Segments.of(times, self.coherence_time)) < FEWEST_SEGMENTS:
            raise InputError(
                f"--track needs {FEWEST_SEGMENTS} segments with data, and GPS {times.min():.0f} to "
                f"{times.max():.0f} has {len(segments)}. Give a shorter --coherence-time, or no --track."
            )
        layouts = lay_out_tracks(band, span, segments, self)
        first, last = layouts[0].grid.frequency, layouts[-1].grid.frequency
        whole = replace(first, indices=range(first.indices.start, last.indices.stop))
        return Tracked(band, layouts, Tracker(SegmentSum(STATISTICS[self.statistic], segments), whole))


@dataclass(frozen=True)
class TrackedLimit(UpperLimit):
    #: The limit is for signals whose frequency changes at a rate that is uniform up to this, in Hz/s.
    wandering_rate: float = 0.0


@dataclass(frozen=True, eq=False)
class Tracked(ContinuousModel):
    tracker: Tracker

    name, settings, sections = "tracked", TrackedSettings, TrackedSections
    vetoes: ClassVar[Sequence[Veto[SegmentFit]]] = SemiCoherent.vetoes

    @property
    def labels(self) -> Labels:
        return Labels(self.tracker.statistic.name, Empirical, noise.QUANTILES)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"coherent_segments": len(self.tracker.segments)}

    def band_to_read(self, band: Band) -> Band:
        return self.tracker.widened(band)

    def prepare(self, observation: Observation, band: Band, is_shared: bool) -> Prepared:
        return TrackedSeries.of(self.tracker, observation, self.band_to_read(band) if is_shared else None)

    def combination(self, observation: Observation) -> Combination:
        tracker = self.tracker
        return Combination(tracker.statistic.of_each_segment(observation), tracker.scores, tracker.around)

    def noise_table(self, observation: Observation) -> Floats:
        return noise.noise_table(self.tracker, self.tracker.observed_parts(observation))

    def trials(self, grids: Sequence[Grid], segments: Floats) -> Trials:
        """The distribution already allows for neighbouring frequencies."""
        return Trials.independent(grids)

    def coherent_segments(self, times: Floats, peak: Peaks | None = None) -> Floats:
        return self.tracker.segments.rows

    def event_at(
        self, observation: Observation, peak: Peaks, criteria: Criteria, *, is_vetted: bool = True
    ) -> Event:
        """The timing solution is refined along the grid point's best path, which is then traced again."""
        fit: Callable[[Observation, Peaks, Criteria], Event] = self.vet if is_vetted else self.describe
        if not (bank := criteria.bank):
            return fit(observation, peak, criteria)
        own = retimed(observation, bank.solution_of(peak))
        start = template_of(peak, own.phase_model)
        model = Spectrogram.of(own, self.tracker, start).wandering.about(own.phase_model)
        streams = []
        for stream, timed in zip(observation.streams, own.streams, strict=True):
            added = start.cycles(model.tau(stream.weighted.series.gps, stream.detector)) - start.cycles(
                timed.tau
            )
            streams.append(replace(stream, samples=stream.samples * phasor(-added)))
        return with_timing(
            lambda steady, *rest: fit(retimed(observation, steady.phase_model), *rest),
            replace(observation, streams=tuple(streams)),
            peak,
            criteria,
            self.coherent_segments(np.empty(0)),
            is_frequency_free=True,
        )

    def vet(self, observation: Observation, peak: Peaks, criteria: Criteria) -> Event:
        return vet(self._fit(observation, peak, criteria), self.vetoes)

    def describe(self, observation: Observation, peak: Peaks, criteria: Criteria) -> Event:
        return self._fit(observation, peak, criteria).event(Tested(float(peak["statistic"])))

    def _fit(self, observation: Observation, peak: Peaks, criteria: Criteria) -> TrackFit:
        start = Template(*template_of(peak, observation.phase_model).point.tolist())
        return TrackFit.traced(observation, start, float(peak["statistic"]), criteria, self.tracker)

    def inject(self, data: Observation, signals: Template, request: LimitRequest) -> Injections:
        return injections.inject(data, self.tracker, signals, request)

    def whole_limit(self, strata: Mapping[int, UpperLimit], settings: Settings) -> UpperLimit:
        return TrackedLimit(**vars(strata[0]), wandering_rate=self.tracker.wandering_rate)

    def evidence(self, scans: Sequence[Scan], datasets: Sequence[xr.Dataset], verdict: Verdict) -> Delayed:
        event = verdict.headline
        work = partial(self._image, event.details["track"], event.phase_model)
        image = on_slice(work, slice_holding(scans, event.template.frequency)[1], "draw-spectrogram")
        return delayed(replace, name="gather-evidence")(
            super().evidence(scans, datasets, verdict), of_model=image
        )

    def _image(
        self, track: Mapping[str, Any], model: PhaseModel | None, observation: Observation
    ) -> dict[str, dict[str, np.ndarray]]:
        observation, offsets = retimed(observation, model), np.array(track["frequency_offset"])
        start = Template.of(observation.phase_model, *track["template"])
        found, step = (
            Spectrogram.of(observation, self.tracker, start, _SHOWN_BINS),
            self.tracker.frequency.step,
        )
        shown = found.frequencies - start.frequency
        is_near = (shown > offsets.min() - _SHOWN_BINS * step) & (shown < offsets.max() + _SHOWN_BINS * step)
        two_f = np.full((self.tracker.count, is_near.sum()), np.nan, np.float32)
        two_f[self.tracker.steps] = np.where(found.weights[:, None] > 0, found.two_f[:, is_near], np.nan)
        edges = np.r_[shown[is_near] - step / 2, shown[is_near][-1] + step / 2]
        return {SECTION: vars(TrackImage(self.tracker.part_edges[[0, -1]], edges, two_f))}

    def forecast(self, conditions: Conditions) -> Outlook:
        return tracked_outlook(self.tracker, self.band, self.layouts, conditions)

    def inference_seconds(self, quick: bool) -> float:
        slices = sum(each.slice_count for each in self.layouts)
        return self.tracker.count * (_ESTIMATE_SECONDS + (not quick) * slices * _INJECTION_SECONDS)

    def memory(self, layout: Layout, samples: float) -> TaskMemory:
        own = layout.slice_at(0).frequency
        bins, segments = (
            min(len(own) + 2 * self.tracker.reach, self.tracker.frequency.count),
            self.tracker.segments,
        )
        filtered = FILTERED_BYTES * samples * bins / len(own)
        resampling = filtered * segments.longest / segments.lengths.sum() + resampling_bytes(bins)
        # The scores from each end, and one segment's values before and after they are transposed.
        scores = 2 * SUMMED_BYTES if layout.grid.bank else 16 * bins * layout.dimensions[LAMBDA]
        scanning = scores + resampling + 1.4 * chunk_bytes(layout)
        injecting = filtered + resampling + 16 * bins * len(segments) + _INJECTION_BYTES
        return TaskMemory(filtered + resampling, filtered, scanning, injecting, filtered + scanning)
