"""The settings of a search: the options of ``nbdask search`` that decide its results."""

import math
import re
from dataclasses import dataclass
from typing import Any, Literal

from nbdask.errors import InputError
from nbdask.physics.calibration import Calibration
from nbdask.physics.orientation import ISOTROPIC, Measured, Orientation
from nbdask.physics.units import gps_time, in_unit
from nbdask.search.priors import checked_calibration, checked_orientation

#: These settings change only what is inferred from the grid, so they are no part of a search's identity.
INFERENCE_ONLY = ("confidence", "distance", "orientation", "h0_max", "calibration_error")
_CHOICES = {"grid": ("fine", "paper"), "statistic": ("S", "2F"), "keep": ("auto", "grid", "peaks")}
# Each number must lie strictly between these.
_BOUNDS = {
    "band": (0, 1e4),
    "delta": (0, 1),
    "harmonic": (0, 100),
    "mismatch": (0, 0.5),
    "sub_band": (0, 1),
    "p_threshold": (0, 1),
    "confidence": (0.5, 1),
    "distance": (0, 1e6),
    "h0_max": (1e-40, 1e10),
}
_RANGES = {"frequency": (0, 1e4), "spindown": (-1, 1), "second_spindown": (-1, 1), "onset": (0, 1e10)}
#: The settings of the other signal models. They are stored only if they are given, so that the stored
#: identity of a continuous search is the same as in release 1.0.0.
_MODEL_SETTINGS = ("transient", "onset", "duration", "coherence_time")
#: The shortest transient, in seconds. Shorter ones have too few samples to tell the two polarisations apart.
_SHORTEST_DURATION = 600.0
#: Seconds. A shorter segment may hold only a few samples, and part of one SFT.
SHORTEST_COHERENCE = 1800.0
_TIME_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_LENGTH_OF_TIME = re.compile(r"([-+.\de]{1,30}?) ?(?:(s|min|m|h|d)(?:ec|econd|ute|our|r|ay)?s?)?")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings, in Hz and seconds. Frequencies and spin-downs are the signal's, at the reference time."""

    #: Full width around the par file's frequency. Default: 0.02, or what the data hold if that is less.
    band: float | None = None
    #: δ of Astone et al. (2014), instead of ``band``.
    delta: float | None = None
    #: An absolute range, instead of ``band``.
    frequency: tuple[float, float] | None = None
    #: An absolute range of ḟ, covered at every frequency. The default is 2·|ḟ₀|·δ wide.
    spindown: tuple[float, float] | None = None
    #: The same for f̈.
    second_spindown: tuple[float, float] | None = None
    #: The signal frequency divided by the rotation frequency.
    harmonic: float = 2.0
    grid: Literal["fine", "paper"] = "fine"
    #: On the fine grid, the largest fraction of a signal's power that each spin-down axis may lose.
    mismatch: float = 0.05
    #: ``S`` or ``2F``. Developers may pass a `Statistic` of their own.
    statistic: Any = "S"
    #: The overall false-alarm probability.
    p_threshold: float = 0.01
    keep: Literal["auto", "grid", "peaks"] = "auto"
    #: The width over which each peak is the maximum.
    sub_band: float = 1e-4
    #: The upper limit's confidence.
    confidence: float = 0.95
    #: The distance to the star in kpc, instead of the par file's.
    distance: float | None = None
    #: Gaussian priors in radians: ι, its width, ψ and its width. Default: isotropic.
    orientation: tuple[float, float, float, float] | None = None
    #: The end of the uniform prior on h₀ in the targeted Bayes factor.
    h0_max: float | None = None
    #: Rows of a detector and its 1σ errors in amplitude (a fraction) and in phase (radians).
    calibration_error: Any = None
    #: The window of a transient signal. Such a search always uses 2F.
    transient: Literal["rect", "exp"] | None = None
    #: The GPS times between which it may start. Default: a day on either side of each glitch.
    onset: tuple[float, float] | None = None
    #: Its range of τ. Default: an hour to 120 days, or to the end of the data.
    duration: tuple[float, float] | None = None
    #: The length of the segments of a semi-coherent search: seconds, or a text such as ``5d``.
    coherence_time: Any = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices and not hasattr(getattr(self, name), "from_atoms"):
                raise InputError(
                    f"{flag(name)} is {getattr(self, name)!r}. Use one of: {', '.join(choices)}."
                )
        for name, bounds in _BOUNDS.items():
            if getattr(self, name) is not None or name not in ("band", "delta", "distance", "h0_max"):
                object.__setattr__(self, name, _number(name, getattr(self, name), bounds))
        for name, bounds in _RANGES.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _range(name, getattr(self, name), bounds))
        given = [flag(name) for name in ("band", "delta", "frequency") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each set the frequency range. Give only one.")
        for name, check in (("orientation", checked_orientation), ("calibration_error", checked_calibration)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name)) or None)
        if self.transient is not None:
            self._check_transient()
        elif self.onset is not None or self.duration is not None:
            raise InputError("--onset and --duration are for a transient. Add --transient rect or exp.")
        if self.coherence_time is not None:
            self._check_coherence_time()

    def _check_transient(self) -> None:
        if self.transient not in ("rect", "exp"):
            raise InputError(f"--transient is {self.transient!r}. Use one of: rect, exp.")
        if self.grid == "paper" or self.keep == "grid":
            raise InputError(
                "Each window of a transient search has a grid of its own, and only the peaks are stored. "
                "Leave out --grid and --keep."
            )
        object.__setattr__(self, "statistic", "2F")
        if self.duration is not None:
            given: Any = self.duration
            if isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1:
                given = [length_of_time("duration", each) for each in given]
            elif isinstance(given, str):
                given = [given]
            object.__setattr__(self, "duration", _range("duration", given, (0, 1e10)))
            if self.duration[0] < _SHORTEST_DURATION:
                raise InputError(
                    f"--duration starts at {self.duration[0]:g} s, and the limit is "
                    f"{_SHORTEST_DURATION:g} s. For hours or days, give a unit: 1h or 5d."
                )

    @property
    def orientation_prior(self) -> Orientation:
        return Measured(*self.orientation) if self.orientation else ISOTROPIC

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.calibration_error or ())

    def _check_coherence_time(self) -> None:
        object.__setattr__(self, "coherence_time", length_of_time("coherence_time", self.coherence_time))
        if self.coherence_time < SHORTEST_COHERENCE:
            raise InputError(
                f"--coherence-time is {self.coherence_time:g} seconds, and the least is "
                f"{SHORTEST_COHERENCE:g}. For hours or days, give a unit: 12h or 5d."
            )
        if self.transient is not None:
            raise InputError("--transient and --coherence-time are two kinds of search. Give only one.")
        if self.grid == "paper":
            raise InputError(
                "--grid paper is the grid of a coherent search. Leave out that or --coherence-time."
            )

    def to_json(self) -> dict[str, Any]:
        plain = {name: list(each) if isinstance(each, tuple) else each for name, each in vars(self).items()}
        plain = {name: each for name, each in plain.items() if each or name not in _MODEL_SETTINGS}
        plain["calibration_error"] = {name: errors for name, *errors in self.calibration.errors} or None
        return plain | {"statistic": getattr(self.statistic, "name", self.statistic)}


def flag(name: str) -> str:
    """Return the command-line option of a setting."""
    return "--" + name.replace("_", "-")


def length_of_time(name: str, value: object) -> float:
    """Return a setting in seconds. It is a number of seconds, an Astropy quantity, or a text such as 12h."""
    try:
        if hasattr(value, "to_value"):
            seconds = float(value.to_value("s"))
        elif isinstance(value, str) and not value.endswith("ms"):
            match = _LENGTH_OF_TIME.fullmatch(value.strip().lower())
            seconds = float(match[1]) * _TIME_UNITS[match[2] or ""] if match else math.nan
        else:
            seconds = math.nan if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(
            f"{flag(name)} is {value}. Give a length of time in seconds or with a unit: 3600, 12h or 5d."
        )
    return seconds


def _number(name: str, value: object, bounds: tuple[float, float]) -> float:
    units = {"spindown": "Hz/s", "second_spindown": "Hz/s2", "distance": "kpc"}
    unit = units.get(name, "Hz") if name in ("band", "sub_band", "distance", *_RANGES) else ""
    value = gps_time(value, flag(name)) if name == "onset" else in_unit(value, unit, flag(name))
    try:
        number = math.nan if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not bounds[0] < number < bounds[1]:
        raise InputError(
            f"{flag(name)} is {value}. Give a number above {bounds[0]:g} and below {bounds[1]:g}."
        )
    return number


def _range(name: str, value: object, bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        first, second = value  # type: ignore[misc]
    except (TypeError, ValueError):
        raise InputError(f"{flag(name)} is {value}. Give two numbers, the lower first.") from None
    low, high = _number(name, first, bounds), _number(name, second, bounds)  # type: ignore[has-type]
    if low > high:
        raise InputError(
            f"{flag(name)} {low} {high} is a reversed range. Give the lower first: {high} {low}."
        )
    return low, high
