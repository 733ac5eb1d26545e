"""The parts of ``workflows.measure_transients``."""
