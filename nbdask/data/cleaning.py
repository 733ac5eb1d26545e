"""Outlier removal and weights."""

import numpy as np

from nbdask.data.series import Series
from nbdask.data.variance import block_levels
from nbdask.data.weighted import WeightedSeries


def weigh(series: Series) -> WeightedSeries:
    """The series without its outliers, and the variance of each sample's noise."""
    power = np.abs(series.samples).astype(float) ** 2 + 1e-60
    cells = np.pad(power, (0, -len(power) % 32), mode="reflect").reshape(-1, 32)
    kept = power < 20 * np.repeat(np.median(cells, axis=1), 32)[: len(power)] / np.log(2)
    starts = np.arange(0, kept.sum(), 16)
    counts = np.diff(starts, append=kept.sum())
    variance = np.repeat(block_levels(np.add.reduceat(power[kept], starts), counts, 400), counts)
    return WeightedSeries(series.select(kept), variance, series.gps[~kept], np.zeros(1), np.ones(1))
