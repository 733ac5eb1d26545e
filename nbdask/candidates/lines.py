"""Instrumental lines: disturbances that stay at or near one frequency in one detector."""

import math
from dataclasses import dataclass, replace

import finufft
import numpy as np
from scipy.special import chdtri

from nbdask.arrays import Complexes, Floats
from nbdask.candidates.vetoes.residual import FALSE_DISMISSAL
from nbdask.phasor import phasor
from nbdask.search.observation import Observation, Stream

#: A wandering line keeps its amplitude and phase for at least this many seconds, and this many samples.
#: Broader lines are left to the whitening. A fit to fewer samples would absorb over an eighth of the noise.
_SHORTEST_PIECE, _FEWEST_SAMPLES = 1800.0, 8
#: The frequency of a line is refined on at least this many sums, which lose under 1e-4 of its power.
_FEWEST_CELLS = 256
#: A wandering line can take the shape of a signal. So its power is reduced by what noise with 25% more power
#: could add, and by the 10% that the growth veto allows. ``workflows.measure_signals`` checks these.
_NOISE_ALLOWANCE, _RESIDUAL_ALLOWANCE = 1.25, 1.1


@dataclass(frozen=True)
class Line:
    detector: str
    frequency: float
    #: In how many even pieces of time its amplitude and phase are steady.
    pieces: int
    #: The power that it explains, on the scale of 2F, less what so many pieces would gain by chance.
    power: float
    #: The power that noise alone reaches, once in a thousand times, among the frequencies that were tried.
    noise_power: float


def strongest_line(observation: Observation, detector: str, low: float, high: float) -> Line:
    """The line from ``low`` to ``high`` Hz that explains most of this detector's data."""
    streams = [each for each in observation.streams if each.detector == detector]
    middle = (low + high) / 2
    parts = [_at_detector(observation, each, middle) for each in streams]
    time, gain, rotation = map(np.concatenate, zip(*parts, strict=True))
    time = time - (time.min() + time.max()) / 2
    span = 2 * time.max() + streams[0].weighted.series.step
    count = 2 * math.ceil((high - low) * span) + 1
    weighted = gain * rotation * np.concatenate([each.samples for each in streams])
    spectrum = finufft.nufft1d1(
        np.pi * time / span, weighted, count, eps=1e-3, isign=-1, nthreads=1, upsampfac=1.25, spread_sort=0
    )
    offset = (np.abs(spectrum).argmax() - count // 2) / (2 * span)

    most = max(1.0, min(span / _SHORTEST_PIECE, len(time) / _FEWEST_SAMPLES))
    cells = max(_FEWEST_CELLS, 2 ** int(math.log2(most)))
    cell = ((time / span + 0.5) * cells).astype(np.intp)
    sums, norms = _sums(cell, weighted * phasor(-offset * time), cells), np.bincount(cell, gain**2, cells)
    bins, sums = _tune(sums)
    pieces = [2**each for each in range(int(math.log2(most)) + 1)]
    powers = [_explained(sums, norms, each) for each in pieces]
    best = int(np.argmax(powers))
    frequency = float(middle + offset + bins / span)
    return Line(detector, frequency, pieces[best], powers[best], 2 * math.log(count / FALSE_DISMISSAL))


def without_line(observation: Observation, line: Line) -> Observation:
    """The data without the line. Its complex amplitude is a cubic spline, whose knots leave no sidebands."""
    streams = list(observation.streams)
    chosen = [number for number, each in enumerate(streams) if each.detector == line.detector]
    parts = [_at_detector(observation, streams[number], line.frequency) for number in chosen]
    time, gain, rotation = map(np.concatenate, zip(*parts, strict=True))
    samples = np.concatenate([streams[number].samples for number in chosen])
    position = (time - time.min()) / (np.ptp(time) + 1) * line.pieces
    samples = samples - _spline_fit(position, gain, samples * rotation, line.pieces) * rotation.conj()
    ends = np.cumsum([len(part[0]) for part in parts])
    for number, part in zip(chosen, np.split(samples.astype(np.complex64), ends[:-1]), strict=True):
        streams[number] = replace(streams[number], samples=part)
    return replace(observation, streams=tuple(streams))


def _at_detector(
    observation: Observation, stream: Stream, frequency: float
) -> tuple[Floats, Floats, Complexes]:
    """Detector time, the size of a steady line in the samples, and the rotation that holds one still."""
    time = stream.weighted.series.gps - observation.phase_model.reference_gps
    gain = observation.unit / np.sqrt(stream.weighted.variance)
    return time, gain, phasor(observation.centre * stream.tau - frequency * time)


def _sums(index: np.ndarray, values: Complexes, count: int) -> Complexes:
    return np.bincount(index, values.real, count) + 1j * np.bincount(index, values.imag, count)


def _tune(sums: Complexes) -> tuple[float, Complexes]:
    """The change of frequency, in bins, that adds these even cells best, and the cells after it."""
    position, best = (np.arange(len(sums)) + 0.5) / len(sums) - 0.5, 0.0
    for step in 0.125 / 4.0 ** np.arange(5):
        tried = best + step * np.arange(-4, 5)
        best = tried[np.abs(phasor(-np.outer(tried, position)) @ sums).argmax()]
    return float(best), sums * phasor(-best * position)


def _explained(sums: Complexes, norms: np.ndarray, pieces: int) -> float:
    sums, norms = sums.reshape(pieces, -1).sum(axis=1), norms.reshape(pieces, -1).sum(axis=1)
    filled = norms > 0
    power = float(2 * np.sum(np.abs(sums[filled]) ** 2 / norms[filled]))
    if pieces == 1:
        return power
    return float(power - _NOISE_ALLOWANCE * chdtri(2 * filled.sum(), FALSE_DISMISSAL)) / _RESIDUAL_ALLOWANCE


def _spline_fit(position: Floats, gain: Floats, samples: Complexes, pieces: int) -> Complexes:
    """The least-squares ``gain`` times a cubic spline with knots at whole ``position``, at each sample."""
    from scipy.linalg import solveh_banded

    first, count = position.astype(np.intp), pieces + 3
    ahead = position - first
    behind = 1 - ahead
    basis = gain * np.array(
        [behind**3, 4 - 3 * ahead**2 * (1 + behind), 4 - 3 * behind**2 * (1 + ahead), ahead**3]
    )
    bands, targets = np.zeros((4, count)), np.zeros(count, complex)
    for row in range(4):
        targets += _sums(first + row, basis[row] * samples, count)
        for lag in range(4 - row):
            bands[lag] += np.bincount(first + row, basis[row] * basis[row + lag], count)
    # Knots within a gap have no data.
    bands[0] += 1e-10 * bands[0].max()
    knots = solveh_banded(bands, np.c_[targets.real, targets.imag], lower=True) @ [1, 1j]
    return np.sum([basis[row] * knots[first + row] for row in range(4)], axis=0)
