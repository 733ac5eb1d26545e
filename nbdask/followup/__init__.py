"""From the grid to a verdict: thresholds, clustering, refinement and vetoes."""
