"""The two series that every chunk of a slice resamples."""

import math
from dataclasses import dataclass, replace

import finufft
import numpy as np
import scipy.fft
from scipy.special import erfc

from nbdask.arrays import Complexes, Floats, pieces
from nbdask.data.band import Band
from nbdask.phasor import phasor
from nbdask.search.grid import Template
from nbdask.search.observation import Observation
from nbdask.search.statistic import mixing

_NUFFT = {"eps": 1e-6, "isign": -1, "nthreads": 1, "upsampfac": 1.25, "spread_sort": 0}
# `condense` may spread a sample by this share of the span, which takes a taper of so many bins, each 1/T wide.
_SPREAD, _TAPER_BINS = 0.004, 2000


@dataclass(frozen=True, eq=False)
class Filtered:
    """Two series whose Fourier transforms in τ give the statistic as the sum of their squared moduli.

    They are w·A⁺·x and w·A×·x of all detectors together, mixed as the statistic asks. The 5-vector product
    X·A is linear in the data, so it is the transform of such a series.
    """

    #: The frequency, in τ, that has been taken out.
    centre: float
    tau: Floats
    series: Complexes

    def spectra(self, shape: Template, first: float, step: float, count: int) -> Complexes:
        """Both transforms in the time that ``shape`` gives, on ``count`` frequencies from ``first``.

        This is the paper's resampling, as a non-uniform FFT, which takes gaps and uneven times as they are.
        """
        middle = first + count // 2 * step
        # Float32 could not tell a million frequencies apart.
        angles, shifted = np.empty(len(self.tau)), np.empty(self.series.shape, np.complex128)
        for part in pieces(len(self.tau)):
            tau = self.tau[part]
            time = shape.time(tau)
            turns = (self.centre - middle) * time - self.centre * (time - tau)
            shifted[:, part] = self.series[:, part] * phasor(turns)
            angles[part] = 2 * np.pi * step * time
        spectra: Complexes = finufft.nufft1d1(angles, shifted, count, **_NUFFT)
        return spectra


def apply_filter(observation: Observation, statistic: str) -> Filtered:
    mixture = mixing(statistic, observation.matrix).astype(np.float32)
    tau = np.concatenate([stream.tau for stream in observation.streams])
    series, start = np.empty((2, len(tau)), np.complex64), 0
    for stream in observation.streams:
        own = series[:, start : (start := start + len(stream.tau))]
        for part in pieces(len(stream.tau)):
            own[:, part] = (mixture @ stream.patterns[:, part]) * stream.samples[part]
    return Filtered(observation.centre, tau, series)


def condense(filtered: Filtered, band: Band) -> Filtered:
    """The fewest evenly spaced samples that have the same transforms within ``band``, if that saves many.

    Many chunks can then share the work of merging the detectors and dropping the Doppler wings.
    """
    first, last = float(filtered.tau.min()), float(filtered.tau.max())
    period = (last - first) * (1 + 2 * _SPREAD)
    reach = max(abs(first), abs(last))
    drift = 2 * reach * max(map(abs, band.lambda_offsets)) + 3 * reach**2 * max(map(abs, band.mu_offsets))
    flat_bins = (band.high - band.low + 2 * drift * band.high) * period
    count = scipy.fft.next_fast_len(math.ceil(flat_bins) + 2 * _TAPER_BINS)
    if 1.5 * count > len(filtered.tau):
        return filtered
    middle, start = (band.low + band.high) / 2, first - _SPREAD * (last - first)
    bins = np.arange(count) - count // 2
    spectra = filtered.spectra(Template(middle), middle + bins[0] / period, 1 / period, count)
    # An error function's transform is a Gaussian, so each sample spreads no further than the period allows.
    taper = erfc((np.abs(bins) - (count - _TAPER_BINS) / 2) * (7 / _TAPER_BINS)) / 2
    spectra = spectra.astype(np.complex64) * (taper.astype(np.float32) * phasor(bins * (start / period)))
    series = scipy.fft.ifft(scipy.fft.ifftshift(spectra, axes=1), overwrite_x=True)
    return replace(filtered, centre=middle, tau=start + period / count * np.arange(count), series=series)
