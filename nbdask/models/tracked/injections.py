"""Injections of signals whose frequency walks at random, by up to 1/(2T) in each time T.

The score of one path is a quadratic in the amplitude, and the statistic is the greatest of those. So the
paths take the place of the templates: the best ones at a few amplitudes give the amplitude at which the
statistic reaches a level. Paths that are left out can only raise the limit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nbdask.arrays import Complexes, Floats, Integers, phasor
from nbdask.inference.limits.injections import Injections, orientations
from nbdask.inference.limits.upper_limit import LimitRequest
from nbdask.models.tracked.paths import best_paths
from nbdask.models.tracked.scanning import TrackedSeries, power
from nbdask.models.tracked.tracker import PARTS, Tracker
from nbdask.search.grid import Axis, Grid
from nbdask.search.observation import Observation
from nbdask.search.parameters import LAMBDA, MU
from nbdask.search.settings import Settings
from nbdask.timing.template import Template

#: The paths stay within so many bins of the signal.
_REACH = 6
#: A segment's response is tabulated at so many offsets in each bin.
_OFFSETS = 8
#: The paths are found without noise, and at these fractions of the power that reaches the level on the first.
_POWERS = (1.0, 0.7, 0.45, 0.2)
#: The values for each segment, bin and injection point that are held at once. They take about 30 MB.
_VALUES = 1e6


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise in which signals are injected."""

    #: M in each part of each segment.
    parts: Floats
    #: The two mixed projections of each segment at the frequencies of ``axis``, in phase at its start.
    spectra: Complexes
    axis: Axis


def inject(
    observation: Observation, tracker: Tracker, signals: Template, request: LimitRequest
) -> Injections:
    """``signals`` from the orientation prior, in the noise of one slice."""
    grid, rng, segments = request.part.grid, request.rng, tracker.segments
    axis = tracker.around(grid.frequency)
    # Noise is alike at all λ, so one value serves every injection.
    shape = Template(axis.centre, rng.choice(grid[LAMBDA].values), rng.choice(grid[MU].values))
    spectra = np.zeros((len(segments), 2, len(axis)), np.complex64)
    starts = observation.phase_model.tau(segments.starts, observation.streams[0].detector)
    for own, segment, start in zip(
        spectra, TrackedSeries.of(tracker, observation).segments, starts, strict=True
    ):
        if segment:
            cycles = np.arange(len(axis)) * axis.step * (start - segment.tau)
            own[:] = segment.spectra(grid.band, shape, axis.first, axis.step, len(axis)) * phasor(cycles)
    noise = Noise(tracker.observed_parts(observation), spectra, axis)
    found = inject_into(noise, tracker, grid, signals, float(request.levels[0]), request.settings, rng)
    bins = found.bins - axis.positions(grid.frequency).start
    within = np.clip(bins, 0, len(grid.frequency) - 1)
    kept = segments.kept_by_weights(observation)
    return replace(found, bins=within, counted=found.counted & (bins == within), power=found.power * kept)


def inject_into(
    noise: Noise,
    tracker: Tracker,
    grid: Grid,
    signals: Template,
    level: float,
    settings: Settings,
    rng: np.random.Generator,
) -> Injections:
    """The paths are those of each point's weakest orientation, and the others scale with their power."""
    axis, matrices = noise.axis, noise.parts.sum(axis=1)
    mixed = tracker.statistic.mixings(matrices)[:, None] @ noise.parts / 2
    offsets = np.arange(-(_REACH + 1) * _OFFSETS, (_REACH + 1) * _OFFSETS + 1) / _OFFSETS
    times = (np.arange(PARTS) + 0.5) / PARTS * tracker.segments.length
    table = np.einsum("ep,kpij->kije", phasor(np.outer(offsets * axis.step, times)), mixed, optimize=True)

    H0_ratio, amplitudes = orientations(len(signals.frequency), rng, settings)
    form = np.einsum("kij,kil->jl", *[mixed.sum(axis=1)] * 2)
    powers = np.einsum("pio,ij,pjo->po", amplitudes.conj(), form, amplitudes).real + 1e-30
    weakest = amplitudes[np.arange(len(powers)), :, powers.argmin(axis=1)]
    batches = np.array_split(
        np.arange(len(powers)), math.ceil(len(powers) * tracker.count * (2 * _REACH + 1) / _VALUES)
    )
    walks, floor = _walks(tracker, grid, axis, signals, rng), 4.0 * (len(matrices) - 1)
    responses = table.astype(np.complex64)
    found = [
        _on_best_paths(noise, tracker, responses, walks(each), weakest[each], level - floor)
        for each in batches
    ]
    bins, constant, linear, quadratic = map(np.concatenate, zip(*found, strict=True))
    ratios = (powers / powers.min(axis=1, keepdims=True))[:, None].astype(np.float32)
    return Injections(
        bins,
        np.ones(bins.shape, bool),
        constant.astype(float),
        linear[..., None] * np.sqrt(ratios),
        np.maximum(quadratic[..., None] * ratios, 1e-20),
        H0_ratio,
        floor,
    )


def _walks(
    tracker: Tracker, grid: Grid, axis: Axis, signals: Template, rng: np.random.Generator
) -> Callable[[Integers], Floats]:
    """What gives the position along ``axis``, at each step, of some signals at their nearest λ and μ."""
    length = tracker.segments.length
    tau = (np.arange(tracker.count)[:, None] + 0.5) * length - grid.span / 2
    errors = [
        own - grid[each].values[grid[each].nearest(own)]
        for each, own in ((LAMBDA, signals.lambda_offset), (MU, signals.mu_offset))
    ]

    def walks(points: Integers) -> Floats:
        steady = Template(signals.frequency[points], *(each[points] for each in errors)).frequency_at(tau)
        walk = np.cumsum(rng.uniform(-1, 1, steady.shape), axis=0) / (2 * length)
        places = (steady + walk - walk[tracker.middle] - axis.first) / axis.step
        # The limit is for signals that stay within the band, so a walk is reflected at its edges.
        return len(axis) - 0.5 - np.abs((places + 0.5) % (2 * len(axis)) - len(axis))

    return walks


def _on_best_paths(
    noise: Noise, tracker: Tracker, table: Complexes, walks: Floats, amplitudes: Complexes, needed: float
) -> tuple[Integers, Floats, Floats, Floats]:
    """For each signal and some of its paths: the bin at the reference time, and the terms of the score."""
    centres, window = np.rint(walks).astype(int), np.arange(-_REACH, _REACH + 1)[:, None]
    # With a drift from its template, a signal can move faster than a path can follow.
    for before, own in pairwise(centres):
        np.clip(own, before - 1, before + 1, out=own)
    # A frequency that changes by b bins within a segment loses π²·b²/720 of the power.
    kept = np.exp(-((np.pi * np.gradient(walks, axis=0)) ** 2) / 1440).astype(np.float32)
    terms = np.zeros((3, tracker.count, len(window), walks.shape[1]), np.float32)
    for step, spectra, responses in zip(tracker.steps, noise.spectra, table, strict=True):
        bins = centres[step] + window
        cells = np.rint((walks[step] - bins + _REACH + 1) * _OFFSETS).astype(int)
        found = spectra.take(bins, axis=1, mode="clip")
        added = responses.take(cells, axis=2, mode="clip")
        added = added[:, 0] * (kept[step] * amplitudes[:, 0]) + added[:, 1] * (kept[step] * amplitudes[:, 1])
        terms[:, step] = power(found), (found.conj() * added).real.sum(axis=0), power(added)
        terms[:, step] *= (bins >= 0) & (bins < len(noise.axis))

    shifts = np.diff(centres, axis=0, prepend=centres[:1])

    def sums(path: Integers) -> Floats:
        return np.take_along_axis(terms, path[None, :, None], axis=2).sum(axis=(1, 2))

    paths = [best_paths(terms[2], shifts)]
    first = max(needed, 4.0) / np.maximum(sums(paths[0])[2], 1e-20)
    for squared in (first * each for each in _POWERS):
        paths.append(best_paths(terms[0] + 2 * np.sqrt(squared) * terms[1] + squared * terms[2], shifts))
    constant, linear, quadratic = np.stack([sums(each) for each in paths], axis=-1)
    middles = np.transpose([each[tracker.middle] for each in paths]) - _REACH
    return middles + centres[tracker.middle, :, None], constant, linear, quadratic
