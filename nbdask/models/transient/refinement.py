"""The window and the template with the greatest 2F near an event or an outlier, and their intervals."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.atoms import Atoms, compute_atoms
from nbdask.followup.estimation import POSTERIOR_DEPTH, TAILS, estimate, fills
from nbdask.followup.records import Check, Estimate
from nbdask.followup.refinement import loud_sidelobes, refine, sidelobe_reach
from nbdask.followup.vetting import Fit
from nbdask.io import intervals
from nbdask.io.sources.band import Band
from nbdask.models.transient.maps import AtomSeries, WindowMap, searched_two_f, windowed_atoms
from nbdask.models.transient.region import WindowRegion
from nbdask.physics.calibration import Calibration
from nbdask.physics.constants import DAY
from nbdask.physics.modes import Emission
from nbdask.physics.windows import Shape, Window
from nbdask.search.observation import Observation, between
from nbdask.timing.template import Template

#: The atoms around a window have at least this many time bins, which is about 500 within it. They are no
#: longer than this many seconds, which keeps over 99% of the power of a sidereal sidelobe.
_FEWEST_ATOMS, _LONGEST_BIN = 2048, 600.0
#: A lattice of windows has this many onsets and durations. It shrinks at most this many times.
_WINDOW_CELLS, _SHRINKINGS = 41, 8
#: The atoms are computed again, at most this many times, while the window or the frequency keeps moving.
_REFITS = 6
#: If the whole range of spin-downs changes the phase by less than this many cycles, and gains less than this
#: in 2F, the middle of the range is given. Any other value would move the frequency at the reference time.
_FLAT_CYCLES, _FLAT_GAIN = 0.5, 1.0
_SPIN = ("spindown", "second_spindown", "lambda")
#: The first windows that are tried: this many onsets, and this many durations from this fraction of the data.
_FIRST_ONSETS, _FIRST_DURATIONS, _SHORTEST = 256, 48, 1 / 256
#: A window explains the outlier if it has this fraction of the power of the best signal with any amplitude
#: and phase in time. A signal whose phase jumps or wanders fits in a window too, but much of it is left out.
_EXPLAINED = 0.9
#: An exponential is given only if its 2F is greater than the rectangle's by this much: odds of e⁵ to 1.
_PREFERRED = 10.0


@dataclass(frozen=True, eq=False)
class WindowFit:
    window: Window
    #: The atoms within the window, weighted by it.
    peak: Atoms
    #: The windows around it that hold the posterior.
    lattice: WindowMap


def fit_transient(
    observation: Observation, template: Template, window: Window, region: WindowRegion, band: Band
) -> WindowFit:
    """Climb from this template and window, within the ``region`` and the ``band``."""
    for _ in range(_REFITS):
        length, before = min(window.length, region.end - window.onset), window
        near = between(observation, window.onset - length, window.onset + 3 * length)
        bins = max(_FEWEST_ATOMS, math.ceil(np.ptp(near.ends) / _LONGEST_BIN))
        atoms = compute_atoms(near, template, bins)
        series = AtomSeries.of(atoms, band.phase_model)
        template = _best_template(windowed_atoms(atoms, series, window), band, sidelobes=True)
        series = series.with_projections(moved := atoms.moved(template))
        lattice = _likely_windows(series, region, window, length)
        window = lattice.best(window)
        template = _best_template(windowed_atoms(moved, series, window), band, sidelobes=False)
        shift = abs(
            template.frequency_at(atoms.tau[bins // 2]) - atoms.template.frequency_at(atoms.tau[bins // 2])
        )
        change = abs(window.onset - before.onset) + abs(
            min(window.length, region.end - window.onset) - length
        )
        # A shift of 0.01 cycles in each time bin loses 0.03% of the power.
        if change < length / 4 and shift * series.step < 0.01:
            break
    return WindowFit(window, windowed_atoms(atoms.moved(template), series, window), lattice)


def _likely_windows(series: AtomSeries, region: WindowRegion, window: Window, length: float) -> WindowMap:
    """A lattice over the likely windows near this one."""
    ranges = np.array([region.range_near(window.onset), region.durations])
    around = [[window.onset - length, window.onset + length], [window.duration / 3, 2 * window.duration]]
    box = whole = np.clip(around, ranges[:, :1], ranges[:, 1:])
    for _ in range(_SHRINKINGS):
        axes = [np.linspace(low, high, _WINDOW_CELLS if high > low else 1) for low, high in box]
        lattice = WindowMap(*axes, searched_two_f(series, region, *axes))  # type: ignore[call-arg]
        values = np.nan_to_num(lattice.two_f)
        likely = [
            axis[at]
            for axis, at in zip(axes, np.nonzero(values >= values.max() - 2 * POSTERIOR_DEPTH), strict=True)
        ]
        # An error in the onset can make up for one in the duration, so both get the wider of the two cells.
        step = np.ptp(box, axis=1).max() / (_WINDOW_CELLS - 1)
        shrunk = [[each.min() - 2 * step, each.max() + 2 * step] for each in likely]
        box, before = np.clip(shrunk, whole[:, :1], whole[:, 1:]), box
        if step < series.step / 2 or np.ptp(box, axis=1).max() > 0.7 * np.ptp(before, axis=1).max():
            break
    return lattice


def _centred(atoms: Atoms, band: Band) -> tuple[float, Atoms, Band]:
    """The τ in the middle of the atoms' weight, and the atoms and the band about that time.

    About the reference time, the frequency and the spin-down of a short window could not be told apart.
    """
    middle = float(np.average(atoms.tau, weights=atoms.weights.sum(axis=0) + 1e-30))
    return (
        middle,
        replace(atoms, tau=atoms.tau - middle, template=atoms.template.about(middle)),
        band.about(middle),
    )


def _best_template(atoms: Atoms, band: Band, *, sidelobes: bool) -> Template:
    middle, local, box = _centred(atoms, band)
    best = refine(local, box)
    if sidelobes:
        others = loud_sidelobes(best, box, min(sidelobe_reach(best.span), 0.1 * len(best.tau) / best.span))
        refined = [refine(local.moved(each), box) for each in others]
        best = max([best, *refined], key=lambda each: each.two_f)
    half = best.span / 2
    if box.high * half**2 * (np.ptp(box.lambda_offsets) + half * np.ptp(box.mu_offsets)) < _FLAT_CYCLES:
        lambda_, mu = sum(box.lambda_offsets) / 2, sum(box.mu_offsets) / 2
        flat = replace(box, lambda_offsets=(lambda_, lambda_), mu_offsets=(mu, mu))
        central = refine(local.moved(Template(best.template.frequency, lambda_, mu)), flat)
        best = central if central.two_f > best.two_f - _FLAT_GAIN else best
    return best.template.about(-middle)


def estimate_transient(
    fit: WindowFit, region: WindowRegion, band: Band, emission: Emission, calibration: Calibration
) -> Estimate:
    """The parameters at the reference time, and h₀ at the onset. A window's intervals are at one template."""
    (middle, local, box), template, model = _centred(fit.peak, band), fit.peak.template, band.phase_model
    found = estimate(local, box, emission, calibration)
    spin = template.spindown(model), template.second_spindown(model), template.lambda_(model)
    intervals = dict(found.intervals)
    for name, value, before in zip(
        _SPIN, spin, (found.spindown, found.second_spindown, found.lambda_), strict=True
    ):
        intervals[name] = (intervals[name][0] + value - before, intervals[name][1] + value - before)
    # About the middle of the window the errors of f and ḟ are independent.
    frequency = np.subtract(intervals["frequency"], found.frequency)
    carried = np.subtract(intervals["spindown"], spin[0]) * -middle
    centre = template.frequency + frequency.mean() + carried.mean()
    half = math.hypot(np.ptp(frequency), np.ptp(carried)) / 2
    intervals["frequency"] = (float(centre - half), float(centre + half))
    # The phase is known in the window, and not at the reference time.
    del intervals["phase"], intervals["gamma0"]

    values = np.nan_to_num(fit.lattice.two_f)
    odds = np.exp((values - values.max()) / 2)
    intervals["onset_gps"] = _interval(fit.lattice.onsets, odds.sum(axis=1))
    intervals["duration"] = _interval(fit.lattice.durations, odds.sum(axis=0))
    # At a given SNR the amplitude goes as 1/√τ.
    spread = math.log(intervals["duration"][1] / intervals["duration"][0]) / 2
    for name in ("h0", "H0"):
        logs = np.log(intervals[name])
        low, high = np.exp(logs.mean() + np.array([-0.5, 0.5]) * math.hypot(np.ptp(logs), spread)).tolist()
        intervals[name] = (low, high)
    searched = {"onset_gps": region.range_near(fit.window.onset), "duration": region.durations}
    filled = [name for name, ends in searched.items() if fills(intervals[name], ends)]

    moved = replace(
        found, frequency=template.frequency, spindown=spin[0], second_spindown=spin[1], lambda_=spin[2]
    )
    return replace(moved, intervals=intervals, unconstrained=(*found.unconstrained, *filled))


def _interval(values: Floats, odds: Floats) -> tuple[float, float]:
    """The central 90% of a posterior whose cells have these evenly spaced middles."""
    edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
    low, high = np.interp(TAILS, np.r_[0, np.cumsum(odds)] / odds.sum(), edges).tolist()
    return low, high


def best_window(event: Fit) -> dict[str, Any] | None:
    """The window that explains the outlier, as the result gives it, if there is one."""
    observation, peak = event.observation, event.peak
    segments = intervals.union(each.weighted.series.segments() for each in observation.streams)
    ends, span = segments[[0, -1], [0, 1]], float(np.ptp(segments))
    series = AtomSeries.of(peak, observation.phase_model)
    onsets, durations = (
        np.linspace(ends[0], ends[1], _FIRST_ONSETS),
        np.geomspace(_SHORTEST * span, span, _FIRST_DURATIONS),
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
        return None
    duration = (
        min(window.duration, float(ends[1]) - window.onset) if window.shape == "rect" else window.duration
    )
    length = f"{duration / DAY:.1f} days" if duration >= DAY else f"{duration / 3600:.1f} hours"
    told = f"on from GPS {window.onset:.0f}" + (
        f" for {length}" if window.shape == "rect" else f", decaying with τ = {length}"
    )
    return {
        "transient": window.shape,
        "onset_gps": window.onset,
        "duration": duration,
        "twoF": two_f,
        "text": told,
    }


def with_window(growth: Check, window: dict[str, Any]) -> Check:
    """The failed growth test, with the `best_window`."""
    summary = f"{growth.summary} It fits a signal that is {window['text']}, with 2F = {window['twoF']:.1f}."
    return replace(growth, summary=summary, numbers=growth.numbers | {"window": window})
