"""A summary as lines of text, with dates beside GPS times and units beside numbers."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from nbdask.physics.constants import DAY
from nbdask.physics.units import utc_date

_DURATION_UNITS = ((2 * DAY, DAY, "days"), (2 * 3600, 3600, "hours"))
_PER_SECOND = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def list_summary(summary: dict[str, Any], indent: str = "") -> Iterator[str]:
    """A line for each value. Values that are missing or empty are left out."""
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
