"""Split a search at the pulsar's glitches, where the signal's phase may jump, and combine the results."""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nbdask.errors import InputError, InputWarning
from nbdask.followup.estimation import spin_fields
from nbdask.followup.records import Candidate
from nbdask.inference.limits.upper_limit import UpperLimit
from nbdask.io import intervals
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.model import ModelSettings, SignalModel
from nbdask.pipeline.folder import COMBINED, segment_folder
from nbdask.pipeline.record import Chunks, CombinedRow, SearchRecord, SegmentRow
from nbdask.problem import Problem, complete_model, define_problem
from nbdask.search.layout import refuse_oversized
from nbdask.statistics.noise import any_trial_p, single_trial_p
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template, central_lambda
from nbdask.warning_log import logged

#: A segment needs this much data, summed over the detectors, to measure its noise and to tell A⁺ from A×.
LEAST_SECONDS = 6 * 3600
# Emission and arrival times differ by less than this many seconds, for any orbit.
_GREATEST_DELAY = 86_400
_VERDICTS = ("no_signal", "outlier", "detection")
#: The segments' thresholds count a fifth more trials than there are (`TRIALS_MARGIN`). That leaves a sixth of
#: the false-alarm probability for the search of their sum.
_SUMMED_TRIALS = 6
_MOVED = ("frequency", "spindown", "second_spindown", "lambda", "phase", "gamma0")


@dataclass(frozen=True, eq=False)
class Split:
    """A search that is divided into the segments between glitches."""

    whole: Problem
    #: The search of each segment by the name of its folder, in order of time.
    segments: dict[str, Problem]
    #: The GPS start and end of the segments with too little data.
    skipped: tuple[tuple[float, float], ...]
    #: The search that sums all the segments, with the phase free at each glitch.
    summed: Problem | None = None

    @property
    def searches(self) -> dict[str, Problem]:
        """Every search, by the name of its folder."""
        return self.segments | ({COMBINED: self.summed} if self.summed else {})

    @cached_property
    def fullest(self) -> str:
        """The segment that gives the limits. The lowest of several would have less than its confidence."""
        return max(self.segments, key=lambda name: _seconds(self.segments[name].data))

    def combine(self, searched: Mapping[str, SearchRecord]) -> SearchRecord:
        """Return the record of the whole search. Values that cannot be combined are the loudest segment's."""
        records, summed = {name: searched[name] for name in self.segments}, searched.get(COMBINED)
        parts, loudest = records.values(), {name: each.verdict.loudest for name, each in records.items()}
        if detected := [name for name in records if records[name].verdict.detected]:
            chosen = max(detected, key=lambda name: loudest[name].statistic)
        else:
            chosen = min(records, key=lambda name: (bool(loudest[name].vetoes), loudest[name].p_overall))
        # The sum's candidates are listed if they raise the verdict. Otherwise they repeat the segments'.
        highest = max(_VERDICTS.index(each.verdict.name) for each in parts)
        listed = dict(records)
        if summed and _VERDICTS.index(summed.verdict.name) > highest:
            chosen, listed[COMBINED], loudest[COMBINED] = COMBINED, summed, summed.verdict.loudest
            detected = [COMBINED] * summed.verdict.detected
        found = [
            self._moved(each, name, chosen) for name in listed for each in listed[name].verdict.candidates
        ]
        verdict = replace(
            listed[chosen].verdict,
            loudest=self._moved(loudest[chosen], chosen, chosen),
            candidates=tuple(sorted(found, key=lambda each: -each.statistic)),
            contaminated=tuple(ends for each in parts for ends in each.verdict.contaminated),
            unexamined=tuple(ends for each in listed.values() for ends in each.verdict.unexamined),
        )
        fullest = self.fullest
        limit = None if detected else records[fullest].upper_limit
        grid = replace(
            listed[chosen].grid,
            span=self.whole.data.end - self.whole.data.start,
            frequency_bins=sum(each.grid.frequency_bins for each in parts),
            lambda_bins=max(each.grid.lambda_bins for each in parts),
            templates=sum(each.grid.templates for each in parts),
        )
        chunks = Chunks(sum(each.chunks.total for each in parts), sum(each.chunks.reused for each in parts))
        rows = tuple(self._row(name, each) for name, each in records.items())
        limit = limit and self._without_outliers(replace(limit, stretch=fullest), fullest, listed)
        targeted = records[fullest].targeted
        return SearchRecord(
            self.whole,
            verdict,
            limit,
            grid,
            chunks,
            listed[chosen].quick,
            logged(),
            rows,
            self.skipped,
            self._summed_row(summed, listed) if summed else None,
            targeted=targeted and replace(targeted, stretch=fullest),
            noise=records[fullest].noise,
        )

    def _without_outliers(
        self, limit: UpperLimit, own: str, records: Mapping[str, SearchRecord]
    ) -> UpperLimit | None:
        """Exclude the frequencies at which the other segments have outliers. None if nothing is left."""
        ranges, target = list(limit.scope.excluded_ranges), self.searches[own].band.phase_model
        for name, record in records.items():
            sub_bands, ratio = (
                record.verdict.sub_bands,
                target.frequency / self.searches[name].band.phase_model.frequency,
            )
            ranges += [(low * ratio, high * ratio) for low, high in sub_bands.ranges(sub_bands.near_outlier)]
        if len(ranges) == len(limit.scope.excluded_ranges):
            return limit
        joined, band = intervals.union([np.array(ranges)]), np.array([limit.scope.frequency_range])
        fraction = intervals.duration(intervals.intersect(joined, band)) / intervals.duration(band)
        scope = replace(
            limit.scope, excluded_ranges=list(map(tuple, joined.tolist())), excluded_fraction=fraction
        )
        return replace(limit, scope=scope) if fraction < 1 else None

    def _moved(self, candidate: Candidate, name: str, epoch_of: str) -> Candidate:
        """The candidate with the trials of all segments, at the reference time of segment ``epoch_of``."""
        estimate = candidate.estimate
        if name != epoch_of:
            own, other = (self.searches[each].band.phase_model for each in (name, epoch_of))
            signal = Template.of(own, estimate.frequency, estimate.spindown, estimate.second_spindown)
            kept = {key: ends for key, ends in estimate.intervals.items() if key not in _MOVED}
            estimate = replace(estimate, **spin_fields(signal.at(own, other), other), intervals=kept)
        overall = any_trial_p(candidate.p_overall, _SUMMED_TRIALS if name == COMBINED else len(self.segments))
        return replace(candidate, estimate=estimate, p_overall=overall, stretch=name)

    def _summed_row(self, record: SearchRecord, listed: Mapping[str, SearchRecord]) -> CombinedRow:
        """The sum gives no limit if a segment has a detection, and none at the segments' outliers."""
        verdict, limit = record.verdict, record.upper_limit
        if limit:
            others = {name: each for name, each in listed.items() if name != COMBINED}
            limit = (
                None
                if any(each.verdict.detected for each in others.values())
                else self._without_outliers(limit, COMBINED, others)
            )
        return CombinedRow(
            COMBINED,
            record.grid.reference_gps,
            record.grid.templates,
            verdict.threshold.value,
            verdict.name,
            verdict.loudest.statistic,
            any_trial_p(verdict.loudest.p_overall, _SUMMED_TRIALS),
            verdict.loudest.estimate.frequency,
            limit.to_json() if limit else None,
            record.grid.frequency_range,
            record.grid.spindown_range,
            record.noise.to_json() if record.noise else None,
        )

    def _row(self, name: str, record: SearchRecord) -> SegmentRow:
        data, grid, verdict = record.problem.data, record.grid, record.verdict
        search = data.start, data.end, grid.reference_gps, grid.templates, verdict.threshold.value
        loudest = verdict.loudest.statistic, any_trial_p(verdict.loudest.p_overall, len(self.segments))
        return SegmentRow(
            name,
            *search,
            verdict.detected,
            verdict.name,
            *loudest,
            record.upper_limit.h0 if record.upper_limit else None,
        )


def cut_at_glitches(whole: Problem) -> Split | None:
    """Split the search at the glitches within its data. Return None if there are none."""
    data, phase_model = whole.data, whole.band.phase_model
    edges = [gps for gps in _arrivals(phase_model, data) if data.start < gps < data.end]
    if not edges:
        message = (
            f"{phase_model.pulsar.name} has no glitch within the data, so they are searched as one segment."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return None
    if whole.settings.reference_gps:
        raise InputError(
            "The segments between glitches each have their own reference time. Leave out --reference-gps, or "
            "search one segment with --start and --end."
        )
    kept, skipped = [], []
    for start, end in itertools.pairwise([data.start, *sorted(set(edges)), data.end]):
        cuts = replace(data.cuts, start=max(start, data.cuts.start), end=min(end, data.cuts.end))
        part = Data(data.sources, cuts)
        if _seconds(part) >= LEAST_SECONDS:
            kept.append(part)
        elif part.coverage:
            skipped.append((part.start, part.end))
    least = f"{LEAST_SECONDS / 3600:g} hours of data"
    if not kept:
        raise InputError(f"No segment between glitches has {least}. Leave out --split-at-glitches.")
    for start, end in skipped:
        message = f"GPS {start:.0f} to {end:.0f}, beside a glitch, has under {least} and is not searched."
        warnings.warn(message, InputWarning, stacklevel=2)
    segments = {
        segment_folder(number): define_problem(
            Data(whole.all_data.sources, part.cuts), phase_model.pulsar, _settings(whole, part, len(kept))
        )
        for number, part in enumerate(kept)
    }
    whole = replace(whole, parts=tuple(segments.values()))
    return Split(whole, segments, tuple(skipped), _summed(whole, edges) if len(kept) > 1 else None)


def _summed(whole: Problem, glitches: list[float]) -> Problem | None:
    """The search of all the data, with the phase free at each glitch."""
    data, settings = whole.data, whole.settings
    settings = replace(
        settings, grid="fine", p_threshold=single_trial_p(settings.p_threshold, _SUMMED_TRIALS)
    )
    times = intervals.union(map(data.segments, data.detectors))
    if not whole.model.across_glitches(times, glitches, settings):
        return None

    def define(band: Band) -> SignalModel:
        model = replace(whole.model, band=band).across_glitches(times, glitches, settings)
        assert model is not None
        return model

    try:
        model = complete_model(define, whole.band, settings, times, data)
        refuse_oversized(model.layouts)
    except InputError as error:
        warnings.warn(
            f"The sum over the segments between glitches is left out. {error}", InputWarning, stacklevel=2
        )
        return None
    return Problem(data, settings, model)


def _settings(whole: Problem, part: Data, count: int) -> ModelSettings:
    """Return the settings of one of ``count`` segments.

    The false-alarm probability is divided equally. The segments have no data in common, so their trials are
    independent. Absolute ranges are moved from the middle of all the data to the middle of the segment.
    """
    settings, band = whole.settings, whole.band
    phase_model, other = band.phase_model, PhaseModel(band.phase_model.pulsar, (part.start + part.end) / 2)
    ends = np.array([band.low, band.high])
    offsets = (
        np.outer(settings.spindown, 0.5 / ends) - central_lambda(phase_model) if settings.spindown else 0.0
    )
    corners = Template(ends, offsets).at(phase_model, other)
    frequencies, spindowns = (
        (float(each.min()), float(each.max())) for each in (corners.frequency, corners.spindown(other))
    )
    shift = band.centre / phase_model.frequency * (other.second_spindown - phase_model.second_spindown)
    second = settings.second_spindown
    return replace(
        settings,
        p_threshold=single_trial_p(settings.p_threshold, count),
        frequency=settings.frequency and frequencies,
        spindown=settings.spindown and spindowns,
        second_spindown=second and (second[0] + shift, second[1] + shift),
    )


def _arrivals(phase_model: PhaseModel, data: Data) -> list[float]:
    """Return the GPS times at which nearby glitches reach the first detector.

    The times at the other detectors differ by far less than one sample.
    """
    near = [
        gps
        for gps in phase_model.pulsar.glitch_gps
        if data.start - _GREATEST_DELAY < gps < data.end + _GREATEST_DELAY
    ]
    arrival = phase_model.arrival_times(np.array(near), data.detectors[0])
    # Rounded times are the same on every machine, so the search can be resumed on another one.
    return [float(round(each)) for each in arrival]


def _seconds(data: Data) -> float:
    return sum(intervals.duration(data.segments(detector)) for detector in data.detectors)
