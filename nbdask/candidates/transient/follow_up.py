"""From the peaks of a slice to its candidates.

The loudest peak is vetted, and the signal or the line that explains it is subtracted from the data. The peaks
that were above the threshold are then searched again. So one signal is one candidate, however many windows
and sub-bands it lifts.
"""

from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Flags, Floats, Integers
from nbdask.candidates.follow_up import MOST_CANDIDATES
from nbdask.candidates.transient.tails import Tail, measure_tails
from nbdask.candidates.transient.vetting import Start, Vetted, describe, vet
from nbdask.candidates.vetoes.event import Criteria
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.physics.windows import Window
from nbdask.search.observation import Observation
from nbdask.statistics.transient.ladder import Centre
from nbdask.statistics.transient.layout import LadderGrid
from nbdask.statistics.transient.scan import scan_rung
from nbdask.statistics.transient.series import resample
from nbdask.timing.template import Template

#: The tails are measured when this many candidates have been subtracted, or when there are no more. In noise
#: that is far from Gaussian the rest then have to pass the raised thresholds.
_BEFORE_TAILS = 3
#: What the subtraction of a signal leaves is its own, out to this many times 1/T beyond its sidereal
#: sidelobes, where T is the shorter of the two windows. A peak with less than the given fraction of the
#: signal's 2F is its own out to the second number: a window's edges leave 1/(π·n)² of the power at n/T.
_NEAR, _FAR, _LEFT_FAR = 4.0, 32.0, 1e-2
#: A peak that is this much weaker than a signal, and overlaps it in time, is its own at any frequency.
_LEFT_ANYWHERE = 1e-4
#: What a short event leaves is diluted in a window that is this many times longer.
_DILUTED = 3.0


@dataclass(frozen=True, eq=False)
class Slice:
    grid: LadderGrid
    sub_band: int
    #: The greatest 2F, and its f, δλ, δμ and onset, for each sub-band and rung.
    peaks: Floats

    def start(self, peaks: Floats, row: int, rung: int) -> Start:
        value, frequency, lambda_offset, mu_offset, onset = peaks[:, row, rung].tolist()
        ladder = self.grid.ladder
        window = Window(ladder.windows.shape, onset, ladder.rungs[rung].duration)
        return Start(value, rung, Template(frequency, lambda_offset, mu_offset), window)

    def frequency_of(self, template: Template, gps: Floats) -> Floats:
        """A template's frequency at this time, as the sub-bands count it: less the slice's own spin-down."""
        centre, tau = Centre.of(self.grid.band), gps - self.grid.phase_model.reference_gps
        return template.frequency_at(tau) - tau * (2 * centre.quadratic + 3 * centre.cubic * tau)

    def middle_frequency(self, event: Vetted) -> float:
        window = event.window
        return float(
            self.frequency_of(
                event.signal, (window.onset + min(window.end, self.grid.ladder.windows.end)) / 2
            )
        )


@dataclass(frozen=True, eq=False)
class Followed:
    candidates: list[Vetted]
    #: The loudest event that no candidate explains, unless a candidate has passed every veto.
    loudest: Vetted | None
    tails: list[Tail]
    #: For each sub-band and rung: the index of the candidate that lifted it over the Gaussian threshold, or
    #: −1; and whether it is above its threshold and was never vetted.
    owners: Integers
    unexamined: Flags

    def tail_of(self, rung: int) -> Tail:
        return next(each for each in self.tails if rung in each.rungs)


def follow_up(observation: Observation, part: Slice, criteria: Criteria) -> Followed:
    ladder, peaks = part.grid.ladder, part.peaks.copy()
    thresholds = np.full(len(ladder.rungs), criteria.gaussian)
    owners, found, tails = np.full(peaks.shape[1:], -1), list[Vetted](), list[Tail]()
    leftover = np.zeros(owners.shape, bool)
    while True:
        loud = (peaks[0] > thresholds) & ~leftover
        if not tails and (not loud.any() or len(found) == _BEFORE_TAILS):
            band = part.grid.band
            data = resample(observation, ladder, band)
            tails = measure_tails(data, ladder, band, [part.middle_frequency(each) for each in found])
            thresholds = np.concatenate(
                [[each.threshold(criteria.gaussian)] * len(each.rungs) for each in tails]
            )
            continue
        if not loud.any() or len(found) == MOST_CANDIDATES:
            break
        row, rung = map(int, np.unravel_index(np.where(loud, peaks[0], 0).argmax(), loud.shape))
        event = vet(
            observation,
            part.start(peaks, row, rung),
            ladder.windows,
            replace(criteria, threshold=float(thresholds[rung])),
        )
        observation = event.subtracted_from(observation)
        was_loud = (peaks[0] > criteria.gaussian) & ~leftover
        _search_again(observation, part, peaks, was_loud)
        left = _left_by(event, part, peaks) & (peaks[0] > criteria.gaussian) & ~leftover
        # Whatever the subtraction has done, this peak is not to be vetted twice.
        left[row, rung] |= peaks[0, row, rung] > 0.9 * event.statistic
        owners[left | (was_loud & (peaks[0] <= criteria.gaussian))] = len(found)
        leftover |= left
        found.append(event)

    passed = any(not each.vetoed and each.statistic * each.kept > thresholds[each.rung] for each in found)
    rare = np.concatenate([each.equivalent(peaks[0][:, each.rungs]) for each in tails], axis=1)
    rare[((owners >= 0) | loud).any(axis=1)] = -np.inf
    loudest = None
    if not passed and np.isfinite(rare.max()):
        start = part.start(peaks, *map(int, np.unravel_index(rare.argmax(), rare.shape)))
        loudest = describe(observation, start, ladder.windows, criteria)[0]
    return Followed(found, loudest, tails, owners, loud)


def _search_again(observation: Observation, part: Slice, peaks: Floats, chosen: Flags) -> None:
    """Replace the ``chosen`` peaks with those of these data."""
    ladder, edges, rows = part.grid.ladder, part.grid.edges(part.sub_band), np.flatnonzero(chosen.any(axis=1))
    rows = np.arange(rows[0], rows[-1] + 1)
    ends = edges[max(rows[0] - 1, 0)], edges[min(rows[-1] + 2, len(edges) - 1)]
    data = resample(observation, ladder, part.grid.band, ends)
    for rung in np.flatnonzero(chosen.any(axis=0)).tolist():
        own = rows[chosen[rows, rung]]
        # The outer two sub-bands of a scan hold more than their own frequencies, so they are not used.
        first, stop = max(own[0] - 1, 0), min(own[-1] + 2, len(edges) - 1)
        peaks[:, own, rung] = scan_rung(data, ladder, rung, edges[first : stop + 1])[:, own - first]


def _left_by(event: Vetted, part: Slice, peaks: Floats) -> Flags:
    """The peaks that the imperfect subtraction of this event may have left."""
    ladder, window = part.grid.ladder, event.window
    spans, onsets = np.array([rung.span for rung in ladder.rungs]), peaks[4]
    first, last = np.maximum(onsets, window.onset), np.minimum(onsets + spans, window.end)
    middle = (first + last) / 2
    distance = np.abs(
        part.frequency_of(Template(*peaks[1:4]), middle) - part.frequency_of(event.signal, middle)
    )
    length = min(window.end, ladder.windows.end) - window.onset
    bins = (distance - 4.5 * SIDEREAL_FREQUENCY) * np.minimum(spans, length)
    fraction = peaks[0] / event.statistic
    near = (
        (bins < _NEAR)
        | ((bins < _FAR) & (fraction < _LEFT_FAR))
        | ((fraction < _LEFT_ANYWHERE) & (not event.vetoed))
    )
    near &= last > first
    short = near & (spans <= _DILUTED * length)
    return short | (near & (peaks[0] <= np.max(peaks[0], where=short, initial=0)))
