"""The part of a plan that needs no benchmarks: the grid, its mismatch, the threshold and the sensitivity."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.candidates.records import Threshold
from nbdask.candidates.thresholds import Background, decide
from nbdask.errors import InputError
from nbdask.inference.grid_loss import Cell
from nbdask.inference.limits.star import star_of
from nbdask.inference.population import Population, Sensitivity, SourceLocation
from nbdask.io.sources.band import Band
from nbdask.physics.orientation import Measured
from nbdask.planning.exposure import BandExposure
from nbdask.search.layout import Layout, refuse_oversized
from nbdask.search.settings import Settings
from nbdask.statistics.coherent import Coherent
from nbdask.statistics.statistic import Statistic
from nbdask.store.schema import GridSummary
from nbdask.version import __version__

FORMAT, FORMAT_VERSION = "nbdask plan", 1
#: Enough for h_min to about 0.5%.
DRAWS = 30_000


@dataclass(frozen=True, eq=False)
class Outlook:
    """The part of a plan that each statistic works out in its own way."""

    threshold: Threshold
    scales: Floats
    #: The worst and the mean fraction of a signal's power.
    grid_loss: tuple[float, float]
    #: None if the noise is not known.
    h_min: Sensitivity | None


def forecast(
    statistic: Coherent,
    band: Band,
    layouts: tuple[Layout, ...],
    settings: Settings,
    exposure: BandExposure,
    segments: Floats,
) -> tuple[dict[str, Any], SourceLocation]:
    """Return these as JSON, and the injection point in mid-band. ``segments`` are all detectors' times."""
    scales = np.array([statistic.scales(each) for each in exposure.exposures])
    threshold = gaussian_threshold(statistic, scales.mean(axis=0), layouts, segments, settings)
    level = threshold.value
    points = tuple(
        SourceLocation(each, level, gain)
        for each, gain in zip(exposure.exposures, exposure.gains, strict=True)
    )
    cell = Cell.of(layouts[-1].grid, band, exposure.weights)
    orientation = Measured(*settings.orientation) if settings.orientation else None
    population = Population(statistic, points, cell, orientation=orientation)
    h_min = (
        population.monte_carlo(settings.confidence, DRAWS, seed=0, neighbours=True)
        if exposure.noise
        else None
    )
    outlook = Outlook(threshold, scales[len(scales) // 2], cell.losses(), h_min)
    content = plan_content(statistic, band, layouts, settings, exposure, segments, outlook)
    return content, points[len(points) // 2]


def gaussian_threshold(
    statistic: Statistic, scales: Floats, layouts: Sequence[Layout], segments: Floats, settings: Settings
) -> Threshold:
    """Return the threshold for Gaussian noise with these `Statistic.noise_scales` in every slice."""
    trials = statistic.trials([layout.grid for layout in layouts], segments)
    gaussian = Background(statistic, np.tile(scales, (len(layouts), 1)), trials, trials.counts[:, 0])
    return decide(gaussian, None, settings.p_threshold)[1]


def plan_content(
    statistic: Statistic,
    band: Band,
    layouts: tuple[Layout, ...],
    settings: Settings,
    exposure: BandExposure,
    segments: Floats,
    outlook: Outlook,
) -> dict[str, Any]:
    """Return the keys that the plan of every statistic has."""
    threshold = outlook.threshold
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "nbdask_version": __version__,
        **statistic.summary(),
        "start_gps": float(segments[0, 0]),
        "end_gps": float(segments[-1, 1]),
        **asdict(GridSummary.of(band, layouts)),
        **_spindown_ranges(band, layouts),
        "chunks": {"total": sum(math.prod(layout.chunk_counts) for layout in layouts)},
        "too_large": _why_too_large(layouts),
        "grid_loss": dict(zip(("worst", "mean"), outlook.grid_loss, strict=True)),
        "threshold": threshold.value,
        "thresholds": {name: getattr(threshold, name) for name in ("gaussian", "paper", "effective_trials")},
        "noise_scales": outlook.scales.tolist(),
        "sensitivity": outlook.h_min and _sensitivity(outlook.h_min, band, settings),
        "detectors": {
            name: {"seconds": seconds, "noise": exposure.noise and exposure.noise[name]}
            for name, seconds in exposure.seconds.items()
        },
        "pulsar": band.phase_model.pulsar.summary(),
        "settings": settings.to_json(),
    }
    return dict(json.loads(json.dumps(content)))


def _spindown_ranges(band: Band, layouts: Sequence[Layout]) -> dict[str, float]:
    """δ, the ranges of ḟ and f̈ at the lowest frequency, and their steps at the highest.

    See Astone et al. (2014), Sec. VII.
    """
    grid = layouts[-1].grid
    return {
        "delta": (band.high - band.low) / (band.high + band.low),
        "spindown_width": 2 * band.low * float(np.ptp(band.lambda_offsets)),
        "spindown_step": 2 * band.high * grid.lambda_offset.step,
        "second_spindown_width": 6 * band.low * float(np.ptp(band.mu_offsets)),
        "second_spindown_step": 6 * band.high * grid.mu_offset.step,
    }


def _why_too_large(layouts: Sequence[Layout]) -> str | None:
    try:
        refuse_oversized(layouts)
    except InputError as error:
        return str(error).partition("; ")[0] + "."
    return None


def _sensitivity(h_min: Sensitivity, band: Band, settings: Settings) -> dict[str, float | None]:
    star = star_of(band, settings.distance)
    unknown = dict.fromkeys(
        ("ellipticity", "Q22", "spindown_ratio", "distance_kpc", "spindown_limit", "intrinsic_spindown_limit")
    )
    known = star.implications(h_min.h0, (band.low + band.high) / 2) | asdict(star) if star else {}
    return {**asdict(h_min), "confidence": settings.confidence, **unknown, **known}
