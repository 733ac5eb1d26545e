"""Injections that do not need the search to be run again.

The search is linear. A signal of amplitude h adds h·s to the two projections n of a template, and the
statistic becomes |n + h·s|². So the amplitude at which it reaches any level is the root of a quadratic.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.arrays import Complexes, Flags, Floats, Integers
from nbdask.phasor import phasor
from nbdask.physics.orientation import ISOTROPIC, Orientation
from nbdask.physics.polarisation import complex_amplitudes, to_ellipse
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.search.filtered import apply_filter
from nbdask.search.grid import Axis, Grid
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import compute_atoms
from nbdask.timing.template import Template

#: The number of signals at each injection point.
ORIENTATIONS = 16
#: The number of templates that may find a signal: those near it or its sidelobes with the most signal power.
_TEMPLATES = 32
#: A template with less than this fraction of the best one's signal power is not counted, because only noise
#: could make it loud.
_LEAST_FRACTION = 0.1
_NEIGHBOURS = np.arange(-3, 4)
#: The antenna patterns' products hold the sidereal harmonics up to the fourth.
_SIDELOBES = np.arange(-4, 5)
#: The phase error of a nearby template is taken as constant in each of this many time bins, and the phase of
#: a sidelobe over this many seconds.
_TIME_BINS, _SIDELOBE_SECONDS = 128, 600.0
_RESPONSE_TIMES = 64


@dataclass(frozen=True, eq=False)
class Injections:
    """The statistic is ``noise + 2·cross·a + power·a²``, where a is h₀ times the response, in data units.

    The axes are injection point, template and orientation. An injection point is a value of (f, λ, μ).
    """

    #: Each template's index along the slice's frequencies.
    bins: Integers
    counted: Flags
    noise: Floats
    cross: Floats
    power: Floats
    #: H₀/h₀ for each injection point and orientation.
    H0_ratio: Floats
    #: By how much the statistic's mean in noise exceeds that of 2F. A signal supplies only the rest of a
    #: level.
    floor: float = 0.0

    def crossings(self, level: float, allowed: Flags) -> Floats:
        """Return, for each point and orientation, the a at which an ``allowed`` template reaches ``level``.

        ``level`` is the loudest event, so noise alone cannot exceed it. Noise from another sub-band that does
        exceed it is scaled down to it.
        """
        counted = self.counted & allowed
        loudest = np.max(self.noise, axis=1, where=counted, initial=1e-30, keepdims=True)
        shrink = np.minimum(level / loudest, 1)
        room = np.maximum(level - shrink * self.noise, 0).astype(np.float32)[..., None]
        cross = np.sqrt(shrink).astype(np.float32)[..., None] * self.cross
        roots = (np.sqrt(cross * cross + self.power * room) - cross) / self.power
        return np.min(roots, axis=1, where=counted[..., None], initial=np.inf).astype(float)


def inject(
    observation: Observation,
    grid: Grid,
    mixing: Floats,
    points: Template,
    rng: np.random.Generator,
    orientation: Orientation = ISOTROPIC,
) -> Injections:
    """Inject signals from the ``orientation`` prior at the ``points`` into the slice ``grid``."""
    axis, rows = grid.frequency, _rows(grid)
    nearest = axis.nearest(points.frequency)
    sidelobes = np.rint(_SIDELOBES * SIDEREAL_FREQUENCY / axis.step).astype(int)
    shifts = np.unique(sidelobes[:, None] + _NEIGHBOURS)
    bins = np.tile(nearest[:, None] + shifts, rows)
    columns = np.repeat(np.arange(rows), len(shifts))

    tau, matrices = _shifted_matrices(observation, shifts * axis.step)
    matrices = (mixing @ matrices / 2).astype(np.complex64)
    phase_factors = phasor(_phase_errors(grid, points, rows, tau)).reshape(-1, len(tau))
    transfer = (phase_factors @ matrices.reshape(len(tau), -1)).reshape(*bins.shape, 4)

    power = np.einsum("ptk,ptk->pt", transfer.view(np.float32), transfer.view(np.float32))
    power[(bins < 0) | (bins >= len(axis))] = 0
    best = np.argsort(-power, axis=1)[:, :_TEMPLATES]
    chosen = np.arange(len(bins))[:, None], best
    bins, power = np.clip(bins[chosen], 0, len(axis) - 1), power[chosen]
    noise = _real_projections(observation, grid, mixing, columns[best], bins, rng)

    cos_iota, amplitudes = orientations(len(bins), rng, orientation)
    signal = (transfer[chosen].reshape(len(bins), -1, 2) @ amplitudes).reshape(*bins.shape, 2, ORIENTATIONS)
    return Injections(
        bins,
        power >= _LEAST_FRACTION * power[:, :1],
        np.sum(np.abs(noise) ** 2, axis=2, dtype=float),
        np.sum((noise.conj()[..., None] * signal).real, axis=2),
        np.maximum(np.sum(signal.real**2 + signal.imag**2, axis=2), 1e-20),
        to_ellipse(cos_iota, 1.0)[1],
    )


def mean_response(observation: Observation, signals: Template) -> Floats:
    """The fraction of their amplitude that an array of signals keep through averaging and whitening."""
    columns = Template(*(np.asarray(each)[..., None] for each in vars(signals).values()))
    total: Any = 0.0
    for stream in observation.streams:
        weight = np.cumsum(np.sum(stream.patterns**2, axis=0), dtype=float)
        probes = np.searchsorted(weight, weight[-1] * (np.arange(_RESPONSE_TIMES) + 0.5) / _RESPONSE_TIMES)
        total += observation.response(stream, columns, probes).mean(axis=-1) * np.trace(stream.matrix)
    return total / np.trace(observation.matrix)


def _rows(grid: Grid) -> int:
    """Return how many λ values may find a signal: those within about 1.6/T² of its ḟ, and at least three."""
    spindown_step = 2 * grid.frequency.last * grid.lambda_offset.step * grid.span**2
    return min(len(grid.lambda_offset), 1 + 2 * int(np.clip(round(1.6 / spindown_step), 1, 3)))


def _phase_errors(grid: Grid, points: Template, rows: int, tau: Floats) -> Floats:
    """Return the phase of each signal minus that of the templates at its nearest f, μ and λ values."""

    def error(axis: Axis, values: Floats) -> Floats:
        return values - axis.first - axis.step * axis.nearest(values)

    lambdas, frequency = grid.lambda_offset, points.frequency[:, None, None]
    first = np.clip(lambdas.nearest(points.lambda_offset) - rows // 2, 0, len(lambdas) - rows)
    in_lambda = (
        points.lambda_offset[:, None] - lambdas.first - lambdas.step * (first[:, None] + np.arange(rows))
    )
    in_frequency = error(grid.frequency, points.frequency)[:, None, None]
    in_mu = error(grid.mu_offset, points.mu_offset)[:, None, None]
    return tau * (in_frequency + frequency * tau * (in_lambda[..., None] + in_mu * tau))


def _shifted_matrices(observation: Observation, shifts: Floats) -> tuple[Floats, Complexes]:
    """Return the middle of each time bin, and its Σ w·A·Aᵀ·exp(−2πi·shift·τ), of shape (bin, shift, 2, 2)."""
    count = _TIME_BINS * (1 + int(np.ptp(observation.ends) / _TIME_BINS / _SIDELOBE_SECONDS))
    atoms = compute_atoms(observation, Template(observation.centre), count)
    tau, sums = atoms.tau.reshape(_TIME_BINS, -1), atoms.matrices.sum(axis=0).astype(np.complex64)
    matrices = phasor(-shifts[:, None] * tau[:, None]) @ sums.reshape(_TIME_BINS, -1, 4)
    return tau.mean(axis=1), matrices.reshape(_TIME_BINS, -1, 2, 2)


def _real_projections(
    observation: Observation,
    grid: Grid,
    mixing: Floats,
    columns: Integers,
    bins: Integers,
    rng: np.random.Generator,
) -> Complexes:
    """Return the data's two projections at these frequency ``bins``, in ``columns`` of a few adjacent λ.

    The noise has the same distribution at all λ, so these serve for every injection.
    """
    filtered, axis, rows = apply_filter(observation, mixing), grid.frequency, _rows(grid)
    start, mu = rng.integers(len(grid.lambda_offset) - rows + 1), rng.choice(grid.mu_offset.values)
    projections = np.empty((*bins.shape, 2), np.complex64)
    for column, offset in enumerate(grid.lambda_offset[start : start + rows].values):
        shape, own = Template(axis.centre, offset, mu), columns == column
        projections[own] = filtered.spectra(shape, axis.first, axis.step, len(axis))[:, bins[own]].T
    return projections


def orientations(points: int, rng: np.random.Generator, orientation: Orientation) -> tuple[Floats, Complexes]:
    """Return cos ι, and (c₊, c×) for h₀ = 1 along the middle axis. Every statistic's injections use this.

    Each of the ``points`` gets `ORIENTATIONS` signals from the prior, stratified in ι.
    """
    spread, angle, phase = rng.random((3, points, ORIENTATIONS))
    cos_iota, psi = orientation.angles((np.arange(ORIENTATIONS) + spread) / ORIENTATIONS, angle)
    amplitudes = complex_amplitudes(1.0, cos_iota, psi, 2 * np.pi * phase)
    return cos_iota, amplitudes.swapaxes(0, 1).astype(np.complex64)
