"""From the grid to a verdict (paper V, VII, VIII): thresholds, candidates, parameters and limits."""
