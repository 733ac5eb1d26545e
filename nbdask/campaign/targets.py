"""`targets`: pulsars ranked by their spin-down limits over the limits that a run is expected to give."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from nbdask.campaign.writing import write_targets
from nbdask.content import Content
from nbdask.errors import InputError, InputWarning
from nbdask.inference.limits.star import star_of
from nbdask.io import intervals
from nbdask.io.catalogue.database import Catalogue, read_catalogue
from nbdask.io.catalogue.entry import rotation_frequency
from nbdask.io.named import par_files
from nbdask.io.noise_curve import Noise, noise_curves
from nbdask.io.open_data.valid_band import CALIBRATED
from nbdask.io.segments import SegmentLists, TimeCuts
from nbdask.io.sources.data import Data
from nbdask.models.table import make_settings
from nbdask.physics.units import Instant
from nbdask.planning.expected import expected_limit
from nbdask.planning.forecast import why_too_large
from nbdask.planning.schedule import Schedule, make_schedule
from nbdask.planning.spectrum import measure_curves
from nbdask.problem import define_model
from nbdask.report.text import TIME_UNITS, in_units, printable
from nbdask.search.extrapolation import Extrapolation
from nbdask.search.layout import count_templates
from nbdask.search.region import requested_band
from nbdask.timing.parfile import read_par
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.version import __version__

FORMAT, FORMAT_VERSION = "nbdask targets", 1
_Path = str | os.PathLike[str]
#: No detector is calibrated below this frequency, in Hz.
_LOWEST = min(low for low, _ in CALIBRATED.values())
#: What one core takes for each template of a large search with AVX2. See docs/measured/benchmarks.md.
_TEMPLATE_SECONDS = 3e-9
#: How many targets are printed, and written to a campaign, unless another number is given.
DEFAULT_TOP = 20
_HEADINGS = [
    "Name", "f (Hz)", "d (kpc)", "Spin-down", "Expected", "Ratio", "Templates", "One core", "Glitches",
    "Timing",
]  # fmt: skip


class Targets(Content):
    """The keys of ``nbdask targets --json``, as a read-only mapping. Printing it shows the best targets."""

    def __init__(self, content: dict[str, Any], keys: Mapping[str, Any]) -> None:
        super().__init__(content)
        self._keys = keys

    def __repr__(self) -> str:
        return self.text(DEFAULT_TOP)

    def write(self, path: _Path, top: int = DEFAULT_TOP, **keys: Any) -> None:
        """Write the campaign of the best targets to a new file.

        Parameters
        ----------
        path : str or path-like
            The campaign file.
        top : int, default 20
            The number of targets. One whose search would be too large is left out.
        **keys
            Further keys of the campaign, such as ``data``, with paths from the current folder. Without
            ``data``, the file names the folder ``FILE-data``, which `simulate_campaign` can make.
        """
        if not (chosen := [each for each in self["targets"][:top] if each["searches"]]):
            raise InputError(f"There is no target to write to {path}.\n{self.text(top)}")
        write_targets(os.fspath(path), chosen, {**self._keys, **keys})

    def text(self, top: int) -> str:
        """The first ``top`` targets as a table, and why the other pulsars are not ranked."""
        ranked, skipped = self["targets"], self["skipped"]
        rows = [_HEADINGS, *map(_cells, ranked[:top])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        beaten = sum(each["ratio"] > 1 for each in ranked)
        lines = [f"Pulsars ranked: {len(ranked):,}. Expected to beat their spin-down limits: {beaten:,}."]
        lines += ["", *table, "", "The ratio is the spin-down limit over the expected 95% limit on h0."]
        lines += [f"{each['name']}: {doubt}." for each in ranked[:top] for doubt in each["doubts"]]
        counts = Counter(each["reason"] for each in skipped)
        names = {each["reason"]: each["name"] for each in reversed(skipped)}
        lines += [
            f"Not ranked, {names[reason]}{f' and {count - 1:,} more' * (count > 1)}: {reason}"
            for reason, count in counts.most_common()
        ]
        return "\n".join(map(printable, lines))


def targets(
    data: Data | None = None,
    *,
    catalogue: _Path | None = None,
    par: _Path | Sequence[_Path] = (),
    pulsar: str | Sequence[str] = (),
    par_units: str | None = None,
    days: float | None = None,
    start: Instant | None = None,
    segments: SegmentLists = None,
    exclude: SegmentLists = None,
    detectors: str | Sequence[str] | None = None,
    duty_cycle: float | None = None,
    noise: Noise | None = None,
    band: float | None = None,
    harmonics: Sequence[float] = (2.0,),
) -> Targets:
    """Rank pulsars by their spin-down limit over the upper limit that a run is expected to give.

    Parameters
    ----------
    data : Data, optional
        The run's data, which give its times. Without ``noise``, the noise is measured in them.
    catalogue : path or URL, optional
        The ATNF catalogue, as for `find_pulsar`. It is used unless only ``par`` is given.
    par : path or sequence of paths, optional
        Par files, or their folders. Each replaces the catalogue's entry of the same pulsar.
    pulsar : str or sequence of str, optional
        Take only these pulsars from the catalogue.
    par_units : {"TDB", "TCB"}, optional
        The time scale of the par files, as for `read_par`.
    days, start, segments, exclude, detectors, duty_cycle : optional
        In place of ``data``, the run's times, as for `plan`. They need ``start`` or ``segments``.
    noise : float, path or mapping, optional
        √Sₙ in 1/√Hz or the file of a curve, for all detectors or for each.
    band : float, default 0.02
        The least full width of each search, in Hz. It is widened if the timing needs that.
    harmonics : sequence of float, default (2,)
        The harmonics for which each target's ``searches`` are given. The ranking is always that of 2.

    Returns
    -------
    Targets
        ``targets``, with the most promising first, and the ``skipped`` pulsars with their reasons. Its
        method ``write`` writes their campaign.
    """
    if data is not None and any(
        each is not None for each in (days, start, segments, exclude, detectors, duty_cycle)
    ):
        raise InputError(
            "--days, --detector and --duty-cycle stand in for data. Leave out either those or the data."
        )
    if data is None and start is None and not segments:
        raise InputError(
            "The timing of a target depends on the run's dates. Give --start, --segments or --data."
        )
    if noise is None and (data is None or data.needs_download):
        raise InputError(
            "The targets are ranked by the noise at their frequencies. Give a curve with --noise."
        )
    for harmonic in harmonics:
        make_settings({"band": band, "harmonic": harmonic})
    if data is None:
        cuts = TimeCuts.read(start, None, segments, exclude)
        schedule = make_schedule(Pulsar.directed(0, 0), days, cuts, detectors, duty_cycle, noise)
    else:
        curves = measure_curves(data) if noise is None else noise_curves(noise, data.detectors)
        if not curves:
            raise InputError("The noise cannot be measured in these data. Give a curve with --noise.")
        schedule = Schedule({name: data.segments(name) for name in curves}, 1.0, curves)
    paths = par_files([par] if isinstance(par, str | os.PathLike) else par)
    names = [pulsar] if isinstance(pulsar, str) else list(pulsar)
    listed = read_catalogue(catalogue) if catalogue is not None or names or not paths else None
    ranked, skipped = [], []
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for name, naming, read in _sources(listed, names, paths, par_units):
            try:
                ranked.append(_Run(schedule, band).target(read(), naming, harmonics))
            except InputError as error:
                reason = re.sub(r"^.* cannot be used: | Give its par file\.$", "", str(error))
                skipped.append({"name": name, "reason": reason})
    ranked.sort(key=lambda each: (-each["ratio"], each["name"]))
    start, end = schedule.ends
    keys: dict[str, Any] = {"catalogue": catalogue, "par_units": par_units, "start": start, "end": end}
    keys |= {"segments": segments, "exclude": exclude}
    if noise is not None:
        levels = noise if isinstance(noise, Mapping) else dict.fromkeys(schedule.segments, noise)
        keys["noise"] = [f"{name}:{level}" for name, level in levels.items()]
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "nbdask_version": __version__}
    run = {"start_gps": start, "end_gps": end, "seconds": schedule.seconds}
    found = {"catalogue": listed and listed.origin, "targets": ranked, "skipped": skipped}
    return Targets(about | run | found, keys)


def _sources(
    catalogue: Catalogue | None, names: Sequence[str], paths: Sequence[str], units: str | None
) -> Iterator[tuple[str, dict[str, str], Callable[[], Pulsar]]]:
    """Each source's name, its key in a campaign, and a function that reads it."""
    replaced = set()
    for path in paths:
        read = cache(partial(read_par, path, units=units))
        try:
            name = read().name
            replaced.add(catalogue.j_name(name) if catalogue else name)
        except InputError:
            name = os.path.basename(path)
        yield name, {"par": path}, read
    if catalogue:
        for name in dict.fromkeys(map(catalogue.j_name, names)) or catalogue.records:
            if name not in replaced:
                yield name, {"pulsar": name}, partial(_listed, catalogue, name)


def _listed(catalogue: Catalogue, name: str) -> Pulsar:
    """Most entries are of slow pulsars, which need not be read any further."""
    _check_frequency(2 * (rotation_frequency(catalogue.entry(name)) or math.inf))
    return catalogue.pulsar(name)


def _check_frequency(frequency: float) -> None:
    if frequency < _LOWEST:
        raise InputError(f"its signal would be below {_LOWEST} Hz.")


@dataclass(frozen=True)
class _Run:
    schedule: Schedule
    band: float | None

    def target(self, pulsar: Pulsar, naming: Mapping[str, str], harmonics: Sequence[float]) -> dict[str, Any]:
        _check_frequency(2 * pulsar.frequency)
        if pulsar.spindown >= 0:
            raise InputError("it is seen to spin up." if pulsar.spindown else "its spin-down is not known.")
        if pulsar.distance is None:
            raise InputError("its distance is not known.")
        (start, end), ranges = self.schedule.ends, self._ranges(pulsar, 2.0)
        settings = make_settings(ranges)
        model = define_model(
            pulsar, settings, start, end, segments=intervals.union(self.schedule.segments.values())
        )
        band, templates, star = model.band, count_templates(model.layouts), star_of(model.band, settings)
        too_large = bool(why_too_large(model.layouts))
        if not (star and star.spindown_limit):
            raise InputError("its timing gives no spin-down at the time of the data.")
        try:
            exposures = self.schedule.exposure(band).exposures
        except InputError:
            exposures = np.full((1, 2, 2), np.nan)
        # Where the noise varies across the band, the limit must hold at its noisier frequencies too.
        expected = expected_limit(1 / float(np.mean(1 / np.trace(exposures, axis1=1, axis2=2))), templates)
        if not math.isfinite(expected):
            raise InputError("the noise at its frequency is not known.")
        timing = Extrapolation(band, start, end)
        return {
            "name": pulsar.name,
            "frequency": band.centre,
            "distance_kpc": star.distance_kpc,
            "spindown_limit": star.spindown_limit,
            "intrinsic_spindown_limit": star.intrinsic_spindown_limit,
            "h0_expected": expected,
            "ratio": star.spindown_limit / expected,
            "templates": templates,
            "core_seconds": templates * _TEMPLATE_SECONDS,
            "is_binary": pulsar.orbit is not None,
            "glitch_gps": [gps for gps in pulsar.glitch_gps if start < gps < end],
            "timing_status": timing.status(model.layouts),
            "doubts": timing.doubts + ["The ranges that hold its timing are too large to search"] * too_large,
            "searches": [
                {**naming, **(ranges if each == 2 else self._ranges(pulsar, each))}
                for each in harmonics
                if not too_large
            ],
        }

    def _ranges(self, pulsar: Pulsar, harmonic: float) -> dict[str, Any]:
        """The settings that hold the errors of the timing, where they differ from the defaults."""
        (start, end), given = self.schedule.ends, {"band": self.band} if self.band else {}
        given |= {"harmonic": harmonic} if harmonic != 2 else {}
        band = requested_band(PhaseModel(pulsar, (start + end) / 2), make_settings(given), end - start)
        return given | Extrapolation(band, start, end).ranges()


def _cells(target: Mapping[str, Any]) -> list[str]:
    forms = {
        "frequency": ".2f",
        "distance_kpc": ".3g",
        "spindown_limit": ".1e",
        "h0_expected": ".1e",
        "ratio": ".3g",
        "templates": ".1e",
    }
    cost = in_units(target["core_seconds"], TIME_UNITS) if target["core_seconds"] > 1 else "< 1 s"
    numbers = (format(target[key], form) for key, form in forms.items())
    return [target["name"], *numbers, cost, str(len(target["glitch_gps"])), target["timing_status"]]
