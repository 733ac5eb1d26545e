"""Dates and Astropy quantities at the public edge. Inside, times are GPS seconds and units are SI."""

import contextlib
import datetime
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from astropy.time import Time
from astropy.units import Quantity, UnitsError
from erfa import ErfaWarning

from nbdask.errors import InputError

#: GPS seconds, or a date. A date without a time zone is in UTC.
Instant: TypeAlias = float | str | datetime.date | Time


def in_unit(value: Any, unit: str, name: str) -> Any:
    """Return the value of an Astropy quantity in ``unit``. Anything else is returned as it is."""
    try:
        return value.to_value(unit) if isinstance(value, Quantity) else value
    except UnitsError:
        raise InputError(f"{name} is {value}. Give it in {unit or 'no unit'}.") from None


def gps_time(value: Instant, name: str) -> float:
    """Return a time in GPS seconds. ``name`` is its option or argument, for the error message."""
    seconds = math.nan
    with contextlib.suppress(TypeError, ValueError, OverflowError, ErfaWarning):
        seconds = math.nan if isinstance(value, bool) else _seconds(value)
    if math.isnan(seconds):
        raise InputError(
            f"{name} is {str(value)[:60]!r}. Give GPS seconds, or a UTC date such as 2019-04-03T00:00:00."
        )
    return seconds


def utc_date(gps: float) -> str:
    """Return a GPS time as a UTC date, to the nearest second: ``2019-04-03 00:00:00``."""
    with _offline():
        return str(Time(gps, format="gps", precision=0).utc.iso)


def _seconds(value: Any) -> float:
    if isinstance(value, str) and re.match(r"\d{4}-", value):
        # Astropy reads no time zones, and Python reads no leap seconds.
        with contextlib.suppress(ValueError):
            value = datetime.datetime.fromisoformat(value)
    elif not isinstance(value, datetime.date | np.datetime64 | Time):
        return float(in_unit(value, "s", "a time"))
    with _offline():
        date = Time(value.isoformat() if type(value) is datetime.date else value)
        # Astropy counts in days, which would leave a whole second wrong in its last digit.
        return round(float(date.gps), 6)


@contextlib.contextmanager
def _offline() -> Iterator[None]:
    """Make Astropy use its installed leap seconds, however old, and neither download a table nor warn."""
    # This imports Astropy's tables, which a search that is given GPS times does not need.
    from astropy.utils import iers

    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        warnings.catch_warnings(),
    ):
        # ERFA only warns of a 60th second on a day that has none.
        warnings.filterwarnings("error", category=ErfaWarning)
        warnings.filterwarnings("ignore", ".*dubious year", ErfaWarning)
        yield
