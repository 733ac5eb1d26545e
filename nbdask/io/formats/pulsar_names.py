"""Whether the pulsar that a data file names is the pulsar of a par file."""

import math
import re

import erfa

from nbdask.timing.pulsar import Pulsar

#: A name such as J0534+2200, B0531+21 or J0024-7204C: the epoch, hhmm, ±dd, perhaps mm, perhaps letters.
_POSITIONAL = re.compile(r"([JB]?)(\d\d)(\d\d)([-+]\d\d)(\d\d)?([A-Z]{0,2})", re.ASCII)
#: A name is truncated to 1° of declination and 0.25° of right ascension, and a B name has precessed by 0.7°.
_NAME_RADIUS = math.radians(2.0)


def is_positional(name: str) -> bool:
    """Whether the name has the usual form, which gives a place in the sky."""
    return bool(_POSITIONAL.fullmatch(_plain(name)))


def names_pulsar(name: str, pulsar: Pulsar) -> bool | None:
    """Whether ``name`` is this pulsar's, or None if that cannot be told, as for "Crab" and J0534+2200."""
    name = _plain(name)
    own = {_plain(pulsar.name), *map(_plain, re.findall(r"(?im)^\s*PSR[JB]?\s+(\S+)", pulsar.text))}
    if name.removeprefix("J") in {each.removeprefix("J") for each in own}:
        return True
    positional = [found for each in own if (found := _POSITIONAL.fullmatch(each))]
    if not (theirs := _POSITIONAL.fullmatch(name)):
        return None if positional else False
    if alike := [each for each in positional if each[1] == theirs[1]]:
        # The minutes of declination and a cluster pulsar's letters are often left off.
        return any(
            all(a == b or not (a and b) for a, b in zip(each.groups(), theirs.groups(), strict=True))
            for each in alike
        )
    ra = math.radians(15 * int(theirs[2]) + int(theirs[3]) / 4)
    dec = math.radians(math.copysign(abs(int(theirs[4])) + int(theirs[5] or 0) / 60, float(theirs[4])))
    return bool(erfa.seps(ra, dec, pulsar.ra, pulsar.dec) < _NAME_RADIUS)


def _plain(name: str) -> str:
    return re.sub(r"^PSR[_ ]?", "", name.strip("\"'").upper())
