"""The thresholds (Astone et al. 2014, Sec. V), from Gaussian noise or from the off-source sub-bands.

In Gaussian noise the number of peaks above a value in a block of frequencies is known. The fit allows two
departures from that: more power, fixed by the median of the blocks' maxima, and a longer tail, fixed by an
upper quantile. A few loud blocks do not change a quantile.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats, Integers
from nbdask.candidates.records import OffSource, Threshold
from nbdask.statistics.noise import falls_to, noise_threshold, single_trial_p
from nbdask.statistics.statistic import Statistic
from nbdask.statistics.trials import Trials

#: A block of sub-bands has at least this many frequencies. Neighbours are correlated over about two, so the
#: maxima of successive blocks are nearly independent.
BLOCK_BINS = 64
#: The median of 32 blocks gives the noise power to 5%. With 20,000 the model's own error is the greater one.
_FEWEST_BLOCKS, _MOST_BLOCKS = 32, 20_000
#: This many blocks lie above the upper quantile, so that it is known to 1/√16, within these fractions of all.
_TAIL_BLOCKS, _TAIL_FRACTIONS = 16, (0.01, 0.25)
#: The relative errors of the Gaussian model's own scale and tail, at the height of a block's maximum. With
#: these, the fit decides in under 1% of the searches of Gaussian noise in ``workflows.measure_false_alarms``.
_MODEL_SCALE_ERROR, _MODEL_TAIL_ERROR = 0.01, 0.08
#: The sum of many segments is narrow, and 1% of it would multiply the number of peaks many times. That number
#: is good to this fraction, which is what 1% does to a coherent statistic of 40.
_MODEL_HEIGHT_ERROR = 0.2
#: The standard deviations by which the data must depart from that model to overrule it: a chance of 0.13%.
_SIGNIFICANT = 3.0
#: The count of trials is good to about a tenth, and this margin covers twice that. The resulting rates are
#: measured by ``workflows.measure_false_alarms``.
TRIALS_MARGIN = 1.2
#: Of the report's histogram.
_BINS = 30
_LN2 = math.log(2)


@dataclass(frozen=True, eq=False)
class Background:
    """The noise of a search. Each array has a row for each slice."""

    statistic: Statistic
    scales: Floats
    trials: Trials
    #: The frequencies in a block.
    block_bins: Floats
    #: The noise's power, and the length of its tail beyond a block's median, over those of Gaussian noise.
    scale: float = 1.0
    tail: float = 1.0

    def peaks_in_block(self, value: ArrayLike, rows: Integers | slice = slice(None)) -> Floats:
        """The mean number of independent peaks above ``value`` in a block of each of these slices."""
        scaled, scales = np.divide(value, self.scale), self.scales[rows]
        trials = replace(
            self.trials, counts=self.trials.counts[rows], mismatches=self.trials.mismatches[rows]
        )
        fraction = self.block_bins[rows] / trials.counts[:, 0]
        single = -np.log1p(-np.minimum(self.statistic.p_value(scaled, scales), 1 - 1e-16))
        peaks = trials.at(self.statistic.peak_height(scaled, scales)) * fraction * single
        return _LN2 * (peaks / _LN2) ** (1 / self.tail)

    def p_overall(self, value: float) -> float:
        """The probability that noise exceeds ``value`` anywhere in the search."""
        blocks = self.trials.counts[:, 0] / self.block_bins
        return float(0 - np.expm1(-(self.peaks_in_block(value) * self._margins(value)) @ blocks))

    def effective_trials(self, value: float) -> float:
        """The independent templates that would give the same `p_overall` in Gaussian noise."""
        return float(self._trials_at(value) @ self._margins(value))

    def _trials_at(self, value: float) -> Floats:
        return self.trials.at(self.statistic.peak_height(value / self.scale, self.scales))

    def _margins(self, value: float) -> Floats:
        """The margin of each slice, which cannot have more trials than templates."""
        return np.minimum(TRIALS_MARGIN, self.trials.counts.prod(axis=1) / self._trials_at(value))

    def threshold(self, p_overall: float) -> float:
        return falls_to(self.p_overall, p_overall, float(self.scales.max()))


@dataclass(frozen=True, eq=False)
class Fit:
    background: Background
    scale_error: float
    tail_error: float
    #: Each block's maximum, and its slice.
    maxima: Floats
    rows: Integers

    @property
    def departs(self) -> bool:
        """Whether the noise is proved louder, or longer in its tail, than Gaussian noise."""
        return self.background.scale > 1 + _SIGNIFICANT * self.scale_error or self.background.tail > 1


def fit_tail(gaussian: Background, maxima: Floats, rows: Integers) -> Fit | None:
    """``maxima`` are those of off-source blocks, and ``rows`` their slices. None if they are too few."""
    if len(maxima) < _FEWEST_BLOCKS:
        return None
    stride = math.ceil(len(maxima) / _MOST_BLOCKS)
    maxima, rows = maxima[::stride], rows[::stride]
    count = len(maxima)

    def heights(scale: float) -> Floats:
        """The maxima as standard Gumbel variables, less their median, if the scale is right."""
        peaks = replace(gaussian, scale=scale).peaks_in_block(maxima, rows)
        return -np.log(np.maximum(peaks, 1e-300) / _LN2)

    # The logarithm of the number of peaks is almost linear in 1/scale, so Newton's method needs few steps.
    row = rows[count // 2 :][:1]
    typical = falls_to(lambda value: gaussian.peaks_in_block(value, row)[0], _LN2, gaussian.scales.max())
    scale = max(float(np.median(maxima)) / typical, 1e-12)
    for _ in range(5):
        height = float(np.median(heights(scale)))
        slope = max((float(np.median(heights(scale / 1.001))) - height) / 0.001, 1)
        scale *= math.exp(np.clip(height / slope, -0.5, 0.5))
    model_error = min(_MODEL_SCALE_ERROR, _MODEL_HEIGHT_ERROR / slope)
    scale_error = math.hypot(1 / _LN2 / math.sqrt(count) / slope, model_error)

    fraction = float(np.clip(_TAIL_BLOCKS / count, *_TAIL_FRACTIONS))
    expected = -math.log(-math.log1p(-fraction) / _LN2)
    tail = float(np.quantile(heights(scale), 1 - fraction)) / expected
    tail_error = math.hypot(1 / math.sqrt(fraction * count) / expected, _MODEL_TAIL_ERROR)
    # Short data have fewer low peaks than the model, which looks like a low scale with a long tail.
    proven = np.ptp(np.quantile(heights(max(scale, 1)), [0.5, 1 - fraction])) / expected
    tail = tail if proven > 1 + _SIGNIFICANT * tail_error else 1.0
    return Fit(replace(gaussian, scale=scale, tail=tail), scale_error, tail_error, maxima, rows)


def decide(gaussian: Background, fit: Fit | None, p_threshold: float) -> tuple[Background, Threshold]:
    """The model that decides, and the thresholds. The data can raise the threshold, and never lower it."""
    level = gaussian.threshold(p_threshold)
    # The threshold is computed for the fitted noise power plus one standard error. A fit that is too low by
    # chance adds more false alarms than one that is too high removes.
    cautious = replace(fit.background, scale=fit.background.scale * (1 + fit.scale_error)) if fit else None
    empirical = cautious.threshold(p_threshold) if cautious else None
    templates = gaussian.trials.counts.prod(axis=1)
    threshold = Threshold(
        value=level,
        decided_by="gaussian",
        reason=f"The search has fewer than {_FEWEST_BLOCKS} off-source blocks, too few to fit a tail.",
        gaussian=level,
        empirical=empirical,
        paper=noise_threshold(p_threshold, gaussian.scales, templates, gaussian.statistic.p_value),
        paper_p0=single_trial_p(p_threshold, templates.sum()),
        effective_trials=gaussian.effective_trials(level),
    )
    if fit is None or cautious is None or empirical is None:
        return gaussian, threshold
    fitted = fit.background
    error = fitted.scale * fit.scale_error
    told = f"The off-source noise has {fitted.scale:.3f} ± {error:.3f} times the Gaussian power"
    if fitted.tail > 1:
        told += f", and a tail {fitted.tail:.2f} ± {fit.tail_error:.2f} times as long"
    if fit.departs and empirical > level:
        reason = f"{told}: a significant excess, so the fitted threshold holds."
        return cautious, replace(threshold, value=empirical, decided_by="empirical", reason=reason)
    return gaussian, replace(
        threshold, reason=f"{told}: no significant excess, so the Gaussian threshold holds."
    )


def histogram(gaussian: Background, fit: Fit, threshold: float) -> OffSource:
    edges = np.linspace(0.9 * fit.maxima.min(), max(threshold, fit.maxima.max()), _BINS + 1)
    rows, blocks = np.unique(fit.rows, return_counts=True)

    def expected(model: Background) -> tuple[float, ...]:
        return tuple(np.diff(np.exp(-model.peaks_in_block(edges[:, None], rows)) @ blocks).tolist())

    return OffSource(
        quantity=f"greatest {gaussian.statistic.name} in {gaussian.block_bins[0]:.0f} frequencies",
        edges=tuple(edges.tolist()),
        counts=tuple(np.histogram(fit.maxima, edges)[0].tolist()),
        gaussian=expected(gaussian),
        fitted=expected(fit.background),
        scale=fit.background.scale,
        scale_error=fit.background.scale * fit.scale_error,
        tail=fit.background.tail,
    )
