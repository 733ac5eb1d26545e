"""Candidate selection: the thresholds, the candidates and the loudest event."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from uuid import uuid4

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed, delayed

from nbdask.arrays import Flags, Floats
from nbdask.errors import InputWarning
from nbdask.followup.clustering import Followed, FollowUp, follow_up, shared_search
from nbdask.followup.event import Event, without_events
from nbdask.followup.records import Candidate, Check, SubBands, Threshold, Verdict
from nbdask.followup.thresholds import Background, Decision, decide, gaussian_threshold
from nbdask.followup.vetting import Criteria
from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
from nbdask.search.graph import Scan, each_slice, on_slice, whole
from nbdask.search.observation import Observation
from nbdask.search.parameters import Peaks
from nbdask.search.reductions import as_peaks, loudest_event, sub_band_maxima, threshold
from nbdask.search.settings import Settings
from nbdask.search.trials import Trials
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.template import Template


def select_candidates(
    model: FollowUp,
    scans: Sequence[Scan],
    datasets: Sequence[xr.Dataset],
    region: Band,
    settings: Settings,
    segments: Floats,
    line_lists: tuple[LineList, ...] = (),
    injections: tuple[Pulsar, ...] = (),
) -> Verdict:
    """The verdict, from each scan's finished Dataset. ``segments`` are each detector's GPS times."""
    parts, observations = zip(*each_slice(scans), strict=True)
    trials = model.trials([each.grid for each in parts], segments)
    peaks, gaussian, first = _reduce(model, datasets, trials, settings.p_threshold)
    criteria = Criteria(
        region,
        first.value,
        line_lists,
        settings.calibration,
        first.effective_trials,
        settings.p_threshold,
        emission=settings.emission,
        bank=parts[0].grid.bank,
        injections=injections,
    )

    slices = [Followed.untouched(each, peaks[each.rows]) for each in parts]
    slices = _follow(model, slices, observations, criteria)
    strata = model.strata(list(zip(slices, observations, strict=True)), gaussian, first.value)
    decisions = [decide(each, first, settings.p_threshold) for each in strata]
    # A peak outside every stratum is neither a candidate nor the loudest event.
    thresholds = np.full((len(parts), peaks.shape[1]), np.inf)
    for each in decisions:
        thresholds[np.ix_(each.stratum.slices, each.stratum.columns)] = each.vetted_above

    def ranked(event: Event, number: int, column: int) -> _Ranked:
        near = [each for each in decisions if number in each.stratum.slices]
        own = next(each for each in near if column in each.stratum.columns)
        # Noise at the event's own frequencies raises its p-value, and the threshold that it has to pass.
        value, level, (least, most) = event.statistic, own.threshold.value, event.noise
        reduced = value * min(own.background.scale / least, 1)
        is_above = bool((value if event.vetoed else reduced) > level)
        in_tail = bool(event.checks) and not is_above and value > min(own.vetted_above, first.value * most)
        candidate = Candidate(
            statistic=value,
            p_value=float(gaussian.distribution[number].sf(value)),
            p_overall=max(own.background.p_overall(reduced), event.least_p),
            above_threshold=is_above,
            template=event.template,
            estimate=event.estimate,
            checks=(
                *event.checks,
                *[_in_tail(value, reduced, own.threshold)] * (in_tail and not event.instrumental),
            ),
            sub_bands=max(_lifted(event, slices, thresholds), int(value > level)),
            in_tail=in_tail,
            details=event.details,
            phase_model=event.phase_model,
        )
        return _Ranked(candidate, own, near)

    vetted = [ranked(event, each.part.number, column) for each in slices for event, column in each.candidates]
    vetted.sort(key=lambda each: -each.candidate.statistic)
    contenders = [each for each in vetted if not each.candidate.vetoes]
    if not any(each.candidate.above_threshold for each in contenders):
        contenders += [
            ranked(*each) for each in _loudest_left(model, slices, observations, thresholds, criteria)
        ]
    chosen = max(contenders or vetted, key=lambda each: (each.candidate.above_threshold, each.excess))

    loud = {each.candidate.template for each in vetted if each.candidate.is_listed}
    sub_bands, unexamined = _marked(slices, peaks, thresholds, loud)
    verdict = Verdict(
        model.threshold(chosen.decision, chosen.decisions),
        chosen.decision.histogram(),
        tuple(each.candidate for each in vetted if each.candidate.is_listed),
        chosen.candidate,
        sub_bands,
        tuple(sub_bands.ranges(sub_bands.contaminated)),
        tuple(sub_bands.ranges(unexamined)),
        line_lists,
    )
    _warn_of_doubts(verdict, int(unexamined.sum()))
    return verdict


@dataclass(frozen=True, eq=False)
class _Ranked:
    """A candidate, with the decision of its own stratum and those of all the strata of its slice."""

    candidate: Candidate
    decision: Decision
    decisions: Sequence[Decision]

    @property
    def excess(self) -> float:
        return self.candidate.statistic / self.decision.threshold.value


def _in_tail(value: float, reduced: float, threshold: Threshold) -> Check:
    summary = (
        f"Its statistic of {value:.1f} passes the threshold for Gaussian noise, {threshold.gaussian:.1f}, "
        f"but the data's own background needs {threshold.value * value / reduced:.1f}."
    )
    return Check("background", "vetoed", summary, {"limit": threshold.value * value / reduced})


def _reduce(
    model: FollowUp, datasets: Sequence[xr.Dataset], trials: Trials, p_threshold: float
) -> tuple[Peaks, Background, Threshold]:
    """The loudest template of each sub-band and column, and the model's noise with its threshold."""
    by, kind = [model.columns.name] if model.columns else [], model.labels.distribution
    name = next(iter(kind.variables))
    maxima, tables = dask.compute(
        [sub_band_maxima(each, by) for each in datasets],
        [each[name].reset_coords("slice_templates") for each in datasets],
    )
    noise = xr.concat(tables, "slice", coords="minimal", compat="override")
    gaussian = Background(kind(noise[name].values), trials, np.ones(noise.sizes["slice"]))
    # What is already in this process need not go to the workers.
    lazy = threshold(noise, p_threshold, gaussian.effective_trials), threshold(noise, p_threshold)
    levels = dask.compute(*lazy, scheduler="synchronous")
    peaks = np.concatenate([as_peaks(each) for each in maxima])
    return (
        peaks.reshape(len(peaks), -1),
        gaussian,
        gaussian_threshold(gaussian, p_threshold, *map(float, levels)),
    )


def _follow(
    model: FollowUp, slices: Sequence[Followed], observations: Sequence[Delayed], criteria: Criteria
) -> list[Followed]:
    """Follow up every peak above the Gaussian threshold. Each slice waits for its louder neighbours."""
    loud = [number for number, each in enumerate(slices) if each.loudest > criteria.threshold]
    ranks = {number: rank for rank, number in enumerate(sorted(loud, key=lambda each: -slices[each].loudest))}
    followed = dict(enumerate(slices))
    while unfinished := [number for number in ranks if not followed[number].is_finished]:
        tasks: dict[int, Delayed] = {}
        for number in unfinished:
            own, data = followed[number], observations[number]
            beside = (each for each in (number - 1, number + 1) if ranks.get(each, math.inf) < ranks[number])
            louder = [tasks[each] if each in tasks else whole(followed[each], "slice") for each in beside]
            # Constants are bound to the task, for the reason that `on_slice` gives.
            tasks[number] = delayed(partial(follow_up, model, own, criteria))(
                data,
                louder,
                shared_search(model, own, criteria.threshold, data),
                dask_key_name=f"cluster-and-veto-{uuid4().hex}",
            )
        followed |= zip(tasks, dask.compute(*tasks.values()), strict=True)
    return list(followed.values())


def _loudest_left(
    model: FollowUp,
    slices: Sequence[Followed],
    observations: Sequence[Delayed],
    thresholds: Floats,
    criteria: Criteria,
) -> list[tuple[Event, int, int]]:
    """The event nearest to its threshold that no candidate explains, with its slice and column, if any."""
    excess = []
    for each, own in zip(slices, thresholds, strict=True):
        is_open = np.isfinite(own) & ~(each.leftover | each.unexamined).any(axis=1, keepdims=True)
        excess.append(np.where(is_open, each.peaks["statistic"] / own, -1))
    peak = xr.DataArray(np.concatenate(excess), dims=("sub_band", "column"))
    found = loudest_event(
        xr.Dataset({"peak": peak}, {name: pd.RangeIndex(size) for name, size in peak.sizes.items()})
    ).compute(scheduler="synchronous")
    if found["statistic"] < 0:
        return []
    row, column = int(found["sub_band"]), int(found["column"])
    own = next(each for each in slices if row < each.part.rows.stop)
    work = partial(_describe, model, own.peaks[row - own.part.first_row, column].copy(), own.causes, criteria)
    return [
        (on_slice(work, observations[own.part.number], "refine-loudest").compute(), own.part.number, column)
    ]


def _describe(
    model: FollowUp, peak: Peaks, causes: Sequence[Event], criteria: Criteria, observation: Observation
) -> Event:
    return model.event_at(without_events(causes, observation), peak, criteria, is_vetted=False)


def _lifted(event: Event, slices: Sequence[Followed], thresholds: Floats) -> int:
    """How many sub-bands the event lifts above the threshold."""
    count = 0
    for each in (each for each in slices if each.causes):
        own = each.made_by(lambda cause: cause.template == event.template)
        count += int((own & (each.before["statistic"] > thresholds[each.part.number])).any(axis=1).sum())
    return count


def _marked(
    slices: Sequence[Followed], peaks: Peaks, thresholds: Floats, loud: set[Template]
) -> tuple[SubBands, Flags]:
    """The sub-bands, and which of them are unexamined. ``loud`` are the causes above their thresholds."""
    low, high = (
        np.concatenate([each.part.edges[ends] for each in slices]) for ends in (np.s_[:-1], np.s_[1:])
    )
    contaminated, unexamined, near_outlier = np.zeros((3, len(peaks)), bool)

    def is_vetoed(cause: Event) -> bool:
        return cause.vetoed and cause.template in loud

    def is_outlier(cause: Event) -> bool:
        return is_vetoed(cause) and not cause.instrumental

    for each in (each for each in slices if each.causes):
        rows, own = each.part.rows, thresholds[each.part.number]
        contaminated[rows] = each.made_by(is_vetoed).any(axis=1)
        unexamined[rows] = each.unexamined.any(axis=1)
        near_outlier[rows] |= (each.made_by(is_outlier) & (each.before["statistic"] > own)).any(axis=1)
        for frequency, reach in (cause.extent(each.part.grid) for cause in each.causes if is_outlier(cause)):
            near_outlier |= (high > frequency - reach) & (low < frequency + reach)
    return SubBands(low, high, peaks, contaminated | unexamined, near_outlier), unexamined


def _warn_of_doubts(verdict: Verdict, unexamined: int) -> None:
    """Warn of candidates that peak outside the region, and of this many ``unexamined`` sub-bands."""
    for each in verdict.candidates:
        for check in each.checks:
            if check.name == "region":
                message = f"the candidate at {each.estimate.frequency:.6f} Hz: {check.summary}"
                warnings.warn(message, InputWarning, stacklevel=2)
    if verdict.unexamined:
        warnings.warn(
            f"{unexamined} sub-bands from {verdict.unexamined[0][0]:.6f} to "
            f"{verdict.unexamined[-1][1]:.6f} Hz hold too many peaks to examine, and the verdict says "
            "nothing of them. See unexamined_ranges: search those alone, or --exclude the disturbed times.",
            InputWarning,
            stacklevel=2,
        )
