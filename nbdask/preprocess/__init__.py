"""Removal of bad samples, whitening and noise weights; simulated noise and signals."""
