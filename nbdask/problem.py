"""A search, fully defined: the data, the statistic, the region and its grids."""

import hashlib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.search.extrapolation import warn_of_extrapolation
from nbdask.search.layout import Layout, refuse_oversized
from nbdask.search.region import requested_band
from nbdask.search.settings import INFERENCE_ONLY, Settings
from nbdask.statistics.coherent import COHERENT, Coherent
from nbdask.statistics.statistic import Statistic
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar


@dataclass(frozen=True, eq=False)
class Problem:
    data: Data
    settings: Settings
    statistic: Statistic
    #: The region that was asked for. The grids' cells cover it.
    band: Band
    layouts: tuple[Layout, ...]

    def identity(self) -> dict[str, Any]:
        """All that decides the numbers, as JSON. A search resumes only if none of it has changed."""
        settings = {key: each for key, each in self.settings.to_json().items() if key not in INFERENCE_ONLY}
        return {
            **settings,
            "source": hashlib.sha256(self.band.phase_model.pulsar.text.encode()).hexdigest(),
            "data": self.data.fingerprint,
            "span": [float(self.data.start), float(self.data.end)],
            "chunks": [[each.slice_bins, each.chunk_bins, each.chunk_lambdas] for each in self.layouts],
        }


def define_problem(data: Data, pulsar: Pulsar, settings: Settings) -> Problem:
    try:
        statistic, band, layouts = define_grids(pulsar, settings, data.start, data.end, data)
        refuse_oversized(layouts)
    except (OverflowError, ZeroDivisionError) as error:
        raise InputError(
            "This search has too many templates to count. Check --frequency, --spindown and --mismatch."
        ) from error
    return Problem(data, settings, statistic, band, layouts)


def define_grids(
    pulsar: Pulsar,
    settings: Settings,
    start: float,
    end: float,
    data: Data | None = None,
    *,
    segments: Floats | None = None,
) -> tuple[Statistic, Band, tuple[Layout, ...]]:
    """The statistic, region and grids for data from GPS ``start`` to ``end``, referred to their middle.

    ``segments`` are the times at which any detector has data. The default is those of ``data``, or no gaps.
    """
    span = float(end - start)
    band = requested_band(PhaseModel(pulsar, float(start + end) / 2), settings, span, data)
    warn_of_extrapolation(band, start, end)
    if pulsar.distance_note and settings.distance is None:
        warnings.warn(
            f"In {pulsar.name}'s par file, {pulsar.distance_note}. For an ellipticity and a spin-down limit, "
            "give --distance KPC.",
            InputWarning,
            stacklevel=2,
        )
    if segments is None:
        segments = intervals.union(
            map(data.listed_segments, data.detectors) if data else [np.array([[start, end]])]
        )
    statistic = _choose_statistic(settings, band, segments)
    return statistic, band, statistic.layouts(band, span, settings)


def _choose_statistic(settings: Settings, band: Band, segments: Floats) -> Statistic:
    """The statistic of the signal model that the settings ask for."""
    if settings.transient:
        from nbdask.statistics.transient.statistic import Transient

        return Transient.define(band, segments, settings)
    statistic = COHERENT.get(settings.statistic, settings.statistic)
    if settings.coherence_time and isinstance(statistic, Coherent):
        from nbdask.statistics.semicoherent.statistic import in_segments

        return in_segments(statistic, segments, settings.coherence_time)
    return statistic
