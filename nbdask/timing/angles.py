"""Read and write right ascension and declination as text.

The usual forms are read here in exact fractions. Astropy refuses some that par files have, such as
``5.000:30.000:36.0``, and a position that differed in its last bit would no longer match a stored search.
Astropy reads every other form.
"""

import math
import re
import warnings
from fractions import Fraction

import erfa

from nbdask.errors import InputError

_FIELD = r"(\d{1,3}(?:\.\d{0,40})?)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?)(\d{{1,3}}(?:\.\d{{0,40}}(?=:))?)[:hd° ] ?{_FIELD}(?:[:m'′ ] ?{_FIELD}[s\"″]?|[m'′]?)", re.ASCII
)
_DEGREES = re.compile(r"([+-]?(?:\d{1,3}\.?\d{0,60}|\.\d{1,60})(?:e[+-]?\d{1,3})?) ?(?:deg|d|°)?", re.ASCII)
DEGREE = Fraction(math.pi) / 180


def parse_ra(text: str) -> float:
    """A right ascension in radians, from ``05:34:31.97`` or ``5h34m31.97s``, or degrees as ``83.63``."""
    word = text.strip().lower()
    degrees = _degrees(word, sexagesimal_unit=1 if "d" in word or "°" in word else 15)
    if degrees is None or not 0 <= degrees <= 360:
        raise InputError(
            f"{text!r} is not a right ascension. Write hours as 05:34:31.97, or degrees from 0 to 360."
        )
    return float(degrees % 360 * DEGREE)


def parse_dec(text: str) -> float:
    """A declination in radians, from degrees as ``-00:30:00``, ``-0d30m00s`` or ``-0.5``."""
    word = text.strip().lower()
    degrees = None if "h" in word else _degrees(word, sexagesimal_unit=1)
    if degrees is None or not -90 <= degrees <= 90:
        raise InputError(
            f"{text!r} is not a declination. Write degrees from -90 to 90, as -22:00:52.1 or -22.0145."
        )
    return float(degrees * DEGREE)


def format_ra(ra: float) -> str:
    """A right ascension in radians, written as ``hh:mm:ss.ssssss``."""
    _, (hours, minutes, seconds, fraction) = erfa.a2tf(6, ra)
    return f"{hours % 24:02}:{minutes:02}:{seconds:02}.{fraction:06}"


def format_dec(dec: float) -> str:
    """A declination in radians, written as ``±dd:mm:ss.sssss``."""
    sign, (degrees, minutes, seconds, fraction) = erfa.a2af(5, dec)
    return f"{sign.decode()}{degrees:02}:{minutes:02}:{seconds:02}.{fraction:05}"


def _degrees(word: str, sexagesimal_unit: int) -> Fraction | None:
    word = word.replace("\u2212", "-")
    if match := _DEGREES.fullmatch(word):
        return Fraction(match[1])
    if not (match := _SEXAGESIMAL.fullmatch(word)):
        return _read_by_astropy(word)
    whole, minutes, seconds = (Fraction(field or 0) for field in match.groups()[1:])
    # Timing programs round 59.9999 up to 60 without carrying.
    if minutes > 60 or seconds > 60:
        return None
    # The sign is read apart from the number, which in -00:30:00 is zero.
    return (-1 if match[1] == "-" else 1) * sexagesimal_unit * (whole + minutes / 60 + seconds / 3600)


def _read_by_astropy(word: str) -> Fraction | None:
    """Return the degrees of an angle that names its unit, such as ``1.46rad`` or ``5.575h``."""
    # Astropy would read the southern ``22.5s`` as seconds of time.
    if not re.search("[dh°]|arc", word):
        return None
    from astropy.coordinates import Angle

    try:
        with warnings.catch_warnings(action="error"):
            return Fraction(Angle(word).degree)
    except (ValueError, OverflowError, Warning):
        return None
