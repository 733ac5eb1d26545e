"""The results folder: its lock, the Zarr grid and ``evidence.npz``."""
