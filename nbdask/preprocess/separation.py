"""A series taken apart into outliers, loud waves and noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Complexes, Flags, Floats, Integers
from nbdask.io.sources.band import Band
from nbdask.io.sources.series import Series
from nbdask.phasor import phasor
from nbdask.preprocess.timeline import Timeline, power, row_medians
from nbdask.preprocess.tones import fit_tones

#: Powers this many times above or below the usual are no measurements, and would overflow float32.
POWER_RANGE = 1e20
#: An outlier's power over that of the samples around it. About one Gaussian sample in 70,000 passes this.
_OUTLIER = 12.0
_NEIGHBOURS = 32
#: The least outlier, as a share of the loud waves' power. Below it lies what their fit leaves over.
_LEAST_OUTLIER = 0.05
#: The weights of that fit are even up to this many times a frame's usual power.
_EVEN = 3.0


@dataclass(frozen=True, eq=False)
class Parts:
    """The frames of a series as noise and loud waves, in units of a usual sample."""

    noise: Complexes
    tones: Complexes | None
    tone_power: float
    #: The samples that are neither gaps nor outliers.
    good: Flags
    #: The bins of each frame that steady tones take, and how many all tones take.
    marked: Flags
    fitted_bins: Integers


def separate(series: Series, unit: float, timeline: Timeline, band: Band | None) -> Parts:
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
        good[batch][present] = powers < _OUTLIER * levels
        weights = _fitting_weights(levels, present) * good[batch]
        for turn in [None] if carrier is None else [carrier, None]:
            if fitted := fit_tones(
                frames if turn is None else frames * turn.conj(), weights, timeline, batch
            ):
                rows, found, bins = fitted
                found *= present[rows] if turn is None else turn[rows]
                frames[rows] -= found
                tones[batch][rows] += found
                fitted_bins[batch][rows] += np.count_nonzero(bins, axis=1)
                marked[batch][rows] |= bins & (turn is None)
        rows = np.flatnonzero(fitted_bins[batch])
        energy = float(np.sum(power(tones[batch][rows]) * good[batch][rows]))
        # Outliers that the waves' own power hid can be seen now.
        if energy > 0.05 * np.sum(levels):
            powers, least = power(frames)[present], _LEAST_OUTLIER * power(tones[batch])[present]
            good[batch][present] = powers < _OUTLIER * _local_levels(powers) + least + 1 / POWER_RANGE
        frames[present & ~good[batch]] = 0
        tone_energy += energy
    tone_power = tone_energy / len(series.gps)
    return Parts(noise, tones if fitted_bins.any() else None, tone_power, good, marked, fitted_bins)


def _carriers(series: Series, timeline: Timeline, band: Band | None) -> Iterator[Complexes | None]:
    """For each batch, a unit wave from the middle of the band, if that moves too fast to be a tone."""
    stop = 0
    sweeps = band is not None and _sweep(series, band, timeline.bins) > timeline.group / 4
    for batch in timeline.batches():
        present = timeline.present[batch]
        start, stop = stop, stop + int(np.count_nonzero(present))
        if band is None or not sweeps or start == stop:
            yield None
            continue
        gps, carrier = series.gps[start:stop], np.zeros(present.shape, np.complex64)
        cycles = (band.low + band.high) / 2 * band.phase_model.tau(gps, series.detector)
        carrier[present] = phasor(cycles - series.heterodyne.turns(gps, series.detector))
        yield carrier


def _sweep(series: Series, band: Band, bins: int) -> float:
    """The most bins that a wave from the middle of the band crosses in a frame."""
    starts = np.linspace(0, len(series.gps) - 1, 16).astype(int)
    elapsed = np.sqrt(np.linspace(0, 1, 16)) * bins * series.step
    gps = np.minimum(series.gps[starts, None] + elapsed, series.gps[-1]).ravel()
    offsets = (band.low + band.high) / 2 * band.phase_model.rate(gps, series.detector)
    offsets -= series.heterodyne.frequency_at(gps, series.detector)
    return float(np.ptp(offsets.reshape(len(starts), -1), axis=1).max() * bins * series.step)


def _local_levels(powers: Floats) -> Floats:
    """A rough mean power around each sample, from medians, which outliers do not move."""
    if len(powers) < _NEIGHBOURS:
        return np.full_like(powers, np.median(powers) / np.log(2) if len(powers) else 0)
    whole = len(powers) // _NEIGHBOURS * _NEIGHBOURS
    medians = np.r_[row_medians(powers[:whole], _NEIGHBOURS), row_medians(powers[-_NEIGHBOURS:], _NEIGHBOURS)]
    medians = np.pad(medians, 1, mode="edge")
    levels = (medians[:-2] + medians[1:-1] + medians[2:]) / np.float32(3 * np.log(2))
    return np.repeat(levels, _NEIGHBOURS)[: len(powers)]


def _fitting_weights(levels: Floats, present: Flags) -> Floats:
    """One, except where a frame is far noisier than it usually is. Even weights keep a wave narrow."""
    if not len(levels) or levels.max() < _EVEN * np.median(levels[::_NEIGHBOURS]):
        return np.ones(1, np.float32)
    logs = np.zeros(present.shape, np.float32)
    logs[present] = np.log(levels)
    usual = logs.sum(axis=1) / np.maximum(np.count_nonzero(present, axis=1), 1).astype(np.float32)
    np.subtract(usual[:, None] + np.float32(np.log(_EVEN)), logs, out=logs)
    return np.exp(np.minimum(logs, 0, out=logs), out=logs)
