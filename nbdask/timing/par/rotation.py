"""The spin and the glitches in a par file."""

from fractions import Fraction
from math import factorial

from nbdask.timing.glitch import Glitch, Recovery
from nbdask.timing.par.entries import DAY, Entries
from nbdask.timing.par.keys import GLITCH, MAX_ORDER, MAX_TERMS
from nbdask.timing.par.noise import read_timing_noise
from nbdask.timing.spin import Spin

_FASTEST = 1e5  # Hz
_SLOWEST = 1e-6
_YEAR = 31_557_600  # An integer, because its 51st power overflows float64.
#: A term that alone adds this many cycles in a year has lost its exponent or its unit.
_ABSURD_CYCLES = 10**30


def read_spin(entries: Entries) -> Spin:
    frequencies = _frequencies(entries)
    glitches = [_glitch(entries, index) for index in entries.indices(r"GL\w+_", 0, MAX_TERMS)]
    glitches.sort(key=lambda glitch: glitch.epoch_gps)
    if len(frequencies) > 1:
        derivative = next((key for key in ("F1", "P1") if key in entries), "the spin-down")
        entries.require("PEPOCH", needed_by=derivative)
    # For a star without spin-down, the epoch only says where the phase is zero.
    epoch_gps = next((entries.epoch(key) for key in ("PEPOCH", "POSEPOCH") if key in entries), Fraction(0))
    return Spin(epoch_gps, tuple(frequencies), tuple(glitches), read_timing_noise(entries, frequencies[0]))


def read_series(entries: Entries, prefix: str) -> list[Fraction]:
    """A frequency and its derivatives, such as F0, F1, …, at least two, with zeros for those left out."""
    orders = range(max([1, *entries.indices(prefix, 0, MAX_ORDER)]) + 1)
    series = [entries.number(f"{prefix}{order}", time_power=-order - 1) for order in orders]
    for order, value in enumerate(series):
        if abs(value) * _YEAR ** (order + 1) > _ABSURD_CYCLES * factorial(order + 1):
            raise entries.refusal(f"{prefix}{order}", "is far too large. Check its exponent.")
    return series


def reconcile(entries: Entries, values: dict[str, Fraction]) -> Fraction:
    """The most precise of several keys' values for one quantity. They must agree to the digits written."""
    given = {key: value for key, value in values.items() if key in entries}
    finest = min(given, key=lambda key: _relative_rounding(entries, key))
    for key, value in given.items():
        if not agree(entries, {finest: given[finest], key: value}):
            raise entries.refusal(key, f"disagrees with {finest}. Delete one of the two.")
    return given[finest]


def agree(entries: Entries, values: dict[str, Fraction]) -> bool:
    """Whether these values, each proportional to its key's or to the inverse, differ only by rounding."""
    digits = sum(abs(value) * Fraction(_relative_rounding(entries, key)) for key, value in values.items())
    size = max(map(abs, values.values()))
    # Rounding moves a value by half a digit. Some programs cut instead, which is allowed for up to 1%. The
    # floor is for values that went through float64.
    slack = max(digits / 2, min(digits, size / 100), size / 10**14)
    return max(values.values()) - min(values.values()) <= slack


def _relative_rounding(entries: Entries, key: str) -> float:
    size, digit = abs(entries.number(key)), entries.last_digit(key)
    return float(digit / size) if size > digit else 1.0


def _frequencies(entries: Entries) -> list[Fraction]:
    if "F0" not in entries and "P0" not in entries:
        raise entries.refusal("F0", "(or P0) is missing. Add the star's rotation frequency, in hertz.")
    entries.within("F0", _SLOWEST, _FASTEST, "Hz")
    series = read_series(entries, "F")
    if "P0" in entries:
        frequency = 1 / entries.within("P0", 1 / _FASTEST, 1 / _SLOWEST, "s", time_power=1)
        series[0] = reconcile(entries, {"F0": series[0], "P0": frequency})
    if "P1" in entries:
        # TEMPO writes P1 in units of 1e-15, and the catalogue in s/s. No pulsar's reaches 1e-7 s/s.
        slowing = entries.within("P1", -1e8, 1e8)
        spindown = -slowing * series[0] ** 2 / (10**15 if abs(slowing) > 1e-7 else 1)
        series[1] = reconcile(entries, {"F1": series[1], "P1": spindown})
    while not series[-1]:
        series.pop()
    return series


def _glitch(entries: Entries, index: int) -> Glitch:
    if f"GLEP_{index}" not in entries:
        given = next(key for key in entries.lines if GLITCH.fullmatch(key) and key.endswith(f"_{index}"))
        entries.require(f"GLEP_{index}", needed_by=given)
    recoveries = []
    for term in ("", *"23456789"):
        step_key, time_key = f"GLF0D{term}_{index}", f"GLTD{term}_{index}"
        if step := float(entries.within(step_key, -1, 1, "Hz", time_power=-1)):
            entries.require(time_key, needed_by=step_key)
            decay_time = entries.within(time_key, 1e-6, 1e9, "days", time_power=1) * DAY
            recoveries.append(Recovery(step, float(decay_time)))
    frequency, spindown, second = (
        float(entries.within(f"GLF{order}_{index}", -1, 1, time_power=-order - 1)) for order in range(3)
    )
    jump = float(entries.within(f"GLPH_{index}", -1e9, 1e9, "cycles"))
    epoch_gps = float(entries.epoch(f"GLEP_{index}"))
    return Glitch(epoch_gps, jump, (frequency, spindown, second), tuple(recoveries))
