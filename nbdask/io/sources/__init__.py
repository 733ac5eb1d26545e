"""Narrow-band time series, and the sources that provide them whatever their format."""
