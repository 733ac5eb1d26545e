"""A slice's data as one evenly sampled pair of series, of which every window is a part."""

import math
from dataclasses import dataclass, field

import numpy as np

from nbdask.arrays import Complexes, Floats, Integers, phasor, pieces
from nbdask.io.sources.band import Band
from nbdask.models.transient.ladder import Centre, Ladder
from nbdask.physics.windows import Window
from nbdask.search.filtered import SPREAD, apply_filter, merge
from nbdask.search.observation import Observation
from nbdask.statistics.matched_filter import whitening

#: The series hold this many times 1/τ on each side of the band, for the shortest duration τ. The sharp edges
#: of a window have 1/(π²·20) = 0.5% of their power beyond that, counting both sides.
_EDGE_MARGIN = 20.0
#: M is summed in float32, which is accurate to 1e-6, so a direction that is weaker than this is left out.
_SINGULAR_IN_FLOAT32 = 1e-5


@dataclass(frozen=True, eq=False)
class EvenSeries:
    """w·A⁺·x and w·A×·x of all detectors, at the times τ = ``start`` + ``step``·index."""

    #: The frequency and the spin-down that have been taken out.
    frequency: float
    centre: Centre
    start: float
    step: float
    series: Complexes
    #: For each time, the elements ++, +× and ×× of M, and the seconds of data summed over the detectors.
    exposure: Floats
    #: τ at each onset of each bank.
    onsets: tuple[Floats, ...]
    #: The fraction of their M that the samples after a sharp edge add to a window: see `_leakage`.
    leakage: Floats = field(default_factory=lambda: np.zeros(1, np.float32))

    def envelope(self, window: Window, span: float) -> Floats:
        """The amplitude of a window that starts at zero, at each of its samples."""
        count = max(1, round(span / self.step))
        return window.envelope((np.arange(count) + 0.5) * (span / count)).astype(np.float32)

    def indices(self, tau: Floats) -> Integers:
        """The first sample of a window that starts at each of these times."""
        return np.clip(np.ceil((tau - self.start) / self.step), 1, self.series.shape[1] - 1).astype(int)

    def mixings(self, starts: Integers, envelope: Floats, least_seconds: float) -> Floats:
        """For each window, the matrix B for which 2F = |B·(X·A)|². It is zero if there are too few data."""
        own, reach = envelope**2, len(self.leakage)
        weights = np.r_[own[0] * self.leakage[::-1], own, own[-1] * self.leakage]
        sums = np.empty((len(starts), 4))
        for row, start in zip(sums, starts.tolist(), strict=True):
            part = self.exposure[:, max(start - reach, 0) : start + len(own) + reach]
            row[:] = part @ weights[max(reach - start, 0) :][: part.shape[1]]
        # The ladder has counted the seconds in the segments. Gating may have removed some of those.
        has_data = sums[:, 3, None, None] >= least_seconds / 2
        return (whitening(sums[:, [[0, 1], [1, 2]]], _SINGULAR_IN_FLOAT32) * has_data).astype(np.float32)

    def windowed(self, starts: Integers, envelope: Floats, mixings: Floats, length: int) -> Complexes:
        """The mixed series of each window, padded to ``length``, with the middle of the window at index 0."""
        padded, half = np.zeros((len(starts), 2, length), np.complex64), len(envelope) // 2
        for row, start, mixing in zip(padded, starts.tolist(), mixings, strict=True):
            part = (mixing @ self.series[:, start : start + len(envelope)].view(np.float32)).view(
                np.complex64
            )
            if envelope[-1] != 1:
                part *= envelope[: part.shape[1]]
            early, late = part[:, :half], part[:, half:]
            row[:, length - half :][:, : early.shape[1]], row[:, : late.shape[1]] = early, late
        return padded


def margin(ladder: Ladder) -> float:
    """The hertz that the series hold on each side of their frequencies."""
    return ladder.sweep + _EDGE_MARGIN / ladder.windows.durations[0]


def resample(
    observation: Observation, ladder: Ladder, part: Band, ends: tuple[float, float] | None = None
) -> EvenSeries:
    """The series of the slice ``part``, or of its frequencies between these ``ends``, in Hz."""
    (low, high), centre = ends or (part.low, part.high), Centre.of(part)
    phase_model = observation.phase_model
    filtered = apply_filter(observation, np.eye(2))
    if centre != Centre(0.0, 0.0):
        for piece in pieces(len(filtered.tau)):
            tau = filtered.tau[piece]
            filtered.series[:, piece] *= phasor(-tau * tau * (centre.quadratic + centre.cubic * tau))
    band = Band(phase_model, low - margin(ladder), high + margin(ladder))
    even = merge(filtered, band).cut(band)
    start, step = float(even.tau[0]), float(np.ptp(even.tau)) / (len(even.tau) - 1)
    exposure = _binned_exposure(observation, start, step, len(even.tau)).astype(np.float32)
    # The detectors are within 40 ms of each other.
    gps, detector = [bank.onsets for bank in ladder.banks], observation.streams[0].detector
    onsets = np.split(phase_model.tau(np.concatenate(gps), detector), np.cumsum(list(map(len, gps)))[:-1])
    leakage = _leakage(((high - low) / 2 + ladder.sweep) * step, math.ceil(SPREAD * len(even.tau)))
    return EvenSeries(even.centre, centre, start, step, even.series, exposure, tuple(onsets), leakage)


def _leakage(frequency: float, count: int) -> Floats:
    """A bound on the power that a window takes from each of ``count`` samples beyond a sharp edge.

    The series are limited in frequency, so an edge rings. At a distance of d samples, the amplitude is at
    most 1/(2π·d·cos(π·f)) for frequencies up to f cycles per sample. That is little noise, but it has the
    antenna patterns of other times and detectors. It dominates the weak direction of a nearly singular M,
    such as that of twenty minutes of one detector, and would give false peaks if M did not include it.
    """
    amplitudes = 1 / (2 * np.pi * (np.arange(count) + 0.5) * math.cos(math.pi * frequency))
    return (np.minimum(amplitudes, 0.5) ** 2).astype(np.float32)


def _binned_exposure(observation: Observation, start: float, step: float, count: int) -> Floats:
    """The rows of `EvenSeries.exposure`, in bins whose middles are at τ = ``start`` + ``step``·index."""
    exposure = np.zeros((4, count))
    for stream in observation.streams:
        bins = np.clip(np.rint((stream.tau - start) / step), 0, count - 1).astype(np.intp)
        plus, cross = stream.patterns
        for row, values in zip(exposure, (plus * plus, plus * cross, cross * cross), strict=False):
            row += np.bincount(bins, values, count)
        exposure[3] += np.bincount(bins, minlength=count) * stream.weighted.series.step
    return exposure
