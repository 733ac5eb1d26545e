"""Narrow-band searches for continuous gravitational waves (Astone et al. 2014), on Dask.

The names in ``__all__`` are the public interface; every submodule is private.
"""

import gc

# Importing the libraries makes a million objects and no garbage. Collecting meanwhile would take 0.8 s.
_was_collecting = gc.isenabled()
gc.disable()
try:
    from nbdask.campaign.result import open_campaign
    from nbdask.campaign.running import run_campaign
    from nbdask.campaign.simulation import simulate_campaign
    from nbdask.campaign.targets import targets
    from nbdask.cluster.clusterfile import cluster_file
    from nbdask.cluster.schedulers import open_scheduler
    from nbdask.errors import InputError, InputWarning
    from nbdask.inference.population import Sensitivity
    from nbdask.inference.sensitivity import sensitivity
    from nbdask.io.catalogue.database import find_pulsar
    from nbdask.io.formats.arrays import from_heterodyned, from_strain
    from nbdask.io.opening import open_data
    from nbdask.io.sources.data import Data
    from nbdask.physics.emission import ellipticity, quadrupole_moment, spindown_limit
    from nbdask.physics.polarisation import Amplitude
    from nbdask.physics.response import antenna_patterns, five_vectors
    from nbdask.pipeline.extraction import extract
    from nbdask.pipeline.heterodyning import heterodyne
    from nbdask.pipeline.plan import Plan, plan
    from nbdask.pipeline.result import Result
    from nbdask.pipeline.result_files import open_result
    from nbdask.pipeline.search import Search
    from nbdask.preprocess.signal import Signal
    from nbdask.preprocess.simulation import add_signal, simulate
    from nbdask.search.reductions import loudest_event, sub_band_maxima, threshold
    from nbdask.statistics.noise import noise_density, p_value
    from nbdask.statistics.signal import detection_probability, estimator_density, signal_density
    from nbdask.timing.parfile import read_par
    from nbdask.timing.pulsar import Pulsar
    from nbdask.version import __version__
finally:
    # These two calls move the new objects to the oldest generation, without visiting them.
    gc.freeze()
    gc.unfreeze()
    if _was_collecting:
        gc.enable()

__all__ = [
    "Amplitude",
    "Data",
    "InputError",
    "InputWarning",
    "Plan",
    "Pulsar",
    "Result",
    "Search",
    "Sensitivity",
    "Signal",
    "__version__",
    "add_signal",
    "antenna_patterns",
    "cluster_file",
    "detection_probability",
    "ellipticity",
    "estimator_density",
    "extract",
    "find_pulsar",
    "five_vectors",
    "from_heterodyned",
    "from_strain",
    "heterodyne",
    "loudest_event",
    "noise_density",
    "open_campaign",
    "open_data",
    "open_result",
    "open_scheduler",
    "p_value",
    "plan",
    "quadrupole_moment",
    "read_par",
    "run_campaign",
    "sensitivity",
    "signal_density",
    "simulate",
    "simulate_campaign",
    "spindown_limit",
    "sub_band_maxima",
    "targets",
    "threshold",
]
