"""Glitches are cut out of a channel while they are still short, before the band is narrowed.

Lines and the steep low-frequency noise are first filtered down to the level around the band, and restored after.
They would hide glitches, and a gate would spread them into the band.
"""

import numpy as np
from scipy import fft

from nbdask.arrays import Complexes, Flags, Floats

#: A sample is a glitch's above this many times the noise's mean power. Noise gets there once in a year.
THRESHOLD = 20.0
#: Seconds that are zeroed on each side of a glitch, and that the data then take to fade back in.
_GUARD, _FADE = 0.125, 0.5
#: Seconds in a segment of the noise spectrum, the most segments used, and seconds over which noise is steady.
_SEGMENT, _SEGMENTS, _STEADY = 8.0, 32, 28.0
#: The spectrum is left alone up to this many times the band's level, and never lowered more than by this gain.
_TOLERATED, _LEAST_GAIN = 4.0, 1e-4


def fade_near(flagged: Flags, rate: float, guard: float) -> Floats:
    """Zero within ``guard`` seconds of a flagged sample, and then rising smoothly to one."""
    numbers = np.arange(len(flagged), dtype=np.float32)
    before = np.maximum.accumulate(np.where(flagged, numbers, -np.inf))
    after = np.minimum.accumulate(np.where(flagged, numbers, np.inf)[::-1])[::-1]
    rise = (np.minimum(numbers - before, after - numbers) / rate - guard) / _FADE
    return np.sin(np.pi / 2 * np.clip(rise, 0, 1)) ** 2


def gate(
    samples: Complexes, live: Floats, rate: float, band: tuple[float, float]
) -> tuple[Complexes, Floats]:
    """The spectrum of ``live``·``samples`` without its glitches, and the share left of each sample.

    ``band`` is in hertz from the channel's centre.
    """
    # Strain squared would underflow.
    unit = np.float32(np.abs(samples[live > 0][::16]).max(initial=0) or 1)
    samples = samples / unit * live
    gains = _flattening_gains(samples, live, rate, band)
    if gains is not None:
        samples = fft.ifft(fft.fft(samples) * gains)
    if (loud := _find_glitches(samples, live, rate)).any():
        kept = fade_near(loud, rate, _GUARD)
        samples, live = samples * kept, live * kept
    spectrum = fft.fft(samples, norm="forward") * unit
    return (spectrum if gains is None else spectrum / gains), live


def _flattening_gains(
    samples: Complexes, live: Floats, rate: float, band: tuple[float, float]
) -> Floats | None:
    """A gain for each bin of the samples' FFT, or None if the spectrum is flat enough as it is."""
    length = round(_SEGMENT * rate)
    count = len(samples) // length
    whole = np.flatnonzero(live[: count * length].reshape(count, -1).min(axis=1) > 0.99)
    if not len(whole):
        return None
    segments = samples[: count * length].reshape(count, -1)[whole[:: 1 + len(whole) // _SEGMENTS]]
    density = np.median(np.abs(fft.fft(segments * np.blackman(length))) ** 2, axis=0)
    offsets = fft.fftfreq(length, 1 / rate)
    level = np.median(density[(offsets > band[0] - 1) & (offsets < band[1] + 1)])
    if not 0 < _TOLERATED * level < density.max():
        return None
    gains = np.maximum(np.sqrt(_TOLERATED * level / np.maximum(density, _TOLERATED * level)), _LEAST_GAIN)
    places = np.arange(len(samples)) * (length / len(samples))
    return np.interp(places, np.arange(length + 1), np.r_[gains, gains[0]]).astype(np.float32)


def _find_glitches(samples: Complexes, live: Floats, rate: float) -> Flags:
    """A long, loud stretch is not a glitch: it is left for the weights."""
    amplitudes = np.abs(samples)
    factor = np.sqrt(THRESHOLD / np.log(2))
    measured = amplitudes[::4][live[::4] > 0.99]
    loud = amplitudes > factor * (np.median(measured) if len(measured) else np.inf)
    length = round(_STEADY * rate)
    for start in np.unique(np.flatnonzero(loud) // length) * length:
        near = slice(start, start + length)
        loud[near] &= amplitudes[near] > factor * np.median(amplitudes[near])
    return loud
