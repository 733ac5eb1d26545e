"""The data seen from one template, summed into stretches of time.

Near that template the phase changes slowly, so a few thousand sums stand in for millions of samples.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from nbdask.arrays import Complexes, Floats
from nbdask.phasor import phasor
from nbdask.search.observation import Observation, Stream
from nbdask.statistics.coherent import mixing
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

STRETCHES = 2048


@dataclass(frozen=True, eq=False)
class Atoms:
    """Sums for each detector and stretch, which are the first two axes."""

    template: Template
    detectors: tuple[str, ...]
    unit: float
    #: The middle of each stretch.
    tau: Floats
    #: When each detector saw it.
    gps: Floats
    #: X·A⁺ and X·A×.
    projections: Complexes
    #: Their covariance in noise, M.
    matrices: Floats
    #: M with the data's response. A wave of complex amplitudes c adds ½·responses·c/unit to the projections.
    responses: Floats

    @property
    def two_f(self) -> float:
        return two_f(self.projections.sum(axis=(0, 1)), self.matrices.sum(axis=(0, 1)))

    @property
    def detector_two_f(self) -> dict[str, float]:
        values = map(two_f, self.projections.sum(axis=1), self.matrices.sum(axis=1))
        return dict(zip(self.detectors, values, strict=True))

    @property
    def weights(self) -> Floats:
        """How much each detector's stretch tells of a wave of unknown polarisation."""
        return self.matrices[..., 0, 0] + self.matrices[..., 1, 1]

    @property
    def span(self) -> float:
        return float(self.tau[-1] - self.tau[0])

    @property
    def complex_amplitudes(self) -> Complexes:
        """The paper's estimators Ĥ₊ and Ĥ×, in a form that gaps and uneven noise do not bias."""
        inverse = np.linalg.pinv(self.responses.sum(axis=(0, 1)), 1e-12)
        return 2 * self.unit * inverse @ self.projections.sum(axis=(0, 1))

    def moved(self, template: Template) -> "Atoms":
        """The same from another template, whose phase must change little within a stretch."""
        cycles = self.template.frequency * self.template.time(self.tau)
        cycles -= template.frequency * template.time(self.tau)
        return replace(self, template=template, projections=self.projections * phasor(cycles)[:, None])

    def spectrum(self, reach: float, density: int) -> tuple[Floats, Floats]:
        """Rising frequency offsets within ±``reach`` Hz, ``density`` to each 1/T, and the 2F at each."""
        whitened = mixing("2F", self.matrices.sum(axis=(0, 1))) @ self.projections.sum(axis=0).T
        length = fft.next_fast_len(density * len(self.tau))
        step = 1 / (length * (self.tau[1] - self.tau[0]))
        bins = np.arange(-(last := min(int(reach / step), length // 2 - 1)), last + 1)
        spectra = fft.fft(whitened.astype(np.complex64), length)[:, bins]
        return bins * step, np.sum(np.abs(spectra) ** 2, axis=0, dtype=float)

    def received(self, phase_model: PhaseModel) -> Floats:
        """The wave's frequency at each detector in each stretch."""
        rates = [phase_model.rate(gps, name) for gps, name in zip(self.gps, self.detectors, strict=True)]
        return _in_tau(self.template, self.tau) * np.array(rates)


def two_f(projections: Complexes, matrix: Floats) -> float:
    return float(np.sum(np.abs(mixing("2F", matrix) @ projections) ** 2))


def zoom(observation: Observation, template: Template, stretches: int = STRETCHES) -> Atoms:
    streams = observation.streams
    detectors = tuple(sorted({stream.detector for stream in streams}))
    first, last = min(each.tau.min() for each in streams), max(each.tau.max() for each in streams)
    width = max(last - first, 1e-3) / (stretches - 1)
    projections = np.zeros((len(detectors), stretches, 2), complex)
    matrices, responses = np.zeros((2, len(detectors), stretches, 2, 2))
    gps = np.zeros((len(detectors), stretches))
    for stream in streams:
        stretch = np.rint((stream.tau - first) / width).astype(np.intp)
        starts = np.flatnonzero(np.diff(stretch, prepend=-1))
        place = (detectors.index(stream.detector), stretch[starts])
        gps[place] = stream.weighted.series.gps[_middles(starts, len(stretch))]
        terms = stream.patterns * (stream.samples * carrier(observation, stream, template).conj())
        np.add.at(projections, place, np.add.reduceat(terms, starts, axis=1).T)
        matrix = np.add.reduceat(stream.patterns[:, None] * stream.patterns, starts, axis=2, dtype=float).T
        np.add.at(matrices, place, matrix)
        np.add.at(responses, place, matrix * response(observation, stream, template, starts)[:, None, None])
    tau = first + width * np.arange(stretches)
    gps = np.array([np.interp(tau, tau[row > 0], row[row > 0]) for row in gps])
    return Atoms(template, detectors, observation.unit, tau, gps, projections, matrices, responses)


def carrier(observation: Observation, stream: Stream, template: Template) -> Complexes:
    """The template's phase as it appears in the stream's samples."""
    return phasor(template.frequency * template.time(stream.tau) - observation.centre * stream.tau)


def response(observation: Observation, stream: Stream, template: Template, starts: np.ndarray) -> Floats:
    """The share of its amplitude that the template's wave keeps, amid each run of samples from ``starts``."""
    series = stream.weighted.series
    middles = _middles(starts, len(series.gps))
    gps, tau = series.gps[middles], stream.tau[middles]
    received = _in_tau(template, tau) * observation.phase_model.rate(gps, series.detector)
    # With the series' own ends, a pulsar's heterodyne uses the clock that it has already worked out.
    removed = series.heterodyne.frequency_at(np.r_[series.gps[0], gps, series.gps[-1]], series.detector)
    return stream.weighted.response(received - removed[1:-1])


def _middles(starts: np.ndarray, count: int) -> np.ndarray:
    return (starts + np.r_[starts[1:], count]) // 2


def _in_tau(template: Template, tau: Floats) -> Floats:
    """The template's frequency on the pulsar's clock."""
    return template.frequency * (1 + 2 * template.lambda_offset * tau + 3 * template.mu_offset * tau**2)
