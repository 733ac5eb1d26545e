"""The window of an outlier of a continuous search, if it is on for only part of the data."""

from dataclasses import replace

import numpy as np

from nbdask.candidates.records import Check
from nbdask.candidates.transient.fitting import fit_transient
from nbdask.candidates.vetoes.event import Event
from nbdask.io import intervals
from nbdask.physics.constants import DAY
from nbdask.physics.windows import Shape, Window
from nbdask.statistics.transient.maps import AtomSeries, WindowMap
from nbdask.statistics.transient.region import WindowRegion

#: The first windows that are tried: this many onsets, and this many durations from this fraction of the data.
_ONSETS, _DURATIONS, _SHORTEST = 256, 48, 1 / 256
#: A window explains the outlier if it has this fraction of the power of the best signal with any amplitude
#: and phase in time. A signal whose phase jumps or wanders fits in a window too, but much of it is left out.
_EXPLAINED = 0.9
#: An exponential is given only if its 2F is greater than the rectangle's by this much: odds of e⁵ to 1.
_PREFERRED = 10.0


def with_window(growth: Check, event: Event) -> Check:
    """The failed growth test, with the window that explains it, if there is one."""
    observation, peak = event.observation, event.peak
    segments = intervals.union(each.weighted.series.segments() for each in observation.streams)
    ends, span = segments[[0, -1], [0, 1]], float(np.ptp(segments))
    series = AtomSeries.of(peak, observation.phase_model)
    onsets, durations = (
        np.linspace(ends[0], ends[1], _ONSETS),
        np.geomspace(_SHORTEST * span, span, _DURATIONS),
    )

    def fitted(shape: Shape) -> tuple[float, Window]:
        start = WindowMap(onsets, durations, series.two_f(shape, onsets, durations)).best(
            Window(shape, ends[0], span)
        )
        region = WindowRegion(shape, ends[None], (_SHORTEST * span, span), segments)
        fit = fit_transient(observation, peak.template, start, region, event.criteria.region)
        return fit.peak.two_f, fit.window

    rectangle, exponential = fitted("rect"), fitted("exp")
    two_f, window = exponential if exponential[0] > rectangle[0] + _PREFERRED else rectangle
    if two_f < max(_EXPLAINED * 2 * event.signals[0].evidence, peak.two_f / _EXPLAINED):
        return growth
    duration = (
        min(window.duration, float(ends[1]) - window.onset) if window.shape == "rect" else window.duration
    )
    length = f"{duration / DAY:.1f} days" if duration >= DAY else f"{duration / 3600:.1f} hours"
    told = f"on from GPS {window.onset:.0f}" + (
        f" for {length}" if window.shape == "rect" else f", decaying with τ = {length}"
    )
    found = {
        "transient": window.shape,
        "onset_gps": window.onset,
        "duration": duration,
        "twoF": two_f,
        "text": told,
    }
    summary = f"{growth.summary} It fits a signal that is {told}, with 2F = {two_f:.1f}."
    return replace(growth, summary=summary, numbers=growth.numbers | {"window": found})
