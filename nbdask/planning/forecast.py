"""The part of a plan that needs no benchmarks: the grid, its mismatch, the threshold and the sensitivity."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.followup.records import Threshold
from nbdask.followup.thresholds import Background, gaussian_threshold
from nbdask.inference.grid_loss import Cell
from nbdask.inference.limits.star import star_of
from nbdask.inference.population import Population, Sensitivity, SourceLocation
from nbdask.inference.running_matrix import RunningMatrix
from nbdask.io.sources.band import Band
from nbdask.physics.orientation import Measured
from nbdask.physics.polarisation import Amplitude
from nbdask.planning.benchmarks import TaskMemory, TimedSlice
from nbdask.planning.exposure import BandExposure
from nbdask.planning.schedule import Schedule
from nbdask.search.graph import Scanner
from nbdask.search.layout import GridSummary, Layout, refuse_oversized
from nbdask.search.observation import Observation
from nbdask.search.parameters import LAMBDA, MU
from nbdask.search.settings import Settings
from nbdask.search.trials import Trials
from nbdask.statistics.distributions import Distribution, TwoExponentials
from nbdask.statistics.matched_filter import Statistic
from nbdask.statistics.signal import scales_and_noncentralities
from nbdask.version import __version__

FORMAT, FORMAT_VERSION = "nbdask plan", 1
#: Enough for h_min to about 0.5%.
DRAWS = 30_000


@dataclass(frozen=True, eq=False)
class Conditions:
    """The data that a search is planned for."""

    settings: Settings
    exposure: BandExposure
    #: The GPS times at which any detector has data.
    times: Floats
    #: What stands in for the data, or else a slice of them.
    source: Schedule | Observation
    #: Whether benchmarks may be run.
    is_timed: bool

    def running_matrix(self, band: Band, gps: Floats) -> RunningMatrix:
        if isinstance(self.source, Schedule):
            return self.source.running_matrix(band, self.exposure, gps)
        return RunningMatrix.observed(self.source, gps)


@dataclass(frozen=True, eq=False)
class Outlook:
    """The part of a plan that each signal model works out in its own way."""

    threshold: Threshold
    #: The `Distribution.table` in mid-band.
    noise_table: Floats
    #: The worst and the mean fraction of a signal's power.
    grid_loss: tuple[float, float]
    #: None if the noise is not known.
    h_min: Sensitivity | None
    #: More keys for the plan, and for its ``sensitivity``.
    details: Mapping[str, Any] = field(default_factory=dict)
    sensitivity_details: Mapping[str, Any] = field(default_factory=dict)
    #: For `Plan.noncentralities`, if the statistic has two.
    noncentralities: Callable[[Amplitude], Floats] | None = None

    def with_loss(self, worst: float) -> "Outlook":
        """With more axes, which lose this mismatch at worst and a third of it on average."""
        kept = np.exp([-worst, -worst / 3])
        first, second = (1 - (1 - np.array(self.grid_loss)) * kept).tolist()
        h_min = self.h_min and Sensitivity(*(np.array(astuple(self.h_min)) / np.sqrt(kept[1])).tolist())
        return replace(self, grid_loss=(first, second), h_min=h_min)


class Forecaster(Scanner):
    """What a plan needs from a signal model."""

    @abstractmethod
    def forecast(self, conditions: Conditions) -> Outlook: ...

    @abstractmethod
    def chunk_seconds(self, timed: TimedSlice, layout: Layout) -> float:
        """The time that the layout's first chunk takes."""

    @abstractmethod
    def memory(self, layout: Layout, samples: float) -> TaskMemory:
        """Upper bounds on the bytes that its tasks take, for slices of this many samples."""

    def inference_seconds(self, quick: bool) -> float:
        """The time that its follow-up and its limit take beyond their passes over the samples."""
        return 0.0


def coherent_outlook(
    statistic: Statistic, band: Band, layouts: Sequence[Layout], conditions: Conditions
) -> Outlook:
    """The outlook of a coherent search, which other signal models are compared with."""
    settings, exposure = conditions.settings, conditions.exposure
    scales = np.array([statistic.scales(each) for each in exposure.exposures])
    trials = Trials.of([each.grid for each in layouts], conditions.times)
    threshold = planned_threshold(TwoExponentials(scales.mean(axis=0)), trials, settings.p_threshold)
    points = tuple(
        SourceLocation(each, threshold.value, gain)
        for each, gain in zip(exposure.exposures, exposure.gains, strict=True)
    )
    cell = Cell.of(layouts[-1].grid, band, exposure.weights)
    orientation = Measured(*settings.orientation) if settings.orientation else None
    population = Population(statistic, points, cell, orientation=orientation, emission=settings.emission)
    h_min = (
        population.monte_carlo(settings.confidence, DRAWS, seed=0, neighbours=True)
        if exposure.noise
        else None
    )
    middle = partial(_noncentralities, statistic, points[len(points) // 2])
    return Outlook(threshold, scales[len(scales) // 2], cell.losses(), h_min, noncentralities=middle)


def _noncentralities(statistic: Statistic, point: SourceLocation, amplitude: Amplitude) -> Floats:
    return scales_and_noncentralities(statistic, point.exposure, point.gain * amplitude.complex_amplitudes)[1]


def planned_threshold(distribution: Distribution, trials: Trials, p: float) -> Threshold:
    """Return the threshold for noise that has this one distribution in every grid."""
    count = len(trials.counts)
    noise = Background(
        replace(distribution, table=np.tile(distribution.table, (count, 1))), trials, np.ones(count)
    )
    level, paper = (noise.distribution.isf(p, each) for each in (noise.effective_trials, trials.templates))
    return gaussian_threshold(noise, p, level, paper)


def plan_content(
    band: Band, layouts: tuple[Layout, ...], conditions: Conditions, outlook: Outlook
) -> dict[str, Any]:
    """Return the keys of a plan, other than its cost and those that describe the signal model."""
    threshold = outlook.threshold
    return {
        **shared_plan_keys(band, conditions.settings, conditions.exposure),
        "start_gps": float(conditions.times[0, 0]),
        "end_gps": float(conditions.times[-1, 1]),
        **asdict(GridSummary.of(band, layouts)),
        **_spindown_ranges(band, layouts),
        "chunks": {"total": sum(layout.chunks for layout in layouts)},
        "too_large": why_too_large(layouts),
        "grid_loss": dict(zip(("worst", "mean"), outlook.grid_loss, strict=True)),
        "threshold": threshold.value,
        "thresholds": {name: getattr(threshold, name) for name in ("gaussian", "paper", "effective_trials")},
        "noise_scales": outlook.noise_table.tolist(),
        "sensitivity": outlook.h_min
        and {**_sensitivity(outlook.h_min, band, conditions), **outlook.sensitivity_details},
        **outlook.details,
    }


def shared_plan_keys(band: Band, settings: Settings, exposure: BandExposure) -> dict[str, Any]:
    """The keys of a plan that do not come from a grid."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "nbdask_version": __version__,
        "emission": settings.emission.name,
        "detectors": {
            name: {"seconds": seconds, "noise": exposure.noise and exposure.noise[name]}
            for name, seconds in exposure.seconds.items()
        },
        "pulsar": band.phase_model.pulsar.summary(),
        "settings": settings.to_json(),
    }


def _spindown_ranges(band: Band, layouts: Sequence[Layout]) -> dict[str, float]:
    """δ, the ranges of ḟ and f̈ at the lowest frequency, and their steps at the highest.

    See Astone et al. (2014), Sec. VII.
    """
    grid = layouts[-1].grid
    return {
        "delta": (band.high - band.low) / (band.high + band.low),
        "spindown_width": 2 * band.low * float(np.ptp(band.lambda_offsets)),
        "spindown_step": 2 * band.high * grid[LAMBDA].step,
        "second_spindown_width": 6 * band.low * float(np.ptp(band.mu_offsets)),
        "second_spindown_step": 6 * band.high * grid[MU].step,
    }


def why_too_large(layouts: Sequence[Layout]) -> str | None:
    try:
        refuse_oversized(layouts)
    except InputError as error:
        return str(error).partition("; ")[0] + "."
    return None


def _sensitivity(h_min: Sensitivity, band: Band, conditions: Conditions) -> dict[str, float | None]:
    settings, seconds, noise = (
        conditions.settings,
        conditions.exposure.seconds,
        conditions.exposure.noise or {},
    )
    # As in a result, Sₙ is the harmonic mean over the detectors and over time.
    density = (
        np.average([each**-2.0 for each in noise.values()], weights=[seconds[each] for each in noise]) ** -0.5
    )
    star = star_of(band, settings)
    unknown = dict.fromkeys(
        ("ellipticity", "Q22", "spindown_ratio", "distance_kpc", "spindown_limit", "intrinsic_spindown_limit")
    )
    known = star.implications(h_min.h0, band.centre, band.high) | asdict(star) if star else {}
    return {
        **asdict(h_min),
        "confidence": settings.confidence,
        "depth": density / h_min.h0,
        **unknown,
        **known,
    }
