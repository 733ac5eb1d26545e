"""What the summary and the report of a transient search, and its plan, say of windows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.resources import files
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import xarray as xr

from nbdask.models.transient.evidence import DurationMap, WindowEvidence, map_durations
from nbdask.report.outliers import check_named, status_of
from nbdask.report.sections import Json, Sections
from nbdask.report.text import in_words
from nbdask.store.evidence import Evidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TransientSections(Sections):
    kind, folder_suffix, has_continuous_limit = "transient", "-transient", False
    table, methods = "transient", ("5-vector", "windows")
    columns = ("onset_gps", "duration", "ln_bayes_factor")
    parameters = MappingProxyType({"onset_gps": ("onset", "GPS"), "duration": ("τ", "s")})
    warning_checks = (*Sections.warning_checks, "shape", "persistence")
    figure_names = ("duration-map", "window", "accumulation", "limit-by-duration")
    captions = MappingProxyType(
        {
            "window": (
                "A map of 2F over onset and duration",
                "2F of every window, at the frequency and spin-down of the event that the summary describes. "
                "The cross is its best window. Grey windows lie in gaps.",
            ),
            "accumulation": (
                "2F against time since the onset",
                "Its 2F as the data accumulate from the onset. A signal rises in every detector that is "
                "observing, and stays level in gaps. After a rectangular signal, further data dilute it.",
            ),
        }
    )

    def page(self) -> str:
        return files(__package__).joinpath("page.html").read_text("utf-8")

    def figures(self, evidence: Evidence) -> Iterator[tuple[str, "Figure"]]:
        from nbdask.models.transient import plots

        if image := evidence.section("duration_map", DurationMap):
            yield "duration-map", plots.duration_map(self, image)
        if window := evidence.section("window", WindowEvidence):
            yield "window", plots.window_map(self, window)
            yield "accumulation", plots.accumulation(self, window)
        if self["upper_limit"]:
            yield "limit-by-duration", plots.limit_by_duration(self["upper_limit"])

    def stored_evidence(self, datasets: Sequence[xr.Dataset]) -> Evidence:
        return Evidence(of_model={"duration_map": vars(map_durations(datasets[0]["peak"].compute()))})

    def row_values(self) -> dict[str, Any]:
        windows, rows = self["windows"], (self["upper_limit"] or {}).get("by_duration", ())
        return {
            "window": windows["shape"],
            "onset_low": windows["onset_ranges"][0][0],
            "onset_high": windows["onset_ranges"][-1][1],
            "duration_low": windows["duration_range"][0],
            "duration_high": windows["duration_range"][1],
            "duration_limits": tuple((each["duration"], each["h0"], each["glitch_h0"]) for each in rows),
            "onset_fraction": min((each["onset_fraction"] for each in rows), default=None),
        }

    def size_rows(self, event: Json) -> dict[str, str]:
        windows = self["windows"]
        onsets = " and ".join(f"{first:.0f} to {last:.0f}" for first, last in windows["onset_ranges"])
        durations = " to ".join(dict.fromkeys(map(in_words, windows["duration_range"])))
        skipped = f"; {windows['skipped']:,} more lie in gaps and were skipped" * bool(windows["skipped"])
        return {
            "templates": f"{self['templates']:,} in {windows['searched']:,} windows{skipped}",
            "windows": f"{windows['shape']}, from GPS {onsets}, for τ = {durations}",
        }

    def event_clause(self, event: Json) -> str:
        if steady := check_named(event, "persistence"):
            return f", which {'is' if steady['outcome'] == 'vetoed' else 'may be'} steady and no transient"
        verb = " for" if self["windows"]["shape"] == "rect" else ", decaying with τ ="
        return f", on from GPS {event['onset_gps']:.0f}{verb} {in_words(event['duration'])}"

    def event_rows(self, event: Json) -> dict[str, str]:
        def interval(key: str, show: Callable[[float], str]) -> str:
            low, high = map(show, event["intervals"][key])
            return "unconstrained" if key in event["unconstrained"] else f"90%: {low} to {high}"

        # The Bayes factor is at the best of many frequencies, where it is about e¹⁰ in noise alone.
        best = f"2F = {event['twoF']:.1f}"
        if status_of(event) in ("signal", "outlier"):
            best += f"; ln B(tS/G) = {event['ln_bayes_factor']:.1f} at this f and ḟ, without their trials"
        return {
            "onset": f"GPS {event['onset_gps']:.0f} ({interval('onset_gps', '{:.0f}'.format)})",
            "duration": f"τ = {in_words(event['duration'])} ({interval('duration', in_words)})",
            "best window": best,
        }

    def follow_up(self, event: Json, failed: Mapping[str, Json]) -> tuple[list[str], str]:
        return [], ", and without --transient" * ("persistence" in failed)

    def limit_clause(self, limit: Json) -> str:
        rows = limit["by_duration"]
        longest = f" ({rows[-1]['h0']:.2e} for {in_words(rows[-1]['duration'])})" * (
            rows[-1]["duration"] != limit["duration"]
        )
        gaps = ", unless it falls in a gap" * any(each["onset_fraction"] < 1 for each in rows)
        ceiling = limit.get("holds_below_h0")
        gated = f", but a signal with h0 above {ceiling:.2e} may have been gated" if ceiling else ""
        return f" for τ = {in_words(limit['duration'])}{longest}{gaps}{gated}"

    def limit_rows(self, limit: Json) -> dict[str, str]:
        return _amplitude_rows(limit["by_duration"], "upper limit", "<")

    def sensitivity_rows(self, h_min: Json) -> dict[str, str]:
        rows = _amplitude_rows(h_min["by_duration"], "h_min", "=")
        return rows | {"h_min": f"{rows['h_min']}; detected {h_min['confidence']:.0%} of the time"}


def _amplitude_rows(by_duration: list[Json], name: str, relation: str) -> dict[str, str]:
    """A row called ``name`` of limits or sensitivities, and rows for the gaps and for the glitch."""
    # The shortest, a middle and the longest duration.
    shown = [by_duration[each] for each in sorted({0, len(by_duration) // 2, len(by_duration) - 1})]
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
