"""The off-source 2F of the data, for each range of durations.

Bursts, and lines that come and go, fill a short window but are diluted in a long one. So each range of
durations is a stratum with its own tail. That is measured on windows that tile the data without overlapping,
at independent frequencies.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import dask
import numpy as np
import scipy.fft
import scipy.special
from dask.delayed import Delayed

from nbdask.arrays import Floats
from nbdask.followup.clustering import Followed
from nbdask.followup.event import Event, without_events
from nbdask.followup.records import Threshold
from nbdask.followup.refinement import sidelobe_reach
from nbdask.followup.thresholds import Background, Decision, Stratum
from nbdask.io.sources.band import Band
from nbdask.models.transient.ladder import Ladder
from nbdask.models.transient.scan import powers
from nbdask.models.transient.series import EvenSeries, resample
from nbdask.physics.windows import Window
from nbdask.report.text import in_words
from nbdask.search.graph import on_slice
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation
from nbdask.search.trials import INDEPENDENT, Trials
from nbdask.statistics.distributions import TWO_F, TwoExponentials

#: The longest duration of a range is up to this many times its shortest.
_RANGE_RATIO = 4.0
#: A range needs this many values, which give the noise power to 4%. It takes no more than the second number,
#: from the windows nearest to the onsets.
_FEWEST_VALUES, _MOST_VALUES = 1000, 200_000
#: A block has this many values. The upper quantile of the tail fit is then at about 1e-3 of the values.
_BLOCK = 8
#: The tails are measured without this many candidates. In noise that is far from Gaussian, the others are
#: part of the tail.
_SUBTRACTED = 3
#: With gaps, or an exponential window, neighbouring frequencies are correlated. This fraction counts.
_COUNTED = 0.5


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


def duration_strata(
    ladder: Ladder, slices: Sequence[tuple[Followed, Delayed]], gaussian: Background, level: float
) -> list[Stratum]:
    """The strata of each slice that has a peak above ``level``, and of the loudest of the others."""
    count = 1 + sum(found.loudest > level for found, _ in slices)
    chosen = sorted(slices, key=lambda each: -each[0].loudest)[:count]
    tasks = [
        on_slice(
            partial(_measure, ladder, found.part.grid, found.causes[: len(found.inherited) + _SUBTRACTED]),
            each,
            "measure-tails",
        )
        for found, each in chosen
    ]
    single = Background(
        TwoExponentials(TWO_F.table[None]),
        Trials(np.array([[_BLOCK]]), np.full((1, 1), INDEPENDENT)),
        np.ones(1),
    )
    search = replace(gaussian, blocks=gaussian.effective_trials(level) / _BLOCK)
    strata = []
    for (found, _), measured in zip(chosen, dask.compute(*tasks), strict=True):
        for banks, (duration, maxima) in zip(duration_ranges(ladder), measured, strict=True):
            own = range(found.part.number, found.part.number + 1)
            quantity = f"greatest 2F of {_BLOCK} templates in windows of {in_words(duration)}"
            rows = np.zeros(len(maxima), int)
            strata.append(
                Stratum(own, banks, quantity, maxima, single, rows, search, _COUNTED, model_error=0.0)
            )
    return strata


def thresholds_by_duration(
    ladder: Ladder, own: Decision, decisions: Sequence[Decision]
) -> TransientThreshold:
    durations, (low, high) = ladder.durations, ladder.windows.durations
    starts = np.array([each.stratum.columns.start for each in decisions[1:]], int)
    cuts = [low, *np.sqrt(durations[starts - 1] * durations[starts]).tolist(), high]
    ranges = tuple(
        RangeThreshold(*ends, each.threshold.value, _BLOCK * len(each.stratum.maxima))
        for ends, each in zip(pairwise(cuts), decisions, strict=True)
    )
    measured = sum(each.fit is not None for each in decisions)
    reason = f"The off-source tail was measured in {measured} of {len(ranges)} ranges of duration"
    if raised := [each for each in ranges if each.threshold > own.threshold.gaussian]:
        told = (
            f"{each.threshold:.1f} from {in_words(each.shortest)} to {in_words(each.longest)}"
            for each in raised
        )
        reason += f". A significant excess raises the threshold to {', and to '.join(told)}."
    else:
        reason += ": no significant excess, so the Gaussian threshold holds."
    return TransientThreshold(**vars(replace(own.threshold, reason=reason)), by_duration=ranges)


def _measure(
    ladder: Ladder, grid: Grid, causes: Sequence[Event], observation: Observation
) -> list[tuple[float, Floats]]:
    """For each range of durations, the middle one and the maxima of its blocks."""
    data = resample(without_events(causes, observation), ladder, grid.band)
    avoided, found = [each.extent(grid)[0] for each in causes], []
    for banks in duration_ranges(ladder):
        duration, values = _off_source(data, ladder, banks, grid.band, avoided)
        used = len(values) // _BLOCK * _BLOCK * (len(values) >= _FEWEST_VALUES)
        # Neighbouring values are correlated, so they go into different blocks.
        found.append((duration, values[:used].reshape(_BLOCK, used // _BLOCK).max(axis=0).astype(float)))
    return found


def duration_ranges(ladder: Ladder) -> list[range]:
    """The banks of each range."""
    logs = np.log(ladder.durations / ladder.durations[0])
    count = max(1, math.ceil(logs[-1] / math.log(_RANGE_RATIO)))
    starts = np.unique(np.searchsorted(logs, logs[-1] * np.arange(count) / count - 1e-9)).tolist()
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(logs)], strict=True)]


def _off_source(
    data: EvenSeries, ladder: Ladder, banks: range, band: Band, avoided: Sequence[float]
) -> tuple[float, Floats]:
    """The middle duration of the range, and the 2F of windows of that duration."""
    number = banks[len(banks) // 2]
    bank, windows = ladder.banks[number], ladder.windows
    envelope = data.envelope(Window(windows.shape, 0.0, bank.duration), bank.span)
    length = scipy.fft.next_fast_len(len(envelope))
    period = length * data.step
    first, last = (round((end - data.frequency) * period) for end in (band.low, band.high))
    bins = range(first, min(last + 1, first + _MOST_VALUES))
    frequencies = data.frequency + np.arange(bins.start, bins.stop) / period
    reach = sidelobe_reach(8 * bank.span) + bank.drift
    clear = np.all(np.abs(frequencies[:, None] - np.array(avoided)) > reach, axis=1)

    onset = int(data.indices(data.onsets[number][:1])[0])
    starts = np.arange(1 + (onset - 1) % len(envelope), data.series.shape[1], len(envelope))
    # Some of the windows are in gaps.
    most = math.ceil(_MOST_VALUES / len(bins))
    starts = starts[np.argsort(np.abs(starts - onset))][: 2 * most]
    mixings = data.mixings(starts, envelope, 2 * windows.least_seconds)
    used = np.flatnonzero(np.all(mixings.any(axis=2), axis=1))[:most]
    spectra = scipy.fft.fft(data.windowed(starts[used], envelope, mixings[used], length), overwrite_x=True)
    return bank.duration, powers(spectra, bins)[:, clear].ravel()
