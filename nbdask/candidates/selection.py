"""Candidate selection: the thresholds, the candidates and the loudest event."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from uuid import uuid4

import dask
import numpy as np
from dask.delayed import Delayed, delayed

from nbdask.arrays import Flags
from nbdask.candidates.follow_up import Followed, Slice, describe_event, follow_up
from nbdask.candidates.maxima import gather
from nbdask.candidates.records import Candidate, SubBands, Verdict
from nbdask.candidates.thresholds import BLOCK_BINS, Background, Fit, decide, fit_tail, histogram
from nbdask.candidates.vetoes.event import Criteria
from nbdask.candidates.vetting import Vetted
from nbdask.errors import InputWarning
from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
from nbdask.problem import Problem
from nbdask.search.finished import Finished
from nbdask.search.graph import Scan, each_slice
from nbdask.search.observation import Observation
from nbdask.statistics.statistic import Statistic

#: So many slices are cleared of their outliers before the tail is fitted, which bounds the work in noise that
#: is far from Gaussian. The others are followed up with the fitted threshold.
_FIRST_SLICES = 16
#: Sub-bands on each side of a disturbance that is still in the data, which are not off-source either. Three
#: cover six times the reach of its sidereal sidelobes.
_FLANK = 3


@dataclass(frozen=True, eq=False)
class _Part:
    """A slice, with its data and its rows among all the sub-bands."""

    rows: slice
    slice: Slice
    observation: Delayed

    @property
    def loudest(self) -> float:
        return float(self.slice.maxima[:, 0].max())

    @property
    def block(self) -> int:
        """Sub-bands in a block of the tail fit."""
        return math.ceil(BLOCK_BINS / self.slice.layout.sub_band)


def select_candidates(
    problem: Problem,
    scans: Sequence[Scan],
    grids: Sequence[Finished],
    line_lists: tuple[LineList, ...] = (),
) -> Verdict:
    """The verdict, from each scan's finished grid."""
    band, settings, statistic = problem.band, problem.settings, problem.statistic
    segments = np.concatenate([problem.data.segments(each) for each in problem.data.detectors])
    sub_bands, scales = gather([scan.layout for scan in scans], grids)
    parts = _parts(scans, sub_bands, statistic)
    trials = statistic.trials([part.slice.grid for part in parts], segments)
    block_bins = np.array([part.block * part.slice.layout.sub_band for part in parts], float)
    gaussian = Background(statistic, np.concatenate(scales), trials, block_bins)

    level = gaussian.threshold(settings.p_threshold)
    criteria = Criteria(statistic, band, level, level, line_lists, calibration=problem.settings.calibration)
    followed = _follow(parts, criteria, {}, _FIRST_SLICES)
    fit = _fit(gaussian, parts, followed)
    background, threshold = decide(gaussian, fit, settings.p_threshold)
    followed = _follow(parts, replace(criteria, threshold=threshold.value), followed, len(parts))

    def candidate(number: int, event: Vetted) -> Candidate:
        value = event.statistic
        # Lines at the event's own frequencies raise its p-value, and the threshold that it has to pass.
        p_values = (
            float(statistic.p_value(value, gaussian.scales[number])),
            background.p_overall(value * event.kept),
        )
        is_above = value * (1 if event.vetoed else event.kept) > threshold.value
        lifted = _lifted(event, parts, followed, threshold.value)
        return Candidate(
            value,
            *p_values,
            is_above,
            event.template,
            event.estimate,
            event.checks,
            lifted,
            details=event.details,
        )

    vetted = [candidate(number, each) for number, found in followed.items() for each in found.candidates]
    vetted.sort(key=lambda each: -each.statistic)
    contenders = [each for each in vetted if not each.vetoes]
    if not any(each.above_threshold for each in contenders):
        contenders += [candidate(*each) for each in _loudest_event(parts, followed, band)]
    contaminated, unexamined = _marks(parts, followed, threshold.value)
    near_outlier = _near_outliers(sub_bands, parts, followed, threshold.value)
    verdict = Verdict(
        threshold,
        histogram(gaussian, fit, threshold.value) if fit else None,
        tuple(each for each in vetted if each.above_threshold),
        max(contenders or vetted, key=lambda each: each.statistic),
        replace(sub_bands, contaminated=contaminated, near_outlier=near_outlier),
        tuple(sub_bands.ranges(contaminated)),
        tuple(sub_bands.ranges(unexamined)),
        line_lists,
    )
    warn_of_doubts(verdict, int(unexamined.sum()))
    return verdict


def warn_of_doubts(verdict: Verdict, unexamined: int) -> None:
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


def _parts(scans: Sequence[Scan], sub_bands: SubBands, statistic: Statistic) -> list[_Part]:
    maxima = np.c_[sub_bands.statistic, sub_bands.frequency, sub_bands.lambda_offset, sub_bands.mu_offset]
    return [
        _Part(rows, Slice(layout, grid, statistic, maxima[rows]), observation)
        for layout, grid, observation, rows in each_slice(scans)
    ]


def _follow(
    parts: Sequence[_Part], criteria: Criteria, done: Mapping[int, Followed], most: int
) -> dict[int, Followed]:
    """Follow up the outliers of ``most`` more slices. Each waits for its louder neighbours."""
    loud = [
        number
        for number, part in enumerate(parts)
        if part.loudest > criteria.threshold and number not in done
    ]
    tasks: dict[int, Delayed] = {}
    for number in sorted(loud, key=lambda number: -parts[number].loudest)[:most]:
        beside = (number - 1, number + 1)
        neighbours = [tasks[each] for each in beside if each in tasks]
        earlier = [done[each] for each in beside if each in done]
        work = partial(_follow_slice, parts[number].slice, criteria, earlier)
        # Constants are bound to the task, for the reason that `on_slice` gives.
        tasks[number] = delayed(work)(
            parts[number].observation, neighbours, dask_key_name=f"cluster-and-veto-{uuid4().hex}"
        )
    return {**done, **dict(zip(tasks, dask.compute(*tasks.values()), strict=True))}


def _follow_slice(
    part: Slice, criteria: Criteria, earlier: list[Followed], observation: Observation, louder: list[Followed]
) -> Followed:
    return follow_up(observation, part, criteria, [*louder, *earlier])


def _fit(gaussian: Background, parts: Sequence[_Part], followed: Mapping[int, Followed]) -> Fit | None:
    """The tail of the data without their candidates."""
    maxima, disturbed = [], []
    for number, part in enumerate(parts):
        found = followed.get(number)
        values = (found or part.slice).maxima[:, 0]
        loud = found.leftover | found.unexamined if found else np.zeros(len(values), bool)
        loud = np.convolve(loud, np.ones(2 * _FLANK + 1))[_FLANK:-_FLANK] > 0
        used = len(part.slice.grid.frequency) // part.slice.layout.sub_band // part.block * part.block
        maxima.append(values[:used].reshape(-1, part.block).max(axis=1))
        disturbed.append(loud[:used].reshape(-1, part.block).any(axis=1))
    rows = np.repeat(np.arange(len(parts)), [len(each) for each in maxima])
    kept = ~np.concatenate(disturbed)
    # A disturbance that covers most of the band is counted as its noise.
    kept |= 2 * kept.sum() < len(kept)
    return fit_tail(gaussian, np.concatenate(maxima)[kept], rows[kept])


def _loudest_event(
    parts: Sequence[_Part], followed: Mapping[int, Followed], region: Band
) -> list[tuple[int, Vetted]]:
    """The loudest event that no candidate explains, with its slice, if there is one."""
    events = {}
    for number, part in enumerate(parts):
        found = followed.get(number)
        maxima = found.maxima[~found.leftover & ~found.unexamined] if found else part.slice.maxima
        if len(maxima):
            events[number] = maxima[maxima[:, 0].argmax()]
    if not events:
        return []
    number = max(events, key=lambda number: events[number][0])
    causes = followed[number].causes if number in followed else []
    work = partial(
        describe_event,
        event=events[number],
        statistic=parts[number].slice.statistic,
        region=region,
        causes=causes,
    )
    task = delayed(work)(parts[number].observation, dask_key_name=f"refine-loudest-{uuid4().hex}")
    return [(number, task.compute())]


def _lifted(event: Vetted, parts: Sequence[_Part], followed: Mapping[int, Followed], threshold: float) -> int:
    """How many sub-bands the event lifts above the threshold."""
    count = 0
    for number, found in followed.items():
        own = [index for index, each in enumerate(found.causes) if each.template == event.template]
        count += int(np.sum(parts[number].slice.maxima[np.isin(found.owners, own), 0] > threshold))
    return max(count, int(event.statistic > threshold))


def _marks(parts: Sequence[_Part], followed: Mapping[int, Followed], threshold: float) -> tuple[Flags, Flags]:
    """Which sub-bands are contaminated, and which of those are unexamined."""
    contaminated, unexamined = np.zeros((2, parts[-1].rows.stop), bool)
    for number, found in followed.items():
        vetoed = [
            index for index, each in enumerate(found.causes) if each.vetoed and each.statistic > threshold
        ]
        contaminated[parts[number].rows] = np.isin(found.owners, vetoed)
        unexamined[parts[number].rows] = found.unexamined & (found.maxima[:, 0] > threshold)
    return contaminated | unexamined, unexamined


def _near_outliers(
    sub_bands: SubBands, parts: Sequence[_Part], followed: Mapping[int, Followed], threshold: float
) -> Flags:
    """The sub-bands that an outlier's width or sidelobes reach, and any others that it lifts."""
    near = np.zeros(len(sub_bands.low), bool)
    for number, found in followed.items():
        for index, each in enumerate(found.causes):
            if each.vetoed and not each.instrumental and each.statistic > threshold:
                frequency, reach = each.template.frequency, each.reach(parts[number].slice.grid.span)
                near |= (sub_bands.high > frequency - reach) & (sub_bands.low < frequency + reach)
                near[parts[number].rows] |= (found.owners == index) & (
                    parts[number].slice.maxima[:, 0] > threshold
                )
    return near
