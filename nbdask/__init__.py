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
    "Result": "result",
    "open_result": "result",
    "Amplitude": "physics.polarisation",
    "sub_band_maxima": "inference.reductions",
    "loudest_event": "inference.reductions",
    "threshold": "inference.reductions",
    "open_data": "data.opening",
    "ReadOptions": "data.options",
    "Data": "data.recording",
    "Signal": "data.simulation",
    "simulate": "data.simulation",
    "add_signal": "data.simulation",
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
