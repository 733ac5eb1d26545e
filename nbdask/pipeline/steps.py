"""The steps of a search, in order."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import dask
import numpy as np
import xarray as xr

from nbdask.cluster.running import Scheduler
from nbdask.errors import InputWarning
from nbdask.followup.records import Verdict
from nbdask.followup.selection import select_candidates
from nbdask.inference.depth import BandNoise, band_noise
from nbdask.inference.limits.upper_limit import Limits, UpperLimit, upper_limits
from nbdask.inference.targeted import Request, targeted_result
from nbdask.io.line_lists import LineList
from nbdask.pipeline.diagnostics import gather_evidence
from nbdask.pipeline.folder import ResultsFolder
from nbdask.pipeline.record import SearchRecord
from nbdask.pipeline.result import Result
from nbdask.pipeline.result_files import save_result
from nbdask.pipeline.scanning import read_slices, scan_grids, stage, targeted_request
from nbdask.problem import Problem
from nbdask.search.graph import Scan
from nbdask.search.layout import GridSummary
from nbdask.store.evidence import Evidence, SubBandNoise
from nbdask.timing.pulsar import Pulsar
from nbdask.warning_log import logged

#: Of the limit without ``--orientation``, these keys are given beside the limit with it.
_OF_EACH_PRIOR = (
    "h0", "h0_error", "H0", "H0_error", "depth", "median_sub_band_h0", "ellipticity", "Q22", "spindown_ratio",
    "alpha", "age_ratio", "by_duration",
)  # fmt: skip


def run_search(
    problem: Problem,
    folder: ResultsFolder | None,
    scheduler: Scheduler,
    *,
    quick: bool,
    progress: bool,
    lines: tuple[LineList, ...] = (),
    injections: tuple[Pulsar, ...] = (),
) -> tuple[SearchRecord, Result]:
    """Run a search in a ``folder`` that has been reserved for it. Without one, nothing is written."""
    warn_before_search(problem)
    stores = folder.begin(problem) if folder else []
    with scheduler.phase("Putting the data where the workers can read them", progress):
        data = stage(problem, folder)
    with scheduler.phase("Reading and weighing the data", progress):
        scans = read_slices(problem, data)
    datasets, chunks = scan_grids(problem, scans, stores, scheduler, progress)
    with scheduler.phase("Setting the threshold and following up candidates", progress):
        times = np.concatenate([problem.data.segments(each) for each in problem.data.detectors])
        verdict = select_candidates(
            problem.model, scans, datasets, problem.band, problem.settings, times, lines, injections
        )
    record = SearchRecord(
        problem, verdict, None, GridSummary.of(problem.band, problem.layouts), chunks, quick, logged()
    )
    evidence = None
    if not quick:
        with scheduler.phase("Computing the limit and the report", progress):
            record, evidence = _infer(record, scans, datasets, targeted_request(problem, data, folder))
    return record, save_result(
        record, [each.open for each in stores] or [each.copy for each in datasets], evidence, folder
    )


def _infer(
    record: SearchRecord, scans: Sequence[Scan], datasets: Sequence[xr.Dataset], request: Request | None
) -> tuple[SearchRecord, Evidence]:
    """Add the limits and the targeted result. One graph computes them, so that the data are read once."""
    problem, verdict = record.problem, record.verdict
    settings, sub_bands = problem.settings, verdict.sub_bands
    limits_for = partial(upper_limits, problem.model, scans, verdict, problem.band)
    chosen = limits_for(settings)
    unrestricted = limits_for(replace(settings, orientation=None)) if settings.orientation else None
    limits, isotropic, evidence, targeted, noise = dask.compute(
        chosen,
        unrestricted,
        gather_evidence(problem.model, scans, datasets, verdict, chosen),
        targeted_result(request, scans, sub_bands),
        band_noise(scans, (sub_bands.low + sub_bands.high) / 2),
    )
    limit = limits and _with_depth(limits, noise, verdict)
    if isotropic:
        other = _with_depth(isotropic, noise, verdict).to_json()
        limit = replace(limit, isotropic={key: other[key] for key in _OF_EACH_PRIOR if key in other})
    evidence = replace(evidence, sub_band_noise=SubBandNoise(noise.sub_bands))
    if targeted:
        targeted.warn()
        problem.warn_of_targeted_timing()
        evidence = replace(evidence, **targeted.evidence)
    return replace(record, upper_limit=limit, targeted=targeted, noise=noise, warnings=logged()), evidence


def warn_before_search(problem: Problem) -> None:
    """Warn of the errors of the timing, and of priors that are not used."""
    problem.warn_of_timing()
    named = {name for name, *_ in problem.settings.calibration.errors}
    if named and (exact := sorted(set(problem.data.detectors) - named)):
        message = (
            f"--calibration-error gives no error for {', '.join(exact)}, which is taken as exact. "
            f"To say that it is, give {exact[0]}:0,0."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _with_depth(limits: Limits, noise: BandNoise, verdict: Verdict) -> UpperLimit:
    limit = limits.whole_band
    included = (verdict.sub_bands.statistic <= limit.scope.loudest_statistic) & np.isfinite(limits.h0)
    depths = noise.sub_bands[included] / limits.h0[included]
    median = float(np.median(depths)) if len(depths) else None
    return replace(limit, depth=noise.density / limit.h0, median_sub_band_depth=median)
