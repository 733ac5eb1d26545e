"""Tones: loud signals and instrumental lines. They are found only to keep them out of the noise estimate.

In each frame, the bins that stand far above the noise are marked, and a series made of those bins alone is
fitted to the samples by least squares. The fit includes the gaps, so it also removes a tone's sidelobes.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes, Flags, Floats, Integers, phasor
from nbdask.preprocess.timeline import Timeline, power, row_medians

#: A bin is marked if its power is this many times the noise's. In Gaussian noise, a frame of 4,096 to 16,384
#: bins has one with a chance of 4,096·exp(−15) = 0.1% to 0.5%.
_THRESHOLD = 15.0
#: Bins on each side that are marked with a loud one, for its main lobe and nearest sidereal sidebands.
_REACH = 2
#: Bins below this fraction of the loudest may be its sidelobes (the first has 0.047 without gaps). They are
#: not marked until the loudest has been subtracted.
_SIDELOBE = 0.1
_MOST_STEPS = 40


def fit_tones(
    frames: Complexes, weights: Floats, timeline: Timeline, batch: slice
) -> tuple[Integers, Complexes, Flags] | None:
    """Which frames of the batch have tones, the tones' samples, and the bins that they occupy."""
    powers = power(scipy.fft.fft(frames * weights, timeline.bins))
    medians = row_medians(powers, timeline.group)
    marked = _loud_bins(powers, medians, _colour(medians), timeline.group)
    rows = np.flatnonzero(marked.any(axis=1))
    if not len(rows):
        return None
    # Runs that lie between the grid's points are shifted in phase, so that the loudest tone stays coherent.
    loudest = scipy.fft.fftfreq(timeline.bins)[np.argmax(powers[rows] * marked[rows], axis=1)]
    shift = phasor(loudest[:, None] * timeline.delays(batch.start + rows))
    residual = frames[rows] * shift.conj()
    marked[rows] = False
    _subtract(residual, weights[rows], _Marks(marked, medians, timeline.group), rows)
    return rows, frames[rows] - residual * shift, marked[rows]


@dataclass(frozen=True, eq=False)
class _Marks:
    """The marked bins of all frames, and the medians of what is left in each group of bins."""

    marked: Flags
    medians: Floats
    group: int

    def grow(self, rows: Integers, spectrum: Complexes) -> Flags:
        """Mark what is loud in these frames' spectra, and say which of them gained a bin."""
        powers = power(spectrum)
        self.medians[rows] = row_medians(powers, self.group)
        new = _loud_bins(powers, self.medians[rows], _colour(self.medians), self.group) & ~self.marked[rows]
        self.marked[rows] |= new
        return np.count_nonzero(new, axis=1) > 0


def _subtract(frames: Complexes, weights: Floats, marks: _Marks, rows: Integers) -> None:
    """Subtract the tones from the frames, in place, by conjugate gradients."""
    bins, width = marks.marked.shape[1], frames.shape[1]
    active, residual = np.arange(len(rows)), frames.copy()
    spectrum = scipy.fft.fft(residual * weights, bins)
    marks.grow(rows, spectrum)
    direction, previous = np.zeros_like(residual), np.full(len(rows), np.inf, np.float32)
    for step in range(1, _MOST_STEPS + 1):
        spectrum *= marks.marked[rows[active]]
        slope = _dot(spectrum, spectrum) / bins
        direction *= (slope / previous)[:, None]
        direction += scipy.fft.ifft(spectrum, overwrite_x=True)[:, :width]
        weighted = direction * weights
        pull = _dot(weighted, residual)
        length = pull / np.maximum(_dot(weighted, direction), 1e-30)
        residual -= length[:, None] * direction
        frames[active] = residual
        weighted = residual * weights
        # A frame has converged when a step removes less energy than two samples of noise have.
        going = length * pull * weights.sum(axis=1) > 2 * _dot(weighted, residual)
        spectrum, previous = scipy.fft.fft(weighted, bins), np.maximum(slope, 1e-30)
        # More bins are marked when the fit has converged, and at every sixth step.
        if len(stalled := np.flatnonzero(~going | (step % 6 == 0))):
            grown = stalled[marks.grow(rows[active[stalled]], spectrum[stalled])]
            going[grown], previous[grown] = True, np.inf
        if not going.any():
            return
        if not going.all():
            active, residual, weights = active[going], residual[going], weights[going]
            spectrum, direction, previous = spectrum[going], direction[going], previous[going]


def _colour(medians: Floats) -> Floats:
    """The noise's spectrum in each group of bins, up to a factor, as most of the frames have it."""
    levels = row_medians(medians, medians.shape[1])
    filled = levels[:, 0] > 0
    return np.median(medians[filled] / levels[filled], axis=0) + 1e-12 if filled.any() else medians[0] + 1


def _loud_bins(powers: Floats, medians: Floats, colour: Floats, group: int) -> Flags:
    levels = row_medians(medians / colour, len(colour)) / np.float32(np.log(2))
    # The edge of a steep bump is noise, so a bin is compared with the loudest of three neighbouring groups.
    envelope = np.maximum(colour, np.maximum(np.roll(colour, 1), np.roll(colour, -1)))
    peaks = (powers.reshape(len(powers), -1, group).max(axis=2) / envelope).max(axis=1, keepdims=True)
    marked = np.zeros(powers.shape, bool)
    rows = np.flatnonzero(peaks > _THRESHOLD * levels)
    loud = (
        powers[rows] > np.repeat(envelope, group) * np.maximum(_THRESHOLD * levels, _SIDELOBE * peaks)[rows]
    )
    marked[rows] = np.any([np.roll(loud, shift, axis=1) for shift in range(-_REACH, _REACH + 1)], axis=0)
    return marked


def _dot(first: Complexes, second: Complexes) -> Floats:
    """The real part of the inner product of each pair of rows."""
    return np.vecdot(first.view(np.float32), second.view(np.float32))
