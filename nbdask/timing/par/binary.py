"""The orbit in a par file."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Literal

from nbdask.physics.constants import JULIAN_YEAR, SOLAR_MASS_TIME
from nbdask.timing.orbit import Orbit, Orientation, Shapiro
from nbdask.timing.par.entries import DAY, Entries
from nbdask.timing.par.keys import ORBIT
from nbdask.timing.par.line import to_decimal
from nbdask.timing.par.position import frame_angle
from nbdask.timing.par.rotation import read_series, reconcile
from nbdask.timing.series import scaled_series

_SHORTEST_PERIOD = 60.0  # s
_LONGEST_PERIOD = 1e12
#: The greatest projected speed, as a fraction of c. The delay is a series in v/c, cut after the second order.
_FASTEST = 0.05

_KEPLER = {"T0", "ECC", "OM"}
_LAPLACE = {"TASC", "EPS1", "EPS2"}
_BT = _KEPLER | {"EDOT", "OMDOT", "GAMMA"}
_DD = _BT | {"DR", "DTH", "M2", "SINI"}
_ELL1 = _LAPLACE | {"EPS1DOT", "EPS2DOT", "M2", "SINI"}
_ORTHOMETRIC = {"H3", "H4", "STIGMA", "NHARMS"}
_KOPEIKIN = {"KIN", "KOM", "K96"}
_COMMON = {"A1", "A1DOT", "A1DOT2", "PB", "PBDOT", "XPBDOT"}
#: The keys that each model uses, beside the common ones and the FB series.
_MODELS = {
    "BT": _BT,
    "BTX": _BT,
    "DD": _DD,
    "DDS": _DD | {"SHAPMAX"},
    "DDH": _DD | _ORTHOMETRIC,
    "DDK": _DD | _KOPEIKIN,
    "ELL1": _ELL1,
    "ELL1H": _ELL1 | _ORTHOMETRIC,
    "T2": _ORTHOMETRIC | _KOPEIKIN | {"SHAPMAX"},
}


def read_orbit(entries: Entries) -> Orbit | None:
    given = [key for key in entries.lines if ORBIT.fullmatch(key) and _has_effect(entries, key)]
    if "BINARY" not in entries:
        if given:
            entries.require("BINARY", needed_by="A1" if "A1" in given else given[0])
        return None
    model = entries.word("BINARY").upper()
    if model not in _MODELS:
        raise entries.refusal(
            "BINARY", f"{model[:20]} is not modelled. Convert the orbit to {', '.join(_MODELS)}."
        )
    formula = _formula(entries, model)
    used = _COMMON | _MODELS[model] | ({"ELL1": _ELL1, "DD": _DD}[formula] if model == "T2" else set())
    unused = [key for key in given if key not in used and not key.startswith("FB")]
    _check_keys(entries, model, formula, unused)
    epoch_key = "TASC" if formula == "ELL1" else "T0"
    entries.require(epoch_key, needed_by="BINARY")
    orbit = Orbit(formula, float(entries.epoch(epoch_key)), _revolutions(entries), _axis(entries))
    orbit = _with_laplace_terms(entries, orbit) if formula == "ELL1" else _with_kepler_terms(entries, orbit)
    _check_speed(entries, orbit)
    if formula == "BT":
        return orbit
    return replace(orbit, shapiro=_shapiro(entries, formula), orientation=_orientation(entries, model))


def _has_effect(entries: Entries, key: str) -> bool:
    value = to_decimal(entries.word(key))
    if key == "EDOT" and value is not None and value > 10**20:
        return False  # The catalogue's spin-down luminosity, in erg/s.
    return value != 0 and key not in ("K96", "NHARMS")


def _formula(entries: Entries, model: str) -> Literal["BT", "DD", "ELL1"]:
    if model.startswith("BT"):
        return "BT"
    # T2 is whichever model its keys belong to.
    kepler = "TASC" not in entries or {"T0", "ECC"} <= entries.lines.keys()
    return "ELL1" if model.startswith("ELL1") or (model == "T2" and not kepler) else "DD"


def _check_keys(entries: Entries, model: str, formula: str, unused: list[str]) -> None:
    """Refuse the keys of other models, except those that only restate this one's."""
    own, other = (_LAPLACE, _KEPLER) if formula == "ELL1" else (_KEPLER, _LAPLACE)
    for key in unused:
        if key in other and own <= entries.lines.keys():
            continue
        if formula == "BT" and key in ("M2", "SINI"):
            entries.caution(f"ignored {key}, as timing programs do: BINARY {model} has no Shapiro delay.")
            continue
        raise entries.refusal(
            key,
            f"is not modelled in this BINARY {model} orbit. Name the model that was fitted, or delete the "
            "line if the value is only derived from the others.",
        )


def _rate(entries: Entries, key: str, time_power: int = 0, threshold: float = 1e-7) -> Fraction:
    """A secular rate. TEMPO writes these in units of 1e-12, which TEMPO2 and PINT infer from the size."""
    if not _has_effect(entries, key):
        return Fraction(0)
    value = entries.within(key, -1e7, 1e7, time_power=time_power)
    return value / 10**12 if abs(value) > threshold else value


def _revolutions(entries: Entries) -> tuple[float, ...]:
    entries.within("FB0", 1 / _LONGEST_PERIOD, 1 / _SHORTEST_PERIOD, "Hz")
    series = read_series(entries, "FB")
    if "FB0" not in entries:
        entries.require("PB", needed_by="BINARY")
    if "PB" in entries:
        days = entries.within("PB", _SHORTEST_PERIOD / DAY, _LONGEST_PERIOD / DAY, "days", time_power=1)
        series[0] = reconcile(entries, {"FB0": series[0], "PB": 1 / (days * DAY)})
    if change := -(_rate(entries, "PBDOT") + _rate(entries, "XPBDOT")) * series[0] ** 2:
        key = "PBDOT" if "PBDOT" in entries else "XPBDOT"
        series[1] = reconcile(entries, {"FB1": series[1], key: change}) if series[1] else change
    return scaled_series([Fraction(0), *series])


def _axis(entries: Entries) -> tuple[float, ...]:
    entries.require("A1", needed_by="BINARY")
    axis = entries.within("A1", 0, 1e6, "light-seconds", time_power=1)
    return scaled_series([axis, _rate(entries, "A1DOT"), entries.within("A1DOT2", -1e-9, 1e-9, "1/s", -1)])


def _with_kepler_terms(entries: Entries, orbit: Orbit) -> Orbit:
    eccentricity = float(entries.within("ECC", 0, 0.9999))
    if eccentricity:
        entries.require("OM", needed_by="ECC")
    advance = math.radians(entries.within("OMDOT", -1e4, 1e4, "degrees a year", time_power=-1)) / JULIAN_YEAR
    return replace(
        orbit,
        eccentricity=(eccentricity, float(_rate(entries, "EDOT", time_power=-1))),
        periastron=(math.radians(entries.within("OM", -1e5, 1e5, "degrees")), advance),
        gamma=float(entries.within("GAMMA", -10, 10, "s", time_power=1)),
        deformation=(float(entries.within("DR", -0.01, 0.01)), float(entries.within("DTH", -0.01, 0.01))),
    )


def _with_laplace_terms(entries: Entries, orbit: Orbit) -> Orbit:
    def value_and_rate(key: str) -> tuple[float, float]:
        value = entries.within(key, -0.5, 0.5)
        # PINT always writes these rates in units of 1e-12, so small values occur in that unit too.
        return float(value), float(_rate(entries, f"{key}DOT", time_power=-1, threshold=1e-10))

    return replace(orbit, eps1=value_and_rate("EPS1"), eps2=value_and_rate("EPS2"))


def _check_speed(entries: Entries, orbit: Orbit) -> None:
    e = orbit.eccentricity[0]
    speed = 2 * math.pi * orbit.axis[0] / orbit.period * math.sqrt((1 + e) / (1 - e))
    if speed > _FASTEST:
        raise entries.refusal(
            "A1",
            f"and the period give a speed of {speed:.2g} c, over the limit of {_FASTEST} c. "
            "A1 is in light-seconds and PB in days.",
        )


def _shapiro(entries: Entries, formula: str) -> Shapiro:
    if third := float(entries.within("H3", -1e-2, 1e-2, "s", time_power=1)):
        return _orthometric_shapiro(entries, formula, third)
    mass = float(entries.within("M2", -1e3, 1e7, "solar masses", time_power=1)) * SOLAR_MASS_TIME
    if entries.number("SHAPMAX"):
        return Shapiro(mass, -math.expm1(-entries.within("SHAPMAX", -1, 100)))
    if entries.word("SINI").upper() == "KIN":  # TEMPO2's way to tie the two.
        entries.require("KIN", needed_by="SINI")
        return Shapiro(mass)
    return Shapiro(mass, float(entries.within("SINI", 0, 1)))


def _orthometric_shapiro(entries: Entries, formula: str, third: float) -> Shapiro:
    """The Shapiro delay from h₃ = r·ς³ and ς = h₄/h₃, where sin i = 2ς/(1 + ς²) (Freire and Wex 2010)."""
    ratio = float(
        entries.within("STIGMA", 0, 2) or entries.within("H4", -1e-2, 1e-2, "s", 1) / Fraction(third)
    )
    if not abs(ratio) <= 2:
        raise entries.refusal("H4", "is over twice H3, which no orbit gives. Check both.")
    if formula == "ELL1" and not entries.number("STIGMA"):
        # Without STIGMA, the first two harmonics were absorbed into A1, EPS1 and EPS2 by the fit.
        last = max(int(entries.within("NHARMS", 0, 100)), 7)
        return Shapiro(harmonics=(0.0, 0.0, *(4 * third * ratio ** (k - 3) / k for k in range(3, last + 1))))
    if ratio < 1e-3:
        raise entries.refusal("H3", "needs STIGMA of 0.001 or more in this orbit. Add it, or delete H3.")
    shapiro = Shapiro(third / ratio**3, 2 * ratio / (1 + ratio**2))
    if formula == "ELL1" and (entries.word("BINARY").upper() == "T2" or entries.from_tempo2):
        # TEMPO2 absorbs those two harmonics even with STIGMA; PINT keeps them.
        return replace(shapiro, harmonics=(-4 * third / ratio**2, -2 * third / ratio))
    return shapiro


def _orientation(entries: Entries, model: str) -> Orientation | None:
    if model != "DDK" and not (entries.number("KIN") or entries.number("KOM")):
        return None
    entries.require("KIN", needed_by="KOM" if "KOM" in entries else "BINARY")
    entries.require("KOM", needed_by="KIN")
    inclination = math.radians(entries.within("KIN", 0.01, 179.99, "degrees"))
    node = math.radians(entries.within("KOM", -720, 720, "degrees"))
    if model == "T2":  # T2 follows the IAU's convention, and DDK that of Damour and Taylor.
        inclination, node = math.pi - inclination, math.pi / 2 - node
    switch = entries.word("K96", "Y").upper()
    if switch not in ("Y", "YES", "T", "TRUE", "1", "N", "NO", "F", "FALSE", "0"):
        raise entries.refusal("K96", "is neither on nor off. Write Y or N.")
    return Orientation(inclination, node + frame_angle(entries), follows_proper_motion=switch[0] in "YT1")
