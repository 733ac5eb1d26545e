"""What the summary of a transient search, or of its plan, says of windows."""

from collections.abc import Mapping
from typing import Any

_Json = Mapping[str, Any]


def in_words(seconds: float) -> str:
    """A duration to three figures, in the unit that suits it."""
    size, unit = (
        (86_400, "day") if seconds >= 86_400 else (3600, "hour") if seconds >= 3600 else (60, "minute")
    )
    number = f"{float(f'{seconds / size:.3g}'):g}"
    return f"{number} {unit}{'s' * (number != '1')}"


def window_clause(event: _Json, result: _Json) -> str:
    """When a transient is on. Empty for any other event."""
    if "onset_gps" not in event:
        return ""
    verb = " for" if result["windows"]["shape"] == "rect" else ", decaying with τ ="
    return f", on from GPS {event['onset_gps']:.0f}{verb} {in_words(event['duration'])}"


def size_rows(result: _Json) -> dict[str, str]:
    """The rows that describe the windows, in place of the size of one grid."""
    if not (windows := result.get("windows")):
        return {}
    onsets = " and ".join(f"{first:.0f} to {last:.0f}" for first, last in windows["onset_ranges"])
    durations = " to ".join(dict.fromkeys(map(in_words, windows["duration_range"])))
    skipped = f"; {windows['skipped']:,} more lie in gaps and were skipped" * bool(windows["skipped"])
    return {
        "templates": f"{result['templates']:,} in {windows['searched']:,} windows{skipped}",
        "windows": f"{windows['shape']}, from GPS {onsets}, for τ = {durations}",
    }


def event_rows(event: _Json) -> dict[str, str]:
    if "onset_gps" not in event:
        return {}

    def interval(key: str, show: Any) -> str:
        low, high = map(show, event["intervals"][key])
        return "unconstrained" if key in event["unconstrained"] else f"90%: {low} to {high}"

    return {
        "onset": f"GPS {event['onset_gps']:.0f} ({interval('onset_gps', '{:.0f}'.format)})",
        "duration": f"τ = {in_words(event['duration'])} ({interval('duration', in_words)})",
        "best window": f"2F = {event['twoF']:.1f}; "
        f"over all windows, ln B(tS/G) = {event['ln_bayes_factor']:.1f}",
    }


def shown_rows(by_duration: list[_Json]) -> list[_Json]:
    """The shortest, a middle and the longest duration."""
    return [by_duration[each] for each in sorted({0, len(by_duration) // 2, len(by_duration) - 1})]


def limit_clause(limit: _Json) -> str:
    """What follows ``h0 < …`` in the headline. Empty for a continuous signal."""
    if not (rows := limit.get("by_duration")):
        return ""
    longest = f" ({rows[-1]['h0']:.2e} for {in_words(rows[-1]['duration'])})" * (
        rows[-1]["duration"] != limit["duration"]
    )
    gaps = ", unless it falls in a gap" * any(each["onset_fraction"] < 1 for each in rows)
    return f" for τ = {in_words(limit['duration'])}{longest}{gaps}"


def amplitude_rows(by_duration: list[_Json], name: str, relation: str) -> dict[str, str]:
    """A row called ``name`` of limits or sensitivities, and rows for the gaps and for the glitch."""
    shown = shown_rows(by_duration)
    found = {
        name: f"h0 {relation} "
        + ", ".join(f"{each['h0']:.2e} for {in_words(each['duration'])}" for each in shown)
    }
    if partial := [each for each in by_duration if each["onset_fraction"] < 1]:
        least = min(each["onset_fraction"] for each in partial)
        found["gaps"] = (
            f"up to τ = {in_words(partial[-1]['duration'])}, this leaves out the signals that fall in gaps "
            f"(up to {1 - least:.0%} of the onsets)"
        )
    if shown[0]["glitch_h0"] is not None:
        ratio = min(each["h0"] / each["glitch_h0"] for each in by_duration)
        found["glitch"] = f"at best {ratio:.3g} × the amplitude that all its energy would give"
    return found
