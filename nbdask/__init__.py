"""Narrow-band searches for continuous gravitational waves (Astone et al. 2014), on Dask.

The names in ``__all__`` are the public interface; every submodule is private. Each name is imported on
first use, so that ``nbdask --help`` loads nothing heavy.
"""

from importlib import import_module
from typing import Any

from nbdask.version import __version__

_HOMES = {
    "Search": "api",
    "open_scheduler": "cluster.schedulers",
    "cluster_file": "cluster.clusterfile",
    "Result": "result",
    "run_campaign": "campaign.running",
    "open_result": "result",
    "Amplitude": "physics.polarisation",
    "sub_band_maxima": "inference.reductions",
    "loudest_event": "inference.reductions",
    "threshold": "inference.reductions",
    "open_data": "data.opening",
    "Data": "data.recording",
    "from_strain": "data.wideband.arrays",
    "from_heterodyned": "data.wideband.arrays",
    "extract": "extraction",
    "Signal": "data.simulation",
    "simulate": "data.simulation",
    "add_signal": "data.simulation",
    "plan": "planning.plan",
    "Plan": "planning.plan",
    "sensitivity": "inference.sensitivity",
    "Sensitivity": "inference.population",
    "noise_density": "inference.noise",
    "p_value": "inference.noise",
    "estimator_density": "inference.signal_statistics",
    "signal_density": "inference.signal_statistics",
    "detection_probability": "inference.signal_statistics",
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
