"""A search, fully defined: the data, the region and its grids."""

import hashlib
import warnings
from dataclasses import asdict, dataclass
from typing import Any

from nbdask.errors import InputError, InputWarning
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.search.grid import make_grids
from nbdask.search.layout import Layout, lay_out, refuse_oversized
from nbdask.search.region import requested_band
from nbdask.search.settings import Settings
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar

#: As a share of the time over which a par file was fitted.
_HARMLESS_EXTRAPOLATION = 0.1


@dataclass(frozen=True, eq=False)
class Problem:
    data: Data
    settings: Settings
    #: The region that was asked for. The grids' cells cover it.
    band: Band
    layouts: tuple[Layout, ...]

    def identity(self) -> dict[str, Any]:
        """All that decides the numbers, as JSON. A search resumes only if none of it has changed."""
        settings = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self.settings).items()
            if name not in ("confidence", "distance")  # These leave the grid as it is.
        }
        return {
            **settings,
            "source": hashlib.sha256(self.band.phase_model.pulsar.text.encode()).hexdigest(),
            "data": self.data.fingerprint,
            "span": [float(self.data.start), float(self.data.end)],
            "chunks": [[each.slice_bins, each.chunk_bins, each.chunk_lambdas] for each in self.layouts],
        }


def define_problem(data: Data, pulsar: Pulsar, settings: Settings) -> Problem:
    try:
        band, layouts = define_grids(pulsar, settings, data.start, data.end, data)
        refuse_oversized(layouts)
    except (OverflowError, ZeroDivisionError) as error:
        raise InputError(
            "This search has too many templates to count. Check --frequency, --spindown and --mismatch."
        ) from error
    return Problem(data, settings, band, layouts)


def define_grids(
    pulsar: Pulsar, settings: Settings, start: float, end: float, data: Data | None = None
) -> tuple[Band, tuple[Layout, ...]]:
    """The region and the grids for data from GPS ``start`` to ``end``, whose middle is the reference time."""
    span = float(end - start)
    _warn_of_extrapolation(pulsar, start, end)
    band = requested_band(PhaseModel(pulsar, float(start + end) / 2), settings, span, data)
    return band, lay_out(make_grids(band, span, settings), settings)


def describe_grids(band: Band, layouts: tuple[Layout, ...]) -> dict[str, Any]:
    """The grid's part of ``result.json``. Of several grids, the λ axis is the longest one."""
    grids = [layout.grid for layout in layouts]
    longest = max(grids, key=lambda grid: grid.lambda_offset.count)
    central = band.phase_model.spindown / (2 * band.phase_model.frequency)
    spindowns = [
        2 * end * (central + offset) for end in (band.low, band.high) for offset in band.lambda_offsets
    ]
    return {
        "reference_gps": band.phase_model.reference_gps,
        "span": longest.span,
        "frequency_range": [band.low, band.high],
        "spindown_range": [min(spindowns), max(spindowns)],
        "frequency_step": longest.frequency.step,
        "lambda_step": longest.lambda_offset.step,
        "frequency_bins": sum(grid.frequency.count for grid in grids),
        "lambda_bins": longest.lambda_offset.count,
        "mu_bins": max(grid.mu_offset.count for grid in grids),
        "templates": sum(grid.templates for grid in grids),
        "grids": len(grids),
        "kept": "grid" if layouts[0].keep_grid else "peaks",
    }


def _warn_of_extrapolation(pulsar: Pulsar, start: float, end: float) -> None:
    first, last = pulsar.fitted_gps or (start, end)
    beyond = max(first - start, end - last)
    if beyond > _HARMLESS_EXTRAPOLATION * (last - first):
        warnings.warn(
            f"the data reach {beyond / 86_400:.0f} days outside the START and FINISH of {pulsar.name}'s par "
            "file. Its timing is extrapolated: see that the ranges searched allow for that.",
            InputWarning,
            stacklevel=2,
        )
