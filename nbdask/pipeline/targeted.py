"""``--targeted``: the steps that give the targeted result alone."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import delayed

from nbdask.cluster.running import Scheduler
from nbdask.inference.depth import BandNoise, noise_density
from nbdask.inference.targeted import Request, Targeted, analyse
from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.pipeline.folder import ResultsFolder
from nbdask.pipeline.glitches import cut_at_glitches
from nbdask.pipeline.provenance import run_provenance
from nbdask.pipeline.record import shared_keys
from nbdask.pipeline.result_files import write_result
from nbdask.pipeline.result_kinds import TargetedResult
from nbdask.pipeline.scanning import stage, targeted_request
from nbdask.pipeline.steps import warn_before_search
from nbdask.problem import Problem
from nbdask.search.graph import whole
from nbdask.search.observation import observe
from nbdask.statistics.matched_filter import degrees_of_freedom
from nbdask.store.evidence import Evidence
from nbdask.warning_log import logged, record

_VERDICTS = {"signal": "detection", "outlier": "outlier"}


def longest_segment(problem: Problem) -> Problem:
    """The analysis of the segment between glitches that has the most data. The others are not trials."""
    if (split := cut_at_glitches(problem)) is None:
        return problem
    own = split.segments[split.fullest]
    record(
        f"Only the segment between glitches with the most data is used: GPS {own.data.start:.0f} to "
        f"{own.data.end:.0f}."
    )
    return replace(own, settings=replace(own.settings, p_threshold=problem.settings.p_threshold))


def run_targeted(
    problem: Problem,
    folder: ResultsFolder | None,
    scheduler: Scheduler,
    *,
    quick: bool,
    progress: bool,
    lines: tuple[LineList, ...] = (),
) -> TargetedResult:
    """One task reads the data and analyses them, and another draws the report."""
    warn_before_search(problem)
    if folder:
        folder.begin(problem)
    with scheduler.phase("Putting the data where the workers can read them", progress):
        data = stage(problem, folder)
        request = targeted_request(problem, data, folder)
    assert request is not None
    with scheduler.phase("Computing the targeted result", progress):
        given = whole((data, problem.band, replace(request, lines=lines)), "pulsar")
        targeted, noise = delayed(_analyse, name="analyse-pulsar")(given).compute()
    targeted.warn()
    reference_gps = problem.band.phase_model.reference_gps
    content = {
        **shared_keys(problem, reference_gps, targeted, noise, logged(), quick),
        **_verdict(targeted, problem.settings.p_threshold),
        "line_lists": [each.summary() for each in lines],
        "reference_gps": reference_gps,
        "span": problem.data.end - problem.data.start,
    }
    evidence = Evidence(provenance=run_provenance(problem.band.phase_model), **targeted.evidence)
    result = TargetedResult(json.loads(json.dumps(content, allow_nan=False)), None, folder, evidence)
    if folder:
        with scheduler.phase("Writing the results", progress):
            write_result(result, problem, evidence, folder)
    return result


def _analyse(given: tuple[Data, Band, Request]) -> tuple[Targeted, BandNoise]:
    data, band, request = given
    observation = observe(data, band)
    found, density = analyse(observation, request), noise_density(observation, request.template)
    return (
        replace(found, warnings=(*observation.warnings, *found.warnings)),
        BandNoise(np.atleast_1d(density), observation.seconds),
    )


def _verdict(targeted: Targeted, p_threshold: float) -> dict[str, Any]:
    """The keys of a search's result, for the one template. Programs and campaigns then read both alike."""
    status, p_value = targeted.status(p_threshold)
    event = {
        "frequency": targeted.frequency,
        "spindown": targeted.spindown,
        "statistic": targeted.twoF,
        "twoF": targeted.twoF,
        "snr": math.sqrt(
            max(targeted.twoF - degrees_of_freedom(targeted.likelihood.matrices.sum(axis=0)), 0)
        ),
        "p_value": targeted.tests.p_value,
        "p_overall": p_value,
        **targeted.medians,
        "intervals": targeted.intervals,
        "status": status,
        "above_threshold": status != "noise",
        "vetoes": [targeted.doubt] if targeted.doubt and status != "noise" else [],
        "checks": [],
    }
    return {
        "verdict": _VERDICTS.get(status, "no_signal"),
        "detected": status == "signal",
        "threshold": targeted.threshold,
        "thresholds": {"gaussian": targeted.threshold, "effective_trials": 1.0},
        "loudest": event,
        "candidates": [event] * (status != "noise"),
        "off_source": None,
        "unexamined_ranges": [],
        "upper_limit": None,
        "frequency_range": [targeted.frequency] * 2,
        "spindown_range": [targeted.spindown] * 2,
        "templates": 1,
        "grids": 0,
    }
