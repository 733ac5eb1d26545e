"""Narrow-band searches for continuous gravitational waves (Astone et al. 2014), on Dask.

The names in ``__all__`` are the public interface; every submodule is private. Each name is imported on
first use, so that ``nbdask --help`` loads nothing heavy.
"""

from importlib import import_module
from typing import Any

from nbdask.version import __version__

_HOMES = {
    "Search": "pipeline.search",
    "open_scheduler": "cluster.schedulers",
    "cluster_file": "cluster.clusterfile",
    "Result": "pipeline.result",
    "run_campaign": "campaign.running",
    "open_result": "pipeline.result",
    "Amplitude": "physics.polarisation",
    "sub_band_maxima": "candidates.reductions",
    "loudest_event": "candidates.reductions",
    "threshold": "candidates.reductions",
    "open_data": "io.opening",
    "Data": "io.sources.data",
    "from_strain": "io.formats.arrays",
    "from_heterodyned": "io.formats.arrays",
    "extract": "pipeline.extraction",
    "Signal": "preprocess.simulation",
    "simulate": "preprocess.simulation",
    "add_signal": "preprocess.simulation",
    "plan": "planning.plan",
    "Plan": "planning.plan",
    "sensitivity": "inference.sensitivity",
    "Sensitivity": "inference.population",
    "noise_density": "statistics.noise",
    "p_value": "statistics.noise",
    "estimator_density": "statistics.signal",
    "signal_density": "statistics.signal",
    "detection_probability": "statistics.signal",
    "antenna_patterns": "physics.response",
    "five_vectors": "physics.response",
    "spindown_limit": "physics.emission",
    "ellipticity": "physics.emission",
    "quadrupole_moment": "physics.emission",
    "InputError": "errors",
    "InputWarning": "errors",
    "Pulsar": "timing.pulsar",
    "read_par": "timing.parfile",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nbdask' has no attribute {name!r}")
    return getattr(import_module(f"nbdask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
