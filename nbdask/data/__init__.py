"""Narrow-band series: a reader for each format, cleaning and weights, extraction and simulation."""
