"""One transient above the threshold: its window, its parameters and the outcome of each veto.

The vetoes are those of a continuous search, applied to data that have the window in their antenna patterns.
They are given the window that fits best, of either shape and within the searched region or not, so that a
signal is not dismissed because it lies at the edge of what was asked for.
"""

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from nbdask.candidates.cautions import beyond_region, is_much_louder
from nbdask.candidates.imperfect_signal import Envelope
from nbdask.candidates.lines import Line
from nbdask.candidates.records import Check
from nbdask.candidates.subtraction import without_lines, without_signal
from nbdask.candidates.transient.fitting import Fit, TransientEstimate, estimate_transient, fit_transient
from nbdask.candidates.vetoes.event import Criteria, Event
from nbdask.candidates.vetoes.stationary_line import fit_lines
from nbdask.io.sources.band import Band
from nbdask.phasor import phasor
from nbdask.physics.constants import DAY
from nbdask.physics.windows import Shape, Window
from nbdask.preprocess.cleaning import weigh
from nbdask.search.observation import Observation
from nbdask.statistics.transient.maps import map_windows, under
from nbdask.statistics.transient.region import WindowRegion
from nbdask.timing.template import Template

#: The rectangle that fits an exponential best is this many times its τ long: the root of 2x = exp(x) − 1.
_RECTANGLE_OF_EXPONENTIAL = 1.26
#: A signal is persistent if its best window holds this fraction of all the data.
_PERSISTENT = 0.9
#: The noise is not lowered below this fraction of the signal's power, which is what its fit may leave. This
#: matters only in data with almost no noise.
_LEAST_VARIANCE = 1e-4
#: The free fit may leave the band by these numbers of 1/T, 1/T² and 1/T³ in f, f·λ and f·μ.
_BEYOND = 4.0, 8.0, 16.0


@dataclass(frozen=True)
class Vetted:
    """An event, with what explains it."""

    statistic: float
    #: The index of the rung in which it was found.
    rung: int
    #: The template of the greatest 2F within the region.
    template: Template
    estimate: TransientEstimate
    #: The signal that fits best, within the region or not, and how its amplitude changes if it is not ideal.
    window: Window
    signal: Template
    envelope: Envelope | None = None
    checks: tuple[Check, ...] = ()
    #: If there are lines, they explain the event instead.
    lines: tuple[Line, ...] = ()
    #: The fraction of its statistic that the event keeps against the noise at its own frequencies.
    kept: float = 1.0

    @property
    def vetoed(self) -> bool:
        return any(each.outcome == "vetoed" for each in self.checks)

    @property
    def instrumental(self) -> bool:
        return any(each.instrumental for each in self.checks)

    def subtracted_from(self, observation: Observation) -> Observation:
        if self.lines:
            return without_lines(observation, self.lines)
        rest = without_signal(under(observation, self.window), self.signal, self.envelope)
        return _with_samples_of(rest, observation)


@dataclass(frozen=True)
class Start:
    """A template of the ladder."""

    statistic: float
    rung: int
    template: Template
    window: Window


def describe(
    observation: Observation, start: Start, region: WindowRegion, criteria: Criteria
) -> tuple[Vetted, Fit]:
    """The event's parameters, without any test."""
    fit = fit_transient(observation, start.template, start.window, region, criteria.region)
    template = fit.peak.template
    ln_bayes_factor = map_windows(observation, template, region)[1].ln_bayes_factor
    found = estimate_transient(fit, region, criteria.region, ln_bayes_factor, criteria.calibration)
    return Vetted(start.statistic, start.rung, template, found, fit.window, template), fit


def vet(observation: Observation, start: Start, region: WindowRegion, criteria: Criteria) -> Vetted:
    first = fit_transient(observation, start.template, start.window, region, criteria.region)
    observation = _weighed_without(observation, first)
    start = replace(start, template=first.peak.template, window=first.window)
    vetted, inside = describe(observation, start, region, criteria)
    best = _free_fit(observation, inside, region, criteria.region)
    event = _event(observation, best, start.statistic, criteria)
    found = fit_lines(event)
    if found.lines and found.check.outcome == "passed":
        # The lines are no part of this signal, and must not make it fail the other vetoes.
        cleaned = _with_samples_of(found.cleaned, observation)
        vetted, inside = describe(cleaned, start, region, criteria)
        best = _free_fit(cleaned, inside, region, criteria.region)
        event = _event(cleaned, best, start.statistic, criteria)
    checks = [
        found.check
        if name == "stationary_line"
        else import_module(f"nbdask.candidates.vetoes.{name}").test(event)
        for name in criteria.statistic.vetoes
    ]
    if best is not inside:
        checks += _outside(inside, best, region, criteria.region)
    vetted = replace(
        vetted, window=best.window, signal=best.peak.template, checks=tuple(checks), kept=found.kept
    )
    if found.check.instrumental:
        return replace(vetted, lines=found.lines)
    if vetted.vetoed:
        return replace(vetted, signal=event.signals[0].template, envelope=event.signals[0].envelope)
    return vetted


def _weighed_without(observation: Observation, fit: Fit) -> Observation:
    """The same data, with their noise measured again after the signal is subtracted.

    A short signal has its power in few samples, and raises their measured noise. That would lower its 2F.
    """
    rest, streams = without_signal(under(observation, fit.window), fit.peak.template), []
    for stream, other in zip(observation.streams, rest.streams, strict=True):
        series, variance = stream.weighted.series, stream.weighted.variance
        rotation = phasor(
            observation.centre * stream.tau - series.heterodyne.turns(series.gps, series.detector)
        )
        again = weigh(
            replace(series, samples=(other.samples * rotation * np.sqrt(variance)).astype(np.complex64))
        )
        if len(again.variance):
            least = _LEAST_VARIANCE * np.max(np.abs(stream.samples - other.samples) ** 2 * variance)
            measured = np.maximum(
                np.interp(series.gps, again.series.gps, again.variance), np.minimum(least, variance)
            )
            gain = np.sqrt(variance / measured).astype(np.float32)
            weighted = replace(stream.weighted, variance=measured)
            streams.append(
                replace(
                    stream, weighted=weighted, samples=stream.samples * gain, patterns=stream.patterns * gain
                )
            )
        else:
            streams.append(stream)
    return replace(observation, streams=tuple(streams))


def _event(observation: Observation, fit: Fit, value: float, criteria: Criteria) -> Event:
    """The event in the detectors that have data within its window. The others can test nothing."""
    observing = [
        name for name, weights in zip(fit.peak.detectors, fit.peak.weights, strict=True) if weights.any()
    ]
    streams = tuple(each for each in observation.streams if each.detector in observing)
    windowed = under(replace(observation, streams=streams), fit.window)
    return Event(windowed, fit.peak.only(observing), value, criteria)


def _with_samples_of(source: Observation, observation: Observation) -> Observation:
    """The observation, with the samples of ``source`` in the series that both have."""
    samples = {id(each.weighted.series): each.samples for each in source.streams}
    streams = (
        replace(each, samples=samples.get(id(each.weighted.series), each.samples))
        for each in observation.streams
    )
    return replace(observation, streams=tuple(streams))


def _free_fit(observation: Observation, inside: Fit, region: WindowRegion, band: Band) -> Fit:
    """The best fit with any window, if it is much better than the one ``inside`` the region."""
    peak, window, data = inside.peak, inside.window, region.segments[[0, -1], [0, 1]]
    time = max(peak.span, float(np.abs(peak.tau).max()))
    square, cube = (_BEYOND[n] / band.high / time ** (n + 1) * np.array([-1, 1]) for n in (1, 2))
    wider = Band(
        band.phase_model,
        band.low - _BEYOND[0] / peak.span,
        band.high + _BEYOND[0] / peak.span,
        tuple(band.lambda_offsets + square),
        tuple(band.mu_offsets + cube),
    )

    def fitted(shape: Shape, duration: float) -> Fit:
        durations = min(region.durations[0], duration) / 4, float(np.ptp(data))
        anywhere = WindowRegion(shape, data[None], durations, region.segments)
        return fit_transient(
            observation, peak.template, Window(shape, window.onset, duration), anywhere, wider
        )

    best = fitted(window.shape, window.duration)
    best = best if is_much_louder(best.peak, inside.peak) else inside
    other: Shape = "exp" if window.shape == "rect" else "rect"
    rival = fitted(other, window.duration * _RECTANGLE_OF_EXPONENTIAL ** (1 if other == "rect" else -1))
    return rival if is_much_louder(rival.peak, best.peak) else best


def _outside(inside: Fit, best: Fit, region: WindowRegion, band: Band) -> list[Check]:
    """What the better fit says of the searched region."""
    window, rises = best.window, f"2F rises from {inside.peak.two_f:.1f} to {best.peak.two_f:.1f}"
    numbers = {
        "twoF": best.peak.two_f,
        "transient": window.shape,
        "onset_gps": window.onset,
        "duration": window.duration,
    }
    told = f"{rises} for the {window.shape} window from GPS {window.onset:.0f}"
    told += f" with τ = {window.duration / DAY:.3g} days"
    held = np.diff(region.live_seconds(np.array([window.onset, window.end])))[0]
    if window.shape == "rect" and held > _PERSISTENT * region.live_seconds(np.array(region.end)):
        summary = (
            f"{rises} in all the data, so this is a continuous signal. Search again without --transient."
        )
        return [Check("persistence", "vetoed", summary, numbers)]
    if window.shape != region.shape:
        return [Check("shape", "passed", f"{told}. Search again with --transient {window.shape}.", numbers)]
    ranges = {"onset": region.range_near(window.onset), "duration": region.durations}
    margin = 0.05 * window.duration
    axes = [
        name
        for name, (low, high) in ranges.items()
        if not low - margin <= getattr(window, name) <= high + margin
    ]
    if not axes:
        return beyond_region(inside.peak, best.peak, band)
    options = [f"--{name}" for name in axes]
    summary = f"{told}, so the parameters given are biased. Widen the search with {' and '.join(options)}."
    return [Check("region", "passed", summary, numbers | {"axes": axes, "options": options})]
