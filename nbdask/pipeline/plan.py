"""`plan`: a search's grid, threshold, sensitivity and cost, with data or without, and their summary."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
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
from nbdask.models.table import Keywords, sections_of, settings_from, showing_settings
from nbdask.physics.constants import DAY
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.units import Instant
from nbdask.planning.benchmarks import TimedSlice, read_simulated_slice, read_slice
from nbdask.planning.cost import RunOptions, data_size, estimate_cost
from nbdask.planning.exposure import (
    BandExposure,
    join,
    make_schedule,
    measure_exposure,
    sample_frequencies,
    slice_at,
)
from nbdask.planning.forecast import Conditions, Outlook, plan_content
from nbdask.planning.open_data import preview
from nbdask.problem import define_model
from nbdask.report.sections import Sections
from nbdask.report.text import TIME_UNITS, in_units
from nbdask.search.layout import Layout
from nbdask.timing.pulsar import Pulsar

#: The most slices whose data are read.
_SLICES = 4
_SIZE_UNITS = {"PB": 1e15, "TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}


class Plan(Content):
    """The keys of ``nbdask plan --json``, as a read-only mapping."""

    def __init__(self, content: dict[str, Any], outlook: Outlook) -> None:
        super().__init__(content)
        self._noncentralities = outlook.noncentralities

    def __repr__(self) -> str:
        return _summarise(sections_of(self._content))

    def noncentralities(self, amplitude: Amplitude) -> Floats:
        """The two noncentralities β, in the order of ``noise_scales``, for a signal in mid-band.

        The signal lies on a template. Their sum is its squared SNR.
        """
        if self["sensitivity"] is None:
            raise InputError("This plan knows no noise level. Give it data, or noise=.")
        if self._noncentralities is None:
            raise InputError(
                "The two noncentralities are those of a coherent search for a continuous signal."
            )
        return self._noncentralities(amplitude)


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
        band = define_model(pulsar, chosen, data.start, data.end, data).band
        data, schedule, download = preview(data, band, workers)
    if schedule:
        times = intervals.union(schedule.segments.values())
        model = define_model(pulsar, chosen, *schedule.ends, data, segments=times)
        exposure = schedule.exposure(model.band)
        middle = slice_at(model.layouts, model.band.centre)[1]
        timed = read_simulated_slice(schedule, middle.band) if cost else None
        conditions = Conditions(chosen, exposure, times, schedule, cost)
    else:
        assert data is not None
        times = intervals.union(map(data.segments, data.detectors))
        model = define_model(pulsar, chosen, data.start, data.end, data)
        exposure, timed = _measure_slices(data, model.band, model.layouts)
        conditions = Conditions(chosen, exposure, times, timed.observation, cost)
    outlook = model.forecast(conditions)
    content = json.loads(
        json.dumps(model.summary() | plan_content(model.band, model.layouts, conditions, outlook))
    )
    content["cost"], content["download"] = None, download
    if cost and timed:
        options = RunOptions(scheduler == "local", workers, quick)
        size = data_size(data, schedule, timed.observation, model.band, model.layouts)
        content["cost"] = asdict(estimate_cost(model.layouts, model, timed, size, options))
    return Plan(content, outlook)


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


def _summarise(plan: Sections) -> str:
    settings, loss, h_min = plan["settings"], plan["grid_loss"], plan["sensitivity"]
    rows = {
        "span": f"{plan['span'] / DAY:.4g} days from GPS {plan['start_gps']:.0f}",
        **{name: _detector(each) for name, each in plan["detectors"].items()},
        "frequency": "{:.6f} to {:.6f} Hz, in steps of {:.3g}".format(
            *plan["frequency_range"], plan["frequency_step"]
        ),
        "spin-down": "{:.6g} to {:.6g} Hz/s, in steps of {:.3g}".format(
            *plan["spindown_range"], plan["spindown_step"]
        ),
        **plan.size_rows({}),
        "grid loss": f"{loss['mean']:.0%} of a signal's power on average, {loss['worst']:.0%} at worst",
        "threshold": f"{plan.statistic} = {plan['threshold']:.1f} for p = {settings['p_threshold']:g} "
        "in Gaussian noise",
        **(plan.sensitivity_rows(h_min) if h_min else {"h_min": "unknown: give --noise or --data"}),
        **_cost(plan),
        **_download(plan),
    }
    lines = [f"Plan for {plan['pulsar']['name']}.", *(f"  {key:<10} {text}" for key, text in rows.items())]
    lines += plan.plan_lines()
    return "\n".join(lines + [f"Too large to run. {plan['too_large']}"] * bool(plan["too_large"]))


def _detector(detector: Mapping[str, Any]) -> str:
    noise = f" at {detector['noise']:.3g}/√Hz" if detector["noise"] else ""
    return f"{detector['seconds'] / DAY:.4g} days{noise}"


def _cost(plan: Mapping[str, Any]) -> dict[str, str]:
    if (cost := plan["cost"]) is None:
        return {}
    time, work = (in_units(cost[key], TIME_UNITS) for key in ("seconds", "core_seconds"))
    kept = "every value" if plan["kept"] == "grid" else "the peaks"
    return {
        "time": f"about {time} with --workers {cost['workers']}; the tasks take {work} of one core",
        "memory": f"at most {in_units(_rounded_up(cost['memory_bytes']), _SIZE_UNITS)}",
        "disk": f"about {in_units(cost['disk_bytes'], _SIZE_UNITS)}, keeping {kept}",
    }


def _download(plan: Mapping[str, Any]) -> dict[str, str]:
    if (download := plan.get("download")) is None:
        return {}
    if not download["files"]:
        return {"download": "nothing more"}
    size, kept = (in_units(download[key], _SIZE_UNITS) for key in ("bytes", "kept_bytes"))
    return {"download": f"{download['files']:,} more files, about {size}, of which {kept} are kept"}


def _rounded_up(value: float) -> float:
    """To two figures, so that the printed number is a bound too."""
    unit = 10 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit
