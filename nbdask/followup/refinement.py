"""The template with the greatest 2F: between the grid's points, and among an event's sidelobes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nbdask.arrays import Complexes, Floats, phasor
from nbdask.atoms import TIME_BINS, Atoms, compute_atoms
from nbdask.io.sources.band import Band
from nbdask.physics.response import SIDELOBE_REACH
from nbdask.search.observation import Observation
from nbdask.statistics.matched_filter import whitening
from nbdask.timing.template import Template

#: Each round halves the steps, which end at 1/8,000 of a bin: a tenth of the error at an SNR of 500.
_ROUNDS = 12
#: So many sums lose 0.2% of the power at the farthest template of a `Surface`, 12/T away.
_COARSE_BINS = 512
#: Time bins of this many seconds keep 99% of the power of the farthest sidereal sidelobe.
FINE_BIN = 900.0
#: A sidelobe with this fraction of the peak's power is fitted too. It may turn out greater, because a first
#: lattice loses up to 10%, and a phase that wanders by 0.6 rad rms takes 30% from a steady fit. So many are
#: tried at a time.
SIDELOBE_FRACTION, SIDELOBES_TRIED = 0.6, 3
#: A climb moves to another sidelobe at most this many times.
_HOPS = 3
#: A climb goes on while it gains this factor, and more than the 2F that three free parameters give by chance
#: once in 50 times.
_CLIMBING, _CLIMBING_GAIN = 1.05, 10.0
#: In a `Surface`'s steps of f and λ: how far other spin-downs are tried (12/T and 16/T²), and how far the
#: peak itself reaches (to where it has lost half its power).
_AROUND, _OWN = (48, 16), (2, 3)


@dataclass(frozen=True, eq=False)
class Surface:
    """The projections at templates within a few bins of that of some atoms, from a few hundred sums."""

    #: The atoms' f, δλ and δμ.
    origin: Floats
    #: The cycles that a unit change of each adds to each sum.
    slopes: Floats
    #: Changes that each change the phase at the ends of the data by about a tenth of a cycle.
    steps: Floats
    projections: Complexes
    matrices: Floats

    @classmethod
    def of(cls, near: Atoms) -> Self:
        starts = np.arange(0, len(near.tau), max(1, len(near.tau) // _COARSE_BINS))
        weights, weighted_tau, projections, matrices = (
            np.add.reduceat(each.sum(axis=0), starts)
            for each in (near.weights, near.weights * near.tau, near.projections, near.matrices)
        )
        filled = weights > 0
        tau, frequency, span = weighted_tau[filled] / weights[filled], near.template.frequency, near.span
        return cls(
            near.template.point,
            near.template.slopes(tau),
            np.array([0.25 / span, 0.5 / (frequency * span**2), 1 / (frequency * span**3)]),
            projections[filled],
            matrices[filled],
        )

    def on_lattice(self, changes: Sequence[Floats]) -> tuple[Complexes, Floats]:
        """The summed projections and the 2F at every combination of these changes of f, λ and μ."""
        first, second, third = (phasor(-np.outer(changes[n], self.slopes[n])) for n in range(3))
        series = (first.T[:, :, None] * self.projections[:, None]).reshape(len(self.projections), -1)
        sums = (second[:, None] * third).reshape(-1, len(series)) @ series
        sums = sums.reshape(len(second), len(third), len(first), 2).transpose(2, 0, 1, 3)
        return sums, np.sum(np.abs(sums @ whitening(self.matrices.sum(axis=0)).T) ** 2, axis=-1)


def room(origin: Floats, region: Band | None) -> Floats:
    """The least and the greatest changes of a `Template.point` that stay in the region or at that point."""
    if region is None:
        return np.outer([-1, 1], np.full(len(origin), np.inf))
    low, high = region.ranges.T
    return np.array([np.minimum(low - origin, 0), np.maximum(high - origin, 0)])


def refine(near: Atoms, region: Band | None) -> Atoms:
    """Climb from the atoms' template on ever finer lattices, within the ``region`` if one is given."""
    surface = Surface.of(near)
    (low, high), steps, best = room(surface.origin, region), surface.steps, np.zeros(len(surface.origin))
    for _ in range(_ROUNDS):
        tried = [
            np.unique(np.clip(best[n] + steps[n] * np.arange(-4, 5), low[n], high[n]))
            for n in range(len(best))
        ]
        power = surface.on_lattice(tried)[1]
        best = np.array([tried[n][at] for n, at in enumerate(np.unravel_index(power.argmax(), power.shape))])
        steps = steps / 2
    return near.moved(Template(*map(float, surface.origin + best)))


def sidelobe_reach(span: float) -> float:
    """How far, in hertz, a signal's sidelobes have over 1e-4 of its power: 1/(π·n)² at n/T."""
    return SIDELOBE_REACH + 32 / span


def fine_atoms(observation: Observation, template: Template) -> Atoms:
    """Atoms whose time bins are short enough to show the sidelobes."""
    span = np.ptp(observation.ends)
    return compute_atoms(observation, template, max(TIME_BINS, math.ceil(span / FINE_BIN)))


def highest_peak(observation: Observation, near: Atoms, region: Band | None) -> Atoms:
    """The greatest 2F at the template of some `fine_atoms` or at one of its sidelobes, refined."""
    best = refine(near, region)
    for _ in range(_HOPS):
        templates = [
            *loud_sidelobes(best, region, sidelobe_reach(best.span)),
            *_at_other_spindown(best, region),
        ]
        others = [refine(fine_atoms(observation, each), region) for each in templates]
        winner = max([best, *others], key=lambda each: each.two_f)
        if winner is best:
            break
        best = winner
    return best


def unconstrained_peak(observation: Observation, inside: Atoms, region: Band) -> Atoms:
    """The highest peak near ``inside``, within the region or not."""
    free = highest_peak(observation, inside, None)
    if free.two_f < _CLIMBING * inside.two_f + _CLIMBING_GAIN:
        return free
    # A free f̈ can trap the climb on a side peak of a signal that is only off in f and ḟ.
    plane, best = replace(region, low=0, high=math.inf, lambda_offsets=(-math.inf, math.inf)), inside
    for _ in range(_HOPS):
        start, best = best, highest_peak(observation, fine_atoms(observation, best.template), plane)
        if best.two_f < _CLIMBING * start.two_f:
            break
    return max(free, highest_peak(observation, best, None), key=lambda each: each.two_f)


def loud_sidelobes(peak: Atoms, region: Band | None, reach: float) -> list[Template]:
    """The templates of the loudest other peaks within ``reach`` Hz that may be greater once refined."""
    offsets, power = peak.spectrum(reach, 8)
    frequencies = peak.template.frequency + offsets
    chosen = (power > np.roll(power, 1)) & (power >= np.roll(power, -1))
    chosen &= (power > SIDELOBE_FRACTION * peak.two_f) & (np.abs(offsets) > 0.25 / peak.span)
    if region is not None:
        chosen &= (frequencies >= region.low) & (frequencies <= region.high)
    loudest = frequencies[chosen][np.argsort(-power[chosen])[:SIDELOBES_TRIED]]
    return [replace(peak.template, frequency=float(each)) for each in loudest]


def _at_other_spindown(peak: Atoms, region: Band | None) -> list[Template]:
    """In a few days of data, sidelobes lie at other spin-downs too. One may be loudest on a coarse grid."""
    surface = Surface.of(peak)
    low, high = room(surface.origin, region) / surface.steps
    rows, columns = (
        np.unique(np.clip(np.arange(-reach, reach + 1), low[n], high[n])) for n, reach in enumerate(_AROUND)
    )
    power = surface.on_lattice([rows * surface.steps[0], columns * surface.steps[1], np.zeros(1)])[1][..., 0]
    power[np.ix_(np.abs(rows) <= _OWN[0], np.abs(columns) <= _OWN[1])] = 0
    row, column = np.unravel_index(power.argmax(), power.shape)
    point = surface.origin + surface.steps * (rows[row], columns[column], 0)
    return [Template(*map(float, point))] if power.max() > SIDELOBE_FRACTION * peak.two_f else []
