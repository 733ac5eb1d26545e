"""Tones that fill only a small part of a frame: loud transient signals, and lines that switch on and off.

By its power alone, such a tone is a burst of noise, which would be gated or given no weight. It differs in
its phase, which advances evenly. So each loud interval is tested for that, and a tone that is found there is
subtracted before the noise is measured. The samples of a glitch or of heavy-tailed noise have independent
phases, however loud they are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.fft
import scipy.special

from nbdask.arrays import Complexes, Floats, phasor
from nbdask.io.sources.series import Series
from nbdask.preprocess.timeline import power, row_medians
from nbdask.preprocess.weighted import ShortTone

#: An interval is loud if its powers, in units of the noise's and limited to `_CEILING`, exceed `_LOUD` by
#: `_EXCESS` in total. That takes three samples. A tone that is too weak for it keeps over half of its 2F.
_LOUD, _CEILING, _EXCESS = 2.0, 7.0, 13.0
#: The noise level is the lowest in groups of this many samples, within this many groups on either side.
_GROUP, _REACH = 512, 4
#: The ln of the Bayes factor that a tone needs. At most one burst of Gaussian noise in 1,000 reaches it.
_EVIDENCE = 6.0
#: The concentrations κ of the von Mises distributions that are tried for the phase. κ is twice the ratio of
#: the tone's power to the noise's.
_CONCENTRATIONS = 2.0 ** np.arange(13)
#: A tone ends where its amplitude falls below this fraction of the interval's median modulus.
_AT_ENDS = 0.3
#: The bins of the spectrum that tells whether the noise is coloured at a tone's frequency.
_BINS = 64
#: Tones are sought in the residual up to this many times, because they may overlap.
_MOST_OVERLAPPING = 3
#: In cycles a step: the error of a frequency that is measured from a few loud samples.
_NEAR_EDGE = 0.02
#: A tone is followed across gaps of up to this many steps.
_WIDEST_GAP = 16
#: A tone's envelope is a polynomial with a term for every three samples, up to a cubic.
_SAMPLES_PER_TERM, _MOST_TERMS = 3, 4
#: That fit leaves out a sample, or is split in two, if the residual then falls by this many times its median
#: power. For one sample of Gaussian noise the chance is 2⁻¹⁷ = 8e-6, and for a split it is 3e-3.
_SIGNIFICANT = 17.0
#: A residual of up to this fraction of a tone's power may be an error of its fit, and is no glitch.
FIT_ERROR = 0.05


def fit_short_tones(
    series: Series, powers: Floats, levels: Floats, carrier: Complexes | None
) -> Complexes | None:
    """The sum of the short tones in the series, or None if there are none.

    ``powers`` are those of its samples, and ``levels`` are rough local means of those. With a ``carrier``, a
    tone may also be a sinusoid times that.
    """
    quiet, total = _quiet_levels(levels), None
    for shift in [None] if carrier is None else [carrier, None]:
        for _ in range(_MOST_OVERLAPPING):
            if (tones := _one_at_each_time(_Finder(series, shift), powers / quiet)) is None:
                break
            series, total = (
                replace(series, samples=series.samples - tones),
                tones if total is None else total + tones,
            )
            powers = power(series.samples)
    return total


def list_short_tones(fitted: Series, long_tones: Complexes, levels: Floats) -> list[ShortTone]:
    """The tones in a result of `fit_short_tones`, apart from what the fit of the ``long_tones`` has left."""
    edges, quiet, found = np.diff(fitted.samples != 0, prepend=False, append=False), _quiet_levels(levels), []
    for start, stop in np.flatnonzero(edges).reshape(-1, 2):
        values, gps = fitted.samples[start:stop].astype(complex), fitted.gps[start:stop]
        if power(values).sum() > power(long_tones[start:stop]).sum():
            frequency = fitted.heterodyne.frequency_at(gps, fitted.detector).mean()
            frequency += np.angle(np.vdot(values[:-1], values[1:])) / (2 * np.pi * fitted.step)
            snr = np.sqrt(2 * np.sum(power(values) / quiet[start:stop]))
            found.append(ShortTone(gps[0] - fitted.step / 2, gps[-1] + fitted.step / 2, frequency, snr))
    return found


def _one_at_each_time(finder: "_Finder", ratios: Floats) -> Complexes | None:
    """``ratios`` are the samples' powers in units of the noise's."""
    tones = None
    waiting = [(region, 1.0) for region in _loud_regions(ratios, finder.series)]
    while waiting:
        region, level = waiting.pop()
        loud, excess = _best_run(np.minimum(ratios[region] / level, _CEILING) - _LOUD, region.start)
        if excess < _EXCESS:
            continue
        if found := finder.tone(loud):
            tones = np.zeros_like(finder.series.samples) if tones is None else tones
            loud, tones[loud] = found
        elif (raised := float(np.median(ratios[loud])) / np.log(2)) > level:
            # It is loud noise, but a louder tone may lie within it.
            waiting.append((loud, raised))
        sides = slice(region.start, loud.start), slice(loud.stop, region.stop)
        waiting += [(side, level) for side in sides if side.stop > side.start]
    return tones


def _quiet_levels(levels: Floats) -> Floats:
    """The mean power of the quietest noise near each sample."""
    some = levels[:: _GROUP // 16]
    medians = row_medians(np.pad(some, (0, -len(some) % 16), mode="reflect"), 16)
    near = np.lib.stride_tricks.sliding_window_view(np.pad(medians, _REACH, mode="edge"), 2 * _REACH + 1)
    return np.repeat(np.maximum(near.min(axis=1), 1e-12), _GROUP)[: len(levels)]


def _loud_regions(ratios: Floats, series: Series) -> list[slice]:
    """Regions that hold all the loud intervals, and no wide gap. This is Page's test, on sums of four."""
    limited = np.zeros(-(-len(ratios) // 4) * 4 + 4, np.float32)
    np.minimum(ratios, _CEILING, out=limited[4:][: len(ratios)])
    sums = np.cumsum(limited.reshape(-1, 4) @ np.ones(4, np.float32) - 4 * _LOUD, dtype=float)
    sums -= np.minimum.accumulate(sums)
    # A loud interval may share its first and last sums with quiet samples.
    if not len(loud := np.flatnonzero(sums > _EXCESS - _LOUD)):
        return []
    quiet, regions = np.r_[np.flatnonzero(sums == 0), len(sums)], list[slice]()
    for after in np.unique(np.searchsorted(quiet, loud)).tolist():
        start, stop = max(4 * quiet[after - 1] - 4, 0), min(4 * quiet[after] - 4, len(ratios))
        gaps = np.flatnonzero(np.diff(series.gps[start:stop]) > _WIDEST_GAP * series.step)
        regions += [slice(*ends) for ends in pairwise([start, *(start + 1 + gaps), stop])]
    return regions


def _best_run(scores: Floats, first: int) -> tuple[slice, float]:
    """The consecutive scores with the greatest sum, counted from ``first``, and that sum."""
    sums = np.concatenate([[0.0], np.cumsum(scores, dtype=float)])
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    start = int(np.argmin(sums[: stop + 1]))
    return slice(first + start, first + stop), float(sums[stop] - sums[start])


@dataclass(frozen=True, eq=False)
class _Finder:
    series: Series
    carrier: Complexes | None

    @cached_property
    def _colour(self) -> Floats:
        """The spectrum of the samples' phases over that of white noise, less two standard errors."""
        count = len(self.series.samples) // _BINS
        if not count:
            return np.ones(_BINS)
        rows = self.series.samples[: count * _BINS].reshape(count, _BINS)[:: 1 + count // 256]
        return power(scipy.fft.fft(np.sign(rows), norm="ortho")).mean(axis=0) / (1 + 2 / np.sqrt(len(rows)))

    def independent(self, frequency: float) -> float:
        """The fraction of the samples that count. A peak in the noise's spectrum keeps its phase a while."""
        return 1 / max(1.0, float(self._colour[round(frequency * _BINS) % _BINS]))

    def may_be_ringing(self, frequency: float) -> bool:
        """A band that was cut with a sharp filter rings at its edge after a glitch, like a tone."""
        edge = min(self.series.half_band * self.series.step + _NEAR_EDGE, 0.5 - _NEAR_EDGE)
        return not self.series.averaged and abs(frequency) > edge

    def tone(self, loud: slice) -> tuple[slice, Complexes] | None:
        """The part of a loud interval that a tone fills, and the tone's samples."""
        carrier = np.ones(loud.stop - loud.start, complex) if self.carrier is None else self.carrier[loud]
        values = self.series.samples[loud].astype(complex) / carrier
        times = (self.series.gps[loud] - self.series.gps[loud.start]) / self.series.step
        # With its modulus limited, a glitch counts as only one sample.
        limited = values / np.maximum(np.abs(values), np.median(np.abs(values)))
        along = (limited * _loudest_sinusoid(limited, times).conj()).real
        part = _best_run(along - _AT_ENDS, 0)[0]
        if (count := part.stop - part.start) < 3:
            return None
        rotation = _loudest_sinusoid(limited[part], times[part]).conj()
        sinusoid = carrier[part] * rotation.conj()
        frequency = float(np.angle(np.vdot(sinusoid[:-1], sinusoid[1:]))) / (2 * np.pi)
        evidence = max(
            _evidence_of_phase(limited[part] * rotation, self.independent(frequency)),
            _evidence_of_constant(values[part] * rotation, self.independent(frequency)),
        )
        if self.may_be_ringing(frequency) or evidence < _EVIDENCE + 2 * np.log(len(values) - count + 1):
            return None
        noise = _residual(values[part] * rotation, times[part]) * sinusoid
        filled = slice(loud.start + part.start, loud.start + part.stop)
        return filled, self.series.samples[filled] - noise


def _loudest_sinusoid(values: Complexes, times: Floats) -> Complexes:
    """The sinusoid of unit modulus that has the greatest real product with the values."""
    indices = np.rint(times - times[0]).astype(int)
    grid = np.zeros(scipy.fft.next_fast_len(8 * int(indices[-1] + 1)), complex)
    grid[indices] = values
    moduli = np.abs(scipy.fft.fft(grid))
    below, peak, above = moduli.take((best := int(moduli.argmax())) + np.arange(-1, 2), mode="wrap")
    frequency = (best + (above - below) / (4 * peak - 2 * above - 2 * below + 1e-30)) / len(grid)
    sinusoid = phasor((frequency - round(frequency)) * times)
    return sinusoid * np.sign(np.vdot(sinusoid, values))


def _evidence_of_phase(values: Complexes, independent: float) -> float:
    """ln B of phases near zero against uniform ones, whatever the moduli, less the fit of a sinusoid.

    The sinusoid's phase and frequency are fixed to 1/√(κn) and √(12/κn³) of 2π, so the fit costs 1.8·κ·n².
    """
    likelihoods = _CONCENTRATIONS * values.real.sum() - _ln_i0(np.outer(_CONCENTRATIONS, abs(values))).sum(1)
    return float(np.max(independent * likelihoods - np.log(1.8 * _CONCENTRATIONS * len(values) ** 2)))


def _evidence_of_constant(values: Complexes, independent: float) -> float:
    """ln B of a constant against zero, in noise of unknown power, less the fit of the frequency.

    A constant modulus doubles the evidence in each sample, which matters if there are only a few.
    """
    count, left = len(values), np.var(values) / np.mean(power(values)) + 1e-12
    return float((1.5 - independent * count) * np.log(left) - 2.5 * np.log(count))


def _ln_i0(values: Floats) -> Floats:
    return np.log(scipy.special.i0e(values)) + values


def _residual(values: Complexes, times: Floats) -> Complexes:
    """The values less a smooth envelope, which is made of as many polynomials as they need."""
    whole, half = _less_polynomial(values, times), len(values) // 2
    if half >= _SAMPLES_PER_TERM * _MOST_TERMS:
        halves = slice(half), slice(half, None)
        split = power(np.concatenate([_less_polynomial(values[each], times[each]) for each in halves]))
        # The fits leave glitches in the residual, and those say nothing of which fit is better.
        typical = np.median(split) / np.log(2)
        limit = _SIGNIFICANT * max(typical, np.median(power(whole)))
        if np.minimum(power(whole), limit).sum() - np.minimum(split, limit).sum() > _SIGNIFICANT * typical:
            return np.concatenate([_residual(values[each], times[each]) for each in halves])
    return whole


def _less_polynomial(values: Complexes, times: Floats) -> Complexes:
    """The residual of a fit that leaves out glitches, enlarged to restore the noise that the fit took."""
    terms = int(np.clip(len(values) // _SAMPLES_PER_TERM, 1, _MOST_TERMS))
    basis = np.vander(2 * (times - times[0]) / (times[-1] - times[0]) - 1, terms)
    used = np.abs(values) <= _SIGNIFICANT * np.median(np.abs(values))
    for _ in range(3):
        fitted = basis @ np.linalg.lstsq(basis[used], values[used])[0]
        powers = power(residual := values - fitted)
        used = powers <= _SIGNIFICANT * np.median(powers) + FIT_ERROR * power(fitted)
    return residual * np.sqrt(len(values) / (len(values) - terms))
