"""One slice's data, weighted and put on the pulsar's clock: all that any filter needs."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nbdask.arrays import Complexes, Floats, pieces
from nbdask.data.band import Band
from nbdask.data.cleaning import weigh
from nbdask.data.recording import Data
from nbdask.data.weighted import WeightedSeries
from nbdask.errors import InputError, InputWarning
from nbdask.phasor import phasor
from nbdask.physics.response import antenna_patterns
from nbdask.timing.clock import Clock


@dataclass(frozen=True, eq=False)
class Stream:
    """One series, divided by its noise.

    A wave Re[(c·A)·exp(iΦ)] appears in ``samples`` as ½·(c·patterns)/unit · exp(iΦ − 2πi·centre·τ) times
    ``weighted.response``, where ``unit`` and ``centre`` are the observation's. The noise has unit variance.
    """

    weighted: WeightedSeries
    tau: Floats
    samples: Complexes
    #: A⁺ and A× times unit/σ, shape (2, samples), float32.
    patterns: Floats

    @property
    def detector(self) -> str:
        return self.weighted.series.detector

    @cached_property
    def matrix(self) -> Floats:
        """M = Σ w·A·Aᵀ, in 1/unit²."""
        return np.einsum("in,jn->ij", self.patterns, self.patterns, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Observation:
    """The projections X·A = Σ patterns·samples·exp(−i·phase) have the covariance `matrix` in noise."""

    clock: Clock
    #: The frequency, in τ, that has been taken out of the samples.
    centre: float
    #: The unit of strain, which keeps float32 in range.
    unit: float
    streams: tuple[Stream, ...]

    @property
    def matrix(self) -> Floats:
        return np.sum([stream.matrix for stream in self.streams], axis=0)


def observe(data: Data, band: Band) -> Observation:
    """Read, clean and weight the data that hold ``band``."""
    cleaned = [weigh(series, band) for series in data.read(band)]
    weighted = [each for each in cleaned if len(each.variance)]
    if not weighted:
        raise InputError(
            f"No usable samples are left from {band.low:.6f} to {band.high:.6f} Hz. "
            "Check that the data are not all zeros or gaps; `nbdask inspect` shows what a file holds."
        )
    for detector in {each.series.detector for each in cleaned} - {each.series.detector for each in weighted}:
        warnings.warn(f"{detector} has only zeros in this band, and is left out.", InputWarning, stacklevel=2)
    return on_clock(weighted, band.clock, (band.low + band.high) / 2)


def on_clock(weighted: list[WeightedSeries], clock: Clock, centre: float) -> Observation:
    """Put back each series' own heterodyne, and take out the frequency ``centre`` on the pulsar's clock."""
    unit = float(np.sqrt(min(each.variance.min() for each in weighted)))
    return Observation(clock, centre, unit, tuple(_stream(each, clock, centre, unit) for each in weighted))


def _stream(weighted: WeightedSeries, clock: Clock, centre: float, unit: float) -> Stream:
    series = weighted.series
    tau, turns = clock.tau(series.gps, series.detector), series.heterodyne.turns(series.gps, series.detector)
    samples, patterns = np.empty(len(tau), np.complex64), np.empty((2, len(tau)), np.float32)
    for part in pieces(len(tau)):
        inverse_noise = 1 / np.sqrt(weighted.variance[part])
        samples[part] = series.samples[part] * inverse_noise * phasor(turns[part] - centre * tau[part])
        response = antenna_patterns(series.detector, *clock.position, series.gps[part])
        patterns[:, part] = response * (unit * inverse_noise)
    return Stream(weighted, tau, samples, patterns)
