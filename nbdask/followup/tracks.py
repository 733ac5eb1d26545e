"""The track of a line that wanders in frequency or switches on and off, from the Viterbi algorithm.

The data are cut into segments of one length T, and each is transformed at frequencies 1/(2T) apart. A line is
on or off in each segment, and while it is on it moves by up to two bins from one segment to the next. Only
tracks through one point are tried: the time and frequency at which a candidate is loudest.

A weak line that is always on has very many paths that fit about equally well. No one of them is probable, but
together they are. So its evidence is summed over them all, by the forward algorithm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Flag, auto

import numpy as np
import scipy

from nbdask.arrays import Complexes, Flags, Floats, Integers, phasor
from nbdask.physics.windows import Window
from nbdask.timing.wandering import integral

#: The shortest segments, in seconds. Their tracks walk by 370 µHz/√day, and each doubling divides that by
#: 2.8. A faster track could join unrelated disturbances.
SHORTEST_SEGMENT = 5400.0
#: The sums in a segment. Their transform has twice as many bins, so a track may move 64 bins each way.
SUMS_IN_SEGMENT = 64
#: A track has at most this many segments on each side of its starting point.
MOST_SEGMENTS = 128
#: The moves in bins, and −ln of their probabilities, for a Gaussian step of one bin rms.
_MOVES = np.arange(-2, 3)
_MOVE_COSTS = _MOVES**2 / 2 + math.log(2 * math.pi) / 2
#: The move of a path that is off in the next segment.
_OFF = 99
#: The line's power is tried at these fractions of the power at the starting point, which noise has raised.
#: Below the second number, in units of the noise, a segment says too little to follow a line.
_LEVELS, _LEAST_LEVEL = 0.5 ** np.arange(4), 1.5


class Changes(Flag):
    """What a line may do."""

    SWITCHES = auto()
    WANDERS = auto()


@dataclass(frozen=True, eq=False)
class Track:
    """A frequency at a detector that is linear between some GPS times, and the windows in which it is on."""

    gps: Floats
    frequencies: Floats
    #: Without any, it is always on.
    windows: tuple[Window, ...] = ()
    #: −ln of the prior probability of its moves.
    wandering_cost: float = 0.0
    #: The number of times at which it could have switched.
    switching_times: int = 1
    #: The ln Bayes factor of a line on any of the paths of which this is the best, if those were summed.
    summed_evidence: float = -math.inf

    @classmethod
    def steady(cls, gps: float, frequency: float) -> "Track":
        return cls(np.array([gps]), np.array([frequency]))

    @property
    def cost(self) -> float:
        """−ln of its prior probability, over that of a steady line."""
        return self.wandering_cost + 2 * len(self.windows) * _switching_cost(
            self.switching_times, self.windows
        )

    def shifted(self, offset: float) -> "Track":
        return replace(self, frequencies=self.frequencies + offset)

    def cycles(self, gps: Floats) -> Floats:
        return integral(self.gps, self.frequencies, gps)

    def envelope(self, gps: Floats) -> Floats:
        return envelope(self.windows, gps)


def envelope(windows: tuple[Window, ...], gps: Floats) -> Floats:
    """The amplitude of what is on in these windows, or always if there are none."""
    return sum((each.envelope(gps) for each in windows), np.full(len(gps), float(not windows)))


def _switching_cost(times: int, windows: tuple[Window, ...] = ()) -> float:
    """−ln of the probability of a switch at any one time, if they are as frequent as these windows show."""
    return math.log(max(times / max(2 * len(windows), 1), 1)) + 1


@dataclass(frozen=True, eq=False)
class BinnedSeries:
    """One detector's weighted sums in equal time bins, in which a line on the ``track`` is constant."""

    track: Track
    #: The GPS time at which the first bin starts, and the bins' length in seconds.
    start: float
    step: float
    weights: Floats
    sums: Complexes

    def halved(self) -> "BinnedSeries":
        weights, sums = (
            np.add.reduceat(each, np.arange(0, len(each), 2)) for each in (self.weights, self.sums)
        )
        return BinnedSeries(self.track, self.start, 2 * self.step, weights, sums)

    def lengths(self) -> Iterator["BinnedSeries"]:
        """This series, and those with longer bins that still have three segments."""
        series = self
        while series is self or len(series.sums) >= 3 * SUMS_IN_SEGMENT:
            yield series
            series = series.halved()


@dataclass(frozen=True, eq=False)
class _Path:
    #: The ln likelihood ratio, plus the ln prior. For a line that is always on, it is that of all the paths.
    score: float
    series: BinnedSeries
    #: The series' bin at which the first segment starts. It may be negative.
    first: int
    #: For each segment: the frequency in bins of 1/(2T), whether the line is on, and whether there are data.
    bins: Integers
    is_on: Flags
    has_data: Flags


def best_track(series: BinnedSeries, gps: float, changes: Changes) -> Track | None:
    """The most probable track that is on the series' own at this time. None if noise is more probable."""
    paths = [path for each in series.lengths() if (path := _best_path(each, gps, changes))]
    best = max(paths, key=lambda each: each.score, default=None)
    if not (best and best.score > 0 and best.is_on.any()):
        return None
    return replace(_track_of(best), summed_evidence=-math.inf if Changes.SWITCHES in changes else best.score)


def _best_path(series: BinnedSeries, gps: float, changes: Changes) -> _Path | None:
    size, wanders, switches = SUMS_IN_SEGMENT, Changes.WANDERS in changes, Changes.SWITCHES in changes
    middle = round((gps - series.start) / series.step) - size // 2
    reach = min(MOST_SEGMENTS, math.ceil(max(middle, len(series.sums) - middle - size, 1) / size))
    index = middle + np.arange(-reach * size, (reach + 1) * size).reshape(-1, size)
    is_inside = (index >= 0) & (index < len(series.sums))
    weights = np.sum(series.weights.take(index, mode="clip") * is_inside, axis=1)
    if not weights.any():
        return None
    sums = series.sums.take(index, mode="clip") * is_inside
    spectra = (
        scipy.fft.fftshift(scipy.fft.fft(sums, 2 * size), axes=1) if wanders else sums.sum(1, keepdims=True)
    )
    sizes, centre = np.abs(spectra).astype(np.float32), spectra.shape[1] // 2
    near = slice(max(centre - 1, 0), centre + 2)

    # A line of the amplitude a has the ln likelihood ratio ln I₀(2a|x|) − a²w in a segment of the weight w.
    usual = weights[weights > 0].mean()
    levels = (sizes[reach, near].max() / max(weights[reach], usual / 4)) ** 2 * usual * _LEVELS
    amplitudes = np.sqrt(np.maximum(levels, _LEAST_LEVEL) / usual).astype(np.float32)[:, None, None]
    arguments = 2 * amplitudes * sizes
    gains = _ln_bessel(arguments) - (amplitudes**2 * weights[:, None]).astype(np.float32)

    # Each row is one amplitude, followed from the middle segment to one end of the data.
    outwards = np.concatenate([gains[:, reach + 1 :], gains[:, reach - 1 :: -1]])
    moves = _MOVE_COSTS if wanders else np.zeros(1)
    switch = _switching_cost(int(np.count_nonzero(weights))) if switches else math.inf
    scores, steps = _viterbi(outwards, moves, switch)
    later, earlier = scores.reshape(2, len(amplitudes), 2, -1)
    # A track that only switches may be off in the middle, as a line is once a signal has been subtracted.
    totals = (
        later
        + earlier
        + np.stack([np.full_like(gains[:, reach], -np.inf if wanders else 0), gains[:, reach]], 1)
    )
    if switches:
        of_levels = totals[..., near].max(axis=(1, 2))
    else:
        through = _forward(outwards, moves).reshape(2, len(amplitudes), -1).sum(axis=0) + gains[:, reach]
        of_levels = np.logaddexp.reduce(through[:, near], axis=1)
    level = int(of_levels.argmax())
    state, column = np.unravel_index(totals[level, :, near].argmax(), totals[level, :, near].shape)
    column += near.start
    halves = [_trace(steps[:, row], int(state), int(column)) for row in (level + len(amplitudes), level)]
    states, columns = np.concatenate([halves[0][::-1], [(state, column)], halves[1]]).T
    return _Path(float(of_levels[level]), series, int(index[0, 0]), columns - centre, states > 0, weights > 0)


def _ln_bessel(values: Floats) -> Floats:
    """ln I₀ to about 0.1, which is ample for choosing a track. SciPy's would take most of the time."""
    root = np.sqrt(1 + values**2)
    return root - 1 - np.log(root) / 2


def _viterbi(gains: Floats, moves: Floats, switch: float) -> tuple[Floats, Integers]:
    """The best score from each state (off or on) and bin, through the segments of each row of ``gains``.

    The second array says how each best path enters the next segment: its move, or `_OFF`.
    """
    (rows, count, width), side = gains.shape, len(moves) // 2
    scores = np.zeros((rows, 2, width), np.float32)
    steps = np.empty((count, rows, 2, width), np.int8)
    padded = np.full((rows, width + 2 * side), -np.inf, np.float32)
    reached = np.lib.stride_tricks.sliding_window_view(padded, width, axis=1)
    costs = moves.astype(np.float32)[:, None]
    for segment in reversed(range(count)):
        padded[:, side : side + width] = scores[:, 1] + gains[:, segment]
        options = reached - costs
        move, off, on = options.argmax(axis=1), scores[:, 0].copy(), options.max(axis=1)
        steps[segment, :, 0] = np.where(off >= on - switch, -1, move)
        steps[segment, :, 1] = np.where(off - switch > on, -1, move)
        scores[:, 0], scores[:, 1] = np.maximum(off, on - switch), np.maximum(off - switch, on)
    return scores, np.where(steps < 0, _OFF, steps - side)


def _forward(gains: Floats, moves: Floats) -> Floats:
    """The scores of `_viterbi` for a line that is always on, summed over all its paths from each bin."""
    side = len(moves) // 2
    scores, padded = np.zeros_like(gains[:, 0]), np.full((len(gains), gains.shape[2] + 2 * side), -np.inf)
    reached = np.lib.stride_tricks.sliding_window_view(padded, gains.shape[2], axis=1)
    for own in gains.swapaxes(0, 1)[::-1]:
        padded[:, side : padded.shape[1] - side] = scores + own
        scores = np.logaddexp.reduce(reached - moves[:, None], axis=1)
    return scores


def _trace(steps: Integers, state: int, column: int) -> Integers:
    """The state and the bin in each segment of the best path."""
    path = []
    for choices in steps:
        step = int(choices[state, column])
        state, column = (0, column) if step == _OFF else (1, column + step)
        path.append((state, column))
    return np.array(path)


def _track_of(path: _Path) -> Track:
    series, size = path.series, SUMS_IN_SEGMENT
    length, used = size * series.step, path.is_on & path.has_data
    middles = series.start + (path.first + size * (np.arange(len(path.bins)) + 0.5)) * series.step
    track = series.track
    if path.bins.any():
        moves = np.abs(np.diff(path.bins))[path.is_on[1:]].clip(max=_MOVES[-1])
        frequencies = np.interp(middles, track.gps, track.frequencies) + path.bins / (2 * length)
        track = Track(middles, frequencies, wandering_cost=float(_MOVE_COSTS[moves + _MOVES[-1]].sum()))
    covers_all = path.first <= 0 and path.first + size * len(path.bins) >= len(series.sums)
    if covers_all and np.array_equal(used, path.has_data):
        return replace(track, windows=())
    gps = series.start + (np.arange(len(series.sums)) + 0.5) * series.step
    sums = series.sums * phasor(series.track.cycles(gps) - track.cycles(gps))
    runs = np.flatnonzero(np.diff(path.is_on, prepend=False, append=False)).reshape(-1, 2)
    windows, end = [], 0
    for first, last in np.clip(path.first + size * runs, 0, len(sums)).tolist():
        inner = min(size, (last - first + 1) // 2)
        # Each edge moves to where the line's first or last segment has the greatest power.
        before = slice(max(first - size, end), first + inner)
        after = slice(last - inner, last + size)
        start = before.stop - _loudest_length(series.weights[before][::-1], sums[before][::-1])
        end = after.start + _loudest_length(series.weights[after], sums[after])
        if end > start:
            windows.append(Window("rect", series.start + start * series.step, (end - start) * series.step))
    return replace(track, windows=tuple(windows), switching_times=int(path.has_data.sum()))


def _loudest_length(weights: Floats, sums: Complexes) -> int:
    """The number of bins, from the first, whose coherent sum has the greatest power."""
    powers = np.abs(np.cumsum(sums)) ** 2 / np.maximum(np.cumsum(weights), 1e-30)
    return int(powers.argmax()) + 1 if len(powers) else 0
