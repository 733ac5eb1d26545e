"""The ladder of windows: a rung for each duration, with its onsets and its own grid of spin-downs.

A window of length T needs only δf = 1/(2T) and δḟ ∝ 1/T², and its neighbours need differ only in proportion
to T. A signal's phase f·(τ + δλ·τ² + δμ·τ³) is a polynomial in τ. About the middle of a window it is
f′·t + a·t² + b·t³ cycles, and each rung has a grid of these three coefficients.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io.sources.band import Band
from nbdask.physics.windows import Window
from nbdask.search.grid import Axis
from nbdask.statistics.transient.region import WindowRegion
from nbdask.timing.template import Template

#: Making the ladder, and counting its trials, takes about a second for this many windows.
MOST_WINDOWS = 2_000_000
#: The time τ differs from the GPS time since the reference by less than this fraction, plus the light's
#: travel time across the Earth's orbit in seconds.
_CLOCK_RATE, _CLOCK_OFFSET = 0.01, 600.0


@dataclass(frozen=True, eq=False)
class Rung:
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
    rungs: tuple[Rung, ...]
    #: The windows that were left out, because they lie in gaps of the data.
    skipped: int
    #: The greatest difference in hertz, at any time in the data, between a signal and the slice's `Centre`.
    sweep: float

    @property
    def durations(self) -> Floats:
        return np.array([rung.duration for rung in self.rungs])

    @property
    def count(self) -> int:
        """The number of windows."""
        return sum(len(rung.onsets) for rung in self.rungs)


def make_ladder(windows: WindowRegion, band: Band, slice_width: float, mismatch: float) -> Ladder:
    """Each edge of a window, and each spin-down axis, loses at most ``mismatch`` of a signal's power."""
    log_step, onset_step = _steps(windows, mismatch)
    low, high = np.log(windows.durations)
    rungs = math.ceil((high - low) / log_step)
    # The windows of all rungs are a geometric series.
    most = (
        np.sum(np.diff(windows.onsets)) / (onset_step * windows.durations[0]) * min(rungs + 1, 1 / log_step)
    )
    if most + rungs * len(windows.onsets) > MOST_WINDOWS:
        raise InputError(
            f"This search has about {most + rungs:.2g} windows, and the limit is {MOST_WINDOWS:.0e}. Narrow "
            "--onset, or raise --mismatch or the shortest --duration."
        )
    # Half the ranges of f·δλ and f·δμ within any slice.
    square, cube = (
        (band.high * (ends[1] - ends[0]) + slice_width * abs(sum(ends)) / 2) / 2
        for ends in (band.lambda_offsets, band.mu_offsets)
    )

    def farthest(gps: Floats) -> float:
        return float(np.abs(gps - band.phase_model.reference_gps).max()) * (1 + _CLOCK_RATE) + _CLOCK_OFFSET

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
            steps = 2 * np.sqrt(mismatch / _power_variances(window, span)) / (2 * np.pi)
            quadratic, cubic = _axis(square + 3 * cube * far, steps[0]), _axis(cube, steps[1])
            # The data's weight may lie up to half a span from the middle, where an error in a is one in f′.
            drift = far * (2 * square + 3 * cube * far) + min(square, steps[0] / 2) * span
            made.append(Rung(duration, span, kept, quadratic, cubic, drift))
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


def _power_variances(window: Window, span: float) -> Floats:
    """The variances of t² and t³ over a window, after the lower powers of t are fitted to them."""
    times = (np.arange(64) + 0.5) / 64
    weights = window.envelope(times * span)
    powers = np.vander(times - 0.5, 4, increasing=True) * (weights / np.linalg.norm(weights))[:, None]
    return np.diag(np.linalg.qr(powers, mode="r"))[2:] ** 2 * span ** np.array([4, 6])
