"""A search cut at the pulsar's glitches, where the wave's phase may jump, and its results put together."""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.sources.data import Data
from nbdask.search.problem import Problem, define_problem
from nbdask.search.settings import Settings
from nbdask.timing.phase_model import PhaseModel

#: A stretch needs this much data, summed over the detectors, to measure its noise and tell A⁺ from A×.
LEAST_SECONDS = 6 * 3600
# A star's own time is within this of the detector's, however wide its orbit.
_GREATEST_DELAY = 86_400
_RANGES = ("spoilt_ranges", "unexamined_ranges")
_MOVED = ("frequency", "spindown", "second_spindown", "lambda", "phase", "gamma0")


@dataclass(frozen=True, eq=False)
class Split:
    whole: Problem
    #: By the name of each one's folder, in order of time.
    stretches: dict[str, Problem]
    #: The GPS start and end of those with too little data.
    skipped: list[tuple[float, float]]

    def combine(self, results: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """The ``result.json`` of the whole. What describes one search alone is from the loudest stretch."""
        detected = [name for name in results if results[name]["detected"]]
        if detected:
            chosen = max(detected, key=lambda name: results[name]["loudest"]["statistic"])
        else:
            loudest = {name: each["loudest"] for name, each in results.items()}
            chosen = min(
                results, key=lambda name: (bool(loudest[name]["vetoes"]), loudest[name]["p_overall"])
            )
        candidates = [
            self._candidate(each, name, chosen) for name in results for each in results[name]["candidates"]
        ]
        # Chosen without a look at the limits: the lowest of several would hold less often than it claims.
        fullest = max(results, key=lambda name: _seconds(self.stretches[name].data))
        limit = None if detected else results[fullest]["upper_limit"]
        parts = results.values()
        return {
            **results[chosen],
            "detected": bool(detected),
            "loudest": self._candidate(results[chosen]["loudest"], chosen, chosen),
            "candidates": sorted(candidates, key=lambda each: -each["statistic"]),
            "upper_limit": limit and {**limit, "stretch": fullest},
            "span": self.whole.data.end - self.whole.data.start,
            "frequency_bins": sum(each["frequency_bins"] for each in parts),
            "lambda_bins": max(each["lambda_bins"] for each in parts),
            "templates": sum(each["templates"] for each in parts),
            "chunks": {key: sum(each["chunks"][key] for each in parts) for key in ("total", "reused")},
            "data": self.whole.data.summary(),
            "settings": {**results[chosen]["settings"], **vars(self.whole.settings)},
            **{key: [ends for each in parts for ends in each[key]] for key in _RANGES},
            "stretches": [self._row(name, each) for name, each in results.items()],
            "skipped_stretches": self.skipped,
        }

    def _candidate(self, candidate: Mapping[str, Any], name: str, epoch_of: str) -> dict[str, Any]:
        """With the trials of all stretches, and at the reference time of the stretch ``epoch_of``."""
        overall = _repeated(candidate["p_overall"], len(self.stretches))
        result = {**candidate, "p_overall": overall, "stretch": name}
        if name != epoch_of:
            phase_model, other = (self.stretches[each].band.phase_model for each in (name, epoch_of))
            frequency, spindown = carry(candidate["frequency"], candidate["spindown"], phase_model, other)
            result |= {"frequency": frequency, "spindown": spindown, "lambda": spindown / (2 * frequency)}
            result["intervals"] = {
                key: ends for key, ends in candidate["intervals"].items() if key.rstrip("_") not in _MOVED
            }
        return result

    def _row(self, name: str, result: Mapping[str, Any]) -> dict[str, Any]:
        data = self.stretches[name].data
        return {
            "folder": name,
            "start_gps": data.start,
            "end_gps": data.end,
            **{key: result[key] for key in ("reference_gps", "templates", "threshold", "detected")},
            "statistic": result["loudest"]["statistic"],
            "p_overall": _repeated(result["loudest"]["p_overall"], len(self.stretches)),
            "upper_limit_h0": (result["upper_limit"] or {}).get("h0"),
        }


def cut_at_glitches(whole: Problem) -> Split | None:
    """None if no glitch falls within the data."""
    data, phase_model = whole.data, whole.band.phase_model
    edges = [gps for gps in _arrivals(phase_model, data) if data.start < gps < data.end]
    if not edges:
        message = (
            f"{phase_model.pulsar.name} has no glitch within the data, so they are searched as one stretch."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return None
    kept, skipped = [], []
    for start, end in itertools.pairwise([data.start, *sorted(set(edges)), data.end]):
        cuts = replace(data.cuts, start=max(start, data.cuts.start), end=min(end, data.cuts.end))
        part = Data(data.sources, cuts)
        if _seconds(part) >= LEAST_SECONDS:
            kept.append(part)
        elif part.coverage:
            skipped.append((part.start, part.end))
    least = f"{LEAST_SECONDS / 3600:g} hours of data"
    if not kept:
        raise InputError(f"No stretch between glitches has {least}. Leave out --split-at-glitches.")
    for start, end in skipped:
        message = f"GPS {start:.0f} to {end:.0f}, beside a glitch, has under {least} and is not searched."
        warnings.warn(message, InputWarning, stacklevel=2)
    stretches = {
        stretch_name(number): define_problem(part, phase_model.pulsar, _settings(whole, part, len(kept)))
        for number, part in enumerate(kept)
    }
    return Split(whole, stretches, skipped)


def stretch_name(index: int) -> str:
    return f"stretch-{index + 1}"


def carry(
    frequency: float, spindown: float, phase_model: PhaseModel, other: PhaseModel
) -> tuple[float, float]:
    """A wave's f and ḟ at another reference time, if f over the star's frequency changes at a steady rate."""
    ratio = frequency / phase_model.frequency
    drift = (spindown - ratio * phase_model.spindown) / phase_model.frequency
    ratio += drift * (other.reference_gps - phase_model.reference_gps)
    return ratio * other.frequency, ratio * other.spindown + drift * other.frequency


def _settings(whole: Problem, part: Data, count: int) -> Settings:
    """An equal share of the false alarms. Absolute ranges are carried from the middle of all the data."""
    settings, band = whole.settings, whole.band
    phase_model, other = band.phase_model, PhaseModel(band.phase_model.pulsar, (part.start + part.end) / 2)
    corners = [
        carry(frequency, spindown, phase_model, other)
        for frequency in (band.low, band.high)
        for spindown in settings.spindown or [frequency * phase_model.spindown / phase_model.frequency]
    ]
    frequencies, spindowns = ((min(each), max(each)) for each in zip(*corners, strict=True))
    shift = (
        (band.low + band.high)
        / 2
        / phase_model.frequency
        * (other.second_spindown - phase_model.second_spindown)
    )
    second = settings.second_spindown
    return replace(
        settings,
        p_threshold=_repeated(settings.p_threshold, 1 / count),
        frequency=settings.frequency and frequencies,
        spindown=settings.spindown and spindowns,
        second_spindown=second and (second[0] + shift, second[1] + shift),
    )


def _repeated(p: float, times: float) -> float:
    """1 − (1 − p)ⁿ: the chance in n independent tries. Stretches share no data, so this is exact."""
    return 1.0 if p >= 1 else -math.expm1(times * math.log1p(-p))


def _arrivals(phase_model: PhaseModel, data: Data) -> list[float]:
    """When the glitches near the data reach the detectors, which differ by far less than a sample."""
    near = [
        gps
        for gps in phase_model.pulsar.glitch_gps
        if data.start - _GREATEST_DELAY < gps < data.end + _GREATEST_DELAY
    ]
    arrival = emitted = np.array(near)
    for _ in range(4 if near else 0):
        arrival = emitted - phase_model.delay(arrival, data.detectors[0])
    # Whole seconds come out the same on every machine, so the search can be resumed on another.
    return [float(round(each)) for each in arrival]


def _seconds(data: Data) -> float:
    return sum(intervals.duration(data.segments(detector)) for detector in data.detectors)
