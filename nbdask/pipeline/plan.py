"""`plan`: a search's grid, threshold, sensitivity and cost, with data or without."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any, Unpack

from nbdask.arrays import Floats
from nbdask.cluster.schedulers import SchedulerChoice, check_scheduler
from nbdask.content import Content
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.noise_curve import Noise
from nbdask.io.segments import SegmentLists, TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.model import ModelSettings
from nbdask.models.table import sections_of
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.units import Instant
from nbdask.pipeline.epoch import at_reference
from nbdask.pipeline.folder import COMBINED
from nbdask.pipeline.glitches import Split, cut_at_glitches
from nbdask.pipeline.keywords import Keywords, settings_from, showing_settings
from nbdask.pipeline.plan_summary import summarise_plan
from nbdask.pipeline.plan_targeted import targeted_content
from nbdask.pipeline.targeted import longest_segment
from nbdask.planning.benchmarks import TimedSlice, read_simulated_slice, read_slice
from nbdask.planning.cost import Cost, RunOptions, estimate_cost, in_turn
from nbdask.planning.exposure import BandExposure, join, measure_exposure, sample_frequencies, slice_at
from nbdask.planning.forecast import Conditions, Outlook, plan_content, why_too_large
from nbdask.planning.memory import data_size
from nbdask.planning.open_data import preview
from nbdask.planning.schedule import Schedule, ScheduledSource, make_schedule
from nbdask.problem import Problem, define_model
from nbdask.search.layout import Layout, count_templates
from nbdask.search.region import own_data
from nbdask.timing.pulsar import Pulsar

#: The most slices whose data are read.
_SLICES = 4


class Plan(Content):
    """The keys of ``nbdask plan --json``, as a read-only mapping."""

    def __init__(self, content: dict[str, Any], outlook: Outlook | None) -> None:
        super().__init__(content)
        self._noncentralities = outlook.noncentralities if outlook else None

    def __repr__(self) -> str:
        return summarise_plan(sections_of(self._content))

    def noncentralities(self, amplitude: Amplitude) -> Floats:
        """The two noncentralities β, in the order of ``noise_scales``, for a signal in mid-band.

        The signal lies on a template. Their sum is its squared SNR. It has the plan's ``emission``.
        """
        if self["sensitivity"] is None:
            raise InputError("This plan knows no noise level. Give it data, or noise=.")
        if self._noncentralities is None:
            raise InputError(
                "The two noncentralities are those of a coherent search for a continuous signal."
            )
        return self._noncentralities(replace(amplitude, emission=self["emission"]))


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
    split_at_glitches: bool = False,
    **settings: Unpack[Keywords],
) -> Plan:
    """Forecast the size, the cost and the sensitivity of a search, without running it.

    Parameters
    ----------
    pulsar : Pulsar
        The source.
    data : Data, optional
        The data. Without them, give ``days`` or ``segments``.
    days : float, optional
        The length of the planned observation.
    start : float or str, optional
        Its start, as a GPS time or a UTC date.
    segments, exclude : path or sequence of paths, optional
        Lists of the times to use, and of those to leave out. ``H1:PATH`` is for one detector.
    detectors : str or sequence of str, optional
        The detectors of the planned observation.
    duty_cycle : float, optional
        The fraction of its time that has data.
    noise : float, path or mapping, optional
        √Sₙ in 1/√Hz, or the file of a curve, for all detectors or for each. Without it or data, the plan has
        no sensitivity.
    cost : bool, default True
        Whether to time small runs of the search, from which its cost is estimated.
    scheduler, workers, quick
        As for `Search.run`. The scheduler is not contacted, so give a cluster's cores as ``workers``.
    split_at_glitches : bool, default False
        The size and the cost are then those of all the segments and their sum.
    **settings
        The keyword arguments of `Search`.

    Returns
    -------
    Plan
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
        whole = _scheduled_problem(pulsar, chosen, schedule)
    elif any(each is not None for each in (days, start, segments, exclude, detectors, duty_cycle, noise)):
        raise InputError(
            "--days, --detector, --duty-cycle and --noise stand in for data. Leave out either those or the "
            "data. To use a part of the data, open them with --start, --end, --segments or --exclude."
        )
    else:
        if data.needs_download:
            band = define_model(pulsar, chosen, data.start, data.end, data).band
            data, schedule, download = preview(data, band, workers)
        whole = (
            _scheduled_problem(pulsar, chosen, schedule, data) if schedule else _problem(pulsar, chosen, data)
        )
    planner = _Planner(schedule, cost, RunOptions(scheduler == "local", workers, quick))
    if split_at_glitches:
        whole.model.check_split()
    is_split = split_at_glitches or whole.must_split
    if chosen.targeted:
        whole = longest_segment(whole) if is_split else whole
        content, outlook = targeted_content(whole, schedule, planner.options if cost else None), None
    else:
        split = cut_at_glitches(whole) if is_split and not why_too_large(whole.layouts) else None
        whole = split.whole if split else whole
        content, outlook = planner.of_split(split) if split else planner.of_search(whole)
    whole.warn_of_timing()
    content = json.loads(json.dumps(content | whole.timing_summary())) | {"download": download}
    return Plan(at_reference(content, whole), outlook)


def _problem(pulsar: Pulsar, settings: ModelSettings, given: Data) -> Problem:
    """A plan is also made for a search that is too large to run."""
    data = own_data(given, pulsar, settings)
    return Problem.of(given, data, settings, define_model(pulsar, settings, data.start, data.end, data))


def _scheduled_problem(
    pulsar: Pulsar, settings: ModelSettings, schedule: Schedule, previewed: Data | None = None
) -> Problem:
    model = define_model(pulsar, settings, *schedule.ends, previewed, segments=schedule.times)
    if previewed:
        # A preview of open data has the noise of one band only, so it leaves out any second harmonic.
        return Problem(previewed, settings, model)
    data = Data((ScheduledSource(schedule),))
    return Problem.of(data, data, settings, model)


@dataclass(frozen=True)
class _Planner:
    #: What stands in for the data, if they are absent or not downloaded yet.
    schedule: Schedule | None
    is_timed: bool
    options: RunOptions

    def of_search(self, problem: Problem) -> tuple[dict[str, Any], Outlook]:
        conditions, cost = self._measure(problem)
        content, outlook = _forecast(problem, conditions)
        return content | {"cost": cost and asdict(cost)}, outlook

    def of_split(self, split: Split) -> tuple[dict[str, Any], Outlook]:
        """The size and the cost are those of all the searches. The rest is the fullest segment's."""
        costs, planned = list[Cost](), dict[str, tuple[dict[str, Any], Outlook]]()
        for name, problem in split.searches.items():
            is_shown = name in (split.fullest, COMBINED)
            if is_shown or self.is_timed:
                conditions, cost = self._measure(problem)
                costs += [cost] if cost else []
                planned |= {name: _forecast(problem, conditions)} if is_shown else {}
        rows = [_segment_row(name, problem) for name, problem in split.segments.items()]
        content, outlook = planned[split.fullest]
        summed = planned[COMBINED][0] if COMBINED in planned else None
        layouts, data = [each for part in split.segments.values() for each in part.layouts], split.whole.data
        return content | {
            "start_gps": data.start,
            "end_gps": data.end,
            "span": data.end - data.start,
            "templates": sum(row["templates"] for row in rows),
            "chunks": {"total": sum(each.chunks for each in layouts)},
            "settings": split.whole.settings.to_json(),
            "stretch": split.fullest,
            "stretches": rows,
            "skipped_stretches": split.skipped,
            "combined": summed and {key: summed[key] for key in ("templates", "threshold", "sensitivity")},
            "cost": asdict(in_turn(costs, self.options)) if costs else None,
        }, outlook

    def _measure(self, problem: Problem) -> tuple[Conditions, Cost | None]:
        data, band, layouts = problem.data, problem.band, problem.layouts
        timed: TimedSlice | None
        if schedule := self.schedule and self.schedule.between(data.cuts.start, data.cuts.end):
            middle = slice_at(layouts, band.centre)[1]
            timed = read_simulated_slice(schedule, middle.band) if self.is_timed else None
            conditions = Conditions(
                problem.settings, schedule.exposure(band), schedule.times, schedule, self.is_timed
            )
        else:
            times = intervals.union(map(data.segments, data.detectors))
            exposure, timed = _measure_slices(data, band, layouts)
            conditions = Conditions(problem.settings, exposure, times, timed.observation, self.is_timed)
        if not (self.is_timed and timed):
            return conditions, None
        size = data_size(data, schedule, timed.observation, band, layouts)
        return conditions, estimate_cost(layouts, problem.model, timed, size, self.options)


def _forecast(problem: Problem, conditions: Conditions) -> tuple[dict[str, Any], Outlook]:
    outlook = problem.model.forecast(conditions)
    if bank := problem.layouts[0].grid.bank:
        outlook = outlook.with_loss(bank.lattice.worst_loss)
    return problem.model.summary() | plan_content(problem.band, problem.layouts, conditions, outlook), outlook


def _segment_row(name: str, problem: Problem) -> dict[str, Any]:
    times = {"start_gps": problem.data.start, "end_gps": problem.data.end}
    return {"folder": name, **times, "templates": count_templates(problem.layouts)}


def _measure_slices(data: Data, band: Band, layouts: Sequence[Layout]) -> tuple[BandExposure, TimedSlice]:
    """Return the exposure of a few slices across the band, and the data of the largest one."""
    parts = [slice_at(layouts, frequency)[1] for frequency in sample_frequencies(band, _SLICES)]
    measured, largest = {}, list[TimedSlice]()
    for part in {each.frequency: each for each in parts}.values():
        timed = read_slice(data, part.band)
        measured[part.frequency] = measure_exposure(timed.observation, part)
        # Some slices may be cut from the stored band, and others be too wide for that.
        largest = [max([timed, *largest], key=lambda each: each.samples)]
    return join([measured[part.frequency] for part in parts]), largest[0]
