"""The results folder: its lock, the Zarr grid, and the formats of its other files."""
