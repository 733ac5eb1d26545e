"""What the name of a file of heterodyned text says: its detector, its pulsar and its harmonic."""

import math
import os
import re

import erfa

from nbdask.physics.detectors import DETECTORS
from nbdask.timing.pulsar import Pulsar

_NAMES = "|".join(DETECTORS)
#: The default names of cwinpy, and of LALSuite's ``SplInter`` and heterodyne programs.
_DEFAULT_NAMES = (
    re.compile(r"heterodyne_(?P<pulsar>.+)_[A-Z]\d_(?P<harmonic>\d(?:\.\d+)?)_\d{9,10}-\d{9,10}\b"),
    re.compile(r"(?:SplInter|finehet|coarsehet)_(?P<pulsar>.+?)_[A-Z]\d(?![A-Za-z\d])"),
)
_PULSAR = re.compile(r"(?<![A-Za-z\d])(?:PSR)?([JB]\d{4}[-+]\d\d(?:\d\d)?[A-Z]{0,2})(?![A-Za-z\d])")
_HARMONIC = re.compile(r"(?<![A-Za-z\d.])([12])f(?![A-Za-z\d])")
#: A name such as J0534+2200, B0531+21 or J0024-7204C: the epoch, hhmm, ±dd, perhaps mm, perhaps letters.
_POSITIONAL = re.compile(r"([JB]?)(\d\d)(\d\d)([-+]\d\d)(\d\d)?([A-Z]{0,2})", re.ASCII)
#: A name is truncated to 1° of declination and 0.25° of right ascension, and a B name has precessed by 0.7°.
_NAME_RADIUS = math.radians(2.0)


def detectors_named(text: str) -> list[str]:
    """The detectors that stand as words in the text. A small v1 is a version."""
    words = re.findall(rf"(?i)(?<![a-z\d])(?:{_NAMES})(?![a-z\d])", text)
    return sorted({word.upper() for word in words if word != "v1" or text.startswith("v1.")})


def pulsar_in_name(path: str) -> str | None:
    name = os.path.basename(path)
    if found := next(filter(None, (each.match(name) for each in _DEFAULT_NAMES)), None):
        return found["pulsar"]
    return names.pop() if len(names := set(_PULSAR.findall(name))) == 1 else None


def harmonic_in_name(path: str, wanted: float) -> float | None:
    """cwinpy writes only the whole part of the harmonic, so its 1 agrees with a ``wanted`` 4/3."""
    name = os.path.basename(path)
    if found := _DEFAULT_NAMES[0].match(name):
        return wanted if found["harmonic"] == str(int(wanted)) else float(found["harmonic"]) or None
    return float(factors.pop()) if len(factors := set(_HARMONIC.findall(name))) == 1 else None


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
