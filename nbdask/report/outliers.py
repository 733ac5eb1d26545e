"""What a result says of its outliers, and which search to try next."""

import shlex
from collections.abc import Sequence

from nbdask.report.sections import Json, Sections

#: The next search covers this many hertz on each side of an outlier: its sidelobes, and as much again.
_FOLLOW_UP_REACH = 1e-4
#: Options of the old command that the new one replaces, with the number of values that each takes.
_REPLACED = {"--band": 1, "--delta": 1, "--frequency": 2, "--out": 1, "--overwrite": 0}


def verdict_of(result: Json) -> str:
    """``detection``, ``outlier`` or ``no_signal``. A result of nbdask 1.0.0 does not store it."""
    return str(result.get("verdict") or ("detection" if result["detected"] else "no_signal"))


def status_of(event: Json) -> str:
    """``signal``, ``outlier``, ``vetoed`` or ``noise``. A result of nbdask 1.0.0 does not store it."""
    derived = "vetoed" if event["vetoes"] else "signal" if event["above_threshold"] else "noise"
    return str(event.get("status", derived))


def outliers(result: Json) -> list[Json]:
    return [each for each in result["candidates"] if status_of(each) == "outlier"]


def check_named(event: Json, name: str) -> Json | None:
    return next((each for each in event["checks"] if each["name"] == name), None)


def outlier_text(result: Sections) -> str:
    """The loudest outlier, the tests that it failed and what to try next. Empty if there is none."""
    if own := result.own_outlier():
        return own
    found, unexamined, advice = outliers(result), result["unexamined_ranges"], ""
    if found:
        event = found[0]
        failed = _failed(event)
        text = (
            f"a candidate at {event['frequency']:.6f} Hz, of SNR {event['snr']:.1f}"
            f"{result.event_clause(event)}, "
            "fails the "
            f"{' and '.join(failed)} test{'s' * (len(failed) > 1)} but is not shown to be instrumental"
        )
        advice = result.follow_up(event, failed)[1]
        if detector := failed.get("detectors", {}).get("disagreeing_detector"):
            text, advice = f"{text} ({detector} disagrees)", f", without the data of {detector}"
        elif "stationary line" in failed and not advice:
            advice = ", and give the detectors' line lists with --lines"
        text += result.outlier_clause(event)
        text += outside_text(event) + f"; {len(found) - 1} more need follow-up too" * (len(found) > 1)
    elif unexamined:
        text = f"the peaks from {unexamined[0][0]:.6f} to {unexamined[-1][1]:.6f} Hz were too many to examine"
    else:
        return ""
    return f"{text}. Next, run nbdask search again with {' '.join(next_options(result))}{advice}"


def outside_text(event: Json) -> str:
    """A clause for an event whose peak lies outside the searched region, or else nothing."""
    if not (check := check_named(event, "region")):
        return ""
    axes, options = (" and ".join(check["numbers"].get(key, ())) for key in ("axes", "options"))
    cure = f" in {axes} (widen {options})" if axes else ""
    return f"; it peaks outside the searched region{cure}, so its parameters are biased"


def next_options(result: Sections) -> list[str]:
    """The options that suit the loudest outlier, or else the first range that was not examined."""
    if not (found := outliers(result)):
        return ["--frequency", *(f"{end:.6f}" for end in result["unexamined_ranges"][0])]
    ends = (found[0]["frequency"] + side * _FOLLOW_UP_REACH for side in (-1, 1))
    return ["--frequency", *(f"{end:.6f}" for end in ends), *result.follow_up(found[0], _failed(found[0]))[0]]


def _failed(event: Json) -> dict[str, Json]:
    return {each["name"]: each["numbers"] for each in event["checks"] if each["outcome"] == "vetoed"}


def headline_event(result: Json) -> Json:
    return next(iter(outliers(result) if verdict_of(result) == "outlier" else ()), result["loudest"])


def next_command(result: Sections, command: Sequence[str]) -> str:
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
