"""An event's timing solution: the one with the greatest 2F near its grid point, and its 90% intervals.

The signal models fit f, λ and μ in the data of one solution. This step finds that solution first. It climbs
in all the parameters together, by Fisher's scoring within the searched ranges. Near the peak the phase is
linear in them, so the posterior is a Gaussian that those ranges cut.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats, Integers, phasor
from nbdask.atoms import TIME_BINS, compute_atoms
from nbdask.followup.biases import is_much_louder
from nbdask.followup.estimation import fills, spin_parameters, weighted_interval
from nbdask.followup.event import Event
from nbdask.followup.records import Check
from nbdask.followup.refinement import SIDELOBE_FRACTION
from nbdask.followup.vetting import Criteria
from nbdask.io.sources.band import Band
from nbdask.search.bank import TimingBank
from nbdask.search.observation import Observation
from nbdask.search.parameters import PHASE, TIMING, Peaks, template_of
from nbdask.search.retiming import retimed
from nbdask.statistics.matched_filter import SINGULAR, whitening
from nbdask.timing.probes import Probes
from nbdask.timing.template import Template
from nbdask.timing.uncertainty import derivative_steps

#: The atoms have so many time bins in each orbit, which resolve its second harmonic, but no more in all.
_BINS_IN_ORBIT, _MOST_BINS = 24, 2**16
#: The climb ends when a step would gain less 2F than this, or after so many.
_GAINED, _STEPS = 0.02, 10
#: A start outside the region must move into it, unless that loses more 2F than this. Noise gives so much to
#: four parameters once in a hundred times.
_LOST = 13.0
#: The draws from the Gaussian, and the fewest of them in the region that give an interval to 10%.
_DRAWS, _FEWEST = 40_000, 200
#: An event may be one of these sidebands of a signal whose orbit differs by so many radians on each axis.
#: A sideband beyond them has under a sixth of the power.
_SIDEBANDS, _MODULATIONS = np.array([-3, -2, -1, 1, 2, 3]), np.arange(-9, 10) / 2


def with_timing(
    fit: Callable[[Observation, Peaks, Criteria], Event],
    observation: Observation,
    peak: Peaks,
    criteria: Criteria,
    segments: Floats,
    *,
    is_frequency_free: bool = False,
) -> Event:
    """The event that a model's ``fit`` gives, in the best timing solution near the peak's.

    ``segments`` are the rows of GPS start and end in each of which the event keeps its phase. If its
    frequency is free in each of them too, the intervals allow for that.
    """
    if (bank := criteria.bank) is None:
        return fit(observation, peak, criteria)
    offsets = bank.offsets(int(peak[TIMING.name]))
    start = np.r_[template_of(peak, observation.phase_model).point, list(offsets.values())]
    bounds = np.r_[criteria.region.ranges, bank.region.ranges]
    near = partial(_Near.at, observation, bank, segments)
    best, outside = _climb(near, start, bounds), []
    if bank.region.period and (other := best.other_sideband(bank))[1] > SIDELOBE_FRACTION * best.two_f:
        best = max(best, _climb(near, np.clip(other[0], *bounds.T), bounds), key=lambda each: each.two_f)
        outside.append(other)
    point, gain = best.step(
        _holding(bounds, best.point) + np.outer(np.r_[0, 0, 0, bank.region.half_widths], (-1, 1))
    )
    outside.append((point, best.two_f + gain))

    moved, model = peak.copy(), best.observation.phase_model
    for parameter, value in zip(PHASE, best.point, strict=False):
        moved[parameter.name] = parameter.origin(model) + value
    region = replace(criteria.region, phase_model=model, timing=None)
    event = fit(best.observation, moved, replace(criteria, region=region))
    spread = near(best.point, is_frequency_free=True) if is_frequency_free else best
    event = _with_intervals(replace(event, phase_model=model), spread, bank, bounds, region)
    return event.with_checks(
        []
        if event.instrumental or not event.checks
        else _beyond(best, *max(outside, key=lambda each: each[1]), bank, bounds)
    )


@dataclass(frozen=True, eq=False)
class _Near:
    """F near a point, to second order. The point has f, δλ and δμ, and then the offsets of the timing."""

    observation: Observation
    point: Floats
    two_f: float
    #: A change x gives F the gain |targets|²/2 − |design·x − targets|²/2.
    design: Floats
    targets: Floats
    #: The fraction of 2F that is the signal's, and the cycles that each parameter adds to the mean phase.
    purity: float
    mean_slopes: Floats
    #: If the frequency is free in each segment, how much of f, δλ and δμ a unit of each offset imitates.
    imitated: Floats
    #: The atoms' times, and their projections, whitened in each of the segments that begin at ``starts``.
    probes: Probes
    whitened: Complexes
    starts: Integers

    @classmethod
    def at(
        cls,
        observation: Observation,
        bank: TimingBank,
        segments: Floats,
        point: Floats,
        is_frequency_free: bool = False,
    ) -> Self:
        offsets, template = bank.region.offsets(point[3:]), Template(*point[:3].tolist())
        data = retimed(observation, bank.phase_model(offsets))
        orbits = np.ptp(data.ends) / (bank.region.period or math.inf)
        atoms = compute_atoms(data, template, int(np.clip(_BINS_IN_ORBIT * orbits, TIME_BINS, _MOST_BINS)))
        # A bin's time at the geocentre is that of the first detector with data in it, to within 0.02 s.
        gps = np.take_along_axis(atoms.gps, atoms.weights.argmax(axis=0)[None], 0)[0]
        segment = np.searchsorted(segments[:, 0], gps, "right") - 1
        used = atoms.weights.any(axis=0) & (segment >= 0) & (gps <= segments[segment, 1])
        used |= not used.any()
        gps, starts = gps[used], np.flatnonzero(np.diff(segment[used], prepend=-2))
        projections, matrices = atoms.projections.sum(axis=0)[used], atoms.matrices.sum(axis=0)[used]

        probes = Probes.at(observation.phase_model, gps, np.ones(len(gps)))
        steps = derivative_steps(observation.phase_model.pulsar, bank.region.keys, gps[[0, -1]].tolist())
        tau = (probes.tau + probes.delays(offsets))[0]
        slopes = np.r_[template.slopes(tau), template.frequency_at(tau) * probes.slopes(offsets, steps)[:, 0]]

        inverses = np.linalg.pinv(np.add.reduceat(matrices, starts), SINGULAR)
        sums, lengths = np.add.reduceat(projections, starts), np.diff(starts, append=len(gps))
        amplitudes = np.einsum("sij,sj->si", inverses, sums)
        two_f = 2 * float(np.sum(amplitudes * sums.conj()).real)
        purity = float(np.clip(1 - 4 * len(starts) / max(two_f, 1e-9), 0.1, 1))
        own = np.repeat(amplitudes, lengths, axis=0)
        expected = np.einsum("nij,nj->ni", matrices, own)
        powers = np.sum(expected * own.conj(), axis=1).real
        mean_slopes = slopes @ powers / max(powers.sum(), 1e-30)

        # The free amplitudes absorb a part of each slope. What is left is a vector, so that nearly equal
        # slopes, as of the position and f, keep their small difference.
        terms = 2 * np.pi * (slopes - mean_slopes[:, None])[..., None] * own
        absorbed = np.einsum(
            "sij,ksj->ksi",
            inverses,
            np.add.reduceat(np.einsum("nij,knj->kni", matrices, terms), starts, axis=1),
        )
        terms -= np.repeat(absorbed, lengths, axis=1)
        values, vectors = np.linalg.eigh(matrices)
        rooted = np.einsum("nji,knj->kni", vectors, terms) * np.sqrt(2 * purity * np.maximum(values, 0))
        imitated = np.zeros((len(slopes) - len(PHASE), len(PHASE)))
        if is_frequency_free:
            overlaps = np.add.reduceat(np.sum(rooted * rooted[0].conj(), axis=2).real, starts, axis=1)
            fitted, middles = (
                overlaps[len(PHASE) :] / (overlaps[0] + 1e-300),
                np.add.reduceat(tau, starts) / lengths,
            )
            rooted[len(PHASE) :] -= np.repeat(fitted, lengths, axis=1)[..., None] * rooted[0]
            imitated[:, 0] = [np.interp(0, middles, each) for each in fitted]
            imitated[:, 1] = np.polyfit(middles, fitted.T, 1)[0] / (2 * template.frequency)
        design = _triangle(np.ascontiguousarray(rooted).reshape(len(slopes), -1).view(float).T)
        gradient = 2 * np.einsum("kni,ni->k", terms.conj(), projections).imag
        gradient *= not is_frequency_free
        norms = np.linalg.norm(design, axis=0) + 1e-300
        targets = np.linalg.lstsq((design / norms).T, gradient / norms, 1e-9)[0]
        whitenings = np.repeat(
            [whitening(each) for each in np.add.reduceat(matrices, starts)], lengths, axis=0
        )
        whitened = np.einsum("nij,nj->ni", whitenings, projections).astype(np.complex64)
        return cls(
            data, point, two_f, design, targets, purity, mean_slopes, imitated, probes, whitened, starts
        )

    def other_sideband(self, bank: TimingBank) -> tuple[Floats, float]:
        """The best point of which this one could be an orbital sideband, and its 2F."""
        assert bank.region.period is not None
        chart, frequency, tau = bank.lattice.chart, self.point[0], self.probes.tau[0]
        here, steps = chart.coordinates(self.point[3:]), _MODULATIONS / (2 * np.pi * frequency)
        first, second = (
            phasor(-frequency * np.outer(steps, each)) for each in chart.slopes(self.probes, here)[:2]
        )
        powers = np.zeros((len(_SIDEBANDS), len(steps), len(steps)))
        for row, shift in zip(powers, _SIDEBANDS / bank.region.period, strict=True):
            for series in self.whitened.T * phasor(-shift * tau):
                for own in map(slice, self.starts, [*self.starts[1:], None]):
                    row += np.abs((first[:, own] * series[own]) @ second[:, own].T) ** 2
        sideband, *moves = np.unravel_index(powers.argmax(), powers.shape)
        offsets = chart.offsets(here + np.pad(steps[moves], (0, len(here) - 2)))
        return np.r_[
            frequency + _SIDEBANDS[sideband] / bank.region.period, self.point[1:3], offsets
        ], powers.max()

    def step(self, bounds: Floats) -> tuple[Floats, float]:
        """The best point within the ``bounds``, and the 2F that it should gain."""
        middle, half = bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2
        # A direction that the data hardly constrain stays near its start.
        here = np.clip((self.point - middle) / np.where(half > 0, half, 1), -1, 1)
        design = np.r_[self.design * half, np.eye(len(half))]
        targets = np.r_[self.targets + self.design @ (self.point - middle), here] - design @ here
        norms = np.linalg.norm(design, axis=0)
        ends = (-1 - here) * norms, (1 - here) * norms
        change = scipy.optimize.lsq_linear(design / norms, targets, ends, method="bvls").x / norms
        best = middle + half * (here + change)
        left = self.design @ (best - self.point) - self.targets
        return best, float(self.targets @ self.targets - left @ left)


def _climb(near: Callable[[Floats], _Near], start: Floats, bounds: Floats) -> _Near:
    best = near(start)
    if np.any(start != np.clip(start, *bounds.T)):
        # A grid point may lie outside the region, and so may a signal.
        point, gain = best.step(bounds)
        if gain > -_LOST and (inside := near(point)).two_f > best.two_f - _LOST:
            best = inside
    bounds, fraction = _holding(bounds, best.point), 1.0
    for _ in range(_STEPS):
        point, gain = best.step(bounds)
        if fraction * gain < _GAINED:
            break
        tried = near(best.point + fraction * (point - best.point))
        best, fraction = (tried, fraction) if tried.two_f > best.two_f else (best, fraction / 3)
    return best


def _triangle(matrix: Floats) -> Floats:
    """The R of its QR decomposition, which has the same products of columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _holding(bounds: Floats, point: Floats) -> Floats:
    return np.c_[np.minimum(bounds[:, 0], point), np.maximum(bounds[:, 1], point)]


def _draws(best: _Near, bounds: Floats) -> tuple[Floats, Floats]:
    """Rows from the posterior, with their weights. The prior is uniform within the ``bounds``."""
    middle, half = bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2
    # Noise in the amplitudes of many segments also makes the gradient less certain.
    design, targets = best.design * half * math.sqrt(best.purity), best.targets * math.sqrt(best.purity)
    # The draws have a Gaussian prior about the peak, which the weights take out again.
    root = _triangle(np.c_[np.r_[design, np.eye(len(half))], np.r_[targets, 0 * half]])[:-1]
    normal = np.random.default_rng(0).standard_normal((len(half), _DRAWS))
    changes = scipy.linalg.solve_triangular(root[:, :-1], root[:, -1:] + normal).T
    points = best.point + half * changes
    is_inside = np.all(np.abs(points - middle) <= half * (1 + 1e-9) + 4 * np.spacing(np.abs(middle)), axis=1)
    if is_inside.sum() < _FEWEST:
        # The peak lies far outside, so the posterior is pressed against the bounds.
        points = best.point + half * scipy.linalg.solve_triangular(root[:, :-1], normal).T
        return np.clip(points, *bounds.T), np.ones(_DRAWS)
    return points[is_inside], np.exp(np.sum(changes[is_inside] ** 2 * (half > 0), axis=1) / 2)


def _with_intervals(event: Event, best: _Near, bank: TimingBank, bounds: Floats, region: Band) -> Event:
    """The model's intervals are for one solution. They are widened to hold those over all the solutions."""
    points, weights = _draws(best, _holding(bounds, best.point))

    def interval(values: Floats) -> Floats:
        return np.array(weighted_interval(values, weights))

    estimate, values = event.estimate, bank.values(points[:, 3:])
    intervals, unconstrained = dict(estimate.intervals), list(estimate.unconstrained)
    spin = points[:, :3] - (points[:, 3:] - best.point[3:]) @ best.imitated
    for name, drawn in spin_parameters(Template(*spin.T), region.phase_model).items():
        ends = np.r_[intervals.get(name, ()), interval(drawn)]
        intervals[name] = float(ends.min()), float(ends.max())
    angles = interval(-2 * np.pi * (points[:, 3:] - best.point[3:]) @ best.mean_slopes[3:])
    angles += interval(-2 * np.pi * (points[:, :3] - best.point[:3]) @ best.mean_slopes[:3])
    for name in (each for each in ("phase", "gamma0") if each in intervals):
        low, high = (np.array(intervals[name]) + angles).tolist()
        intervals[name] = (low, high) if high - low < 2 * np.pi else (0.0, 2 * np.pi)
        unconstrained += [name] * (high - low >= 2 * np.pi and name not in unconstrained)
    ends = {key: interval(each) for key, each in values.items()}
    searched = dict(zip(bank.region.keys, bank.region.ranges, strict=True))
    unconstrained += [key for key in ends if fills(ends[key], searched[key])]
    details = {
        "timing": {key: float(each) for key, each in bank.values(best.point[3:]).items()},
        "timing_intervals": {key: each.tolist() for key, each in ends.items()},
    }
    estimate = replace(estimate, intervals=intervals, unconstrained=tuple(unconstrained))
    return replace(event, estimate=estimate, details={**event.details, **details})


def _beyond(best: _Near, point: Floats, two_f: float, bank: TimingBank, bounds: Floats) -> list[Check]:
    """A warning if this ``point`` has a much greater 2F, and is outside the range of a key."""
    is_outside = (point != np.clip(point, *bounds.T))[3:]
    keys = [
        key
        for key, each in zip(bank.region.keys, is_outside, strict=True)
        if each and key in bank.region.varied
    ]
    if not keys or not is_much_louder(two_f, best.two_f):
        return []
    summary = (
        f"2F would rise from {best.two_f:.1f} to about {two_f:.0f} outside the range of "
        f"{' and '.join(keys)}, so the parameters given are biased. Widen it with --vary or --timing-errors."
    )
    return [Check("region", "passed", summary, {"axes": keys, "options": ["--vary or --timing-errors"]})]
