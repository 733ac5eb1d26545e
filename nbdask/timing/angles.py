"""Read and write right ascension and declination as text."""

import math
import re
from fractions import Fraction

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
    return _sexagesimal(round(math.degrees(ra) * 240 * 10**6) % (86_400 * 10**6), digits=6)


def format_dec(dec: float) -> str:
    """A declination in radians, written as ``±dd:mm:ss.sssss``."""
    return ("-" if dec < 0 else "+") + _sexagesimal(round(abs(math.degrees(dec)) * 3600 * 10**5), digits=5)


def _degrees(word: str, sexagesimal_unit: int) -> Fraction | None:
    word = word.replace("\u2212", "-")
    if match := _DEGREES.fullmatch(word):
        return Fraction(match[1])
    if not (match := _SEXAGESIMAL.fullmatch(word)):
        return None
    whole, minutes, seconds = (Fraction(field or 0) for field in match.groups()[1:])
    # Timing programs round 59.9999 up to 60 without carrying.
    if minutes > 60 or seconds > 60:
        return None
    # The sign is read apart from the number, which in -00:30:00 is zero.
    return (-1 if match[1] == "-" else 1) * sexagesimal_unit * (whole + minutes / 60 + seconds / 3600)


def _sexagesimal(ticks: int, digits: int) -> str:
    seconds, fraction = divmod(ticks, 10**digits)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:0{digits}}"
