"""The parts of the hypotheses for one candidate, and the odds of a signal against lines."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from nbdask.arrays import Floats, phasor
from nbdask.atoms import Atoms
from nbdask.followup.hypotheses import Following, Hypotheses, Hypothesis, Part, Signal, score
from nbdask.followup.imperfect_signal import fit_imperfect_signal
from nbdask.followup.lines import Line, fit_line, refined_track, strongest_line, tracked_lines
from nbdask.followup.refinement import fine_atoms
from nbdask.followup.subtraction import without_signal
from nbdask.followup.tracks import SHORTEST_SEGMENT, Changes, Track
from nbdask.followup.vetoes.detectors import TRACE
from nbdask.followup.vetoes.residuals import FALSE_DISMISSAL
from nbdask.followup.vetting import Criteria, Fit
from nbdask.physics.constants import DAY
from nbdask.physics.response import SIDELOBE_REACH
from nbdask.physics.windows import Window
from nbdask.search.observation import Observation

#: Lines are looked for this many hertz beyond the frequencies that the signal passes through. The gaps in the
#: data give a loud line sidelobes so far away. A weak one matters only within the second distance: the
#: sidereal sidelobes, and the half width of the broadest line.
REACH, _WEAK_REACH = 2e-3, 1.5e-4
#: This bounds the memory of the search for lines, at 0.1 GB.
_MOST_LINE_BINS = 2**21
#: The number of lines that a detector is expected to have in those frequencies, before any has been found.
#: ``workflows.measure_lines`` and ``workflows.measure_signals`` measure the error rates that this gives.
_EXPECTED_LINES = 0.1
#: The probability that one independent value of a disturbance agrees with a signal's by chance, to the 30% of
#: its amplitude that the vetoes allow: 0.3².
_AGREEMENT = 0.1
#: The fraction of a signal's power that its best template may miss, and that a line must gain to be better.
#: The edges of a window are known to one of its 500 atoms, and each may also miss one sample.
_TEMPLATE_ERROR = 2e-3
#: Lines are looked for in so many rounds. Any others become candidates of their own.
_ROUNDS = 3
#: A track is converted to the source's time at intervals of so many seconds, which resolve the daily Doppler
#: shift and any orbit that the atoms do.
_FOLLOWING_STEP = 120.0

_Fit = TypeVar("_Fit", bound=Fit)


@dataclass(frozen=True, eq=False)
class Comparison(Generic[_Fit]):
    """The best hypotheses of each kind."""

    #: With the candidate's signal, and the same lines without it.
    with_signal: Hypothesis
    its_lines: Hypothesis
    #: Without a signal: of lines that were fitted as such, and of those or lines that imitate the signal.
    lines: Hypothesis
    without_signal: Hypothesis
    #: The fraction of the signal's own evidence that it keeps against all those.
    kept: float
    #: The fit to the data without the lines of `with_signal`.
    fit: _Fit
    #: Whether the data may hold a signal that changes as `lines` do, though the candidate's does not fit.
    may_be_signal: bool = False

    @property
    def ln_odds(self) -> float:
        return self.with_signal.score - self.without_signal.score

    @property
    def ln_odds_beside_lines(self) -> float:
        """The odds if the lines that remain with the signal count as noise, and there are no others."""
        return self.with_signal.score - self.its_lines.score


def compare(fit: _Fit) -> Comparison[_Fit]:
    first, data, criteria = fit, fit.data, fit.criteria
    signals, imitations, lines = fit.other_signals(), list[Signal](), list[Line]()

    def hypotheses(others: Sequence[Signal]) -> Hypotheses:
        costs = [each.cost for each in (*others, *imitations)] + [_cost(each, criteria) for each in lines]
        return Hypotheses(data, [*others, *imitations, *lines], costs)

    # A candidate has passed the threshold, so in Gaussian noise it has the odds that are needed, and more.
    trials = min(fit.ln_trials, max(fit.signals[0].evidence - criteria.ln_odds - 1, 0))
    removed: tuple[Line, ...] = ()
    for _ in range(_ROUNDS):
        signals.append(Signal(fit.signals[0], trials, fit.window))
        lines += (each for each in _lines(fit) if each.significance > -math.log(_EXPECTED_LINES))
        imitations += _imitations(fit, trials, {each.detector for each in lines})
        found, signal = _best(every := hypotheses(signals), fit, signals, imitations, lines)
        is_unchanged = abs(found.ln_odds_beside_lines - every.of([signal]).score) < 1
        if found.with_signal.lines == removed or is_unchanged or found.ln_odds_beside_lines < 0:
            break
        removed = found.with_signal.lines
        fit = fit.again(every.cleaned(found.with_signal, signal))
    found = replace(found, fit=fit)
    if found.ln_odds >= criteria.ln_odds:
        return found
    if _changes_together(first) or _may_be_one_burst(first, found.lines.lines):
        return replace(found, may_be_signal=True)
    if not (moving := next((each for each in found.lines.lines if each.track.cost > 0), None)):
        return found
    following, others = _following(fit, data, moving, _cost(moving, criteria))
    lines += others
    every = hypotheses([following])
    alone = every.best([], lines, found.lines.parts)
    odds = every.best([following], lines).score - alone.score
    return replace(found, lines=alone, may_be_signal=odds > -criteria.ln_odds)


def _may_be_one_burst(fit: Fit, lines: Sequence[Line]) -> bool:
    """Whether each detector that should see the signal has a line that is on for only hours in its window.

    Hours are too few to show a signal's modulation. That a line is also on at other times proves little,
    because such a burst has no precise frequency.
    """
    if not (window := fit.window):
        return False
    bursts = {line.detector for line in lines if any(each.duration < DAY for each in _during(line, window))}
    expected = {name for name, each in fit.signals[0].detector_powers.items() if each.sum() > TRACE}
    return bool(bursts) and expected <= bursts


def _during(line: Line, window: Window | None) -> list[Window]:
    """Those of a line's windows that overlap this one, or all of them."""
    return [
        each for each in line.windows if not window or (each.onset < window.end and window.onset < each.end)
    ]


def _changes_together(fit: Fit) -> bool:
    """Whether one amplitude in all the detectors fits far better than one in each, as no lines would.

    A constant amplitude costs the logarithm of its power, and sharing that is no sign of a common cause.
    """
    if len(detectors := fit.peak.detectors) < 2:
        return False
    apart = np.array([max(fit.signals_in((each,))[0].evidence, 1) for each in detectors])
    saved = np.log(apart).sum() - math.log(apart.sum())
    return bool(fit.signals[0].evidence - apart.sum() - saved > fit.criteria.ln_odds)


def _cost(line: Line, criteria: Criteria) -> float:
    """The more lines a detector has shown, the more probable is another."""
    return line.cost - math.log(_EXPECTED_LINES + criteria.lines_found(line.detector))


def _best(
    every: Hypotheses, fit: _Fit, signals: list[Signal], imitations: list[Signal], lines: list[Line]
) -> tuple[Comparison[_Fit], Signal]:
    with_signal = max((every.best([each], lines) for each in signals), key=score)
    signal, beside = next(each for each in signals if each in with_signal.parts), with_signal.lines
    step = max(each.weighted.series.step for each in fit.data.streams)
    missed = _TEMPLATE_ERROR + (2 * step / fit.window.duration if fit.window else 0)
    every = every.charged(set(lines).difference(beside), missed * signal.fit.evidence)
    fitted = max((every.best([], lines, start) for start in ((), beside)), key=score)
    own = max(every.of([signal]).score + signal.cost, 1)
    # If a line is there in any case, and lines can explain most of the signal, the rest may be what their
    # tracks miss. Only the other detectors can then show that it is a signal.
    if with_signal.score + signal.cost - fitted.score < own / 2:
        disturbed = {line.detector for line in beside if not line.windows or _during(line, fit.window)}
        for each in (each for each in imitations if each.detectors[0] in disturbed):
            every = every.charged([each], -each.cost)
    newest = {each.detectors: each for each in imitations}.values()
    starts: list[Iterable[Part]] = [fitted.parts, beside, [*beside, *newest]]
    without = max((every.best([], [*lines, *imitations], start) for start in starts), key=score)
    kept = float(np.clip((with_signal.score + signal.cost - without.score) / own, 0, 1))
    return Comparison(with_signal, every.of(beside), fitted, without, kept, fit), signal


def _imitations(fit: Fit, trials: float, with_lines: set[str]) -> Iterator[Signal]:
    """In each detector, a disturbance that changes by chance as a signal does.

    A smooth change of amplitude and frequency fits the antenna patterns of a few hours however loud it is. So
    the odds against that depend only on the number of independent values, which is time times bandwidth.
    """
    best, step = (
        fit.signals[0],
        float(np.median(np.diff(fit.signals[0].envelope.tau, append=fit.peak.tau[-1]))),
    )
    for detector, received in zip(fit.peak.detectors, fit.received, strict=True):
        powers = best.detector_powers[detector] + 1e-30
        frequencies = np.interp(best.envelope.tau, fit.peak.tau, received)
        spread = (
            np.average((frequencies - np.average(frequencies, weights=powers)) ** 2, weights=powers) ** 0.5
        )
        values = (SIDELOBE_REACH + spread) * step * powers.sum() ** 2 / np.sum(powers**2)
        if (cost := -values * math.log(_AGREEMENT)) > 2 * best.evidence and detector not in with_lines:
            continue
        alone, slides = fit.signals_in((detector,))[0], fit.slides((detector,))
        rarity = trials - math.log(_EXPECTED_LINES + fit.criteria.lines_found(detector))
        # If wrong frequencies are as loud, and Gaussian noise would not be, they show how rare it really is.
        if slides and slides.as_loud and alone.evidence > math.log(slides.independent / FALSE_DISMISSAL):
            rarity = min(rarity, -math.log(slides.as_loud))
        yield Signal(alone, cost + rarity, fit.window)


def _lines(fit: Fit) -> Iterator[Line]:
    """Each detector's best line, and the best that are left when the signal is subtracted."""
    peak, signal = fit.peak, fit.signals[0]
    rest = without_signal(fit.observation, signal.template, signal.envelope)
    for row, (detector, received) in enumerate(zip(peak.detectors, fit.received, strict=True)):
        loudest, width = _loudest_bin(peak, row), 4 / fit.coherence_time
        point = Track.steady(peak.gps[row, loudest], received[loudest])
        ends = _searched(received, received[loudest], REACH + width, peak.span)
        best = _best_line(fit.data, detector, point, ends, fit.window)
        if best.significance <= 0:
            continue
        gps, searched = point.gps[0], np.ptp(ends)
        if free := fit.free_track(detector):
            # The signal's evidence is that of all its paths, so a line must have as many.
            tracks = free, refined_track(fit.data, detector, free, fit.coherence_time)
            yield from filter(None, (fit_line(fit.data, detector, each, searched) for each in tracks))
            yield from tracked_lines(fit.data, detector, point, gps, searched, [Changes.WANDERS])
        low, high = _searched(received, received[loudest], _WEAK_REACH + width, peak.span)
        yield from (best, strongest_line(rest, detector, low, high))
        yield from tracked_lines(rest, detector, best.track, gps, searched, [Changes.SWITCHES])


def _best_line(
    data: Observation, detector: str, point: Track, ends: tuple[float, float], window: Window | None = None
) -> Line:
    """A steady line between these ends, in Hz, or any line through the time and frequency of ``point``."""
    found: list[Line | None] = [strongest_line(data, detector, *ends)]
    kinds = Changes.SWITCHES, Changes.SWITCHES | Changes.WANDERS
    found += tracked_lines(data, detector, point, point.gps[0], np.ptp(ends), kinds)
    if window:
        within = replace(
            point, windows=(window,), switching_times=round(np.ptp(data.ends) / SHORTEST_SEGMENT)
        )
        found.append(fit_line(data, detector, within, np.ptp(ends)))
    return max(filter(None, found), key=lambda each: each.significance)


def _searched(received: Floats, centre: float, reach: float, span: float) -> tuple[float, float]:
    """A tight orbit sweeps too wide a range, which is then cut to where the data were strongest."""
    half = _MOST_LINE_BINS / 2 / span
    return max(received.min() - reach, centre - half), min(received.max() + reach, centre + half)


def _loudest_bin(atoms: Atoms, row: int) -> int:
    """The time bin in the middle of the few hours in which this detector has the greatest coherent power."""
    tau, projections, weights = atoms.tau, atoms.projections[row], atoms.weights[row]
    first, last = (np.searchsorted(tau, tau + side * SHORTEST_SEGMENT) for side in (-1, 1))
    sums, totals, moments = (
        (running := np.cumsum(np.insert(each, 0, 0, axis=0), axis=0))[last] - running[first]
        for each in (projections, weights, weights * np.arange(len(tau)))
    )
    totals = np.maximum(totals, 1e-6 * totals.max() + 1e-30)
    best = (np.sum(np.abs(sums) ** 2, axis=1) / totals).argmax()
    return int(np.clip(round(moments[best] / totals[best]), 0, len(tau) - 1))


def _following(fit: Fit, data: Observation, line: Line, cost: float) -> tuple[Signal, list[Line]]:
    """The signal that the line's detector would receive on its track, and the others' lines on it."""
    template, model = fit.peak.template, data.phase_model
    ends = np.array([each.weighted.series.gps[[0, -1]] for each in data.streams])
    gps = np.arange(ends.min() - _FOLLOWING_STEP, ends.max() + 2 * _FOLLOWING_STEP, _FOLLOWING_STEP)
    tau = model.tau(gps, line.detector)
    following = Following(tau, line.track.cycles(gps) - template.cycles(tau), line.windows)
    streams = (
        replace(
            each,
            samples=each.samples * phasor(-following.cycles(each.tau)),
            patterns=each.patterns * line.track.envelope(each.weighted.series.gps).astype(np.float32),
        )
        for each in data.streams
    )
    atoms = fine_atoms(replace(data, streams=tuple(streams)), template)
    atoms = atoms.only([name for name, own in zip(atoms.detectors, atoms.weights, strict=True) if own.any()])
    others = []
    for row, (detector, received) in enumerate(zip(atoms.detectors, atoms.received(model), strict=True)):
        if detector != line.detector:
            received = received + np.interp(atoms.tau, tau, np.gradient(following.added, tau))
            loudest = _loudest_bin(atoms, row)
            point = Track.steady(atoms.gps[row, loudest], received[loudest])
            others.append(
                _best_line(data, detector, point, _searched(received, received[loudest], REACH, atoms.span))
            )
    return Signal(fit_imperfect_signal(atoms, line.coherence_time)[0], cost, follows=following), others
