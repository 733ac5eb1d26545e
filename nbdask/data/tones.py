"""Loud, narrow waves: signals and instrumental lines. They are found only to keep them out of the noise.

In each frame, the bins that stand far above the noise are marked, and the series that is made of those bins
alone is fitted to the samples by least squares. The fit, by conjugate gradients, takes the gaps as they are, so
a wave's sidelobes go with it.
"""

import numpy as np
from scipy import fft

from nbdask.arrays import Complexes, Flags, Floats
from nbdask.data.timeline import Timeline, power, row_medians

#: A bin's power over the noise's. Gaussian noise passes this in about one frame of 500.
_THRESHOLD = 14.0
#: Bins on each side that go with a marked one: the sidereal sidebands.
_REACH = 2
#: Bins this far below the loudest may be its sidelobes, and wait until it is fitted.
_SIDELOBE = 0.03
_MOST_STEPS = 30


def fit_tones(frames: Complexes, weights: Floats, timeline: Timeline) -> tuple[Complexes, Flags] | None:
    """The loud waves in the frames, and the bins that they take. None if there are none."""
    spectrum = fft.fft(frames * weights, timeline.bins)
    powers = power(spectrum)
    medians = row_medians(powers, timeline.group)
    marked = _loud_bins(powers, medians, _colour(medians), timeline.group)
    active = np.flatnonzero(marked.any(axis=1))
    if not len(active):
        return None
    tones = np.zeros_like(frames)
    residual, weights, spectrum = frames[active], weights[active], spectrum[active]
    direction, previous = np.zeros_like(residual), np.full(len(active), np.inf, np.float32)
    for step in range(1, _MOST_STEPS + 1):
        spectrum *= marked[active]
        slope = _dot(spectrum, spectrum) / timeline.bins
        direction *= (slope / previous)[:, None]
        direction += fft.ifft(spectrum, overwrite_x=True)[:, : frames.shape[1]]
        weighted = direction * weights
        pull = _dot(weighted, residual)
        length = pull / np.maximum(_dot(weighted, direction), 1e-30)
        residual -= length[:, None] * direction
        tones[active] = frames[active] - residual
        weighted = residual * weights
        # A step that gains less than two samples' worth of noise is not worth another.
        going = length * pull * frames.shape[1] > 2 * _dot(weighted, residual)
        spectrum, previous = fft.fft(weighted, timeline.bins), np.maximum(slope, 1e-30)
        # More bins are marked only when those in hand have done what they can.
        if len(stalled := np.flatnonzero(~going | (step % 4 == 0))):
            powers, rows = power(spectrum[stalled]), active[stalled]
            medians[rows] = row_medians(powers, timeline.group)
            new = _loud_bins(powers, medians[rows], _colour(medians), timeline.group) & ~marked[rows]
            marked[rows] |= new
            grown = stalled[new.any(axis=1)]
            going[grown], previous[grown] = True, np.inf
        if not going.any():
            break
        if not going.all():
            active, residual, weights = active[going], residual[going], weights[going]
            spectrum, direction, previous = spectrum[going], direction[going], previous[going]
    return tones, marked


def _colour(medians: Floats) -> Floats:
    """The noise's spectrum in each group of bins, up to a factor, as most of the frames have it."""
    levels = row_medians(medians, medians.shape[1])
    filled = levels[:, 0] > 0
    return np.median(medians[filled] / levels[filled], axis=0) + 1e-12 if filled.any() else medians[0] + 1


def _loud_bins(powers: Floats, medians: Floats, colour: Floats, group: int) -> Flags:
    levels = row_medians(medians / colour, len(colour)) / np.float32(np.log(2))
    # The edge of a steep bump is noise, and no wave.
    envelope = np.maximum(colour, np.maximum(np.roll(colour, 1), np.roll(colour, -1)))
    ratios = powers / np.repeat(envelope, group)
    peaks = ratios.max(axis=1, keepdims=True)
    marked = np.zeros(powers.shape, bool)
    rows = np.flatnonzero(peaks > _THRESHOLD * levels)
    loud = ratios[rows] > np.maximum(_THRESHOLD * levels[rows], _SIDELOBE * peaks[rows])
    marked[rows] = np.any([np.roll(loud, shift, axis=1) for shift in range(-_REACH, _REACH + 1)], axis=0)
    return marked


def _dot(first: Complexes, second: Complexes) -> Floats:
    """The real part of the inner product of each pair of rows."""
    return np.vecdot(first.view(np.float32), second.view(np.float32))
