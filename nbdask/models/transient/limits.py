"""The upper limit on a transient's amplitude against its duration, and the injections that give it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Flags, Floats
from nbdask.atoms import mean_response
from nbdask.followup.records import Verdict
from nbdask.inference.limits.injections import cleaned_gain, kept_by_cleaning, kept_fraction
from nbdask.inference.limits.star import star_of
from nbdask.inference.limits.upper_limit import LimitRequest, SliceLimits, UpperLimit
from nbdask.inference.running_matrix import RunningMatrix
from nbdask.models.transient.gated import possibly_gated
from nbdask.models.transient.injections import Transients, inject, window_edges
from nbdask.models.transient.ladder import Centre, Ladder
from nbdask.models.transient.region import AROUND_GLITCH, WindowRegion
from nbdask.physics.constants import KILOPARSEC
from nbdask.physics.emission import spindown_limit
from nbdask.physics.windows import Window
from nbdask.search.observation import Observation
from nbdask.search.settings import Settings

#: A signal may be loudest in a window whose duration differs from its own by up to this factor.
_NEAR_DURATIONS = 2.0
#: ∫ envelope² dt of each shape of window, in units of τ.
_ENERGIES = {"rect": 1.0, "exp": (1 - np.exp(-6)) / 2}
#: For each duration there are enough injection points for this many to be missed at the limit, which gives
#: it to about 2%, but no more than the second number.
_MISSED_PER_DURATION, _MOST_PER_DURATION = 50, 5000
#: The fraction of the onsets that fall in gaps is found from this many.
_TRIED_ONSETS = 20_000
#: The limits are at durations that are at most this ratio apart.
_DURATION_RATIO = 2.0
#: The loss to cleaning is simulated in at most this many samples of each series, with signals that are this
#: many samples apart, which is over twice the longest block of the noise estimate. It is simulated at these
#: multiples of the shortest duration, and interpolated.
_PULSE_SAMPLES, _SAMPLES_APART, _MULTIPLES = 100_000, 1000, (1, 4, 16)


@dataclass(frozen=True)
class DurationLimit:
    """One row of ``by_duration``."""

    duration: float
    h0: float
    h0_error: float
    H0: float
    H0_error: float
    #: The 2F that the signals must exceed.
    loudest_statistic: float
    #: The fraction of the onsets that it holds for. It is below 1 if many signals would fall in gaps.
    onset_fraction: float
    ellipticity: float | None
    #: The amplitude of a signal that carries off all the energy of the glitch.
    glitch_h0: float | None


@dataclass(frozen=True, kw_only=True)
class TransientLimit(UpperLimit):
    """``h0`` is the greatest of the limits ``by_duration``, at ``duration``, and so holds for them all."""

    duration: float
    by_duration: tuple[DurationLimit, ...]


def duration_levels(ladder: Ladder, verdict: Verdict, included: Flags, confidence: float) -> Floats:
    """Where the noise has a long tail, a signal must also be louder than that noise is at its duration."""
    durations, threshold = limit_durations(ladder.windows, confidence), verdict.threshold
    near = np.abs(np.log(durations[:, None] / ladder.durations)) <= np.log(_NEAR_DURATIONS)
    # The loudest event counts at every duration, as if its threshold had not been raised.
    floor = (
        0.0 if verdict.loudest.vetoes else verdict.loudest.statistic * threshold.gaussian / threshold.value
    )
    return np.max(
        near * verdict.sub_bands.peaks["statistic"][included].max(axis=0), axis=1, initial=max(floor, 4.0)
    )


def greatest_limit(ladder: Ladder, strata: Mapping[int, UpperLimit], settings: Settings) -> TransientLimit:
    durations, rows = limit_durations(ladder.windows, settings.confidence)[list(strata)], []
    glitch = glitch_amplitudes(ladder, settings, durations)
    for duration, each, glitch_h0 in zip(durations.tolist(), strata.values(), glitch, strict=True):
        values = each.h0, each.h0_error, each.H0, each.H0_error, each.scope.loudest_statistic
        fraction = covered_onsets(ladder.windows, duration, settings.confidence)[1]
        rows.append(DurationLimit(duration, *values, fraction, each.ellipticity, glitch_h0))
    worst, duration = max(zip(strata.values(), durations.tolist(), strict=True), key=lambda each: each[0].h0)
    scope = replace(worst.scope, loudest_statistic=max(each.loudest_statistic for each in rows))
    # The indirect limits are those of a continuous signal.
    worst = replace(worst, age_limit=None, age_ratio=None)
    worst = replace(
        worst, scope=scope, spindown_limit=None, spindown_ratio=None, intrinsic_spindown_limit=None
    )
    return TransientLimit(**vars(worst), duration=duration, by_duration=tuple(rows))


def glitch_amplitudes(ladder: Ladder, settings: Settings, durations: Floats) -> list[float | None]:
    """The h₀ at which a signal of each duration carries off the energy 4π²·I·ν·Δν of the glitch.

    That is the spin-down limit of a star that loses Δν while the signal lasts (Prix, Giampanis and Messenger
    2011). Δν is the whole step of the largest glitch within a day of the onsets, its recoveries included.
    """
    star, model, windows = star_of(ladder.band, settings), ladder.band.phase_model, ladder.windows
    steps = [
        each.steps[0] + sum(recovery.step for recovery in each.recoveries)
        for each in model.pulsar.spin.glitches
        if abs(np.clip(each.epoch_gps, *windows.range_near(each.epoch_gps)) - each.epoch_gps) <= AROUND_GLITCH
    ]
    if star is None or settings.r_mode or max(steps, default=0) <= 0:
        return [None] * len(durations)
    rates = max(steps) / (_ENERGIES[windows.shape] * durations)
    return [spindown_limit(model.frequency, each, star.distance_kpc * KILOPARSEC) for each in rates]


def limit_durations(windows: WindowRegion, confidence: float) -> Floats:
    """The durations at which limits are set. They include both ends of the range, if those have data."""
    low, high = windows.durations
    durations = np.geomspace(low, high, 1 + math.ceil(math.log(high / low, _DURATION_RATIO) - 1e-9))
    return durations[[covered_onsets(windows, each, confidence)[1] > 0 for each in durations]]


def covered_onsets(windows: WindowRegion, duration: float, confidence: float) -> tuple[Floats, float]:
    """Evenly spread onsets that a limit at this duration holds for, and their fraction of all onsets.

    A signal that falls in a gap is missed however loud it is. If such signals take over half of the misses
    that the confidence allows, the limit is for the others.
    """
    onsets = windows.onsets_at((np.arange(_TRIED_ONSETS) + 0.5) / _TRIED_ONSETS)
    has_data = windows.has_data(onsets, duration)
    return (
        (onsets, 1.0)
        if has_data.mean() > (1 + confidence) / 2
        else (onsets[has_data], float(has_data.mean()))
    )


def point_count(confidence: float, slices: int = 1) -> int:
    """The injection points for each duration in each slice."""
    count = min(math.ceil(_MISSED_PER_DURATION / (1 - confidence)), _MOST_PER_DURATION)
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


def transient_crossings(observation: Observation, ladder: Ladder, request: LimitRequest) -> SliceLimits:
    """Each of the `limit_durations` is a stratum. The sub-bands have no limits of their own."""
    windows, settings, edges, rng = ladder.windows, request.settings, request.edges, request.rng
    exposure, centre = (
        RunningMatrix.observed(observation, window_edges(windows)),
        Centre.of(request.part.grid.band),
    )
    ranges, count = (
        np.c_[edges[:-1], edges[1:]][request.drawn],
        point_count(settings.confidence, request.slices),
    )
    durations, found = limit_durations(windows, settings.confidence), []
    kept = _kept_by_cleaning(observation, windows, durations, float(request.levels[0]), rng)
    for duration, level, fraction in zip(durations, request.levels, kept, strict=True):
        onsets = covered_onsets(windows, duration, settings.confidence)[0]
        signals = draw_signals(ladder, ranges, onsets, duration, count, rng)
        injections = inject(exposure, ladder, centre, signals, rng, settings)
        h0 = injections.crossings(level, injections.counted) * observation.unit / fraction
        h0 /= request.gains(observation, h0.shape) * mean_response(observation, signals.template)[:, None]
        found.append([h0, h0 * injections.H0_ratio])
    gated = possibly_gated(observation, windows)
    return SliceLimits(np.array(found), np.full((2, len(edges) - 1), np.nan), gated.h0 if gated else None)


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
    count = max(1, round(_PULSE_SAMPLES * step / period))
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
    return kept_fraction(
        [
            cleaned_gain(observation, stream, sizes[pulse] * shape, gps - first, pulse, count, rng)
            for stream, gps, pulse, shape in parts
            if shape.any()
        ]
    )
