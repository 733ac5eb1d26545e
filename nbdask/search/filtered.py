"""The data multiplied by the antenna patterns: the two time series that each chunk of a slice resamples."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes, Floats, phasor, pieces
from nbdask.io.sources.band import Band
from nbdask.search.kernel.nufft import nufft
from nbdask.search.observation import Observation
from nbdask.timing.template import Template

# `Merged.cut` may spread a sample in time by this fraction of the span. To stay within that, its taper must
# be this many bins of 1/T wide.
SPREAD, _TAPER_BINS = 0.004, 2000


@dataclass(frozen=True, eq=False)
class Filtered:
    """Two time series. The statistic is the sum of the squared moduli of their Fourier transforms in τ.

    They are w·A⁺·x and w·A×·x of all detectors together, multiplied by the statistic's 2×2 matrix. The
    5-vector product X·A is linear in the data, so it is the Fourier transform of such a series.
    """

    #: The frequency, in τ, that has been taken out.
    centre: float
    tau: Floats
    series: Complexes

    def spectra(self, shape: Template, first: float, step: float, count: int) -> Complexes:
        """Return both transforms, in the time of template ``shape``, at ``count`` frequencies.

        This is the resampling of Astone et al. (2014), Sec. III. It is done as a non-uniform FFT, which needs
        no interpolation across gaps or irregular sample times.
        """
        middle = first + count // 2 * step
        cycles = (self.centre - middle, -middle * shape.lambda_offset, -middle * shape.mu_offset)
        position = (step, step * shape.lambda_offset, step * shape.mu_offset)
        return nufft(self.tau, self.series, cycles, position, count)

    def cut(self, band: Band) -> "Filtered":
        """Unlike `Merged` series, these serve any band as they are."""
        return self


def apply_filter(observation: Observation, mixing: Floats) -> Filtered:
    """Multiply the samples by the antenna patterns, mixed by the statistic's 2×2 matrix."""
    mixture = mixing.astype(np.float32)
    tau = np.concatenate([stream.tau for stream in observation.streams])
    series, start = np.empty((2, len(tau)), np.complex64), 0
    for stream in observation.streams:
        own = series[:, start : (start := start + len(stream.tau))]
        for part in pieces(len(stream.tau)):
            own[:, part] = (mixture @ stream.patterns[:, part]) * stream.samples[part]
    return Filtered(observation.centre, tau, series)


@dataclass(frozen=True, eq=False)
class Merged:
    """The two transforms of a slice, at the fewest frequencies that determine them.

    The detectors are merged and the Doppler wings are dropped once, for all the chunks of the slice.
    """

    #: The frequency of the middle bin.
    centre: float
    #: The range of τ that holds the data. Its length is one over the step in frequency.
    start: float
    period: float
    spectra: Complexes

    def cut(self, band: Band) -> Filtered:
        """Return the fewest evenly spaced samples that have these transforms within ``band``."""
        count = scipy.fft.next_fast_len(bins_needed(band, self.start, self.period))
        shift = round((band.centre - self.centre) * self.period)
        bins = np.arange(count) - count // 2
        # Any bin past the ends is deep in the taper.
        spectra = self.spectra.take(bins + shift + self.spectra.shape[1] // 2, axis=1, mode="clip")
        # An error function's transform is a Gaussian, so no sample spreads past the ends of the period.
        inward = np.abs(bins) - (bins_needed(band, self.start, self.period) - _TAPER_BINS) / 2
        edges = inward > -_TAPER_BINS / 2
        spectra[:, edges] *= scipy.special.erfc(inward[edges] * (7 / _TAPER_BINS)) / 2
        spectra *= phasor(bins * (self.start / self.period))
        series = scipy.fft.ifft(scipy.fft.ifftshift(spectra, axes=1), overwrite_x=True)
        tau = self.start + self.period / count * np.arange(count)
        return Filtered(self.centre + shift / self.period, tau, series)


def merge(filtered: Filtered, band: Band) -> Merged:
    """Transform the series to the frequencies that the templates of ``band`` need."""
    first, span = float(filtered.tau.min()), max(float(np.ptp(filtered.tau)), 1.0)
    start, period = first - SPREAD * span, (1 + 2 * SPREAD) * span
    centre, count = band.centre, bins_needed(band, start, period)
    spectra = filtered.spectra(Template(centre), centre - count // 2 / period, 1 / period, count)
    return Merged(centre, start, period, spectra)


def bins_needed(band: Band, start: float, period: float) -> int:
    """Return the number of bins that cover the band, its spin-down drift, and a taper on each side."""
    drift = band.drift(max(abs(start), abs(start + period)))
    return math.ceil((band.high - band.low + 2 * drift * band.high) * period) + 2 * _TAPER_BINS
