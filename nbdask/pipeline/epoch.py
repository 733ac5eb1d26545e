"""A result at the epoch of ``--reference-gps``. The grid itself is always at the middle of the data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from nbdask.followup.estimation import spin_parameters
from nbdask.inference.targeted import par_signal
from nbdask.io import intervals
from nbdask.io.sources.band import Band
from nbdask.problem import Problem
from nbdask.search.region import asked_band
from nbdask.timing.template import Template

_SPIN = ("frequency", "spindown", "second_spindown")


def at_reference(content: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """A result or a plan. The key ``at_grid_epoch`` keeps the values that are replaced."""
    if problem.settings.reference_gps is None:
        return content
    band, asked = problem.band, asked_band(problem.band.phase_model, problem.settings)
    if problem.settings.frequency is None:
        # The default band may have been cut to the data.
        ends = band.at(asked.phase_model)
        asked = replace(asked, low=max(asked.low, ends.low), high=min(asked.high, ends.high))
    model, spindowns = asked.phase_model, asked.corners.spindown(asked.phase_model)
    moved = {
        "reference_gps": model.reference_gps,
        "frequency_range": [asked.low, asked.high],
        "spindown_range": [float(spindowns.min()), float(spindowns.max())],
    }
    if "loudest" in content:
        moved |= {
            "loudest": _event(content["loudest"], band, asked),
            "candidates": [_event(each, band, asked) for each in content["candidates"]],
            "par_signal": par_signal(model.pulsar, problem.settings, model.reference_gps),
            **{key: _ranges(content[key], band, asked) for key in ("spoilt_ranges", "unexamined_ranges")},
        }
    if limit := content.get("upper_limit"):
        excluded, lambdas = _ranges(limit["excluded_ranges"], band, asked), asked.corners.lambda_(model)
        moved["upper_limit"] = limit | {
            "frequency_range": moved["frequency_range"],
            "lambda_range": [float(lambdas.min()), float(lambdas.max())],
            "excluded_ranges": excluded,
            "excluded_fraction": sum(high - low for low, high in excluded)
            / max(asked.high - asked.low, 1e-15),
        }
    return content | moved | {"at_grid_epoch": {key: content[key] for key in moved}}


def _ranges(ranges: Sequence[Sequence[float]], band: Band, asked: Band) -> list[list[float]]:
    """Every frequency that a template of these ranges has at the other epoch."""
    moved = [replace(band, low=low, high=high).at(asked.phase_model).ranges[0] for low, high in ranges]
    return list(intervals.merge(np.clip(np.reshape(moved, (-1, 2)), asked.low, asked.high)).tolist())


def _event(event: dict[str, Any], band: Band, asked: Band) -> dict[str, Any]:
    """The ends of the intervals are carried in their worst combination, so they hold more than 90%."""
    own, other = band.phase_model, asked.phase_model
    best = Template.of(own, *(event[key] for key in _SPIN))
    corners = Template.of(
        own, *np.transpose(list(product(*(event["intervals"].get(key, [event[key]]) for key in _SPIN))))
    )
    ends = spin_parameters(corners.at(own, other), asked.phase_model)
    found = {key: [float(each.min()), float(each.max())] for key, each in ends.items()}
    cycles = [each.cycles(np.array(own.tau_of(other))) for each in (best, corners)]
    turned, spread = 2 * math.pi * (float(cycles[0]) % 1), 2 * math.pi * float(np.ptp(cycles[1])) / 2
    phases, unconstrained = {}, list(event["unconstrained"])
    for key in ("phase", "gamma0"):
        phases[key] = (event[key] + turned) % (2 * math.pi)
        if key not in event["intervals"]:
            continue
        low, high = (np.add(event["intervals"][key], (-spread, spread)) + phases[key] - event[key]).tolist()
        found[key] = [low, high] if high - low < 2 * math.pi else [0.0, 2 * math.pi]
        unconstrained += [key] * (high - low >= 2 * math.pi and key not in unconstrained)
    values = {
        key: float(each) for key, each in spin_parameters(best.at(own, other), asked.phase_model).items()
    }
    return event | values | phases | {"intervals": event["intervals"] | found, "unconstrained": unconstrained}
