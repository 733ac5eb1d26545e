"""The data seen from one template, summed into stretches of time.

Near that template the phase changes slowly, so a few thousand sums stand in for millions of samples.
"""

from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Complexes, Floats
from nbdask.phasor import phasor
from nbdask.search.grid import Template
from nbdask.search.observation import Observation, Stream
from nbdask.search.statistic import mixing

STRETCHES = 2048


@dataclass(frozen=True, eq=False)
class Zoom:
    """Sums for each detector and stretch, which are the first two axes."""

    template: Template
    detectors: tuple[str, ...]
    unit: float
    #: The middle of each stretch.
    tau: Floats
    #: X·A⁺ and X·A×.
    projections: Complexes
    #: Their covariance in noise, M.
    matrices: Floats
    #: M with the data's response. A wave of complex amplitudes c adds ½·responses·c/unit to the projections.
    responses: Floats

    @property
    def two_f(self) -> float:
        whitened = mixing("2F", self.matrices.sum(axis=(0, 1))) @ self.projections.sum(axis=(0, 1))
        return float(np.sum(np.abs(whitened) ** 2))

    @property
    def complex_amplitudes(self) -> Complexes:
        """The paper's estimators Ĥ₊ and Ĥ×, in a form that gaps and uneven noise do not bias."""
        inverse = np.linalg.pinv(self.responses.sum(axis=(0, 1)), 1e-12)
        return 2 * self.unit * inverse @ self.projections.sum(axis=(0, 1))


def zoom(observation: Observation, template: Template) -> Zoom:
    streams = observation.streams
    detectors = tuple(sorted({stream.detector for stream in streams}))
    first, last = min(each.tau.min() for each in streams), max(each.tau.max() for each in streams)
    width = max(last - first, 1e-3) / (STRETCHES - 1)
    projections = np.zeros((len(detectors), STRETCHES, 2), complex)
    matrices, responses = np.zeros((2, len(detectors), STRETCHES, 2, 2))
    for stream in streams:
        stretch = np.rint((stream.tau - first) / width).astype(np.intp)
        starts = np.flatnonzero(np.diff(stretch, prepend=-1))
        place = (detectors.index(stream.detector), stretch[starts])
        turns = observation.centre * stream.tau - template.frequency * template.time(stream.tau)
        terms = stream.patterns * (stream.samples * phasor(turns))
        np.add.at(projections, place, np.add.reduceat(terms, starts, axis=1).T)
        matrix = np.add.reduceat(stream.patterns[:, None] * stream.patterns, starts, axis=2, dtype=float).T
        np.add.at(matrices, place, matrix)
        np.add.at(responses, place, matrix * response(observation, stream, template, starts)[:, None, None])
    tau = first + width * np.arange(STRETCHES)
    return Zoom(template, detectors, observation.unit, tau, projections, matrices, responses)


def response(observation: Observation, stream: Stream, template: Template, starts: np.ndarray) -> Floats:
    """The share of its amplitude that the template's wave keeps, amid each run of samples from ``starts``."""
    series = stream.weighted.series
    middles = (starts + np.r_[starts[1:], len(series.gps)]) // 2
    gps, tau = series.gps[middles], stream.tau[middles]
    drift = 1 + 2 * template.lambda_offset * tau + 3 * template.mu_offset * tau**2
    received = template.frequency * drift * observation.clock.rate(gps, series.detector)
    return stream.weighted.response(received - series.heterodyne.frequency_at(gps, series.detector))
