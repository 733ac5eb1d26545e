"""Separate a series into gated samples, tones (loud signals and instrumental lines) and noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Complexes, Flags, Floats, Integers, phasor
from nbdask.io.sources.band import Band
from nbdask.io.sources.series import Series
from nbdask.preprocess.short_tones import FIT_ERROR, fit_short_tones, list_short_tones
from nbdask.preprocess.timeline import Timeline, power, row_medians
from nbdask.preprocess.tones import fit_tones
from nbdask.preprocess.weighted import ShortTone

#: Powers this many times above or below the usual are not measurements, and would overflow float32.
POWER_RANGE = 1e20
#: A sample is gated if its power is this many times the local mean. For Gaussian noise of known power the
#: chance is exp(−12) = 6e-6. The scatter of the estimated mean raises it to about one sample in 70,000.
_GATE = 12.0
#: The local mean comes from three medians of this many samples, so it scatters by 1.44/√96 = 15%.
_NEIGHBOURS = 32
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
    #: The loudest short tone that was left in the noise.
    suppressed: ShortTone | None
    #: The bin of each frame that holds a signal at the middle of the band, or zero without a band.
    drift: Integers


def separate(
    series: Series, unit: float, timeline: Timeline, band: Band | None, for_transients: bool
) -> Parts:
    """Gate the series and subtract its tones. ``unit`` is the modulus of a typical sample.

    Short tones are subtracted only ``for_transients``.
    """
    noise = timeline.spread(series.samples)
    noise *= 1 / unit
    noise = noise.astype(np.complex64, copy=False)
    # Untouched zeros cost no memory.
    tones, good = np.zeros(noise.shape, np.complex64), np.zeros(noise.shape, bool)
    marked, fitted_bins = np.zeros((len(noise), timeline.bins), bool), np.zeros(len(noise), int)
    tone_energy, has_short_tones, suppressed = 0.0, False, list[ShortTone]()
    sweep = _sweep(series, band, timeline.bins) if band else 0.0
    for batch, own in _batches(series, timeline):
        present, frames = timeline.present[batch], noise[batch]
        carrier = _carrier(own, present, band) if band and sweep > timeline.group / 4 else None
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
        if again := energy > 0.05 * float(np.sum(levels)):
            levels = _local_levels(power(frames)[present])
        rest = replace(own, samples=frames[present])
        powers = power(rest.samples) if len(rows) else powers
        short = fit_short_tones(rest, powers, levels, None if carrier is None else carrier[present])
        if short is not None and not for_transients:
            suppressed += list_short_tones(replace(own, samples=short), tones[batch][present], levels)
        elif short is not None:
            frames[present] -= short
            tones[batch][present] += short
            powers = power(frames)[present]
            levels, again, has_short_tones = _local_levels(powers), True, True
        if again:
            least = FIT_ERROR * power(tones[batch])[present]
            good[batch][present] = powers < _GATE * levels + least + 1 / POWER_RANGE
        frames[present & ~good[batch]] = 0
        tone_energy += energy
    tone_power = tone_energy / len(series.gps)
    has_tones = has_short_tones or fitted_bins.any()
    loudest = max(suppressed, key=lambda each: each.snr, default=None)
    drift = _drift(series, band, timeline) if band else np.zeros(len(noise), int)
    return Parts(noise, tones if has_tones else None, tone_power, good, marked, fitted_bins, loudest, drift)


def _batches(series: Series, timeline: Timeline) -> Iterator[tuple[slice, Series]]:
    """Each batch of frames that has samples, and its part of the series."""
    stop = 0
    for batch in timeline.batches():
        start, stop = stop, stop + int(np.count_nonzero(timeline.present[batch]))
        if stop > start:
            yield batch, replace(series, gps=series.gps[start:stop], samples=series.samples[start:stop])


def _carrier(series: Series, present: Flags, band: Band) -> Complexes:
    """A unit signal at the middle of the band, for signals that drift too fast to be tones."""
    carrier = np.zeros(present.shape, np.complex64)
    cycles = band.centre * band.phase_model.tau(series.gps, series.detector)
    carrier[present] = phasor(cycles - series.heterodyne.turns(series.gps, series.detector))
    return carrier


def _sweep(series: Series, band: Band, bins: int) -> float:
    """The most bins that a signal at the middle of the band crosses in a frame."""
    starts = np.linspace(0, len(series.gps) - 1, 16).astype(int)
    elapsed = np.sqrt(np.linspace(0, 1, 16)) * bins * series.step
    gps = np.minimum(series.gps[starts, None] + elapsed, series.gps[-1]).ravel()
    return float(np.ptp(_frequencies(series, band, gps).reshape(len(starts), -1), axis=1).max() * bins)


def _drift(series: Series, band: Band, timeline: Timeline) -> Integers:
    counts = np.count_nonzero(timeline.present, axis=1)
    middles = np.maximum(np.cumsum(counts) - counts // 2 - 1, 0)
    return np.rint(_frequencies(series, band, series.gps[middles]) * timeline.bins).astype(int)


def _frequencies(series: Series, band: Band, gps: Floats) -> Floats:
    """The frequency in the series of a signal at the middle of the band, in cycles for each sample."""
    offsets = band.centre * band.phase_model.rate(gps, series.detector)
    return (offsets - series.heterodyne.frequency_at(gps, series.detector)) * series.step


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
