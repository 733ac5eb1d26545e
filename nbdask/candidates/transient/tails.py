"""The tail of the data's own 2F, for each range of durations.

Bursts, and lines that come and go, fill a short window but are diluted in a long one. So each range of
durations has its own tail. It is measured on windows that tile the data without overlapping, at independent
frequencies, and compared with χ² at two quantiles. A significant excess is extrapolated along a straight
line, which maps each 2F to the value that is as rare in Gaussian noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.candidates.records import OffSource
from nbdask.candidates.refinement import sidelobe_reach
from nbdask.io.sources.band import Band
from nbdask.physics.windows import Window
from nbdask.statistics.transient.ladder import Ladder
from nbdask.statistics.transient.scan import powers
from nbdask.statistics.transient.series import EvenSeries

#: The longest duration of a range is up to this many times its shortest.
_RANGE_RATIO = 4.0
#: A range needs this many values, which give the noise power to 4%. It takes no more than the second number,
#: from the windows nearest to the onsets.
_FEWEST_VALUES, _MOST_VALUES = 1000, 200_000
#: The fraction of the values above the lower quantile. At least this number and this fraction lie above the
#: upper one, so that a few loud events do not move it.
_LOWER, _ABOVE_UPPER, _UPPER = 0.2, 40, 1e-3
#: With gaps, or an exponential window, neighbouring frequencies are correlated. This fraction counts.
_INDEPENDENT = 0.5
#: The standard deviations by which the upper quantile must exceed that of χ²: a chance of 0.13%.
_SIGNIFICANT = 3.0
_BINS = 30


@dataclass(frozen=True, eq=False)
class Tail:
    rungs: range
    #: The duration of the windows that were measured, and their 2F.
    duration: float
    values: Floats
    #: The upper quantile in Gaussian noise. The data's is ``scale`` times that, and beyond it their 2F rises
    #: ``slope`` times as fast. Both are 1 unless the excess is significant.
    quantile: float = 1.0
    scale: float = 1.0
    slope: float = 1.0
    scale_error: float = 0.0

    @property
    def is_measured(self) -> bool:
        return len(self.values) >= _FEWEST_VALUES

    def equivalent(self, value: ArrayLike) -> Floats:
        """The 2F that is as rare in Gaussian noise as ``value`` is in these data."""
        beyond = self.quantile + np.subtract(value, self.scale * self.quantile) / self.slope
        return np.minimum(np.divide(value, self.scale), beyond)

    def threshold(self, gaussian: float) -> float:
        """The inverse of `equivalent`."""
        return max(
            self.scale * gaussian, self.scale * self.quantile + self.slope * (gaussian - self.quantile)
        )

    def histogram(self, threshold: float, name: str) -> OffSource | None:
        """``name`` is the duration in words."""
        if not self.is_measured:
            return None
        edges, count = np.linspace(0, max(threshold, float(self.values.max())), _BINS + 1), len(self.values)
        return OffSource(
            quantity=f"2F of single templates in windows of {name}",
            edges=tuple(edges.tolist()),
            counts=tuple(np.histogram(self.values, edges)[0].tolist()),
            gaussian=tuple((-count * np.diff(scipy.special.chdtrc(4, edges))).tolist()),
            fitted=tuple(
                (-count * np.diff(scipy.special.chdtrc(4, np.maximum(self.equivalent(edges), 0)))).tolist()
            ),
            scale=self.scale,
            scale_error=self.scale_error,
            tail=self.slope / self.scale,
        )


def duration_ranges(ladder: Ladder) -> list[range]:
    """The rungs of each range."""
    logs = np.log(ladder.durations / ladder.durations[0])
    count = max(1, math.ceil(logs[-1] / math.log(_RANGE_RATIO)))
    starts = np.unique(np.searchsorted(logs, logs[-1] * np.arange(count) / count - 1e-9)).tolist()
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(logs)], strict=True)]


def measure_tails(data: EvenSeries, ladder: Ladder, band: Band, avoided: Sequence[float]) -> list[Tail]:
    """``band`` is the slice's. The values near the ``avoided`` frequencies, in Hz, are left out."""
    return [
        _fit(rungs, *_off_source(data, ladder, rungs, band, avoided)) for rungs in duration_ranges(ladder)
    ]


def _off_source(
    data: EvenSeries, ladder: Ladder, rungs: range, band: Band, avoided: Sequence[float]
) -> tuple[float, Floats]:
    """The middle duration of the range, and the 2F of windows of that duration."""
    number = rungs[len(rungs) // 2]
    rung, windows = ladder.rungs[number], ladder.windows
    envelope = data.envelope(Window(windows.shape, 0.0, rung.duration), rung.span)
    length = scipy.fft.next_fast_len(len(envelope))
    period = length * data.step
    first, last = (round((end - data.frequency) * period) for end in (band.low, band.high))
    bins = range(first, min(last + 1, first + _MOST_VALUES))
    frequencies = data.frequency + np.arange(bins.start, bins.stop) / period
    reach = sidelobe_reach(8 * rung.span) + rung.drift
    clear = np.all(np.abs(frequencies[:, None] - np.array(avoided)) > reach, axis=1)

    onset = int(data.indices(data.onsets[number][:1])[0])
    starts = np.arange(1 + (onset - 1) % len(envelope), data.series.shape[1], len(envelope))
    # Some of the windows are in gaps.
    most = math.ceil(_MOST_VALUES / len(bins))
    starts = starts[np.argsort(np.abs(starts - onset))][: 2 * most]
    mixings = data.mixings(starts, envelope, 2 * windows.least_seconds)
    used = np.flatnonzero(np.all(mixings.any(axis=2), axis=1))[:most]
    spectra = scipy.fft.fft(data.windowed(starts[used], envelope, mixings[used], length), overwrite_x=True)
    return rung.duration, powers(spectra, bins)[:, clear].ravel()


def _fit(rungs: range, duration: float, values: Floats) -> Tail:
    if len(values) < _FEWEST_VALUES:
        return Tail(rungs, duration, values)
    fractions = np.array([_LOWER, max(_ABOVE_UPPER / len(values), _UPPER)])
    expected, measured = scipy.special.chdtri(4, fractions), np.quantile(values, 1 - fractions)
    # The density of χ² with four degrees of freedom is x/(4 + 2x) times its survival function.
    error = float((2 + 4 / expected[1]) / math.sqrt(_INDEPENDENT * fractions[1] * len(values)))
    quantile, scale = float(expected[1]), float(measured[1] / expected[1])
    if measured[1] < quantile + _SIGNIFICANT * error:
        return Tail(rungs, duration, values, scale_error=error / quantile)
    slope = max(float(np.ptp(measured) / np.ptp(expected)), scale)
    return Tail(rungs, duration, values, quantile, scale, slope, error / quantile)
