"""The semi-coherent statistic: a weighted sum of the statistics of segments of time."""
