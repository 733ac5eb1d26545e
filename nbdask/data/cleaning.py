"""From a series to what a search filters: outliers out, noise white, and its level known at every time.

Loud waves stay in the samples. They are fitted, and everything about the noise is learnt from what is left.
"""

from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Complexes, Flags, Floats
from nbdask.data.series import Series
from nbdask.data.timeline import CELL, Timeline, power, row_medians
from nbdask.data.tones import fit_tones
from nbdask.data.variance import block_levels
from nbdask.data.weighted import WeightedSeries
from nbdask.data.whitening import apply_filter, filter_gains, log_spectrum, whitening_taps

#: An outlier's power over that of the samples around it. Three Gaussian samples in 100,000 pass this.
_OUTLIER = 12.0
_NEIGHBOURS = 32
#: A variance is the mean of at most this many samples, or this many seconds if that is more.
_BLOCK_SAMPLES, _BLOCK_SECONDS = 512, 7200.0
#: As shares of the loud waves' power: the least variance, which matters only in data without noise, and the
#: least outlier. Below these lies what the fit of the waves leaves over.
_LEAST_VARIANCE, _LEAST_OUTLIER = 1e-4, 0.05
#: Powers this many times above or below the usual are no measurements, and would overflow float32.
_RANGE = 1e20
#: The variance of data that are all zero, strain².
_SILENCE = 1e-60


@dataclass(frozen=True, eq=False)
class _Parts:
    """The frames of a series as loud waves and noise, in units of a usual sample."""

    noise: Complexes
    tones: Complexes | None
    #: The bins of each frame that the tones take.
    marked: Flags
    #: The samples that are neither gaps nor outliers.
    good: Flags
    tone_power: float = 0.0


def weigh(series: Series) -> WeightedSeries:
    """The series without its outliers and whitened, with the variance of each sample's noise."""
    sizes = np.abs(series.samples)
    if not np.any(usable := (sizes > 0) & (sizes < np.inf)):
        silent = series.select(sizes == 0)
        variance = np.full(len(silent.gps), _SILENCE)
        return WeightedSeries(silent, variance, series.gps[sizes != 0], np.zeros(1), np.ones(1))
    stride = 1 + np.count_nonzero(usable) // 10_000
    unit = max(float(np.median(sizes[usable][::stride])), 1e-37)
    usable &= (sizes > unit / np.float64(_RANGE) ** 0.5) & (sizes < unit * np.float64(_RANGE) ** 0.5)
    if not usable.any():
        return weigh(replace(series, samples=np.zeros_like(series.samples)))
    measured = series.select(usable)
    timeline = Timeline.of(measured)
    parts = _separate((measured.samples * (1 / unit)).astype(np.complex64, copy=False), timeline)
    noise, levels, taps = _whiten(parts, timeline, series)
    usable = usable.copy()
    usable[usable] = parts.good[timeline.present]
    kept = series.select(usable)
    variance = np.repeat(levels * unit**2, _cell_sums(parts.good).astype(int))
    if taps is None:
        return WeightedSeries(kept, variance, series.gps[~usable], np.zeros(1), np.ones(1))
    samples = (noise if parts.tones is None else noise + apply_filter(parts.tones, taps))[parts.good]
    samples *= np.float32(unit)
    offsets, gains = filter_gains(taps)
    return WeightedSeries(replace(kept, samples=samples), variance, series.gps[~usable], offsets / series.step, gains)


def _separate(samples: Complexes, timeline: Timeline) -> _Parts:
    frames, tones = timeline.spread(samples), None
    good = np.zeros(frames.shape, bool)
    marked = np.zeros((len(frames), timeline.bins), bool)
    tone_energy = 0.0
    for batch in timeline.batches():
        present, own = timeline.present[batch], frames[batch]
        powers = power(own)[present]
        levels = _local_levels(powers)
        good[batch][present] = powers < _OUTLIER * levels
        if fitted := fit_tones(own, _fitting_weights(levels, present) * good[batch], timeline):
            tones = np.zeros_like(frames) if tones is None else tones
            tones[batch], marked[batch] = fitted
            own -= tones[batch]
            rows = marked[batch].any(axis=1)
            energy = float(np.sum(power(tones[batch][rows]), where=good[batch][rows], dtype=float))
            tone_energy += energy
            if energy > 0.01 * np.sum(levels):
                powers, least = power(own)[present], _LEAST_OUTLIER * power(tones[batch])[present]
                good[batch][present] = powers < _OUTLIER * _local_levels(powers) + least + 1 / _RANGE
            tones[batch] *= present
        own *= good[batch]
    return _Parts(frames, tones, marked, good, tone_energy / len(samples))


def _local_levels(powers: Floats) -> Floats:
    """A rough mean power around each sample, from medians, which outliers do not move."""
    if len(powers) < _NEIGHBOURS:
        return np.full_like(powers, np.median(powers) / np.log(2) if len(powers) else 0)
    whole = len(powers) // _NEIGHBOURS * _NEIGHBOURS
    medians = np.pad(row_medians(np.r_[powers[:whole], powers[-_NEIGHBOURS:]], _NEIGHBOURS), 1, mode="edge")
    levels = (medians[:-2] + medians[1:-1] + medians[2:]) / np.float32(3 * np.log(2))
    return np.repeat(levels, _NEIGHBOURS)[: len(powers)]


def _fitting_weights(levels: Floats, present: Flags) -> Floats:
    """One, except where a frame is far noisier than it usually is. Even weights keep a wave narrow."""
    logs = np.zeros(present.shape, np.float32)
    logs[present] = np.log(levels)
    usual = logs.sum(axis=1) / np.maximum(np.count_nonzero(present, axis=1), 1).astype(np.float32)
    np.subtract(usual[:, None] + np.float32(np.log(3)), logs, out=logs)
    return np.exp(np.minimum(logs, 0, out=logs), out=logs)


def _whiten(parts: _Parts, timeline: Timeline, series: Series) -> tuple[Complexes, Floats, Complexes | None]:
    """The whitened noise, its variance in each cell, and the filter, if it needs one."""
    noise, taps, log_power = parts.noise, None, 0.0
    levels = _cell_levels(noise, parts, series.step)
    # Strong colour leaks through gaps and hides itself, so it is measured again once most of it is gone.
    for _ in range(3):
        scales = np.repeat(levels.astype(np.float32) ** -0.5, CELL).reshape(noise.shape)
        scales *= parts.good
        if (left := log_spectrum(noise, scales, parts.marked, timeline)) is None:
            break
        log_power = log_power + left
        limited, dilution = _limit_gain(log_power, series.half_band * series.step)
        taps = whitening_taps(limited)
        noise = apply_filter(parts.noise, taps)
        noise *= parts.good
        levels = _cell_levels(noise, parts, series.step)
        if dilution < 0.999:
            return noise, levels / dilution, taps
        if np.ptp(left) < 0.5:
            break
    return noise, levels, taps


def _limit_gain(log_power: Floats, half_band: float) -> tuple[Floats, float]:
    """The spectrum to flatten, and the mean power that leaves, with the band's at one.

    Beyond the band that can be searched a filter may have left next to nothing, which is not raised again.
    """
    centres = np.abs((np.arange(len(log_power)) + 0.5) / len(log_power) - 0.5)
    inside = log_power[centres <= max(half_band, centres.min())]
    limited = np.maximum(log_power, inside.min() - 2)
    return limited - np.median(inside), float(np.mean(np.exp(log_power - limited)))


def _cell_levels(noise: Complexes, parts: _Parts, step: float) -> Floats:
    """The variance in each cell. Those without samples get one."""
    counts = _cell_sums(parts.good)
    pairs = noise.view(np.float32).reshape(len(noise), -1, 2 * CELL)
    # The fit of the tones took the noise of their bins with it.
    unfitted = np.maximum(1 - np.count_nonzero(parts.marked, axis=1) / parts.marked.shape[1], 0.5)
    energy = (np.einsum("ijk,ijk->ij", pairs, pairs) / unfitted[:, None]).ravel()
    energy += counts / _RANGE
    levels, filled = np.ones(len(counts)), counts > 0
    levels[filled] = block_levels(energy[filled], counts[filled], max(_BLOCK_SAMPLES, _BLOCK_SECONDS / step))
    return np.maximum(levels, _LEAST_VARIANCE * parts.tone_power)


def _cell_sums(good: Flags) -> Floats:
    return np.bitwise_count(np.packbits(good).view(f"u{CELL // 8}")).astype(float)
