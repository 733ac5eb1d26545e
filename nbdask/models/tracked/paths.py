"""The paths through one template: the search's best one, the signal's track, and their posterior.

The search leaves the polarisation free in each segment. In less than a day, another polarisation can imitate
a shift of frequency, so its best path may follow a sidereal sidelobe. The track has one polarisation.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats, Integers
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.scanning import filter_segments
from nbdask.models.tracked.scanning import power
from nbdask.models.tracked.tracker import Tracker
from nbdask.physics.modes import MOUNTAIN
from nbdask.search.observation import Observation
from nbdask.statistics.matched_filter import whitening
from nbdask.timing.template import Template
from nbdask.timing.wandering import Wandering

#: A path may miss its template by so many bins, since that may have moved with the timing solution.
_NEAR = 2
#: The posterior holds the paths within so many bins of the range of the best one.
_SPARE_BINS = 16
#: The track stays within so many bins of that path, which holds the sidelobes of segments of up to a day.
_SIDELOBE_BINS = 8
#: The values of cos ι and ψ that are tried. The nearest loses about 1% of a signal's power.
_ORIENTATIONS = np.meshgrid(np.tan(np.linspace(-0.7, 0.7, 13)), np.linspace(0, np.pi / 2, 8, endpoint=False))
#: The squared SNR is tried at these fractions of that of the best path, which the noise has raised.
_STRENGTHS = np.geomspace(0.15, 1.3, 24)
#: At this squared SNR, a segment gives its frequency as well as the nearest bin does: 3/(πTρ)² = 1/(48T²).
_AS_GOOD_AS_A_BIN = 144 / math.pi**2


def best_paths(values: Floats, shifts: Integers | None = None) -> Integers:
    """The bin at each step of the path with the greatest sum. The axes are the step, bin and problem.

    At each step, the first bin of each problem is higher than that of the step before by its ``shifts``,
    which are −1, 0 or 1.
    """
    count, bins, problems = values.shape
    shifts = np.zeros((count, problems), int) if shifts is None else shifts
    scores = np.full((count, bins + 4, problems), -np.inf, np.float32)
    scores[0, 2:-2] = values[0]
    for step in range(1, count):
        before, shift = scores[step - 1], shifts[step]
        best = np.maximum(np.maximum(before[:-2], before[2:]), before[1:-1])
        moved = np.where(shift == 0, best[1:-1], np.where(shift > 0, best[2:], best[:-2]))
        np.add(moved, values[step], out=scores[step, 2:-2])
    paths, every = np.empty((count, problems), int), np.arange(problems)
    paths[-1] = scores[-1].argmax(axis=0)
    for step in range(count - 1, 0, -1):
        options = paths[step] + shifts[step] + np.array([[0], [-1], [1]])
        paths[step - 1] = options[scores[step - 1][options, every].argmax(axis=0), every]
    return paths - 2


def ln_likelihood_ratios(two_f: Floats, squared_snr: Floats) -> Floats:
    """Of a non-central χ² with four degrees of freedom to a central one: 2·I₁(z)/z·exp(−ρ²/2), z² = ρ²·2F."""
    z = np.sqrt(squared_snr * two_f) + 1e-9
    return np.log(2 * scipy.special.i1e(z) / z) + z - squared_snr / 2


def _ln_bessel_ratios(overlaps: Floats, powers: Floats, squared_snr: Floats | float) -> Floats:
    """The same for one polarisation s, with a free phase: I₀(ρ·|s†·y|)·exp(−ρ²·|s|²/2)."""
    z = np.sqrt(squared_snr) * overlaps
    return np.log(scipy.special.i0e(z)) + z - squared_snr * powers / 2


@dataclass(frozen=True, eq=False)
class Spectrogram:
    """The segments' values at the frequencies that the paths through ``template`` can reach."""

    tracker: Tracker
    template: Template
    frequencies: Floats
    #: For each segment and frequency: its term of the statistic, and its 2F.
    values: Floats
    two_f: Floats
    #: The whitened projections, with their two values first, and what (c₊, c×) adds to those of each segment.
    spectra: Complexes
    responses: Floats
    #: Of each segment: the mean time of its data in τ and in GPS, and the trace of its M over their mean.
    tau: Floats
    gps: Floats
    weights: Floats

    @classmethod
    def of(cls, observation: Observation, tracker: Tracker, template: Template, spare: int = 0) -> Self:
        """It has ``spare`` more frequencies on each side, within the searched band."""
        whole, segments, reach = tracker.frequency, tracker.segments, tracker.reach + spare
        index = int(whole.nearest(template.frequency))
        offsets = np.arange(-min(reach, index), min(reach, len(whole) - 1 - index) + 1)
        frequencies, matrices = template.frequency + whole.step * offsets, segments.matrices(observation)
        band = Band(observation.phase_model, frequencies[0], frequencies[-1])
        whitenings = whitening(matrices)
        mixings = (tracker.statistic.mixings(matrices) @ np.linalg.pinv(whitenings)).astype(np.float32)
        spectra = np.zeros((len(segments), 2, len(offsets)), np.complex64)
        for own, segment in zip(spectra, filter_segments(observation, segments, whitenings), strict=True):
            if segment:
                own[:] = segment.spectra(band, template, frequencies[0], whole.step, len(offsets))
        values, spectra = power((mixings @ spectra).swapaxes(0, 1)), spectra.swapaxes(0, 1)
        traces = np.trace(matrices, axis1=1, axis2=2)
        parts = np.trace(tracker.observed_parts(observation), axis1=2, axis2=3) + 1e-300
        places = (np.arange(parts.shape[1]) + 0.5) / parts.shape[1]
        gps = np.minimum(segments.starts + segments.length * (parts @ places) / parts.sum(1), segments.ends)
        tau = observation.phase_model.tau(gps, observation.streams[0].detector)
        found = values, power(spectra), spectra, whitenings @ matrices
        return cls(tracker, template, frequencies, *found, tau, gps, traces / traces.mean())

    @cached_property
    def best(self) -> Integers:
        """The bin of the best path in each segment."""
        tracker, distances = self.tracker, np.abs(self.frequencies - self.template.frequency)
        values = self._in_steps(self.values)
        values[tracker.middle, distances > (_NEAR + 0.5) * tracker.frequency.step] = -np.inf
        return best_paths(values[..., None])[tracker.steps, 0]

    @cached_property
    def _polarised(self) -> tuple[Integers, Floats, Floats]:
        """The track, and for its polarisation, each segment's |s†·y| and |s|² if the mean of those is 1."""
        signals = self.responses @ MOUNTAIN.complex_amplitudes(1.0, *_ORIENTATIONS, 0.0).reshape(2, -1)
        signals /= np.sqrt(np.sum(np.abs(signals) ** 2, axis=1).mean(axis=0) + 1e-300)
        near, powers = self._near, np.sum(np.abs(signals) ** 2, axis=1)
        overlaps = np.abs(self.spectra[..., near].transpose(1, 2, 0) @ signals.conj().astype(np.complex64))
        ratios = _ln_bessel_ratios(overlaps, powers[:, None], float(self.squared_snr(self.along(self.best))))
        ratios[
            np.abs(np.arange(overlaps.shape[1]) + near.start - self.best[:, None]) > _SIDELOBE_BINS
        ] = -np.inf
        tracks = best_paths(self._in_steps(ratios))[self.tracker.steps]
        chosen = np.take_along_axis(ratios, tracks[:, None], axis=1).sum(axis=(0, 1)).argmax()
        return tracks[:, chosen] + near.start, overlaps[..., chosen], powers[:, chosen]

    @property
    def track(self) -> Integers:
        """The bin in each segment of the best path that has one polarisation."""
        return self._polarised[0]

    def along(self, paths: Integers) -> Floats:
        """The 2F in each segment, for paths that have the segments along their last axis."""
        return self.two_f[np.arange(len(self.two_f)), paths].astype(float)

    def squared_snr(self, two_f: Floats) -> Floats:
        """That of a segment with the mean weight, from the 2F of all of them."""
        return np.maximum((two_f - 4) @ self.weights / (self.weights @ self.weights), 1e-3)

    @cached_property
    def refined(self) -> Floats:
        """The track's frequencies. A loud segment's is moved toward the peak between the bins."""
        (track, overlaps, powers), rows = self._polarised, np.arange(len(self.track))
        bins = track - self._near.start
        is_inner = (bins > 0) & (bins < overlaps.shape[1] - 1)
        below, at, above = (overlaps[rows, bins + is_inner * each] for each in (-1, 0, 1))
        vertex = np.clip((above - below) / np.maximum(2 * (2 * at - below - above), 1e-9), -0.5, 0.5)
        expected = self.squared_snr(self.along(track)) * powers
        shifts = vertex * expected / (expected + _AS_GOOD_AS_A_BIN)
        return self.frequencies[track] + self.tracker.frequency.step * shifts

    @property
    def wandering(self) -> Wandering:
        offsets = self.refined / self.template.frequency - 1
        return Wandering(tuple(self.tau.tolist()), tuple(offsets.tolist()))

    @property
    def meets_edge(self) -> bool:
        """Whether the track reaches the first or the last frequency of the search."""
        whole = self.tracker.frequency
        return bool(np.isin(whole.nearest(self.frequencies[self.track]), (0, len(whole) - 1)).any())

    def ln_evidence(self, two_f: Floats) -> float:
        """The ln Bayes factor of a signal on one path that has these 2F, at its best strength."""
        return float(ln_likelihood_ratios(two_f, np.outer(self._strengths, self.weights)).sum(axis=1).max())

    @cached_property
    def ln_evidence_of_any_path(self) -> float:
        """The same, averaged over all the paths."""
        strengths = self._strengths * self.weights[:, None, None]
        sums = self._forward(ln_likelihood_ratios(self.two_f[:, self._near, None], strengths))
        return float(scipy.special.logsumexp(sums[-1], axis=0).max())

    @cached_property
    def ln_evidence_of_likeliest_path(self) -> float:
        """The same for one path. It is not the search's, whose statistic has other weights."""
        strength = self.squared_snr(self.along(self.best))
        ratios = ln_likelihood_ratios(self.two_f[:, self._near], strength * self.weights[:, None])
        path = best_paths(self._in_steps(ratios)[..., None])[self.tracker.steps, 0]
        return self.ln_evidence(self.along(path + self._near.start))

    def draw(self, count: int, rng: np.random.Generator) -> Integers:
        """Rows of paths from the posterior. Unlike the track, they are not biased toward the noise."""
        _, overlaps, powers = self._polarised
        sums = self._forward(_ln_bessel_ratios(overlaps[..., None], powers[:, None, None], self._strengths))
        forward = sums[..., scipy.special.logsumexp(sums[-1], axis=0).argmax()]
        options, paths = np.tile(np.arange(forward.shape[1]), (count, 1)), []
        for own in np.pad(forward, ((0, 0), (1, 1)), constant_values=-np.inf)[::-1]:
            chosen = (own[options + 1] + rng.gumbel(size=options.shape)).argmax(axis=1)
            paths.append(options[np.arange(count), chosen])
            options = paths[-1][:, None] + [-1, 0, 1]
        return np.transpose(paths[::-1])[:, self.tracker.steps] + self._near.start

    @property
    def _strengths(self) -> Floats:
        return _STRENGTHS * self.squared_snr(self.along(self.best))

    @property
    def _near(self) -> slice:
        return slice(max(int(self.best.min()) - _SPARE_BINS, 0), int(self.best.max()) + _SPARE_BINS + 1)

    def _forward(self, ratios: Floats) -> Floats:
        """The forward algorithm: the ln likelihood ratio of the data up to each step, in each bin."""
        sums = self._in_steps(ratios)
        for before, own in pairwise(sums):
            reached = before.copy()
            np.logaddexp(reached[1:], before[:-1], out=reached[1:])
            np.logaddexp(reached[:-1], before[1:], out=reached[:-1])
            own += reached - math.log(3)
        return sums

    def _in_steps(self, values: Floats) -> Floats:
        """With a row of zeros for each step that has no data."""
        rows = np.zeros((self.tracker.count, *values.shape[1:]))
        rows[self.tracker.steps] = values
        return rows
