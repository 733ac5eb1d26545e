"""`plan`: a search's grid, threshold, sensitivity and cost, with data or without."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from numbers import Real
from typing import Any, Unpack

from nbdask.arrays import Floats
from nbdask.cluster.schedulers import SchedulerChoice, check_scheduler
from nbdask.content import Content
from nbdask.errors import InputError
from nbdask.inference.population import SourceLocation
from nbdask.io import intervals
from nbdask.io.noise_curve import Noise
from nbdask.io.segments import SegmentLists, TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.units import Instant
from nbdask.planning.benchmarks import TimedSlice, benchmark_chunk, read_simulated_slice, read_slice
from nbdask.planning.cost import RunOptions, estimate_cost
from nbdask.planning.exposure import BandExposure, join, measure_exposure, sample_frequencies, slice_at
from nbdask.planning.forecast import forecast
from nbdask.planning.memory import data_size
from nbdask.planning.schedule import make_schedule
from nbdask.planning.semicoherent.forecast import SegmentPlanner
from nbdask.planning.semicoherent.sensitivity import scheduled_matrices
from nbdask.planning.summary import summarise
from nbdask.problem import define_grids
from nbdask.search.keywords import Keywords, settings_from, showing_settings
from nbdask.search.layout import Layout
from nbdask.statistics.coherent import Coherent
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.statistics.semicoherent.statistic import SemiCoherent
from nbdask.statistics.signal import scales_and_noncentralities
from nbdask.statistics.statistic import Statistic
from nbdask.timing.pulsar import Pulsar

#: The most slices whose data are read.
_SLICES = 4


class Plan(Content):
    """The keys of ``nbdask plan --json``, as a read-only mapping."""

    def __init__(self, content: dict[str, Any], statistic: Statistic, typical: SourceLocation | None) -> None:
        super().__init__(content)
        self._statistic, self._typical = statistic, typical

    def __repr__(self) -> str:
        return summarise(self._content)

    def noncentralities(self, amplitude: Amplitude) -> Floats:
        """The two noncentralities β, in the order of ``noise_scales``, for a signal in mid-band.

        The signal lies on a template. Their sum is its squared SNR.
        """
        if self["sensitivity"] is None:
            raise InputError("This plan knows no noise level. Give it data, or noise=.")
        point, statistic = self._typical, self._statistic
        if point is None or not isinstance(statistic, Coherent):
            raise InputError(
                "The two noncentralities are those of a coherent search for a continuous signal."
            )
        return scales_and_noncentralities(
            statistic, point.exposure, point.gain * amplitude.complex_amplitudes
        )[1]


@showing_settings
def plan(
    pulsar: Pulsar,
    data: Data | None = None,
    *,
    days: float | None = None,
    start: Instant | None = None,
    segments: SegmentLists = None,
    exclude: SegmentLists = None,
    detectors: str | Sequence[str] | None = None,
    duty_cycle: float | None = None,
    noise: Noise | None = None,
    cost: bool = True,
    scheduler: SchedulerChoice = None,
    workers: int | None = None,
    quick: bool = False,
    **settings: Unpack[Keywords],
) -> Plan:
    """What ``Search(data, pulsar, **settings).run(out, scheduler=, workers=, quick=)`` would take and see.

    In place of ``data``, give ``days`` or ``segments``, and for a sensitivity the ``noise``: √Sₙ or the file
    of a curve, for all ``detectors`` or for each. ``cost=False`` skips the timed benchmarks. The
    ``scheduler`` is not contacted, so give a cluster's number of cores as ``workers``.
    """
    chosen = settings_from(settings, plan)
    for name, value in {"days": days, "duty_cycle": duty_cycle, "workers": workers}.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real)):
            raise InputError(f"{name} is {value!r}. Give a number.")
    check_scheduler(scheduler, workers)
    schedule = download = None
    if data is None:
        cuts = TimeCuts.read(start, None, segments, exclude)
        schedule = make_schedule(pulsar, days, cuts, detectors, duty_cycle, noise)
    elif any(each is not None for each in (days, start, segments, exclude, detectors, duty_cycle, noise)):
        raise InputError(
            "--days, --detector, --duty-cycle and --noise stand in for data. Leave out either those or the "
            "data. To use a part of the data, open them with --start, --end, --segments or --exclude."
        )
    elif data.needs_download:
        from nbdask.planning.open_data import preview

        band = define_grids(pulsar, chosen, data.start, data.end, data)[1]
        data, schedule, download = preview(data, band, workers)
    if schedule:
        times = intervals.union(schedule.segments.values())
        statistic, band, layouts = define_grids(pulsar, chosen, *schedule.ends, data, segments=times)
        exposure = schedule.exposure(band)
        middle = slice_at(layouts, sample_frequencies(band, 1)[0])[1]
        timed = read_simulated_slice(schedule, middle.band) if cost else None
    else:
        assert data is not None
        times = intervals.union(map(data.segments, data.detectors))
        statistic, band, layouts = define_grids(pulsar, chosen, data.start, data.end, data)
        exposure, timed = _measure_slices(data, band, layouts)
    typical: SourceLocation | None = None
    chunk_seconds: Callable[[Layout], float]
    if chosen.transient:
        from nbdask.planning.transient import benchmark_ladder, forecast_transient
        from nbdask.statistics.transient.statistic import Transient

        source = schedule or timed
        assert isinstance(statistic, Transient)
        assert source is not None
        content = forecast_transient(statistic, layouts, chosen, exposure, source)
        chunk_seconds = partial(benchmark_ladder, statistic)
    elif isinstance(statistic, Coherent | SemiCoherent):
        matrices = (
            scheduled_matrices(schedule, band, exposure) if schedule else partial(_measured_matrices, timed)
        )
        planner = SegmentPlanner(band, chosen, exposure, times, matrices)
        if isinstance(statistic, SemiCoherent):
            coherent, content, chunk_seconds = (
                statistic.coherent,
                planner.forecast(statistic, layouts),
                planner.chunk_seconds,
            )
        else:
            coherent, (content, typical) = (
                statistic,
                forecast(statistic, band, layouts, chosen, exposure, times),
            )
            chunk_seconds = partial(benchmark_chunk, timed, statistic=statistic)  # type: ignore[arg-type]
        content["coherence_times"] = planner.advice(coherent, content, timed=cost)
    else:
        raise InputError(f"plan has no forecast for the statistic {statistic.name}.")
    content["cost"], content["download"] = None, download
    if cost and timed:
        options = RunOptions(scheduler, workers, quick)
        size = data_size(data, schedule, timed.observation, band, layouts)
        content["cost"] = asdict(estimate_cost(layouts, statistic, chunk_seconds, timed, size, options))
    return Plan(content, statistic, typical)


def _measured_matrices(timed: TimedSlice | None, segments: Segments) -> Floats:
    assert timed is not None
    return segments.matrices(timed.observation)


def _measure_slices(data: Data, band: Band, layouts: Sequence[Layout]) -> tuple[BandExposure, TimedSlice]:
    """Return the exposure of a few slices across the band, and the data of the largest one."""
    parts = [slice_at(layouts, frequency)[1] for frequency in sample_frequencies(band, _SLICES)]
    measured, largest = {}, list[TimedSlice]()
    for part in dict.fromkeys(parts):
        timed = read_slice(data, part.band)
        measured[part] = measure_exposure(timed.observation, part)
        # Some slices may be cut from the stored band, and others be too wide for that.
        largest = [max([timed, *largest], key=lambda each: each.samples)]
    return join([measured[part] for part in parts]), largest[0]
