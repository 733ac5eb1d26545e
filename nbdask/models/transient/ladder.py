"""The ladder of windows: a bank for each duration, with its onsets and its own grid of spin-downs.

A window of length T needs only δf = 1/(2T) and δḟ ∝ 1/T², and its neighbours need differ only in proportion
to T. A signal's phase f·(τ + δλ·τ² + δμ·τ³) is a polynomial in τ. About the middle of a window it is
f′·t + a·t² + b·t³ cycles, and each bank has a grid of these three coefficients.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.arrays import Flags, Floats, Integers
from nbdask.errors import InputError
from nbdask.io.sources.band import Band
from nbdask.models.transient.region import WindowRegion
from nbdask.physics.windows import Window
from nbdask.search.grid import Axis
from nbdask.search.trials import residual_variances
from nbdask.timing.template import Template

#: Making the ladder, and counting its trials, takes about a second for this many windows.
MOST_WINDOWS = 2_000_000
#: The time τ differs from the GPS time since the reference by less than this fraction, plus the light's
#: travel time across the Earth's orbit in seconds.
_TAU_RATE, _TAU_OFFSET = 0.01, 600.0
#: Each given window is cut into at least this many time bins. A template that is one step off turns by under
#: 1/48 cycle in each, and an exponential falls by 12%, which changes an overlap by under 0.2%.
_ENVELOPE_BINS = 24


@dataclass(frozen=True, eq=False)
class Bank:
    """The windows of one duration."""

    duration: float
    #: The seconds that are transformed: the length of a window, or less if the data end sooner.
    span: float
    onsets: Floats
    #: The coefficients a and b, less those of the slice's `Centre`, in cycles/s² and cycles/s³.
    quadratic: Axis
    cubic: Axis
    #: The hertz by which the range of spin-downs widens the band, on each side, at the times of the windows.
    drift: float

    @property
    def templates_per_frequency(self) -> int:
        return len(self.onsets) * self.quadratic.count * self.cubic.count


@dataclass(frozen=True)
class Centre:
    """The coefficients of τ² and τ³ in the middle of a slice, which are taken out of its data."""

    quadratic: float
    cubic: float

    @classmethod
    def of(cls, part: Band) -> "Centre":
        frequency = (part.low + part.high) / 2
        return cls(frequency * sum(part.lambda_offsets) / 2, frequency * sum(part.mu_offsets) / 2)

    def template(self, frequency: Any, quadratic: Any, cubic: Any, middle: Any) -> Template:
        """The template whose phase has these further coefficients about the time τ = ``middle``."""
        at_reference = frequency - middle * (2 * quadratic - 3 * cubic * middle)
        square = self.quadratic + quadratic - 3 * cubic * middle
        return Template(at_reference, square / at_reference, (self.cubic + cubic) / at_reference)


@dataclass(frozen=True, eq=False)
class Ladder:
    windows: WindowRegion
    #: The frequencies and spin-downs at the reference time.
    band: Band
    #: By rising duration.
    banks: tuple[Bank, ...]
    #: The windows that were left out, because they lie in gaps of the data.
    skipped: int
    #: The greatest difference in hertz, at any time in the data, between a signal and the slice's `Centre`.
    sweep: float

    @property
    def durations(self) -> Floats:
        return np.array([bank.duration for bank in self.banks])

    @property
    def count(self) -> int:
        """The number of windows."""
        return sum(len(bank.onsets) for bank in self.banks)


def make_ladder(windows: WindowRegion, band: Band, slice_width: float, mismatch: float) -> Ladder:
    """Each edge of a window, and each spin-down axis, loses at most ``mismatch`` of a signal's power."""
    log_step, onset_step = _steps(windows, mismatch)
    low, high = np.log(windows.durations)
    banks = math.ceil((high - low) / log_step)
    # The windows of all banks are a geometric series.
    most = (
        np.sum(np.diff(windows.onsets)) / (onset_step * windows.durations[0]) * min(banks + 1, 1 / log_step)
    )
    if most + banks * len(windows.onsets) > MOST_WINDOWS:
        raise InputError(
            f"This search has about {most + banks:.2g} windows, and the limit is {MOST_WINDOWS:.0e}. Narrow "
            "--onset, or raise --mismatch or the shortest --duration."
        )
    # Half the ranges of f·δλ and f·δμ within any slice.
    square, cube = (
        (band.high * (ends[1] - ends[0]) + slice_width * abs(sum(ends)) / 2) / 2
        for ends in (band.lambda_offsets, band.mu_offsets)
    )

    def farthest(gps: Floats) -> float:
        return float(np.abs(gps - band.phase_model.reference_gps).max()) * (1 + _TAU_RATE) + _TAU_OFFSET

    made, skipped = [], 0
    for duration in np.exp(_cell_middles(low, high, log_step)).tolist():
        onsets = np.concatenate(
            [_cell_middles(first, last, onset_step * duration) for first, last in windows.onsets]
        )
        kept = onsets[windows.has_data(onsets, duration)]
        skipped += len(onsets) - len(kept)
        if len(kept):
            window = Window(windows.shape, 0.0, duration)
            span = min(window.length, windows.end - kept[0])
            far = farthest(kept + span / 2)
            times = (np.arange(64) + 0.5) / 64 * span
            steps = (
                2
                * np.sqrt(mismatch / residual_variances(times, window.envelope(times) ** 2)[1:])
                / (2 * np.pi)
            )
            quadratic, cubic = _axis(square + 3 * cube * far, steps[0]), _axis(cube, steps[1])
            # The data's weight may lie up to half a span from the middle, where an error in a is one in f′.
            drift = far * (2 * square + 3 * cube * far) + min(square, steps[0] / 2) * span
            made.append(Bank(duration, span, kept, quadratic, cubic, drift))
    if not made:
        raise InputError(
            "Every window of this search lies in a gap of the data. Give another --onset or a longer "
            "--duration; `nbdask inspect` shows the times that the data hold."
        )
    far = farthest(windows.segments[[0, -1], [0, 1]])
    return Ladder(windows, band, tuple(made), skipped, far * (2 * square + 3 * cube * far))


def _steps(windows: WindowRegion, mismatch: float) -> tuple[float, float]:
    """The steps in ln τ and, in units of τ, in the onset.

    An edge of a rectangle that is wrong by δ loses δ/τ of the power. An exponential loses 2δ/τ by its onset,
    and (δ/τ)²/4 by its duration. That would allow a step of 4·√mismatch in ln τ, but the cut at 3τ loses
    about half as much again.
    """
    if windows.shape == "rect":
        return math.log1p(2 * mismatch), 2 * mismatch
    return 3 * math.sqrt(mismatch), mismatch


def _cell_middles(low: float, high: float, step: float) -> Floats:
    """The middles of the fewest equal cells, no wider than ``step``, that cover the range."""
    count = max(1, math.ceil((high - low) / step - 1e-9))
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _axis(half_width: float, step: float) -> Axis:
    """The fewest values, no more than ``step`` apart, whose cells cover ±``half_width``."""
    count = max(1, math.ceil(2 * half_width / step - 1e-9))
    width = 2 * half_width / count
    return Axis(width * (1 - count) / 2, width, range(count))


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The first axis of each array is the given window."""

    #: The bank of each neighbour, and whether it exists. They are in order of bank, and then of onset.
    banks: Integers
    exists: Flags
    #: The GPS edges of the time bins.
    edges: Floats
    #: In each time bin, the amplitude of the given window, and of each neighbour (the middle axis).
    own: Floats
    envelopes: Floats

    @property
    def middles(self) -> Floats:
        return (self.edges[:, 1:] + self.edges[:, :-1]) / 2


def neighbours_of(ladder: Ladder, onsets: Floats, durations: Floats, reach: int) -> Neighbours:
    """The nearest bank and ``reach`` more on each side, and in each of those as many onsets."""
    shape, steps, all_durations = ladder.windows.shape, np.arange(-reach, reach + 1), ladder.durations
    wanted = np.abs(np.log(durations[:, None] / all_durations)).argmin(axis=1)[:, None] + steps
    banks = np.clip(wanted, 0, len(all_durations) - 1)
    # Rectangles overlap most if their middles agree, and exponentials if their onsets do.
    best = onsets[:, None] + (shape == "rect") * (durations[:, None] - all_durations[banks]) / 2
    starts, exists = np.empty((*banks.shape, len(steps))), np.empty((*banks.shape, len(steps)), bool)
    for number in np.unique(banks):
        own, here = ladder.banks[number].onsets, banks == number
        indices = np.searchsorted((own[1:] + own[:-1]) / 2, best[here])[:, None] + steps
        starts[here], exists[here] = own.take(indices, mode="clip"), (indices >= 0) & (indices < len(own))
    exists &= (wanted == banks)[..., None]

    banks = np.repeat(banks, len(steps), axis=1)
    given = Window(shape, onsets[:, None], durations[:, None])
    near = Window(shape, starts.reshape(banks.shape)[..., None], all_durations[banks][..., None])
    even = given.onset + given.length * np.linspace(0, 1, _ENVELOPE_BINS + 1)
    edges = np.sort(np.concatenate([even, near.onset[..., 0], near.end[..., 0]], axis=1))
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    envelopes = near.envelope(middles[:, None]).astype(np.float32)
    return Neighbours(banks, exists.reshape(banks.shape), edges, given.envelope(middles), envelopes)
