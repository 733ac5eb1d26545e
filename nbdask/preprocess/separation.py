"""Separate a series into gated samples, tones (loud signals and instrumental lines) and noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Complexes, Flags, Floats, Integers, phasor
from nbdask.io.sources.band import Band
from nbdask.io.sources.series import Series
from nbdask.preprocess.timeline import Timeline, power, row_medians
from nbdask.preprocess.tones import fit_tones

#: Powers this many times above or below the usual are not measurements, and would overflow float32.
POWER_RANGE = 1e20
#: A sample is gated if its power is this many times the local mean. For Gaussian noise of known power the
#: chance is exp(−12) = 6e-6. The scatter of the estimated mean raises it to about one sample in 70,000.
_GATE = 12.0
#: The local mean comes from three medians of this many samples, so it scatters by 1.44/√96 = 15%.
_NEIGHBOURS = 32
#: The gate is raised by this fraction of the tones' power, so that the residual of their fit is not gated.
_GATE_MARGIN = 0.05
#: The weights of that fit are uniform up to this many times a frame's usual power, which is far above the
#: scatter of the local mean.
_UNIFORM = 3.0


@dataclass(frozen=True, eq=False)
class Parts:
    """The frames of a series as noise and tones, in units of a usual sample."""

    noise: Complexes
    tones: Complexes | None
    tone_power: float
    #: The samples that are neither in gaps nor gated.
    good: Flags
    #: The bins of each frame that steady tones occupy, and the number that all tones occupy.
    marked: Flags
    fitted_bins: Integers


def separate(series: Series, unit: float, timeline: Timeline, band: Band | None) -> Parts:
    """Gate the series and subtract its tones. ``unit`` is the modulus of a typical sample."""
    noise = timeline.spread(series.samples)
    noise *= 1 / unit
    noise = noise.astype(np.complex64, copy=False)
    # Untouched zeros cost no memory.
    tones, good = np.zeros(noise.shape, np.complex64), np.zeros(noise.shape, bool)
    marked, fitted_bins = np.zeros((len(noise), timeline.bins), bool), np.zeros(len(noise), int)
    tone_energy = 0.0
    for batch, carrier in zip(timeline.batches(), _carriers(series, timeline, band), strict=True):
        present, frames = timeline.present[batch], noise[batch]
        powers = power(frames)[present]
        levels = _local_levels(powers)
        good[batch][present] = powers < _GATE * levels
        weights = _fitting_weights(levels, present) * good[batch]
        for shift in [None] if carrier is None else [carrier, None]:
            shifted = frames if shift is None else frames * shift.conj()
            if fitted := fit_tones(shifted, weights, timeline, batch):
                rows, found, bins = fitted
                found *= present[rows] if shift is None else shift[rows]
                frames[rows] -= found
                tones[batch][rows] += found
                fitted_bins[batch][rows] += np.count_nonzero(bins, axis=1)
                marked[batch][rows] |= bins & (shift is None)
        rows = np.flatnonzero(fitted_bins[batch])
        energy = float(np.sum(power(tones[batch][rows]) * good[batch][rows]))
        # If the tones had over 5% of the power, they raised the gate, so gate again without them.
        if energy > 0.05 * np.sum(levels):
            powers, least = power(frames)[present], _GATE_MARGIN * power(tones[batch])[present]
            good[batch][present] = powers < _GATE * _local_levels(powers) + least + 1 / POWER_RANGE
        frames[present & ~good[batch]] = 0
        tone_energy += energy
    tone_power = tone_energy / len(series.gps)
    return Parts(noise, tones if fitted_bins.any() else None, tone_power, good, marked, fitted_bins)


def _carriers(series: Series, timeline: Timeline, band: Band | None) -> Iterator[Complexes | None]:
    """For each batch, a unit signal at the middle of the band, if it drifts too fast to be a tone."""
    stop = 0
    sweeps = band is not None and _sweep(series, band, timeline.bins) > timeline.group / 4
    for batch in timeline.batches():
        present = timeline.present[batch]
        start, stop = stop, stop + int(np.count_nonzero(present))
        if band is None or not sweeps or start == stop:
            yield None
            continue
        gps, carrier = series.gps[start:stop], np.zeros(present.shape, np.complex64)
        cycles = band.centre * band.phase_model.tau(gps, series.detector)
        carrier[present] = phasor(cycles - series.heterodyne.turns(gps, series.detector))
        yield carrier


def _sweep(series: Series, band: Band, bins: int) -> float:
    """The most bins that a signal at the middle of the band crosses in a frame."""
    starts = np.linspace(0, len(series.gps) - 1, 16).astype(int)
    elapsed = np.sqrt(np.linspace(0, 1, 16)) * bins * series.step
    gps = np.minimum(series.gps[starts, None] + elapsed, series.gps[-1]).ravel()
    offsets = band.centre * band.phase_model.rate(gps, series.detector)
    offsets -= series.heterodyne.frequency_at(gps, series.detector)
    return float(np.ptp(offsets.reshape(len(starts), -1), axis=1).max() * bins * series.step)


def _local_levels(powers: Floats) -> Floats:
    """A rough mean power around each sample, from medians, which bad samples do not move.

    The power of Gaussian noise is exponentially distributed, so its median is ln 2 times its mean.
    """
    if len(powers) < _NEIGHBOURS:
        return np.full_like(powers, np.median(powers) / np.log(2) if len(powers) else 0)
    whole = len(powers) // _NEIGHBOURS * _NEIGHBOURS
    medians = np.r_[row_medians(powers[:whole], _NEIGHBOURS), row_medians(powers[-_NEIGHBOURS:], _NEIGHBOURS)]
    medians = np.pad(medians, 1, mode="edge")
    levels = (medians[:-2] + medians[1:-1] + medians[2:]) / np.float32(3 * np.log(2))
    return np.repeat(levels, _NEIGHBOURS)[: len(powers)]


def _fitting_weights(levels: Floats, present: Flags) -> Floats:
    """Weights of 1, except where a frame is far noisier than usual. Uniform weights keep a tone narrow."""
    if not len(levels) or levels.max() < _UNIFORM * np.median(levels[::_NEIGHBOURS]):
        return np.ones(1, np.float32)
    logs = np.zeros(present.shape, np.float32)
    logs[present] = np.log(levels)
    usual = logs.sum(axis=1) / np.maximum(np.count_nonzero(present, axis=1), 1).astype(np.float32)
    np.subtract(usual[:, None] + np.float32(np.log(_UNIFORM)), logs, out=logs)
    return np.exp(np.minimum(logs, 0, out=logs), out=logs)
