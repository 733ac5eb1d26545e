"""A signal that comes from the source, but is not ideal.

In detector d it is γ_d·g(t)·(c·A_d(t))·exp(iΦ(t)). It has the source's Doppler shift and antenna patterns A,
and one polarisation c. But its complex amplitude g(t) may fluctuate, and each detector may have its own gain
γ_d. This covers a signal that stops, wanders or jumps in phase, and a detector that is badly calibrated. A
line is taken for the cause of a candidate only if it explains the data better than this model does.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats
from nbdask.atoms import Atoms
from nbdask.followup.fluctuation import BIN_SECONDS, FEWEST_BINS, longest_time, posterior
from nbdask.followup.refinement import SIDELOBE_FRACTION, SIDELOBES_TRIED
from nbdask.physics.response import SIDELOBES, SIDEREAL_FREQUENCY
from nbdask.statistics.matched_filter import whitening
from nbdask.timing.template import Template

#: The shortest coherence time, in seconds. A weak signal that changes faster leaves no peak in a coherent
#: search. A loud one is still followed, because a greater variance allows faster changes.
_SHORTEST_SIGNAL_COHERENCE = 86_400.0
#: A detector's gain may differ from the most sensitive detector's by this factor, with any phase.
GAIN_RANGE = 2.0


@dataclass(frozen=True, eq=False)
class Envelope:
    """The complex amplitude g(t) that multiplies a template, in arbitrary units."""

    tau: Floats
    values: Complexes

    def at(self, tau: Floats) -> Complexes:
        return np.interp(tau, self.tau, self.values)


@dataclass(frozen=True, eq=False)
class ImperfectSignal:
    #: The ln Bayes factor against Gaussian noise, at the best parameters.
    evidence: float
    template: Template
    envelope: Envelope
    gains: dict[str, complex]
    #: The polarisation c, and the `posterior`'s parameters of g(t).
    polarisation: Complexes
    power: float
    coherence_time: float
    #: For each detector, the signal's expected power in each of the envelope's time bins.
    detector_powers: dict[str, Floats]

    def frequency_offset(self, template: Template) -> tuple[float, float]:
        """The power-weighted mean and rms spread, in Hz, of its frequency less that of ``template``."""
        tau, values = self.envelope.tau, self.envelope.values
        if len(tau) < 2:
            return self.template.frequency - template.frequency, 0.0
        products, middles = values[1:] * values[:-1].conj(), (tau[1:] + tau[:-1]) / 2
        offsets = np.angle(products) / (2 * np.pi * np.diff(tau))
        offsets += self.template.frequency_at(middles) - template.frequency_at(middles)
        weights = np.abs(products) * np.diff(tau) + 1e-300
        mean = float(np.average(offsets, weights=weights))
        return mean, math.sqrt(np.average((offsets - mean) ** 2, weights=weights))


def fit_imperfect_signal(
    peak: Atoms, coherence_time: float = math.inf, *, calibrated: bool = False
) -> list[ImperfectSignal]:
    """The fit at each sidereal sidelobe that could be the signal, best first. ``calibrated`` fixes γ at 1.

    The fit starts from a signal that keeps its phase for ``coherence_time`` seconds.
    """
    frequency = peak.template.frequency
    offsets = SIDELOBES.tolist() if min(peak.span, 2 * coherence_time) * SIDEREAL_FREQUENCY > 1 else [0]
    starts = [
        _Model(peak.moved(replace(peak.template, frequency=frequency + each)), coherence_time, calibrated)
        for each in offsets
    ]
    starts.sort(key=lambda each: -each.power)
    fits = [
        each.fit() for each in starts[:SIDELOBES_TRIED] if each.power >= SIDELOBE_FRACTION * starts[0].power
    ]
    return sorted(fits, key=lambda each: -each.evidence)


class _Model:
    """The atoms at one sidelobe. The fit starts from the signal that fits them best in segments."""

    def __init__(self, atoms: Atoms, coherence_time: float, calibrated: bool) -> None:
        self.atoms, self.length = atoms, min(atoms.span, coherence_time)
        self.shortest = min(
            _SHORTEST_SIGNAL_COHERENCE, coherence_time if coherence_time < atoms.span else math.inf
        )
        response, bins = atoms.kept, len(atoms.tau)
        merged = max(1, min(round(BIN_SECONDS * bins / atoms.span), bins // FEWEST_BINS))
        tau, weights, projections, matrices = (
            np.add.reduceat(each, np.arange(0, bins, merged), axis=1)
            for each in (
                atoms.weights * atoms.tau,
                atoms.weights,
                atoms.projections * response[..., None],
                atoms.matrices.reshape(-1, bins, 4) * response[..., None] ** 2,
            )
        )
        filled = weights.sum(axis=0) > 0
        self.tau = tau.sum(axis=0)[filled] / weights.sum(axis=0)[filled]
        self.projections, self.matrices = projections[:, filled], matrices[:, filled]
        self.free = [] if calibrated else np.argsort(-weights.sum(axis=1))[1:].tolist()

        segment = (self.tau - self.tau[0]) // min(coherence_time, 2 * atoms.span)
        starts = np.flatnonzero(np.diff(segment, prepend=-1))
        sums, totals = (np.add.reduceat(each, starts, axis=1) for each in (self.projections, self.matrices))
        whiten = whitening(totals.sum(axis=(0, 1)).reshape(2, 2))
        whitened = (sums if self.free else sums.sum(axis=0)).reshape(-1, 2) @ whiten.T
        # The first column is the polarisation that fits best, and the second is orthogonal to it.
        self.basis = whiten.T @ np.linalg.svd(whitened.T @ whitened.conj())[0]
        best = self.basis[:, 0]
        filters, norms = sums @ best.conj(), totals @ np.outer(best, best.conj()).real.ravel() + 1e-30
        self.gains = np.ones(len(sums), complex)
        if self.free:
            amplitudes = (filters / norms + 1e-30)[weights.sum(axis=1).argmax()]
            ratios = filters @ amplitudes.conj() / (norms @ np.abs(amplitudes) ** 2)
            self.gains = np.clip(np.abs(ratios), 1 / GAIN_RANGE, GAIN_RANGE) * np.exp(1j * np.angle(ratios))
        powers = np.abs(self.gains.conj() @ filters) ** 2 / (np.abs(self.gains) ** 2 @ norms)
        self.power = max(float(powers.sum()) - len(powers) + 1, 1.0)

    def fit(self) -> ImperfectSignal:
        root, longest = math.sqrt(self.power), longest_time(self.atoms.span, self.power)
        times = np.log([self.shortest, max(longest, self.shortest)])
        rest = np.zeros(3 + 2 * len(self.free))
        tried = np.linspace(times[0], times[1], 2 + int(np.ptp(times) / 1.5))
        start = min((np.r_[each, math.log(self.power), rest] for each in tried), key=self._cost)
        sizes = [
            (np.log([1 / GAIN_RANGE, GAIN_RANGE]) - np.log(abs(self.gains[n]))) * root for n in self.free
        ]
        free = (None, None)
        bounds = [times, (-3, 60), free, free, free, *sizes, *[free] * len(self.free)]
        options = {"eps": 1e-4, "ftol": 0.01 / self.power, "maxiter": 30}
        point = scipy.optimize.minimize(
            self._cost, start, method="L-BFGS-B", bounds=bounds, options=options
        ).x
        offset, polarisation, gains = self._parameters(point)
        (evidence, envelope), names = self._posterior(point), self.atoms.detectors
        powers = self._weights(polarisation, gains) * np.abs(envelope) ** 2
        return ImperfectSignal(
            evidence,
            replace(self.atoms.template, frequency=self.atoms.template.frequency + offset),
            Envelope(self.tau, envelope),
            dict(zip(names, gains.tolist(), strict=True)),
            polarisation,
            math.exp(point[1]),
            math.exp(point[0]),
            dict(zip(names, powers, strict=True)),
        )

    def _cost(self, point: Floats) -> float:
        return -self._posterior(point)[0]

    def _parameters(self, point: Floats) -> tuple[float, Complexes, Complexes]:
        """``point`` is ln τ, ln power, and then the changes of f, c and γ in units of about their errors."""
        changes = point[2:] / math.sqrt(self.power)
        offset = float(changes[0] / 2 / self.length)
        polarisation = self.basis @ [1, changes[1] + 1j * changes[2]]
        gains, count = self.gains.copy(), len(self.free)
        gains[self.free] *= np.exp(changes[3 : 3 + count] + 1j * changes[3 + count :])
        return offset, polarisation, gains

    def _weights(self, polarisation: Complexes, gains: Complexes) -> Floats:
        """For each detector and time bin. Rounding can make the weight of a single sample negative."""
        weights = self.matrices @ np.outer(polarisation, polarisation.conj()).real.ravel()
        return np.abs(gains[:, None]) ** 2 * np.maximum(weights, 0)

    def _posterior(self, point: Floats) -> tuple[float, Complexes]:
        offset, polarisation, gains = self._parameters(point)
        sums = (
            gains.conj() @ (self.projections @ polarisation.conj()) * np.exp(-2j * np.pi * offset * self.tau)
        )
        weights = np.maximum(self._weights(polarisation, gains).sum(axis=0), 1e-30)
        return posterior(self.tau, weights, sums, math.exp(point[1]), math.exp(point[0]))
