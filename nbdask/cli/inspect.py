"""``nbdask inspect``: show what nbdask reads from a par file, from data or from a results folder."""

import argparse
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

from nbdask.campaign.result import SUMMARY, open_campaign
from nbdask.cli import options
from nbdask.cli.options import Outcome
from nbdask.errors import InputError
from nbdask.io.catalogue.database import find_pulsar, read_catalogue
from nbdask.io.catalogue.files import holds_catalogue
from nbdask.io.formats.heterodyned_text import UNKNOWN_PULSAR
from nbdask.io.opening import open_data
from nbdask.physics.constants import DAY
from nbdask.physics.units import utc_date
from nbdask.pipeline.folder import RESULT, STORE, ResultsFolder
from nbdask.pipeline.result_files import open_result
from nbdask.textfile import read_text
from nbdask.timing.monthly import is_monthly
from nbdask.timing.parfile import parse_par, read_par

_PAR_KEY = re.compile(
    r"^\s*(PSR[JB]?|F0|P0|RAJ|DECJ|ELONG|LAMBDA|PEPOCH)[\s,;=]", re.IGNORECASE | re.MULTILINE
)
_DURATION_UNITS = ((2 * DAY, DAY, "days"), (2 * 3600, 3600, "hours"))
_PER_SECOND = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", nargs="*", metavar="PATH", help="a par file, a catalogue, data, or a results folder")
    add("--pulsar", metavar="NAME", help="a pulsar of the ATNF catalogue, in place of PATH")
    options.add_catalogue(add)
    add("--par", "--heterodyne-par", metavar="FILE", help="the par file used to heterodyne text data")
    add("--par-units", **options.TIME_SCALE, help="the time scale of a par file that does not state one")
    add("--channel", action="append", default=[], help="the strain channel in frames or GWpy's HDF5")
    add("--sft-window", metavar="X", help="the window of SFTs that do not record one")
    add("--quality", **options.QUALITY)
    add("--segments", **options.MANY, default=[], metavar="FILE", help="show only these times")
    add("--exclude", **options.MANY, default=[], metavar="FILE", help="leave out these times")
    options.add_gwosc_host(add)


def run(args: argparse.Namespace) -> Outcome:
    if bool(args.path) == (args.pulsar is not None):
        raise InputError("Name what to inspect in one way: either a PATH, or --pulsar NAME.")
    if args.pulsar is not None:
        return _listing(find_pulsar(args.pulsar, args.catalogue).summary())
    if len(args.path) == 1:
        path = re.sub(rf"(^|/)({RESULT}|{STORE})/?$", r"\1.", args.path[0])
        folder = ResultsFolder.at(path)
        if folder.exists(RESULT) or folder.exists(STORE):
            result = open_result(path)
            return Outcome(dict(result), repr(result))
        if folder.exists(SUMMARY):
            campaign = open_campaign(path)
            return Outcome(campaign.to_json(), repr(campaign))
        if holds_catalogue(path):
            return _listing(read_catalogue(path).summary())
        if _is_par_file(path):
            return _listing(read_par(path, units=args.par_units).summary())
    return _listing(_data_summary(args))


def _data_summary(args: argparse.Namespace) -> dict[str, Any]:
    """Summarise the data.

    Heterodyned text can be inspected without its par file. A placeholder is then used, and everything that
    depends on it is removed from the summary. The times and the bandwidth remain.
    """
    placeholder = f"PSRJ {UNKNOWN_PULSAR}\nRAJD 0\nDECJD 0\nF0 1\nUNITS TDB\n"
    pulsar = read_par(args.par, units=args.par_units) if args.par else parse_par(placeholder, "no par file")
    data = open_data(
        args.path,
        heterodyne_par=pulsar,
        channel=args.channel,
        sft_window=args.sft_window,
        quality=args.quality,
        segments=args.segments,
        exclude=args.exclude,
        gwosc_host=args.gwosc_host,
    )
    summary = data.summary()
    for band in summary["bands"]:
        if band["heterodyne"].endswith(UNKNOWN_PULSAR):
            band |= {"low": None, "high": None, "width": band["high"] - band["low"]}
            band["heterodyne"], summary["fingerprint"] = "not recorded: --heterodyne-par gives it", None
    return summary


def _is_par_file(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    try:
        if path.lower().endswith(".par"):
            return True
        return bool(_PAR_KEY.search(text := read_text(path, "par file", 10**6))) or is_monthly(text)
    except InputError:
        return False


def _listing(summary: dict[str, Any]) -> Outcome:
    return Outcome(summary, "\n".join(list_summary(summary)))


def list_summary(summary: dict[str, Any], indent: str = "") -> Iterator[str]:
    """A line for each value, with its date or unit. Values that are missing or empty are left out."""
    shown = {key: value for key, value in summary.items() if value is not None and value not in ([], {})}
    names = {key: _NAMES.get(key, key.replace("_", " ")) for key in shown}
    width = max(map(len, names.values()), default=0)
    for key, value in shown.items():
        parts = value if isinstance(value, list) else [value]
        if all(isinstance(part, dict) for part in parts):
            for part in parts:
                yield f"{indent}{names[key]}"
                yield from list_summary(part, indent + "  ")
        else:
            for number, line in enumerate(_value_lines(key, parts)):
                yield f"{indent}{'' if number else names[key]:<{width}}  {line}"


def _value_lines(key: str, parts: list[Any]) -> list[str]:
    """A stored provenance may hold anything under any key, so only finite numbers are given units."""
    if not all(
        type(part) is not bool and isinstance(part, int | float) and abs(part) < 1e30 for part in parts
    ):
        return ("\n" if key == "remarks" else ", ").join(map(str, parts)).splitlines()
    if key.endswith("gps"):
        return list(map(_time, parts))
    if key == "frequency_derivatives":
        powers = ("", *(str(order).translate(_PER_SECOND) for order in range(2, len(parts) + 1)))
        return [f"{value:.8g} Hz/s{power}" for value, power in zip(parts, powers, strict=True)]
    return [", ".join(map(_FORMS.get(key, "{:.12g}".format), parts))]


def _time(gps: float) -> str:
    seconds = f"{gps:.3f}".rstrip("0").rstrip(".")
    if not -6e8 < gps < 1e10:  # UTC began in 1960.
        return seconds
    return f"{seconds} ({utc_date(gps)} UTC)"


def _duration(seconds: float, digits: int = 4) -> str:
    for least, unit, name in _DURATION_UNITS:
        if seconds >= least:
            return f"{seconds / unit:.{digits}g} {name} ({seconds:,.0f} s)"
    return f"{seconds:,.{digits + 2}g} s"


def _angle(radians: float) -> str:
    return f"{math.degrees(radians):.7f}° ({radians:.9f} rad)"


_NAMES = {
    "days": "span",
    "seconds": "live time",
    "bands": "band",
    "low": "lowest frequency",
    "high": "highest frequency",
    "proper_motion_mas_per_year": "proper motion",
    "distance_kpc": "distance",
    "light_seconds": "projected semi-major axis",
}
_FORMS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("low", "high", "width", "frequency_range"), "{:.6f} Hz".format),
    **dict.fromkeys(("rotation_frequency", "frequency"), "{:.15g} Hz".format),
    **dict.fromkeys(("ra", "dec"), _angle),
    "days": lambda days: _duration(DAY * days),
    "seconds": _duration,
    "period": lambda seconds: _duration(seconds, 10),
    "duty_cycle": "{:.1%}".format,
    **dict.fromkeys(("spindown", "intrinsic_spindown"), "{:.8g} Hz/s".format),
    "proper_motion_mas_per_year": "{:.6g} mas/yr".format,
    "distance_kpc": "{:.4g} kpc".format,
    "light_seconds": "{:.10g} light-seconds".format,
}
