"""The fit of a transient to one template above the threshold: its window and its parameters.

The vetoes are those of a continuous search, applied to data that have the window in their antenna patterns.
They are given the window that fits best, of either shape and within the searched region or not, so that a
signal is not dismissed because it lies at the edge of what was asked for.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nbdask.atoms import Atoms
from nbdask.followup.biases import beyond_region, is_much_louder
from nbdask.followup.event import Event, Tested
from nbdask.followup.records import Check
from nbdask.followup.refinement import fine_atoms, highest_peak
from nbdask.followup.subtraction import measured_variance, with_variance, without_signal
from nbdask.followup.vetoes.detectors import DETECTORS
from nbdask.followup.vetoes.steadiness import GROWTH
from nbdask.followup.vetting import Criteria, Fit
from nbdask.io.sources.band import Band
from nbdask.models.transient.event import TransientEvent
from nbdask.models.transient.ladder import Ladder
from nbdask.models.transient.maps import map_windows, under
from nbdask.models.transient.refinement import WindowFit, estimate_transient, fit_transient
from nbdask.models.transient.region import WindowRegion
from nbdask.physics.constants import DAY
from nbdask.physics.windows import Shape, Window
from nbdask.search.observation import Observation
from nbdask.search.parameters import Peaks, template_of

#: The rectangle that fits an exponential best is this many times its τ long: the root of 2x = exp(x) − 1.
_RECTANGLE_OF_EXPONENTIAL = 1.26
#: Two fits of one signal, from other atoms, may differ by this factor in 2F.
_SAME_FIT = 1.01
#: The noise is not lowered below this fraction of the signal's power, which is what its fit may leave. This
#: matters only in data with almost no noise.
_LEAST_VARIANCE = 1e-4
#: The free fit may leave the band by these numbers of 1/T, 1/T² and 1/T³ in f, f·λ and f·μ.
_BEYOND = 4.0, 8.0, 16.0


def describe(observation: Observation, peak: Peaks, criteria: Criteria, ladder: Ladder) -> Event:
    """The parameters of an event that is below the threshold."""
    fit = _first_fit(observation, peak, criteria, ladder)
    return _event(Tested(float(peak["statistic"])), observation, fit, peak, criteria, ladder)


@dataclass(frozen=True, eq=False)
class TransientFit(Fit):
    """Its `observation` is that of the detectors that have data within the window."""

    ladder: Ladder
    #: All the data, without the window.
    whole: Observation
    #: The grid point, and the fit from which the others start.
    start: Peaks
    first: WindowFit
    #: The best fit within the region, and the best one of all.
    inside: WindowFit
    best: WindowFit
    #: The signal that is on throughout, unless the best window rules that out.
    steady: WindowFit | None

    @classmethod
    def of(cls, observation: Observation, peak: Peaks, criteria: Criteria, ladder: Ladder) -> Self:
        first = _first_fit(observation, peak, criteria, ladder)
        return cls._from(_weighed_without(observation, first), peak, first, criteria, ladder)

    @classmethod
    def _from(
        cls, data: Observation, peak: Peaks, first: WindowFit, criteria: Criteria, ladder: Ladder
    ) -> Self:
        inside = fit_transient(data, first.peak.template, first.window, ladder.windows, criteria.region)
        best = _free_fit(data, inside, ladder.windows, criteria.region)
        steady = _steady_fit(data, best, ladder.windows, criteria)
        best = steady if steady and _is_better(steady, inside, criteria) else best
        observing = [
            name
            for name, weights in zip(best.peak.detectors, best.peak.weights, strict=True)
            if weights.any()
        ]
        seen = under(data.only(observing), best.window), best.peak.only(observing)
        return cls(*seen, float(peak["statistic"]), criteria, ladder, data, peak, first, inside, best, steady)

    @property
    def data(self) -> Observation:
        return self.whole

    @property
    def window(self) -> Window:
        return self.best.window

    def again(self, cleaned: Observation) -> Self:
        return self._from(cleaned, self.start, self.first, self.criteria, self.ladder)

    def without(self, detector: str) -> Self:
        """The window of the other detectors alone may have too few data, so all are kept."""
        return self

    def event(self, tested: Tested) -> Event:
        if is_much_louder(self.value, self.best.peak.two_f):
            # The noise was measured again, and the search's weights had made too little of it.
            least, most = (each * self.value / self.best.peak.two_f for each in tested.noise)
            tested = replace(tested, noise=(least, min(most, tested.noise[1])))
        failed = {each.name for each in tested.checks if each.outcome == "vetoed"}
        if self.steady and not tested.instrumental and GROWTH.name not in failed:
            tested = tested.with_checks([_persistence(self.steady, self.inside, self.criteria)])
        # No window fits a line, or detectors that disagree, so a wider search would not help.
        if (
            self.best not in (self.inside, self.steady)
            and not tested.instrumental
            and DETECTORS.name not in failed
        ):
            tested = tested.with_checks(
                _outside(self.inside, self.best, self.ladder.windows, self.criteria.region)
            )
        event = _event(tested, self.data, self.inside, self.start, self.criteria, self.ladder)
        event = replace(event, window=self.best.window, signal=self.best.peak.template)
        if tested.vetoed and not tested.is_line:
            return replace(event, signal=self.signals[0].template, envelope=self.signals[0].envelope)
        return event


def _first_fit(observation: Observation, peak: Peaks, criteria: Criteria, ladder: Ladder) -> WindowFit:
    window = Window(ladder.windows.shape, float(peak["onset"]), float(peak["duration"]))
    return fit_transient(
        observation, template_of(peak, observation.phase_model), window, ladder.windows, criteria.region
    )


def _event(
    tested: Tested, observation: Observation, fit: WindowFit, start: Peaks, criteria: Criteria, ladder: Ladder
) -> TransientEvent:
    template, window = fit.peak.template, fit.window
    # The Bayes factor is over all the windows of the search, at this frequency and spin-down.
    ln_bayes_factor = map_windows(observation, template, ladder.windows)[1].ln_bayes_factor
    return TransientEvent(
        **vars(tested),
        template=template,
        estimate=estimate_transient(
            fit, ladder.windows, criteria.region, criteria.emission, criteria.calibration
        ),
        signal=template,
        details={"onset_gps": window.onset, "duration": window.duration, "ln_bayes_factor": ln_bayes_factor},
        window=window,
        ladder=ladder,
        start=start,
    )


def _weighed_without(observation: Observation, fit: WindowFit) -> Observation:
    """The same data, with their noise measured again after the signal is subtracted.

    A short signal has its power in few samples, and raises their measured noise. That would lower its 2F.
    """
    rest, streams = without_signal(under(observation, fit.window), fit.peak.template), []
    for stream, other in zip(observation.streams, rest.streams, strict=True):
        variance = stream.weighted.variance
        least = _LEAST_VARIANCE * np.max(np.abs(stream.samples - other.samples) ** 2 * variance)
        measured = np.maximum(measured_variance(observation, other, None), np.minimum(least, variance))
        streams.append(with_variance(stream, measured))
    return replace(observation, streams=tuple(streams))


def _wider(band: Band, peak: Atoms) -> Band:
    time = max(peak.span, float(np.abs(peak.tau).max()))
    square, cube = (_BEYOND[n] / band.high / time ** (n + 1) * np.array([-1, 1]) for n in (1, 2))
    return Band(
        band.phase_model,
        band.low - _BEYOND[0] / peak.span,
        band.high + _BEYOND[0] / peak.span,
        tuple(band.lambda_offsets + square),
        tuple(band.mu_offsets + cube),
    )


def _steady_fit(
    observation: Observation, best: WindowFit, region: WindowRegion, criteria: Criteria
) -> WindowFit | None:
    """The signal in all the data, unless the ``best`` window is decisively better."""
    start = float(region.segments[0, 0])
    peak = highest_peak(
        observation, fine_atoms(observation, best.peak.template), _wider(criteria.region, best.peak)
    )
    if best.peak.two_f - peak.two_f > 2 * criteria.ln_odds:
        return None
    return replace(best, window=Window("rect", start, region.end - start), peak=peak)


def _is_better(steady: WindowFit, inside: WindowFit, criteria: Criteria) -> bool:
    """Whether a steady signal rules out the best window of the search."""
    return steady.peak.two_f > _SAME_FIT * inside.peak.two_f + 2 * criteria.ln_odds


def _persistence(steady: WindowFit, inside: WindowFit, criteria: Criteria) -> Check:
    is_better = _is_better(steady, inside, criteria)
    summary = (
        f"2F is {steady.peak.two_f:.1f} in all the data, and {inside.peak.two_f:.1f} in the best window, so "
        f"this {'is' if is_better else 'may be'} a steady signal. Search again without --transient."
    )
    window = steady.window
    numbers = {
        "twoF": steady.peak.two_f,
        "transient": "rect",
        "onset_gps": window.onset,
        "duration": window.duration,
    }
    return Check("persistence", "vetoed" if is_better else "passed", summary, numbers)


def _free_fit(observation: Observation, inside: WindowFit, region: WindowRegion, band: Band) -> WindowFit:
    """The best fit with any window, if it is much better than the one ``inside`` the region."""
    peak, window, data = inside.peak, inside.window, region.segments[[0, -1], [0, 1]]

    def fitted(shape: Shape, duration: float) -> WindowFit:
        durations = min(region.durations[0], duration) / 4, float(np.ptp(data))
        anywhere = WindowRegion(shape, data[None], durations, region.segments)
        return fit_transient(
            observation, peak.template, Window(shape, window.onset, duration), anywhere, _wider(band, peak)
        )

    best = fitted(window.shape, window.duration)
    best = best if is_much_louder(best.peak.two_f, inside.peak.two_f) else inside
    other: Shape = "exp" if window.shape == "rect" else "rect"
    reshaped = fitted(other, window.duration * _RECTANGLE_OF_EXPONENTIAL ** (1 if other == "rect" else -1))
    return reshaped if is_much_louder(reshaped.peak.two_f, best.peak.two_f) else best


def _outside(inside: WindowFit, best: WindowFit, region: WindowRegion, band: Band) -> list[Check]:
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
