"""The verdict of a transient search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np

from nbdask.arrays import Flags, Floats
from nbdask.candidates.records import Candidate, SubBands, Threshold, Verdict
from nbdask.candidates.selection import warn_of_doubts
from nbdask.candidates.thresholds import Background, decide
from nbdask.candidates.transient.follow_up import Followed, Slice, follow_up
from nbdask.candidates.transient.tails import Tail
from nbdask.candidates.transient.vetting import Vetted
from nbdask.candidates.vetoes.event import Criteria
from nbdask.io.line_lists import LineList
from nbdask.physics.constants import DAY
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.problem import Problem
from nbdask.search.finished import Finished, peaks_of
from nbdask.search.graph import Scan, each_slice, on_slice
from nbdask.statistics.statistic import Statistic
from nbdask.statistics.transient.ladder import Ladder
from nbdask.statistics.transient.layout import LadderGrid, LadderLayout, offsets

#: A signal's main lobe and first sidelobes reach this many times 1/T beyond its sidereal sidelobes.
_REACH = 2.0


@dataclass(frozen=True)
class RangeThreshold:
    """The threshold of one range of durations, in seconds."""

    shortest: float
    longest: float
    threshold: float
    #: The off-source values that its tail was measured on.
    values: int


@dataclass(frozen=True, kw_only=True)
class TransientThreshold(Threshold):
    """``value`` holds for the duration of the loudest event."""

    by_duration: tuple[RangeThreshold, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientVerdict(Verdict):
    #: The greatest 2F of each sub-band and rung.
    peaks: Floats
    #: The loudest event's 2F, or the value that is as rare in Gaussian noise if that is less.
    equivalent: float


def gaussian_background(statistic: Statistic, layout: LadderLayout) -> Background:
    """The whole search counts as one slice, because 2F has the same distribution in all."""
    trials = statistic.trials([layout.grid], layout.grid.ladder.windows.segments)
    return Background(statistic, np.array([[2.0, 2.0]]), trials, trials.counts[:, 0])


def select_transients(
    problem: Problem,
    scans: Sequence[Scan],
    grids: Sequence[Finished],
    line_lists: tuple[LineList, ...] = (),
) -> TransientVerdict:
    """The verdict, from the scan's finished grid."""
    layout, stored = scans[0].layout, peaks_of(grids[0]).compute()
    assert isinstance(layout, LadderLayout)
    values = {name: stored[name].values for name in map(str, stored.data_vars)}
    peaks = np.array(
        [values["peak"], values["peak_frequency"], *offsets(layout.grid, values), values["peak_onset"]]
    )
    gaussian = gaussian_background(problem.statistic, layout)
    threshold = decide(gaussian, None, problem.settings.p_threshold)[1]
    criteria = Criteria(
        problem.statistic,
        problem.band,
        threshold.value,
        threshold.value,
        line_lists,
        calibration=problem.settings.calibration,
    )
    followed = _follow(scans, peaks, criteria)

    def candidate(found: Followed, event: Vetted, sub_bands: int) -> Candidate:
        tail, value = found.tail_of(event.rung), event.statistic
        p_values = (
            float(problem.statistic.p_value(value, (2, 2))),
            gaussian.p_overall(float(tail.equivalent(value * event.kept))),
        )
        is_above = value * (1 if event.vetoed else event.kept) > tail.threshold(threshold.value)
        return Candidate(
            value,
            *p_values,
            is_above,
            event.template,
            event.estimate,
            event.checks,
            max(sub_bands, int(is_above)),
        )

    edges, ladder = layout.grid.edges(layout.sub_band), layout.grid.ladder
    contaminated, unexamined, near_outlier = np.zeros((3, len(edges) - 1), bool)
    events: list[tuple[Candidate, Followed, Vetted]] = []
    quiet = list(events)
    for rows, part, found in followed:
        unexamined[rows] = found.unexamined.any(axis=1)
        for index, event in enumerate(found.candidates):
            lifted = (found.owners == index).any(axis=1)
            events.append((made := candidate(found, event, int(lifted.sum())), found, event))
            contaminated[rows] |= lifted & event.vetoed
            if made.status == "outlier":
                near_outlier[rows] |= lifted
                near_outlier |= _reached(edges, part.middle_frequency(event), event, ladder)
        quiet += [(candidate(found, found.loudest, 0), found, found.loudest)] if found.loudest else []
    events = _distinct(events, ladder)
    contenders = [each for each in events + quiet if not each[0].vetoes]
    loudest, found, event = min(
        contenders or events, key=lambda each: (each[0].p_overall, -each[0].statistic)
    )

    tail = found.tail_of(event.rung)
    threshold = _thresholds(threshold, found.tails, tail, ladder)
    value, frequency, lambda_offset, mu_offset, _ = peaks[
        :, np.arange(len(edges) - 1), peaks[0].argmax(axis=1)
    ]
    slices = np.arange(len(value)) * layout.sub_band // layout.slice_bins
    sub_bands = SubBands(
        edges[:-1],
        edges[1:],
        np.zeros_like(slices),
        slices,
        value,
        frequency,
        lambda_offset,
        mu_offset,
        contaminated | unexamined,
        near_outlier,
    )
    verdict = TransientVerdict(
        threshold,
        tail.histogram(threshold.value, _in_words(tail.duration)),
        tuple(each for each, _, _ in events if each.above_threshold),
        loudest,
        sub_bands,
        tuple(sub_bands.ranges(sub_bands.contaminated)),
        tuple(sub_bands.ranges(unexamined)),
        line_lists,
        peaks=peaks[0],
        equivalent=float(tail.equivalent(loudest.statistic)),
    )
    warn_of_doubts(verdict, int(unexamined.sum()))
    return verdict


def _follow(scans: Sequence[Scan], peaks: Floats, criteria: Criteria) -> list[tuple[slice, Slice, Followed]]:
    """Follow up each slice that has a peak above the threshold, and the loudest of the others."""
    slices = sorted(each_slice(scans), key=lambda each: -peaks[0, each[3]].max())
    loud = sum(peaks[0, each[3]].max() > criteria.gaussian for each in slices)
    parts, tasks = [], []
    for layout, grid, observation, rows in slices[: loud + 1]:
        assert isinstance(grid, LadderGrid)
        parts.append((rows, part := Slice(grid, layout.sub_band, peaks[:, rows])))
        tasks.append(on_slice(follow_up, observation, "cluster-and-veto", part, criteria))
    return [(*part, found) for part, found in zip(parts, dask.compute(*tasks), strict=True)]


def _reach(event: Vetted, ladder: Ladder) -> float:
    """How far, in Hz, the event's power spreads on each side."""
    return 4.5 * SIDEREAL_FREQUENCY + _REACH / (
        min(event.window.end, ladder.windows.end) - event.window.onset
    )


def _reached(edges: Floats, frequency: float, event: Vetted, ladder: Ladder) -> Flags:
    reach = _reach(event, ladder) + ladder.rungs[event.rung].drift
    return (edges[1:] >= frequency - reach) & (edges[:-1] <= frequency + reach)


def _distinct(
    events: list[tuple[Candidate, Followed, Vetted]], ladder: Ladder
) -> list[tuple[Candidate, Followed, Vetted]]:
    """The events, loudest first. One at the edge of two slices is found in both, and is kept once."""
    kept: list[tuple[Candidate, Followed, Vetted]] = []
    for each in sorted(events, key=lambda each: -each[0].statistic):
        if not any(found is not each[1] and _is_same(each[2], other, ladder) for _, found, other in kept):
            kept.append(each)
    return kept


def _is_same(event: Vetted, louder: Vetted, ladder: Ladder) -> bool:
    first, last = max(event.window.onset, louder.window.onset), min(event.window.end, louder.window.end)
    tau = np.array((first + last) / 2 - ladder.band.phase_model.reference_gps)
    distance = abs(event.signal.frequency_at(tau) - louder.signal.frequency_at(tau))
    # The sidelobes of a window fall as the square of the distance.
    reach = max(_reach(event, ladder), _reach(louder, ladder)) * max(
        1, (louder.statistic / event.statistic) ** 0.5 / 2
    )
    return bool(first < last and distance < reach)


def _thresholds(gaussian: Threshold, tails: list[Tail], own: Tail, ladder: Ladder) -> TransientThreshold:
    """The thresholds in the slice of the loudest event, whose range of durations has the tail ``own``."""
    durations, (low, high) = ladder.durations, ladder.windows.durations
    cuts = [
        low,
        *(
            float(np.sqrt(durations[each.rungs.start - 1] * durations[each.rungs.start]))
            for each in tails[1:]
        ),
        high,
    ]
    ranges = tuple(
        RangeThreshold(cuts[number], cuts[number + 1], each.threshold(gaussian.value), len(each.values))
        for number, each in enumerate(tails)
    )
    raised = [each for each in ranges if each.threshold > gaussian.value]
    measured = sum(each.is_measured for each in tails)
    reason = f"The off-source tail was measured in {measured} of {len(tails)} ranges of duration"
    if raised:
        told = (
            f"{each.threshold:.1f} from {_in_words(each.shortest)} to {_in_words(each.longest)}"
            for each in raised
        )
        reason += f". A significant excess raises the threshold to {', and to '.join(told)}."
    else:
        reason += ": no significant excess, so the Gaussian threshold holds."
    value = own.threshold(gaussian.value)
    decided = replace(
        gaussian,
        value=value,
        decided_by="empirical" if value > gaussian.value else "gaussian",
        reason=reason,
        empirical=value if own.is_measured else None,
    )
    return TransientThreshold(**vars(decided), by_duration=ranges)


def _in_words(seconds: float) -> str:
    return f"{seconds / DAY:.3g} days" if seconds >= 2 * DAY else f"{seconds / 3600:.3g} hours"
