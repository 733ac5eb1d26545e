"""What LALSuite takes from a par file. Data that it heterodyned have had only that part removed.

The keys are those that ``ReadPulsarParFile.c`` reads and that ``HeterodynedPulsarModel.c`` or
``BinaryPulsarTiming.c`` then uses. LALSuite knows each by one spelling: it reads ``XDOT``, but not ``A1DOT``.
"""

import re
from collections.abc import Mapping

from nbdask.errors import InputError
from nbdask.physics.constants import GPS_ORIGIN_MJD
from nbdask.timing.par.keys import NAMES, SIGNAL
from nbdask.timing.par.line import to_decimal

#: These do not change the phase, and are kept because they are part of a `Pulsar`.
_DESCRIPTIVE = " ".join((*NAMES, *SIGNAL, "START", "FINISH", "EPHVER"))
_STAR = r"""
    UNITS EPHEM RAJ? DECJ? PMRA PMDEC PX DIST POSEPOCH PEPOCH F\d+ CGW
    GL(?:EP|PH|F[012]|F0D|TD)_\d+ WAVE\d+ WAVE_OM WAVEEPOCH
"""
#: LALSuite needs an equatorial position. If the file has none, it was converted from these.
_ECLIPTIC = "(?:PM)?(?:ELONG|ELAT|LAMBDA|BETA) ECL"
_ANY_ORBIT = "BINARY A1 XDOT EDOT OMDOT"
_PERIOD, _FREQUENCIES = "PB PBDOT XPBDOT", r"FB\d*"
_BT = "T0 E ECC OM GAMMA"
#: The keys of each model, beside `_ANY_ORBIT` and the period. T2 is ELL1 if it has an ``EPS1``.
_MODELS = {
    "BT": _BT,
    "BTX": _BT,
    "DD": f"{_BT} M2 SINI",
    "DDS": f"{_BT} M2 SHAPMAX DR DTHETA A0 B0",
    "MSS": f"{_BT} M2 SINI DR DTHETA A0 B0",
    "T2": f"{_BT} M2 SINI DR DTHETA A0 B0",
    "ELL1": "TASC EPS[12] EPS[12]DOT M2 SINI A0 B0",
}
#: An error of this many milliarcseconds in the parallax changes the delay by at most 1.2 µs.
_NEGLIGIBLE_PARALLAX = 1.0


class _UnknownPhaseError(Exception):
    """LALSuite fails on this orbit, or makes something of it that is no timing model."""


def as_lalsuite_reads(text: str, name: str) -> str:
    """A par file that gives the phase that LALSuite computes from ``text``. Each line keeps its number."""
    rows = [line.partition("#")[0].split() or [""] for line in text.splitlines()]
    values = {row[0].upper(): row[1] for row in rows if len(row) > 1}
    keys, changes = f"{_DESCRIPTIVE} {_STAR}", _star_changes(values)
    if not {"RA", "RAJ"} & values.keys():
        keys += f" {_ECLIPTIC}"
    if "BINARY" in values:
        try:
            orbit_keys, changes["BINARY"] = _orbit(values)
        except _UnknownPhaseError as error:
            raise InputError(
                f"{name}: its par file has {error}, so the phase that LALSuite removed from these data is "
                "not known. Give the strain, or heterodyne with cwinpy's usetempo2."
            ) from None
        keys += f" {orbit_keys}"
    read = re.compile("|".join(keys.split()), re.ASCII)
    lines = []
    for key, *words in rows:
        # LALSuite takes each value in its standard unit, whatever unit follows it.
        numbers = words[:1] + [word for word in words[1:] if to_decimal(word) is not None]
        words = [changes.pop(key.upper())] if key.upper() in changes else numbers
        lines.append(" ".join([key, *words]) if read.fullmatch(key.upper()) else "")
    return "\n".join([*lines, *map(" ".join, changes.items()), ""])


def _number(values: Mapping[str, str], key: str) -> float:
    return float(to_decimal(values.get(key, "0")) or 0)


def _star_changes(values: Mapping[str, str]) -> dict[str, str]:
    """The values that LALSuite assumes where a timing program would assume others."""
    changes = {}
    if "WAVE_OM" in values and "WAVEEPOCH" not in values:
        changes["WAVEEPOCH"] = repr(float(GPS_ORIGIN_MJD))
    # It takes the parallax from DIST if there is one, and uses no negative parallax.
    given, distance = _number(values, "PX"), _number(values, "DIST")
    used = (1 / distance if distance > 0 else 0.0) if "DIST" in values else max(given, 0.0)
    if abs(used - given) > _NEGLIGIBLE_PARALLAX:
        changes["PX"] = repr(used)
    return changes


def _orbit(values: Mapping[str, str]) -> tuple[str, str]:
    """The orbit's keys that LALSuite uses, and the timing programs' name for the model that it applies."""
    named = values["BINARY"]
    model = "ELL1" if named == "T2" and _number(values, "EPS1") else named
    if model not in _MODELS:
        raise _UnknownPhaseError(f"BINARY {named[:20]}, which LALSuite lacks or defines in its own way")
    keys = [_ANY_ORBIT, _MODELS[model], _period_keys(values, model)]
    epoch = "TASC" if model == "ELL1" else "T0"
    if epoch not in values:
        if model == "ELL1" or any(_number(values, key) for key in ("E", "ECC", "OM", "EPS1", "EPS2")):
            raise _UnknownPhaseError(f"BINARY {named} without {epoch}{' or EPS1' * (model == 'T2')}")
        keys.append("TASC")  # A circular orbit.
    for key in ("EPS1DOT", "EPS2DOT"):
        if model == "ELL1" and 1e-10 < abs(_number(values, key)) <= 1e-7:
            raise _UnknownPhaseError(f"an {key} in units of 1e-12 that LALSuite takes to be in 1/s")
    # LALSuite adds Kopeikin's terms as T2 does, to every model but BT. In ELL1 they are a few microseconds.
    is_moving = _number(values, "PMRA") or _number(values, "PMDEC")
    if {"KIN", "KOM"} <= values.keys() and is_moving and model not in ("BT", "BTX", "ELL1"):
        if model == "MSS":
            raise _UnknownPhaseError("KIN and KOM in BINARY MSS")
        return " ".join([*keys, "KIN KOM"]), "T2"
    if values.get("SINI", "").upper() == "KIN" and "SINI" in _MODELS[model]:
        keys.append("KIN")
    return " ".join(keys), named


def _period_keys(values: Mapping[str, str], model: str) -> str:
    has_series = any(re.fullmatch(_FREQUENCIES, key) for key in values)
    if model != "BTX" and not (model == "ELL1" and has_series):
        return _PERIOD
    if not {"FB", "FB0"} & values.keys():
        raise _UnknownPhaseError(f"{'FB terms' if has_series else 'BINARY BTX'} without FB0")
    return _FREQUENCIES
