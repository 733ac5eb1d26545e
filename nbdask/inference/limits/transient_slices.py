"""One task's work: the amplitudes at which transients of each duration reach a level in one slice's data."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Flags, Floats
from nbdask.inference.limits.cleaning_loss import filter_output, kept_by_cleaning
from nbdask.inference.limits.slices import LimitRequest, network_gains
from nbdask.phasor import phasor
from nbdask.physics.windows import Window
from nbdask.search.observation import Observation
from nbdask.statistics.injections import mean_response
from nbdask.statistics.transient.injections import Exposure, Transients, inject
from nbdask.statistics.transient.ladder import Centre, Ladder
from nbdask.statistics.transient.layout import LadderGrid
from nbdask.statistics.transient.region import WindowRegion

#: For each duration there are enough injection points for this many to be missed at the limit, which gives
#: it to about 2%, but no more than the second number.
_MISSED_POINTS, _MOST_POINTS = 50, 5000
#: The fraction of the onsets that fall in gaps is found from this many.
_ONSETS = 20_000
#: The limits are at durations that are at most this ratio apart.
_DURATION_RATIO = 2.0
#: The loss to cleaning is simulated in at most this many samples of each series, with signals that are this
#: many samples apart, which is over twice the longest block of the noise estimate. It is simulated at these
#: multiples of the shortest duration, and interpolated.
_SAMPLES, _SAMPLES_APART, _MULTIPLES = 100_000, 1000, (1, 4, 16)


def limit_durations(windows: WindowRegion) -> Floats:
    """The durations at which limits are set. They include both ends of the range."""
    low, high = windows.durations
    return np.geomspace(low, high, 1 + math.ceil(math.log(high / low, _DURATION_RATIO) - 1e-9))


def covered_onsets(windows: WindowRegion, duration: float, confidence: float) -> tuple[Floats, float]:
    """Evenly spread onsets that a limit at this duration holds for, and their fraction of all onsets.

    A signal that falls in a gap is missed however loud it is. If such signals take over half of the misses
    that the confidence allows, the limit is for the others.
    """
    onsets = windows.onsets_at((np.arange(_ONSETS) + 0.5) / _ONSETS)
    has_data = windows.has_data(onsets, duration)
    return (
        (onsets, 1.0)
        if has_data.mean() > (1 + confidence) / 2
        else (onsets[has_data], float(has_data.mean()))
    )


def point_count(confidence: float, slices: int = 1) -> int:
    """The injection points for each duration in each slice."""
    count = min(math.ceil(_MISSED_POINTS / (1 - confidence)), _MOST_POINTS)
    return max(count // slices, count // 10)


def draw_signals(
    ladder: Ladder, ranges: Floats, onsets: Floats, duration: float, count: int, rng: np.random.Generator
) -> Transients:
    """Signals in random order, spread evenly over the ``onsets`` and over rows of frequency ``ranges``."""
    widths, band = np.diff(ranges)[:, 0] + 1e-20, ladder.band
    rows = rng.choice(len(ranges), count, p=widths / widths.sum())
    spread = (rng.permutation(count) + rng.random(count)) / count
    return Transients(
        ranges[rows, 0] + widths[rows] * rng.random(count),
        rng.uniform(*band.lambda_offsets, count),
        rng.uniform(*band.mu_offsets, count),
        onsets[(spread * len(onsets)).astype(int)],
        np.full(count, duration),
    )


@dataclass(frozen=True, eq=False)
class Slice:
    grid: LadderGrid
    #: The edges of the sub-bands in Hz, and whether the limit leaves each out.
    edges: Floats
    excluded: Flags
    #: The durations, and the 2F that a signal of each must exceed.
    durations: Floats
    levels: Floats


def crossings(observation: Observation, part: Slice, request: LimitRequest, seed: int) -> Floats:
    """The amplitudes that reach the levels. The axes are duration, h₀ and H₀, point and orientation."""
    rng, ladder = np.random.default_rng(seed), part.grid.ladder
    exposure, centre = Exposure.observed(observation, ladder.windows), Centre.of(part.grid.band)
    ranges, count = (
        np.c_[part.edges[:-1], part.edges[1:]][~part.excluded],
        point_count(request.confidence, request.slices),
    )
    kept, found = (
        _kept_by_cleaning(observation, ladder.windows, part.durations, float(part.levels[0]), rng),
        [],
    )
    for duration, level, fraction in zip(part.durations, part.levels, kept, strict=True):
        onsets = covered_onsets(ladder.windows, duration, request.confidence)[0]
        signals = draw_signals(ladder, ranges, onsets, duration, count, rng)
        injections = inject(exposure, ladder, centre, signals, rng, request.orientation)
        h0 = injections.crossings(level, injections.counted) * observation.unit / fraction
        h0 /= network_gains(observation, request.calibration, h0.shape, seed)
        h0 /= mean_response(observation, signals.template)[:, None]
        found.append([h0, h0 * injections.H0_ratio])
    return np.array(found)


def _kept_by_cleaning(
    observation: Observation, windows: WindowRegion, durations: Floats, level: float, rng: np.random.Generator
) -> Floats:
    """The fraction of its amplitude that a signal of each duration keeps, if its 2F is about ``level``.

    A short signal has its power in few samples, so it raises their measured noise more than a long one does.
    """
    span = float(np.ptp(windows.segments))
    tried = [
        each
        for each in durations[0] * np.array(_MULTIPLES)
        if Window(windows.shape, 0, each).length < span / 4
    ]
    kept = [_kept_of_pulses(observation, Window(windows.shape, 0.0, each), level, rng) for each in tried]
    return np.interp(
        np.log(durations), np.log([*tried, span]), [*kept, kept_by_cleaning(observation, level, rng)]
    )


def _kept_of_pulses(
    observation: Observation, window: Window, level: float, rng: np.random.Generator
) -> float:
    """From a train of such signals, each with its own frequency, in simulated noise like the data's."""
    streams = observation.streams
    step = max(each.weighted.series.step for each in streams)
    first = min(each.weighted.series.gps[0] for each in streams)
    period = 2 * window.length + _SAMPLES_APART * step
    count = max(1, round(_SAMPLES * step / period))
    parts, weights = [], np.zeros(count)
    for stream in streams:
        gps = stream.weighted.series.gps
        gps = gps[gps < first + count * period]
        pulse, envelope = ((gps - first) // period).astype(int), window.envelope((gps - first) % period)
        shape = np.hypot(*stream.patterns[:, : len(gps)]) * envelope
        weights += np.bincount(pulse, shape**2, count)
        parts.append((stream, gps, pulse, shape))
    # A pulse that is mostly in a gap would need an amplitude far above the limit.
    sizes = np.sqrt(level / 2 / np.maximum(weights, 1e-30)) * (weights > 0.1 * weights.mean())
    gained = expected = 0.0
    for stream, gps, pulse, shape in (each for each in parts if each[3].any()):
        series, sigma = (
            stream.weighted.series,
            np.sqrt(stream.weighted.variance[: len(gps)]) / observation.unit,
        )
        noise = sigma * (rng.standard_normal((len(gps), 2)) @ [1, 1j]) / np.sqrt(2)
        offsets = series.half_band * rng.uniform(-0.5, 0.5, count)
        signal = sizes[pulse] * sigma * shape * phasor(offsets[pulse] * (gps - first))
        (before, optimal), (after, _) = (
            filter_output(replace(series, gps=gps, samples=each.astype(np.complex64)), signal)
            for each in (noise, noise + signal)
        )
        gained, expected = gained + (after - before) * optimal, expected + optimal**2
    return float(np.clip(gained / expected, 0.1, 1)) if expected else 1.0
