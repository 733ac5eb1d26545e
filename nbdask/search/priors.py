"""The checks of ``--orientation`` and ``--calibration-error``."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from nbdask.errors import InputError
from nbdask.physics.detectors import get_detector

#: A wider Gaussian is almost flat over the whole range of ι or ψ, so such a number is probably in degrees.
_WIDEST_ANGLE = math.pi / 2
#: Errors this great are several times those of any observing run, and are probably per cent or degrees.
_GREATEST_CALIBRATION_ERROR = 0.5


def checked_orientation(value: Any) -> tuple[float, float, float, float]:
    """ι, its width, ψ and its width, in radians."""
    try:
        iota, iota_width, psi, psi_width = numbers = [_plain(each, "rad") for each in _items(value)]
    except (TypeError, ValueError):
        raise InputError(
            f"--orientation is {value!r}. Give four numbers in radians: ι, its width, ψ and its width."
        ) from None
    given = "--orientation " + " ".join(f"{each:g}" for each in numbers)
    if min(iota_width, psi_width) < 0:
        raise InputError(f"{given} has a negative width. Give ι, its width, ψ and its width, in radians.")
    # π may have been rounded up, as 3.1416 or 3.15.
    if not 0 <= iota <= 3.15 or abs(psi) > 6.3 or max(iota_width, psi_width) > _WIDEST_ANGLE:
        radians = " ".join(f"{math.radians(each):.5g}" for each in numbers)
        raise InputError(
            f"{given} is out of range. Give radians: ι from 0 to π, ψ within ±2π, and widths up to π/2. "
            + f"If these are degrees, give --orientation {radians}" * (iota >= 0)
        )
    return iota, iota_width, psi, psi_width


def checked_calibration(value: Any) -> tuple[tuple[str, float, float], ...]:
    """Rows of a detector and its errors, from ``"H1:0.05,0.03"``, a list of those, or a mapping to pairs."""
    if isinstance(value, Mapping):
        value = [(name, *pair) if isinstance(pair, Iterable) else pair for name, pair in value.items()]
    rows = sorted(map(_calibration_row, value if isinstance(value, list | tuple) else [value]))
    names = [name for name, *_ in rows]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--calibration-error is given twice for {twice[0]}. Keep one.")
    return tuple(rows)


def _calibration_row(given: Any) -> tuple[str, float, float]:
    try:
        name, first, second = re.split("[:,]", given) if isinstance(given, str) else given
        name, amplitude, phase = str.strip(name), _plain(first, ""), _plain(second, "rad")
    except (TypeError, ValueError):
        raise InputError(
            f"--calibration-error is {given!r}. Give a detector and its errors in amplitude and phase, such "
            "as H1:0.05,0.03 for 5% and 0.03 rad."
        ) from None
    try:
        name = get_detector(name).name
    except InputError as error:
        raise InputError(f"--calibration-error: {error}") from None
    if not all(0 <= each <= _GREATEST_CALIBRATION_ERROR for each in (amplitude, phase)):
        raise InputError(
            f"--calibration-error {name}:{amplitude:g},{phase:g} is out of range. Give each error from 0 to "
            f"{_GREATEST_CALIBRATION_ERROR:g}: the amplitude's as a fraction (0.05 for 5%), and the phase's "
            "in radians (0.035 for 2°)."
        )
    return name, amplitude, phase


def _items(value: Any) -> list[Any]:
    if isinstance(value, str | bytes | Mapping):
        raise TypeError
    return list(value)


def _plain(value: Any, unit: str) -> float:
    number = float(value.to_value(unit) if hasattr(value, "to_value") else value)
    if isinstance(value, bool) or not math.isfinite(number):
        raise ValueError
    return number
