"""The window and the template with the greatest 2F near an event, and their intervals."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.candidates.estimation import estimate
from nbdask.candidates.records import Estimate
from nbdask.candidates.refinement import refine, sidelobe_reach
from nbdask.io.sources.band import Band
from nbdask.physics.calibration import Calibration
from nbdask.physics.windows import Window
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import Atoms, compute_atoms
from nbdask.statistics.transient.maps import (
    AtomSeries,
    WindowMap,
    between,
    searched_two_f,
    windowed_atoms,
)
from nbdask.statistics.transient.region import WindowRegion
from nbdask.timing.template import Template

#: The atoms around a window have at least this many time bins, which is about 500 within it. They are no
#: longer than this many seconds, which keeps over 99% of the power of a sidereal sidelobe.
_BINS, _LONGEST_BIN = 2048, 600.0
#: A lattice of windows has this many onsets and durations. It shrinks, at most this many times, to the
#: windows whose 2F is within this of the greatest, which hold all but about exp(−10) of the posterior.
_CELLS, _ZOOMS, _DEPTH = 41, 8, 20.0
#: The atoms are computed again, at most this many times, while the window or the frequency keeps moving.
_ROUNDS = 6
#: A sidelobe with this fraction of the peak's 2F may be greater once refined. This many are tried.
_RIVAL, _RIVALS = 0.8, 3
#: If the whole range of spin-downs changes the phase by less than this many cycles, and gains less than this
#: in 2F, the middle of the range is given. Any other value would move the frequency at the reference time.
_FLAT_CYCLES, _FLAT_GAIN = 0.5, 1.0
#: A 90% interval that covers this fraction of the searched range says nothing more than that range.
_FILLED = 0.8
_SPIN = ("spindown", "second_spindown", "lambda")


@dataclass(frozen=True, kw_only=True)
class TransientEstimate(Estimate):
    """``twoF`` is that of the best window, and ``h0`` the amplitude at its onset."""

    onset_gps: float
    duration: float
    #: ln B(tS/G) over all the windows of the search, at this frequency and spin-down.
    ln_bayes_factor: float


@dataclass(frozen=True, eq=False)
class Fit:
    window: Window
    #: The atoms within the window, weighted by it.
    peak: Atoms
    #: The windows around it that hold the posterior.
    lattice: WindowMap


def fit_transient(
    observation: Observation, template: Template, window: Window, region: WindowRegion, band: Band
) -> Fit:
    """Climb from this template and window, within the ``region`` and the ``band``."""
    for _ in range(_ROUNDS):
        length, before = min(window.length, region.end - window.onset), window
        near = between(observation, window.onset - length, window.onset + 3 * length)
        bins = max(_BINS, math.ceil(np.ptp(near.ends) / _LONGEST_BIN))
        atoms = compute_atoms(near, template, bins)
        series = AtomSeries.of(atoms, band.phase_model)
        template = _best_template(windowed_atoms(atoms, series, window), band, _RIVALS)
        series = series.with_projections(moved := atoms.moved(template))
        lattice = _zoom(series, region, window, length)
        window = lattice.best(window)
        template = _best_template(windowed_atoms(moved, series, window), band, 0)
        shift = abs(
            template.frequency_at(atoms.tau[bins // 2]) - atoms.template.frequency_at(atoms.tau[bins // 2])
        )
        change = abs(window.onset - before.onset) + abs(
            min(window.length, region.end - window.onset) - length
        )
        # A shift of 0.01 cycles in each time bin loses 0.03% of the power.
        if change < length / 4 and shift * series.step < 0.01:
            break
    return Fit(window, windowed_atoms(atoms.moved(template), series, window), lattice)


def _zoom(series: AtomSeries, region: WindowRegion, window: Window, length: float) -> WindowMap:
    """A lattice over the likely windows near this one."""
    ranges = np.array([region.range_near(window.onset), region.durations])
    around = [[window.onset - length, window.onset + length], [window.duration / 3, 2 * window.duration]]
    box = whole = np.clip(around, ranges[:, :1], ranges[:, 1:])
    for _ in range(_ZOOMS):
        axes = [np.linspace(low, high, _CELLS if high > low else 1) for low, high in box]
        lattice = WindowMap(*axes, searched_two_f(series, region, *axes))  # type: ignore[call-arg]
        values = np.nan_to_num(lattice.two_f)
        likely = [
            axis[at] for axis, at in zip(axes, np.nonzero(values >= values.max() - _DEPTH), strict=True)
        ]
        # An error in the onset can make up for one in the duration, so both get the wider of the two cells.
        step = np.ptp(box, axis=1).max() / (_CELLS - 1)
        shrunk = [[each.min() - 2 * step, each.max() + 2 * step] for each in likely]
        box, before = np.clip(shrunk, whole[:, :1], whole[:, 1:]), box
        if step < series.step / 2 or np.ptp(box, axis=1).max() > 0.7 * np.ptp(before, axis=1).max():
            break
    return lattice


def _about(template: Template, tau: float) -> Template:
    """The same signal, with its phase written as a polynomial about the time ``tau``."""
    frequency = float(template.frequency_at(np.array(tau)))
    ratio = template.frequency / frequency
    return Template(
        frequency, ratio * (template.lambda_offset + 3 * template.mu_offset * tau), ratio * template.mu_offset
    )


def _centred(atoms: Atoms, band: Band) -> tuple[float, Atoms, Band]:
    """The τ in the middle of the atoms' weight, and the atoms and the band about that time.

    About the reference time, the frequency and the spin-down of a short window could not be told apart.
    """
    middle = float(np.average(atoms.tau, weights=atoms.weights.sum(axis=0) + 1e-30))
    corners = itertools.product((band.low, band.high), band.lambda_offsets, band.mu_offsets)
    points = np.array([tuple(vars(_about(Template(*each), middle)).values()) for each in corners])
    frequencies, lambdas, mus = zip(points.min(axis=0).tolist(), points.max(axis=0).tolist(), strict=True)
    local = replace(atoms, tau=atoms.tau - middle, template=_about(atoms.template, middle))
    return middle, local, Band(band.phase_model, *frequencies, lambdas, mus)


def _best_template(atoms: Atoms, band: Band, rivals: int) -> Template:
    middle, local, box = _centred(atoms, band)
    best = refine(local, box)
    if rivals:
        offsets, power = best.spectrum(min(sidelobe_reach(best.span), 0.1 * len(best.tau) / best.span), 4)
        frequencies = best.template.frequency + offsets
        chosen = (power > np.roll(power, 1)) & (power >= np.roll(power, -1)) & (power > _RIVAL * best.two_f)
        chosen &= (np.abs(offsets) > 0.5 / best.span) & (frequencies >= box.low) & (frequencies <= box.high)
        others = frequencies[chosen][np.argsort(-power[chosen])[:rivals]].tolist()
        refined = [refine(local.moved(replace(best.template, frequency=each)), box) for each in others]
        best = max([best, *refined], key=lambda each: each.two_f)
    half = best.span / 2
    if box.high * half**2 * (np.ptp(box.lambda_offsets) + half * np.ptp(box.mu_offsets)) < _FLAT_CYCLES:
        lambda_, mu = sum(box.lambda_offsets) / 2, sum(box.mu_offsets) / 2
        flat = replace(box, lambda_offsets=(lambda_, lambda_), mu_offsets=(mu, mu))
        central = refine(local.moved(Template(best.template.frequency, lambda_, mu)), flat)
        best = central if central.two_f > best.two_f - _FLAT_GAIN else best
    return _about(best.template, -middle)


def estimate_transient(
    fit: Fit, region: WindowRegion, band: Band, ln_bayes_factor: float, calibration: Calibration
) -> TransientEstimate:
    """The parameters at the reference time. The intervals of the window are those at the best template."""
    (middle, local, box), template, model = _centred(fit.peak, band), fit.peak.template, band.phase_model
    found = estimate(local, box, calibration)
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
    filled = [name for name, ends in searched.items() if np.ptp(intervals[name]) >= _FILLED * np.ptp(ends)]

    changed: dict[str, Any] = {
        "frequency": template.frequency,
        "spindown": spin[0],
        "second_spindown": spin[1],
        "lambda_": spin[2],
    }
    changed |= {"intervals": intervals, "unconstrained": (*found.unconstrained, *filled)}
    return TransientEstimate(
        **vars(found) | changed,
        onset_gps=fit.window.onset,
        duration=fit.window.duration,
        ln_bayes_factor=ln_bayes_factor,
    )


def _interval(values: Floats, odds: Floats) -> tuple[float, float]:
    """The central 90% of a posterior whose cells have these evenly spaced middles."""
    edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
    low, high = np.interp([0.05, 0.95], np.r_[0, np.cumsum(odds)] / odds.sum(), edges).tolist()
    return low, high
