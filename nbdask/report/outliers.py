"""What a result says of its outliers and cautions, and which search to try next."""

import math
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from nbdask.report.transient_text import window_clause

_Json = Mapping[str, Any]
#: The next search covers this many hertz on each side of an outlier: its sidelobes, and as much again.
_FOLLOW_UP_REACH = 1e-4
#: An outlier looks transient if some quarter of the data has less than this fraction of the loudest one's 2F.
_FADED = 0.15
#: Options of the old command that the new one replaces, with the number of values that each takes.
_REPLACED = {"--band": 1, "--delta": 1, "--frequency": 2, "--out": 1, "--overwrite": 0}


def verdict_of(result: _Json) -> str:
    """``detection``, ``outlier`` or ``no_signal``. A result of nbdask 1.0.0 does not store it."""
    return str(result.get("verdict") or ("detection" if result["detected"] else "no_signal"))


def status_of(event: _Json) -> str:
    """``signal``, ``outlier``, ``vetoed`` or ``noise``. A result of nbdask 1.0.0 does not store it."""
    derived = "vetoed" if event["vetoes"] else "signal" if event["above_threshold"] else "noise"
    return str(event.get("status", derived))


def outliers(result: _Json) -> list[_Json]:
    return [each for each in result["candidates"] if status_of(each) == "outlier"]


def check_named(event: _Json, name: str) -> _Json | None:
    return next((each for each in event["checks"] if each["name"] == name), None)


def outlier_text(result: _Json) -> str:
    """The loudest outlier, the tests that it failed and what to try next. Empty if there is none."""
    found, unexamined, advice = outliers(result), result["unexamined_ranges"], ""
    if found:
        event = found[0]
        failed = [each["name"] for each in event["checks"] if each["outcome"] == "vetoed"]
        text = (
            f"a candidate at {event['frequency']:.6f} Hz, of SNR {event['snr']:.1f}"
            f"{window_clause(event, result)}, "
            "fails the "
            f"{' and '.join(failed)} test{'s' * (len(failed) > 1)} but is not shown to be instrumental"
        )
        if window := _window_of(event):
            text += f"; it fits a signal that is {window['text']}"
        numbers = (check_named(event, "detectors") or {}).get("numbers", {})
        if detector := numbers.get("disagreeing_detector"):
            text, advice = f"{text} ({detector} disagrees)", f", without the data of {detector}"
        elif "growth" in failed and result.get("signal_model") == "semicoherent":
            advice = ", and --transient in place of --coherence-time"
        elif "persistence" in failed:
            advice = ", and without --transient"
        elif "stationary line" in failed:
            advice = ", and give the detectors' line lists with --lines"
        if wandering := check_named(event, "wandering"):
            days = wandering["numbers"]["coherence_time"] / 86_400
            text += f"; its phase wanders, and holds for {days:.2g} days"
        text += outside_text(event) + f"; {len(found) - 1} more need follow-up too" * (len(found) > 1)
    elif unexamined:
        text = f"the peaks from {unexamined[0][0]:.6f} to {unexamined[-1][1]:.6f} Hz were too many to examine"
    else:
        return ""
    return f"{text}. Next, run nbdask search again with {' '.join(next_options(result))}{advice}"


def _window_of(event: _Json) -> _Json | None:
    """The window that explains why a continuous search's outlier fails the growth test."""
    window: _Json | None = (check_named(event, "growth") or {}).get("numbers", {}).get("window")
    return window


def outside_text(event: _Json) -> str:
    """A clause for an event whose peak lies outside the searched region, or else nothing."""
    if not (check := check_named(event, "region")):
        return ""
    axes, options = (" and ".join(check["numbers"].get(key, ())) for key in ("axes", "options"))
    cure = f" in {axes} (widen {options})" if axes else ""
    return f"; it peaks outside the searched region{cure}, so its parameters are biased"


def next_options(result: _Json) -> list[str]:
    """The options that suit the loudest outlier, or else the first range that was not examined."""
    if not (found := outliers(result)):
        return ["--frequency", *(f"{end:.6f}" for end in result["unexamined_ranges"][0])]
    event, span = found[0], result["span"]
    ends = (event["frequency"] + side * _FOLLOW_UP_REACH for side in (-1, 1))
    options = ["--frequency", *(f"{end:.6f}" for end in ends)]
    failed = {each["name"]: each["numbers"] for each in event["checks"] if each["outcome"] == "vetoed"}
    if result.get("signal_model", "continuous") != "continuous" or "stretches" in result:
        return options
    if failed.keys() <= {"stationary line", "detectors"}:
        return options
    if wandering := check_named(event, "wandering"):
        return [*options, "--coherence-time", f"{wandering['numbers']['coherence_time'] / 86_400:.2g}d"]
    if window := _window_of(event):
        # The options must lie within the data, or the search would warn that it has cut them.
        start, end = (result["reference_gps"] + side * span / 2 for side in (-1, 1))
        first, last = (window["onset_gps"] + side * window["duration"] / 2 for side in (-1, 1))
        first, last = math.ceil(max(first, start)), math.floor(min(last, end))
        longest = min(2 * window["duration"], end - first)
        seconds = (f"{max(math.floor(each), 600)}" for each in (longest / 4, longest))
        return [
            *options,
            "--transient",
            window["transient"],
            "--onset",
            str(first),
            str(last),
            "--duration",
            *seconds,
        ]
    parts = failed.get("growth", {}).get("parts", [1])
    if min(parts) < _FADED * max(parts):
        onsets = (f"{result['reference_gps'] + fraction * span:.0f}" for fraction in (-0.5, 0.4))
        hours = (f"{fraction * span / 3600:.3g}h" for fraction in (0.1, 0.9))
        return [*options, "--transient", "rect", "--onset", *onsets, "--duration", *hours]
    return [*options, "--coherence-time", f"{span / 8 / 86_400:.2g}d"]


def next_command(result: _Json, command: Sequence[str]) -> str:
    """The words of an ``nbdask search`` ``command``, changed to follow up its outlier in a new folder."""
    # Leaving out a detector, or adding a line list, needs the names of files that are not known here.
    if (
        "search" not in command[1:2]
        or not outlier_text(result)
        or (outliers(result) and len(next_options(result)) == 3)
    ):
        return ""
    kept, folder, words = list[str](), "results", iter(command)
    for word in words:
        name, equals, value = word.partition("=")
        if name not in _REPLACED:
            kept.append(word)
            continue
        values = [value] if equals else [next(words, "") for _ in range(_REPLACED[name])]
        folder = values[0] if name == "--out" else folder
    return shlex.join([*kept, *next_options(result), "--out", f"{folder.rstrip('/')}-follow-up"])
