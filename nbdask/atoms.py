"""F-statistic atoms: the matched filters of one template, summed in short time bins for each detector.

Near that template the phase changes slowly, so a few thousand atoms replace millions of samples. Every
follow-up is a sum of atoms: over all of them, over a window of time, or without one detector.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes, Floats, Integers, phasor, pieces
from nbdask.search.observation import Observation, Stream
from nbdask.statistics.matched_filter import SINGULAR, two_f, whitening
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

#: The phase of a template 32/T away changes by 1/64 cycle within one of this many bins, which loses 0.08% of
#: the power.
TIME_BINS = 2048
#: The mean response is taken at this many times, which each stand for the same weight.
_RESPONSE_TIMES = 64
#: The arrays of `Atoms` whose first axis is the detector.
_OF_DETECTORS = ("gps", "projections", "matrices", "responses")


@dataclass(frozen=True, eq=False)
class Atoms:
    """The first two axes of each array are the detector and the time bin."""

    template: Template
    detectors: tuple[str, ...]
    #: The unit of strain: see `Observation`.
    unit: float
    #: The middle of each time bin. This has no detector axis.
    tau: Floats
    #: The same in each detector's time.
    gps: Floats
    #: X·A⁺ and X·A×.
    projections: Complexes
    #: Their covariance in noise, M.
    matrices: Floats
    #: M times the data's response. A signal of complex amplitudes c adds ½·responses·c/unit to the
    #: projections.
    responses: Floats

    @property
    def projection(self) -> Complexes:
        """X·A of all the data."""
        return self.projections.sum(axis=(0, 1))

    @property
    def matrix(self) -> Floats:
        """M of all the data."""
        return self.matrices.sum(axis=(0, 1))

    @property
    def two_f(self) -> float:
        return two_f(self.projection, self.matrix)

    @property
    def detector_two_f(self) -> dict[str, float]:
        values = map(two_f, self.projections.sum(axis=1), self.matrices.sum(axis=1))
        return dict(zip(self.detectors, values, strict=True))

    @property
    def weights(self) -> Floats:
        """The trace of M: each atom's sensitivity to a signal of unknown polarisation."""
        return self.matrices[..., 0, 0] + self.matrices[..., 1, 1]

    @property
    def kept(self) -> Floats:
        """The fraction of its amplitude that a signal keeps in each atom, through averaging and whitening."""
        return np.trace(self.responses, axis1=2, axis2=3) / np.maximum(self.weights, 1e-30)

    @property
    def span(self) -> float:
        return float(self.tau[-1] - self.tau[0])

    @property
    def complex_amplitudes(self) -> Complexes:
        """The estimators Ĥ₊ and Ĥ× of Astone et al. (2014), Sec. IV, unbiased by gaps or varying noise."""
        return 2 * self.unit * np.linalg.pinv(self.responses.sum(axis=(0, 1)), SINGULAR) @ self.projection

    def parts(self, starts: Sequence[int] | Integers) -> tuple[Complexes, Floats, Floats]:
        """All detectors' projections, matrices and responses, summed in runs of bins from ``starts``."""
        arrays = self.projections, self.matrices, self.responses
        return tuple(np.add.reduceat(each.sum(axis=0), starts) for each in arrays)  # type: ignore[return-value]

    def moved(self, template: Template) -> "Atoms":
        """The atoms of another template, whose phase difference must change little within a time bin."""
        cycles = self.template.cycles(self.tau) - template.cycles(self.tau)
        return replace(self, template=template, projections=self.projections * phasor(cycles)[:, None])

    def only(self, detectors: Sequence[str]) -> "Atoms":
        """The atoms of some of the detectors."""
        rows = [self.detectors.index(each) for each in detectors]
        return replace(
            self, detectors=tuple(detectors), **{name: getattr(self, name)[rows] for name in _OF_DETECTORS}
        )

    def windowed(self, window: Floats | Complexes) -> "Atoms":
        """The atoms of a signal whose amplitude is multiplied by ``window``, given for each time bin."""
        return self.weighted(window.conj(), np.abs(window) ** 2)

    def weighted(self, of_data: np.ndarray, of_matrices: np.ndarray) -> "Atoms":
        """The atoms times factors, which are given for each time bin, or for each detector and time bin."""
        matrices, responses = (
            each * of_matrices[..., None, None] for each in (self.matrices, self.responses)
        )
        return replace(
            self, projections=self.projections * of_data[..., None], matrices=matrices, responses=responses
        )

    def during(self, bins: slice) -> "Atoms":
        arrays = {name: getattr(self, name)[:, bins] for name in _OF_DETECTORS}
        return replace(self, tau=self.tau[bins], **arrays)

    def spectrum(self, reach: float, density: int) -> tuple[Floats, Floats]:
        """Rising frequency offsets within ±``reach`` Hz, ``density`` to each 1/T, and the 2F at each."""
        whitened = whitening(self.matrix) @ self.projections.sum(axis=0).T
        length = scipy.fft.next_fast_len(density * len(self.tau))
        step = 1 / (length * (self.tau[1] - self.tau[0]))
        bins = np.arange(-(last := min(int(reach / step), length // 2 - 1)), last + 1)
        spectra = scipy.fft.fft(whitened.astype(np.complex64), length)[:, bins]
        return bins * step, np.sum(np.abs(spectra) ** 2, axis=0, dtype=float)

    def received(self, phase_model: PhaseModel) -> Floats:
        """The signal's frequency at each detector in each time bin, in Hz."""
        rates = [phase_model.rate(gps, name) for gps, name in zip(self.gps, self.detectors, strict=True)]
        return self.template.frequency_at(self.tau) * np.array(rates)


def compute_atoms(observation: Observation, template: Template, bins: int = TIME_BINS) -> Atoms:
    """The atoms in ``bins`` time bins, whose middles run evenly from the first sample to the last."""
    first, last = observation.ends
    width = max(last - first, 1e-3) / (bins - 1)
    time_bins = (np.rint((stream.tau - first) / width).astype(np.intp) for stream in observation.streams)
    return sum_in_bins(observation, template, first + width * np.arange(bins), time_bins)


def sum_in_bins(
    observation: Observation, template: Template, tau: Floats, time_bins: Iterable[Integers]
) -> Atoms:
    """The atoms in bins with the middles ``tau``. ``time_bins`` has the bin of each stream's samples."""
    streams, bins = observation.streams, len(tau)
    detectors = tuple(sorted({stream.detector for stream in streams}))
    projections = np.zeros((len(detectors), bins, 2), complex)
    matrices, responses = np.zeros((2, len(detectors), bins, 2, 2))
    gps = np.zeros((len(detectors), bins))
    for stream, time_bin in zip(streams, time_bins, strict=True):
        starts = np.flatnonzero(np.diff(time_bin, prepend=-1))
        index: Any = (detectors.index(stream.detector), time_bin[starts])
        gps[index] = stream.weighted.series.gps[_middles(starts, len(time_bin))]
        terms = stream.patterns * (stream.samples * carrier(observation, stream, template).conj())
        np.add.at(projections, index, np.add.reduceat(terms, starts, axis=1).T)
        del time_bin, terms
        plus, mixed, cross = (
            np.add.reduceat(stream.patterns[row] * stream.patterns[column], starts, dtype=float)
            for row, column in ((0, 0), (0, 1), (1, 1))
        )
        matrix = np.array([[plus, mixed], [mixed, cross]]).T
        np.add.at(matrices, index, matrix)
        np.add.at(responses, index, matrix * response(observation, stream, template, starts)[:, None, None])
    gps = np.array([np.interp(tau, tau[row > 0], row[row > 0]) for row in gps])
    return Atoms(template, detectors, observation.unit, tau, gps, projections, matrices, responses)


def carrier(observation: Observation, stream: Stream, template: Template) -> Complexes:
    """The template's phase as it appears in the stream's samples."""
    rotation = np.empty(len(stream.tau), np.complex64)
    for part in pieces(len(stream.tau)):
        rotation[part] = phasor(template.cycles(stream.tau[part]) - observation.centre * stream.tau[part])
    return rotation


def response(observation: Observation, stream: Stream, template: Template, starts: Integers) -> Floats:
    """The fraction of its amplitude that a signal keeps, in the middle of each run of samples."""
    return observation.response(stream, template, _middles(starts, len(stream.tau)))


def _middles(starts: Integers, count: int) -> Integers:
    return (starts + np.r_[starts[1:], count]) // 2


def mean_response(observation: Observation, signals: Template) -> Floats:
    """The fraction of their amplitude that an array of signals keep through averaging and whitening."""
    columns = Template(*(np.asarray(each)[..., None] for each in vars(signals).values()))
    total: Any = 0.0
    for stream in observation.streams:
        weight = np.cumsum(np.sum(stream.patterns**2, axis=0), dtype=float)
        probes = np.searchsorted(weight, weight[-1] * (np.arange(_RESPONSE_TIMES) + 0.5) / _RESPONSE_TIMES)
        total += observation.response(stream, columns, probes).mean(axis=-1) * np.trace(stream.matrix)
    return total / np.trace(observation.matrix)
