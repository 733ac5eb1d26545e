"""Transient injections, which need no new search: see `nbdask.inference.limits.injections`.

Each signal is seen by the nearest windows of the ladder, at the nearest templates of each. The noise in those
is Gaussian, with the data's own weights and gaps, and with the correlation that the windows' overlap gives.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.arrays import Complexes, Floats, phasor
from nbdask.inference.limits.injections import LEAST_FRACTION, ORIENTATIONS, Injections, orientations
from nbdask.inference.running_matrix import RunningMatrix
from nbdask.models.transient.ladder import Centre, Ladder, Neighbours, neighbours_of
from nbdask.models.transient.region import WindowRegion
from nbdask.search.settings import Settings
from nbdask.statistics.matched_filter import SINGULAR, whitening
from nbdask.timing.template import Template

#: M is tabulated in time bins of this fraction of the shortest duration, but in no more than this many bins.
_RESOLUTION, _MOST_BINS = 0.02, 2**19
#: This many injection points are handled at a time, in about 50 MB.
_TOGETHER = 1000


@dataclass(frozen=True)
class Transients(Template):
    """An array of signals, with the GPS onset and the duration in seconds of each."""

    onset: Any = None
    duration: Any = None

    @property
    def template(self) -> Template:
        return Template(self.frequency, self.lambda_offset, self.mu_offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientInjections(Injections):
    """These have no frequency bins."""

    #: For each point and orientation, the ``power`` of a template and a window that match the signal.
    optimal: Floats


def window_edges(windows: WindowRegion) -> Floats:
    """The GPS times at which M is tabulated for these windows."""
    first, last = windows.segments[0, 0], windows.end
    return np.linspace(
        first, last, 1 + min(math.ceil((last - first) / (_RESOLUTION * windows.durations[0])), _MOST_BINS)
    )


def inject(
    exposure: RunningMatrix,
    ladder: Ladder,
    centre: Centre,
    signals: Transients,
    rng: np.random.Generator,
    settings: Settings,
) -> TransientInjections:
    """Inject signals from the orientation prior at each point."""
    parts = []
    for start in range(0, len(signals.frequency), _TOGETHER):
        some = Transients(*(values[start : start + _TOGETHER] for values in vars(signals).values()))
        near = neighbours_of(ladder, some.onset, some.duration, 1)
        matrices = exposure.between(near.edges)
        # Within a window, τ advances as the GPS time does.
        tau = near.middles - ladder.band.phase_model.reference_gps
        filters = _filters(ladder, centre, some, near, tau, np.trace(matrices, axis1=2, axis2=3), rng)
        parts.append(_respond(near, matrices, filters, orientations(len(tau), rng, settings), rng))
    bins, counted, noise, cross, power, ratio, optimal = map(np.concatenate, zip(*parts, strict=True))
    return TransientInjections(bins, counted, noise, cross, power, ratio, optimal=optimal)


def _filters(
    ladder: Ladder,
    centre: Centre,
    signals: Transients,
    near: Neighbours,
    tau: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> Complexes:
    """Each template's envelope times the phase that it leaves: shape (point, window, template, time bin).

    The templates are the two nearest frequencies at the two nearest spin-downs.
    """
    weights = weights * near.own**2 + 1e-30
    middle = np.average(tau, axis=1, weights=weights)[:, None]
    time, banks = (tau - middle)[:, None, None], ladder.banks
    cubic = (signals.frequency * signals.mu_offset - centre.cubic)[:, None]
    quadratic = (signals.frequency * signals.lambda_offset - centre.quadratic)[:, None] + 3 * cubic * middle

    def errors(values: Floats, name: str, count: int) -> Floats:
        """From the ``count`` nearest values of this axis of each window's bank."""
        axes = [getattr(bank, name) for bank in banks]
        first, step, size = np.array([(axis.first, axis.step or 1, len(axis)) for axis in axes]).T[
            :, near.banks
        ]
        indices = np.floor((values - first) / step + 1 - count / 2)[..., None] + np.arange(count)
        return (values - first)[..., None] - step[..., None] * np.clip(indices, 0, size[..., None] - 1)

    # The frequencies of different banks have no common origin.
    cell = rng.random((len(tau), len(banks)))[np.arange(len(tau))[:, None], near.banks]
    in_frequency = (cell[..., None] - np.arange(2)) / (2 * np.array([bank.span for bank in banks]))[
        near.banks, None
    ]
    in_quadratic, in_cubic = errors(quadratic, "quadratic", 2), errors(cubic, "cubic", 1)
    chirps = phasor(time**2 * (in_quadratic[..., None] + in_cubic[..., None] * time))
    tones = phasor(in_frequency[..., None] * time) * near.envelopes[:, :, None]
    return (tones[:, :, :, None] * chirps[:, :, None]).reshape(*near.banks.shape, 4, -1)


def _respond(
    near: Neighbours,
    matrices: Floats,
    filters: Complexes,
    drawn: tuple[Floats, Complexes],
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    """The fields of `TransientInjections`, from M in each time bin."""
    points, windows, templates, bins = filters.shape
    seen = (near.envelopes**2 @ matrices.reshape(points, bins, 4)).reshape(-1, 2, 2)
    mixing = whitening(seen, least=SINGULAR * seen.max()) * near.exists.reshape(-1, 1, 1)

    # The Cholesky factor of each bin's M, which may be singular.
    plus = np.sqrt(np.maximum(matrices[..., 0, 0], 1e-30))
    mixed = matrices[..., 0, 1] / plus
    white = rng.normal(0, 0.5**0.5, (2, points, 2 * bins)).view(complex)
    rest = np.sqrt(np.maximum(matrices[..., 1, 1] - mixed**2, 0))
    noise = np.stack([plus * white[0], mixed * white[0] + rest * white[1]], axis=-1)
    # Columns: what c₊ and c× add to the projections, and the noise.
    terms = np.concatenate([matrices * near.own[..., None, None] / 2, noise[..., None]], axis=-1)
    sums = filters.reshape(points, -1, bins) @ terms.reshape(points, bins, 6).astype(np.complex64)
    sums = mixing.reshape(points, windows, 1, 2, 2) @ sums.reshape(points, windows, templates, 2, 3)
    sums = sums.reshape(points, -1, 2, 3).astype(np.complex64)

    H0_ratio, amplitudes = drawn
    own = np.sum(matrices * near.own[..., None, None] ** 2, axis=1)
    signal = (sums[..., :2].reshape(points, -1, 2) @ amplitudes).reshape(points, -1, 2, ORIENTATIONS)
    power = np.sum(signal.real**2 + signal.imag**2, axis=2)
    held = power.mean(axis=2)
    return (
        np.zeros(held.shape, int),
        held > LEAST_FRACTION * held.max(axis=1, keepdims=True),
        np.sum(np.abs(sums[..., 2]) ** 2, axis=2, dtype=float),
        np.sum((sums[..., 2:].conj() * signal).real, axis=2),
        np.maximum(power, 1e-20),
        H0_ratio,
        np.sum(amplitudes.conj() * (own @ amplitudes), axis=1).real / 2,
    )
