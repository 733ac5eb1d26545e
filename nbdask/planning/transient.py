"""The parts of a plan that are a transient search's own: its sensitivity against duration, and its cost."""

import math
import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.inference.limits.transient import glitch_amplitudes
from nbdask.inference.limits.transient_slices import (
    covered_onsets,
    draw_signals,
    limit_durations,
    point_count,
)
from nbdask.inference.population import Sensitivity, quantile
from nbdask.physics.response import antenna_patterns
from nbdask.planning.benchmarks import TimedSlice
from nbdask.planning.exposure import BandExposure
from nbdask.planning.forecast import Outlook, gaussian_threshold, plan_content
from nbdask.planning.schedule import Schedule
from nbdask.search.layout import Layout
from nbdask.search.settings import Settings
from nbdask.statistics.transient.injections import Exposure, inject
from nbdask.statistics.transient.ladder import Centre, Ladder
from nbdask.statistics.transient.scan import scan_rung
from nbdask.statistics.transient.series import EvenSeries, margin
from nbdask.statistics.transient.statistic import Transient

#: Without data, the antenna patterns are sampled this many times in the shortest duration, and at most the
#: second number of times for each detector. Strain is counted in this unit.
_SAMPLES_IN_WINDOW, _MOST_SAMPLES, _UNIT = 20, 1e6, 1e-23
#: This many rungs are timed, each on at most this many windows and spin-downs.
_TIMED_RUNGS, _TIMED_WINDOWS, _TIMED_SPINDOWNS = 6, 64, 64
#: The worst loss is the one that this fraction of the signals exceed. A signal in a gap loses everything.
_WORST = 0.01


def forecast_transient(
    statistic: Transient,
    layouts: tuple[Layout, ...],
    settings: Settings,
    exposure: BandExposure,
    source: Schedule | TimedSlice,
) -> dict[str, Any]:
    """The plan as JSON. Its ``sensitivity`` is that of the worst duration, and also has ``by_duration``."""
    ladder, scales = statistic.ladder, np.array([2.0, 2.0])
    windows, band, rng = ladder.windows, ladder.band, np.random.default_rng(0)
    threshold = gaussian_threshold(statistic, scales, layouts, windows.segments, settings)
    if isinstance(source, Schedule):
        table, unit = _scheduled(source, ladder, exposure), _UNIT
    else:
        table, unit = Exposure.observed(source.observation, windows), source.observation.unit

    rows, losses, count = [], [], point_count(settings.confidence)
    durations = limit_durations(windows)
    for duration, glitch_h0 in zip(
        durations.tolist(), glitch_amplitudes(ladder, settings.distance, durations), strict=True
    ):
        onsets, fraction = covered_onsets(windows, duration, settings.confidence)
        if not fraction:
            continue
        signals = draw_signals(ladder, np.array([[band.low, band.high]]), onsets, duration, count, rng)
        found = inject(table, ladder, Centre.of(band), signals, rng, settings.orientation_prior)
        seen = windows.has_data(signals.onset, duration)
        losses.append(1 - found.power.max(axis=1)[seen] / np.maximum(found.optimal[seen], 1e-20))
        gains = rng.choice(exposure.gains, (count, 1))
        # A signal that no window sees has no crossing.
        h0 = np.minimum(found.crossings(threshold.value, found.counted) * unit / gains, 1e10)
        (h0_min, h0_error), (H0_min, H0_error) = (
            quantile(each.ravel(), settings.confidence) for each in (h0, h0 * found.H0_ratio)
        )
        least = asdict(Sensitivity(h0_min, H0_min, h0_error, H0_error))
        rows.append({"duration": duration, **least, "onset_fraction": fraction, "glitch_h0": glitch_h0})

    loss = np.concatenate(losses or [np.ones((1, 1))], axis=None)
    worst = max(rows, key=lambda each: each["h0"]) if rows and exposure.noise else None
    h_min = Sensitivity(*(worst[key] for key in ("h0", "H0", "h0_error", "H0_error"))) if worst else None
    outlook = Outlook(threshold, scales, (float(np.quantile(loss, 1 - _WORST)), float(loss.mean())), h_min)
    content = plan_content(statistic, band, layouts, settings, exposure, windows.segments, outlook)
    if worst:
        # The spin-down limit is that of a continuous signal.
        content["sensitivity"] |= {"spindown_limit": None, "spindown_ratio": None}
        content["sensitivity"] |= {"duration": worst["duration"], "by_duration": rows}
    return content


def _scheduled(schedule: Schedule, ladder: Ladder, exposure: BandExposure) -> Exposure:
    """The exposure of stationary noise. Gaps at unknown times lower it evenly."""
    parts, position = [], ladder.band.phase_model.position
    step = max(ladder.windows.durations[0] / _SAMPLES_IN_WINDOW, np.ptp(schedule.ends) / _MOST_SAMPLES)
    times = np.arange(schedule.ends[0] + step / 2, schedule.ends[1], step)
    for name, segments in schedule.segments.items():
        gps = times[np.searchsorted(segments.ravel(), times) % 2 == 1]
        noise = exposure.noise[name] if exposure.noise else _UNIT
        # A sample's variance is Sₙ/(2·step).
        scale = _UNIT / noise * math.sqrt(2 * step * schedule.duty_cycle)
        parts.append((gps, antenna_patterns(name, *position, gps) * scale))
    return Exposure.of(parts, ladder.windows)


def benchmark_ladder(statistic: Transient, layout: Layout) -> float:
    """The cost of the layout's first chunk, if it took the mean time for each template.

    A few rungs are scanned in one slice of simulated noise, and the time of the others is interpolated.
    """
    ladder, part = statistic.ladder, layout.first_slice.band
    start, span = float(ladder.windows.segments[0, 0]), float(np.ptp(ladder.windows.segments))
    step = 1 / (part.high - part.low + 2 * margin(ladder))
    count = math.ceil(span / step) + 2
    noise = np.random.default_rng(0).standard_normal((2, 2 * count), np.float32).view(np.complex64)
    table = np.tile(np.array([[2], [0], [2], [step]], np.float32), count)
    edges = np.linspace(part.low, part.high, 1 + math.ceil(layout.slice_bins / layout.sub_band))
    numbers, seconds = np.unique(np.linspace(0, len(ladder.rungs) - 1, _TIMED_RUNGS).round().astype(int)), []
    for rung in (ladder.rungs[number] for number in numbers[::-1]):
        kept = max(1, min(_TIMED_WINDOWS, int(span / rung.span / 4)))
        small = replace(
            rung, onsets=rung.onsets[:kept], quadratic=rung.quadratic[:_TIMED_SPINDOWNS], cubic=rung.cubic[:1]
        )
        data = EvenSeries(
            (part.low + part.high) / 2, Centre.of(part), 0.0, step, noise, table, (small.onsets - start,)
        )
        began = time.perf_counter()
        scan_rung(data, replace(ladder, rungs=(small,)), 0, edges)
        seconds.append((time.perf_counter() - began) / small.templates_per_frequency / rung.span)
    each: Floats = np.exp(np.interp(range(len(ladder.rungs)), numbers, np.log(seconds[::-1])))
    total = each @ [rung.templates_per_frequency * rung.span for rung in ladder.rungs]
    first = layout.chunk((0, 0, 0)).templates / max(layout.first_slice.templates, 1)
    return float(total * first)
