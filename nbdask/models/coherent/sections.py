"""What the summary says of a coherent search's outlier that fits another signal model better."""

import math
from collections.abc import Mapping

from nbdask.models.semicoherent.sections import CoherenceSections
from nbdask.physics.constants import DAY
from nbdask.report.outliers import check_named
from nbdask.report.sections import Json

#: An outlier looks transient if some quarter of the data has less than this fraction of the loudest one's 2F.
_FADED = 0.15


class CoherentSections(CoherenceSections):
    has_coherent_limit = True

    def outlier_clause(self, event: Json) -> str:
        if wandering := check_named(event, "wandering"):
            return (
                f"; its phase wanders, and holds for {wandering['numbers']['coherence_time'] / DAY:.2g} days"
            )
        window = (check_named(event, "growth") or {}).get("numbers", {}).get("window")
        return f"; it fits a signal that is {window['text']}" if window else ""

    def follow_up(self, event: Json, failed: Mapping[str, Json]) -> tuple[list[str], str]:
        is_explained = "stretches" in self or failed.keys() <= {"stationary line", "detectors"}
        return [] if is_explained else self._other_model(event, failed.get("growth", {})), ""

    def _other_model(self, event: Json, growth: Json) -> list[str]:
        span, middle = self["span"], self["reference_gps"]
        if wandering := check_named(event, "wandering"):
            return ["--coherence-time", f"{wandering['numbers']['coherence_time'] / DAY:.2g}d"]
        if window := growth.get("window"):
            # The options must lie within the data, or the search would warn that it has cut them.
            start, end = middle - span / 2, middle + span / 2
            first, last = (window["onset_gps"] + side * window["duration"] / 2 for side in (-1, 1))
            first, last = math.ceil(max(first, start)), math.floor(min(last, end))
            longest = min(2 * window["duration"], end - first)
            seconds = (f"{max(math.floor(each), 600)}" for each in (longest / 4, longest))
            return [
                "--transient",
                window["transient"],
                "--onset",
                str(first),
                str(last),
                "--duration",
                *seconds,
            ]
        parts = growth.get("parts", [1])
        if min(parts) < _FADED * max(parts):
            onsets = (f"{middle + fraction * span:.0f}" for fraction in (-0.5, 0.4))
            hours = (f"{fraction * span / 3600:.3g}h" for fraction in (0.1, 0.9))
            return ["--transient", "rect", "--onset", *onsets, "--duration", *hours]
        return ["--coherence-time", f"{span / 8 / DAY:.2g}d"]
