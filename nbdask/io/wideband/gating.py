"""Gating: glitches are removed from a channel while they are still short, before the band is narrowed.

Lines and steep low-frequency noise matter in two ways. They would hide glitches, so glitches are found in a
whitened copy. A gate also spreads them in frequency, so its edges are slow enough to keep them out of the
band.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.special

from nbdask.arrays import Complexes, Flags, Floats

#: A sample is gated above this many times the mean noise power. Gaussian noise does so with probability
#: exp(−20) = 2e-9, which is once a year at 16 samples a second.
_THRESHOLD = 20.0
#: Seconds in which the channel filter's response to the edge of a gap falls to 1e-5.
_SETTLING = 1.5
#: A gate's edges are error functions. These are the choices of their standard deviation, in seconds, and the
#: number of standard deviations from the start of an edge to its middle. The step at the start is then 3e-5.
_EDGES, _REACH = np.geomspace(0.1, 1.0, 11), 4.0
#: Seconds in a segment of the spectrum, the most segments used, and seconds over which noise is steady.
_SEGMENT, _SEGMENTS, _STEADY = 8.0, 32, 28.0
#: Kaiser's β for sidelobes of −90 dB, and the bins that such a window spreads a line over, on each side.
_BETA, _SPREAD = 12.0, 4
#: The spectrum counts as flat up to this many times its level around the band.
_TOLERATED = 4.0
#: Hertz. No gate is slow enough for lines this close to the band.
_TOO_CLOSE = 0.3


@dataclass(frozen=True, eq=False)
class _Spectrum:
    #: Hertz from the band, for each bin of an FFT.
    distances: Floats
    #: The noise density divided by the largest that counts as flat, and at least one.
    excess: Floats

    def gate_edge(self) -> float:
        """The fastest edge at which a gate spreads no more into the band than a second's noise."""
        far = self.distances > _TOO_CLOSE
        angular = 2 * np.pi * self.distances[far]
        powers = _TOLERATED * (self.excess[far] - 1) / _SEGMENT
        spread = np.exp(-((_EDGES[:, None] * angular) ** 2)) @ (2 * powers / angular**2)
        return float(_EDGES[min(np.sum(spread > 1), len(_EDGES) - 1)])

    def flatten(self, samples: Complexes) -> Complexes:
        """Suppress the lines. The filter is one segment long, so a glitch rings for no longer than that."""
        if self.excess.max() == 1:
            return samples
        length = len(self.excess)
        widened = np.max([np.roll(self.excess, shift) for shift in range(-_SPREAD, _SPREAD + 1)], axis=0)
        kernel = np.zeros(len(samples), np.complex64)
        kernel[:length] = (
            scipy.fft.fftshift(scipy.fft.ifft(widened**-0.5)) * np.kaiser(length + 1, _BETA)[:-1]
        )
        return scipy.fft.ifft(scipy.fft.fft(samples) * scipy.fft.fft(np.roll(kernel, -(length // 2))))


def seconds_to(flagged: Flags, rate: float) -> Floats:
    """In two rows, the time from each sample to the flagged one before it, and to the one after."""
    numbers = np.arange(len(flagged), dtype=np.float32)
    before = np.maximum.accumulate(np.where(flagged, numbers, -np.inf))
    after = np.minimum.accumulate(np.where(flagged, numbers, np.inf)[::-1])[::-1]
    return np.stack([numbers - before, after - numbers]) / rate


def gate(samples: Complexes, to_gap: Floats, rate: float, band: tuple[float, float]) -> Floats:
    """The factor by which to multiply each sample: zero at a glitch or near a gap.

    ``to_gap`` is `seconds_to` the gaps, and ``band`` is in hertz from the channel's centre.
    """
    settled = to_gap.min(axis=0) > _SETTLING
    spectrum = _measure(samples, settled, rate, band)
    edge = spectrum.gate_edge() if spectrum else float(_EDGES[0])
    kept = _rise(to_gap - _SETTLING, edge)
    amplitudes = np.abs(spectrum.flatten(samples * kept) if spectrum else samples * kept)
    # A glitch with less energy than the noise under its gate is better left in.
    loud = _find_glitches(amplitudes, settled, rate, max(_THRESHOLD, _REACH * edge * rate))
    return kept * _rise(seconds_to(loud, rate), edge) if loud.any() else kept


def _rise(seconds: Floats, edge: float) -> Floats:
    """Zero up to time zero, and then up to one. The two rows' product is smooth between close gates too."""
    heights = (seconds > 0).astype(np.float32)
    rising = (seconds > 0) & (seconds < 2.5 * _REACH * edge)
    foot = scipy.special.ndtr(-_REACH)
    heights[rising] = (scipy.special.ndtr(seconds[rising] / edge - _REACH) - foot) / (1 - foot)
    return heights[0] * heights[1]


def _measure(samples: Complexes, settled: Flags, rate: float, band: tuple[float, float]) -> _Spectrum | None:
    length = round(_SEGMENT * rate)
    count = len(samples) // length
    whole = np.flatnonzero(settled[: count * length].reshape(count, -1).all(axis=1))
    if not len(whole):
        return None
    segments = samples[: count * length].reshape(count, -1)[whole[:: 1 + len(whole) // _SEGMENTS]]
    density = np.median(np.abs(scipy.fft.fft(segments * np.kaiser(length, _BETA))) ** 2, axis=0)
    offsets = scipy.fft.fftfreq(length, 1 / rate)
    distances = np.maximum(band[0] - offsets, offsets - band[1])
    level = _TOLERATED * np.median(density[distances < 1])
    return _Spectrum(distances, np.maximum(density / level, 1)) if level else None


def _find_glitches(amplitudes: Floats, settled: Flags, rate: float, threshold: float) -> Flags:
    """Flag the samples of glitches. Noise that stays loud for long is left to the noise weights."""
    factor = np.sqrt(threshold / np.log(2))
    measured = amplitudes[::4][settled[::4]]
    loud = amplitudes > factor * (np.median(measured) if len(measured) else np.inf)
    length = round(_STEADY * rate)
    for start in np.unique(np.flatnonzero(loud) // length) * length:
        near = amplitudes[start : start + length]
        loud[start : start + length] &= near > factor * np.partition(near, len(near) // 2)[len(near) // 2]
    return loud
