"""Narrow-band searches for continuous gravitational waves (Astone et al. 2014), on Dask.

The names in ``__all__`` are the public interface; every submodule is private. Each name is imported on
first use, so that ``nbdask --help`` loads nothing heavy.
"""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from nbdask.version import __version__

# Editors and type checkers read these imports, which never run.
if TYPE_CHECKING:
    from nbdask.campaign.result import open_campaign
    from nbdask.campaign.running import run_campaign
    from nbdask.candidates.reductions import loudest_event, sub_band_maxima, threshold
    from nbdask.cluster.clusterfile import cluster_file
    from nbdask.cluster.schedulers import open_scheduler
    from nbdask.errors import InputError, InputWarning
    from nbdask.inference.population import Sensitivity
    from nbdask.inference.sensitivity import sensitivity
    from nbdask.io.formats.arrays import from_heterodyned, from_strain
    from nbdask.io.opening import open_data
    from nbdask.io.sources.data import Data
    from nbdask.physics.emission import ellipticity, quadrupole_moment, spindown_limit
    from nbdask.physics.polarisation import Amplitude
    from nbdask.physics.response import antenna_patterns, five_vectors
    from nbdask.pipeline.extraction import extract
    from nbdask.pipeline.result import Result, open_result
    from nbdask.pipeline.search import Search
    from nbdask.planning.plan import Plan, plan
    from nbdask.preprocess.simulation import Signal, add_signal, simulate
    from nbdask.statistics.noise import noise_density, p_value
    from nbdask.statistics.signal import detection_probability, estimator_density, signal_density
    from nbdask.timing.parfile import read_par
    from nbdask.timing.pulsar import Pulsar

_HOMES = {
    "Search": "pipeline.search",
    "open_scheduler": "cluster.schedulers",
    "cluster_file": "cluster.clusterfile",
    "Result": "pipeline.result",
    "run_campaign": "campaign.running",
    "open_campaign": "campaign.result",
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
