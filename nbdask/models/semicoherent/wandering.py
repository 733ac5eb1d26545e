"""Wider intervals, for a phase that may wander within the segments that a fit takes as coherent.

A signal's coherence time is uncertain, and a wandering that costs too little power to be seen can still move
its frequency by several standard errors. So the phase is taken to be a random walk, whose variance grows by D
in a second. The phases of short blocks give the posterior of D. Walks that are drawn from it are then put
through the linearised fit, which gives the errors of f, λ and μ, and the amplitude that is lost. A jump
counts as a walk of the same variance.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats, Integers
from nbdask.followup.estimation import DRAWS, TAILS, spin_parameters
from nbdask.followup.records import Estimate
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.sums import Sums
from nbdask.physics.modes import Emission
from nbdask.timing.template import Template

#: The prior is uniform in ln D. For segments of length T and squared SNR ρ², it starts at the first number
#: divided by ρ²·T, where the walk adds a tenth to the variance of f. It ends at the second divided by T,
#: where a segment loses half of its power.
_LEAST_WALK, _MOST_WALK = 1.0, 4.0
#: A block has about this squared SNR, so that its phase has an error of 0.3 rad. There are at least two
#: blocks in a segment. No more than the second number are used.
_BLOCK_POWER, _MOST_BLOCKS = 12.0, 128
#: So many walks of unit D are drawn, and each is used with several values of D.
_WALKS = 200
#: The normal deviate at each end of a 90% interval.
_END = 1.645


def with_wandering(
    estimate: Estimate, spin: Sums, amplitude: Sums, region: Band, emission: Emission
) -> Estimate:
    """The ``estimate`` has the frequency of the segments of ``spin``, and the amplitude of ``amplitude``."""
    rng = np.random.default_rng(0)
    polarisation = emission.complex_amplitudes(1.0, estimate.cos_iota, estimate.psi, 0.0)
    errors, losses = _Phases.of(spin, polarisation, region).draw_errors(rng)
    if amplitude is not spin:
        losses = _Phases.of(amplitude, polarisation, region).draw_errors(rng)[1]
    # Each interval stands for a normal distribution, to which the errors of the walk are added.
    point, deviates = spin.atoms.template.point, rng.standard_normal(DRAWS)
    moved, best = (
        spin_parameters(Template(*each), region.phase_model) for each in (point[:, None] + errors, point)
    )
    allowed, intervals = spin_parameters(region.corners, region.phase_model), dict(estimate.intervals)
    for name in intervals.keys() & {*moved, "h0", "H0"}:
        low, high = intervals[name]
        drawn = (low + high + (high - low) * deviates / _END) / 2
        if name in moved:
            drawn = np.clip(drawn + moved[name] - best[name], np.min(allowed[name]), np.max(allowed[name]))
        else:
            drawn *= np.exp(losses)
        first, last = np.quantile(drawn, TAILS).tolist()
        intervals[name] = min(low, first), max(high, last)
    return replace(estimate, intervals=intervals)


@dataclass(frozen=True, eq=False)
class _Phases:
    """A signal of one polarisation in each time bin that has data."""

    tau: Floats
    #: Its matched filter, and the variance of that in noise.
    outputs: Complexes
    weights: Floats
    #: The number of each bin's segment, and the first bin of each segment.
    segments: Integers
    starts: Integers
    #: The radians that a unit change of f, λ or μ adds. They are zero for one that was not searched.
    slopes: Floats

    @classmethod
    def of(cls, sums: Sums, polarisation: Complexes, region: Band) -> Self:
        atoms = sums.atoms
        weights = np.einsum("i,dtij,j->t", polarisation.conj(), atoms.matrices, polarisation).real
        filled = np.flatnonzero(weights > 0)
        numbers = np.searchsorted(sums.starts, filled, "right")
        _, starts, segments = np.unique(numbers, return_index=True, return_inverse=True)
        slopes = 2 * np.pi * atoms.template.slopes(atoms.tau[filled]) * (np.diff(region.ranges) > 0)
        outputs = atoms.projections.sum(axis=0)[filled] @ polarisation.conj()
        return cls(atoms.tau[filled], outputs, weights[filled], segments, starts, slopes)

    def centred(self, values: Floats) -> Floats:
        """Rows of values, less their weighted mean in each segment."""
        sums = np.add.reduceat(values * self.weights, self.starts, axis=1)
        return values - (sums / np.add.reduceat(self.weights, self.starts))[:, self.segments]

    def draw_errors(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draws of the errors in f, λ and μ, and of the fall in ln h₀."""
        steps = np.sqrt(np.diff(self.tau, prepend=self.tau[0])) * rng.standard_normal((_WALKS, len(self.tau)))
        walks, slopes = self.centred(np.cumsum(steps, axis=1)), self.centred(self.slopes)
        roots = np.sqrt(self.weights / self.weights.sum())
        sizes = np.linalg.norm(slopes * roots, axis=1, keepdims=True) + 1e-300
        errors = np.linalg.lstsq((slopes * roots / sizes).T, (walks * roots).T, 1e-2)[0] / sizes
        variances = np.sum(((walks - errors.T @ slopes) * roots) ** 2, axis=1)
        diffusions, odds = self.posterior()
        drawn, which = rng.choice(diffusions, DRAWS, p=odds / odds.sum()), np.arange(DRAWS) % _WALKS
        signs = rng.choice([-1, 1], DRAWS)
        return errors[:, which] * np.sqrt(drawn) * signs, variances[which] * drawn / 2

    def posterior(self) -> tuple[Floats, Floats]:
        """Values of D, and their odds, from the changes of phase between the blocks within each segment."""
        totals = np.add.reduceat(self.weights, self.starts)
        size = np.abs(np.add.reduceat(self.outputs, self.starts)).sum() / totals.sum()
        power = max(2 * size**2 * totals.mean(), 1.0)
        length = max(float(np.max(np.maximum.reduceat(self.tau, self.starts) - self.tau[self.starts])), 1.0)
        diffusions = np.geomspace(_LEAST_WALK / power, _MOST_WALK, 40) / length

        # Each segment is cut into blocks of equal weight.
        count = int(np.clip(min(power / _BLOCK_POWER, _MOST_BLOCKS / len(totals)), 2, _MOST_BLOCKS))
        before = np.cumsum(self.weights) - self.weights / 2 - (np.cumsum(totals) - totals)[self.segments]
        blocks = self.segments * count + np.clip(count * before / totals[self.segments], 0, count - 1).astype(
            int
        )
        used = np.flatnonzero(self.segments % -(-len(totals) * count // _MOST_BLOCKS) == 0)
        members = np.unique(blocks[used])[:, None] == blocks[used]
        outputs, means = members @ self.outputs[used], members * self.weights[used]
        within = np.diff(np.unique(blocks[used]) // count) == 0
        if not within.any():
            return diffusions, np.ones(len(diffusions))
        differences = np.diff(np.eye(len(members)), axis=0)[within]
        changes = differences @ (means / means.sum(axis=1, keepdims=True))

        # The covariance of the changes is noise + D·walk. What f, λ and μ could explain is left out.
        slopes = changes @ self.slopes[:, used].T
        free = scipy.linalg.null_space((slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)).T, 1e-2)
        if not free.size:
            return diffusions, np.ones(len(diffusions))
        variances = 1 / np.maximum(2 * size * np.abs(outputs), 3 / np.pi**2)
        noise = (free.T @ differences * variances) @ differences.T @ free
        reach = free.T @ np.cumsum(changes, axis=1)[:, :-1]
        gains, modes = scipy.linalg.eigh((reach * np.diff(self.tau[used])) @ reach.T, noise)
        seen = modes.T @ free.T @ np.angle(outputs[1:] * outputs[:-1].conj())[within]
        expected = 1 + np.outer(diffusions, np.maximum(gains, 0))
        likelihood = -np.sum(seen**2 / expected + np.log(expected), axis=1) / 2
        return diffusions, np.exp(likelihood - likelihood.max())
