"""The band store: narrow-band time series in Zarr."""
