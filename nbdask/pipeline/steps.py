"""The steps of a search, in order."""

from dataclasses import asdict, replace

import dask

from nbdask.candidates.selection import judge
from nbdask.cluster.schedulers import Scheduler
from nbdask.inference.limits.upper_limit import upper_limits
from nbdask.io.line_lists import LineList
from nbdask.pipeline.diagnostics import gather_evidence
from nbdask.pipeline.result import Result, record_result
from nbdask.pipeline.scanning import fill_stores
from nbdask.search.graph import make_scan
from nbdask.search.problem import Problem, describe_grids
from nbdask.store.folder import STAGED, ResultsFolder

# Up to this many slices stay in memory from the scan to the follow-up. More are read again when needed.
KEPT_SLICES = 4


def run_search(
    problem: Problem,
    folder: ResultsFolder | None,
    scheduler: Scheduler,
    *,
    quick: bool,
    progress: bool,
    lines: tuple[LineList, ...] = (),
) -> Result:
    """Search, judge and record. ``folder`` has been reserved; without one, nothing touches the disk."""
    settings, band = problem.settings, problem.band
    scheduler.check(folder.url if folder else None)
    stores = folder.begin(problem) if folder else []
    with scheduler.phase("Putting the data where the workers can read them", progress):
        data = problem.data.stage(band, folder / STAGED) if folder else problem.data
    scans = [make_scan(data, layout, settings.statistic) for layout in problem.layouts]
    if sum(len(scan.observations) for scan in scans) <= KEPT_SLICES:
        with scheduler.phase("Reading and weighing the data", progress):
            scans = [replace(scan, observations=dask.persist(*scan.observations)) for scan in scans]

    if folder:
        chunks = fill_stores(scans, stores, scheduler, progress, settings.p_threshold)
        datasets = [store.open(peaks_only=True) for store in stores]
    else:
        datasets = [scan.dataset().persist() for scan in scans]
        chunks = {"total": sum(each["peak"].data.npartitions for each in datasets), "reused": 0}

    with scheduler.phase("Setting the threshold and following up candidates", progress):
        verdict = judge(scans, datasets, problem, lines)
    limits = evidence = None
    if not quick:
        lazy_limits = None if verdict.detected else upper_limits(scans, verdict, band, settings)
        lazy_evidence = gather_evidence(scans, datasets, verdict, lazy_limits)
        with scheduler.phase("Computing the limit and the report", progress):
            limits, evidence = dask.compute(lazy_limits, lazy_evidence)
    content = {
        **verdict.to_json(),
        "upper_limit": limits and limits.summary,
        **describe_grids(band, problem.layouts),
        "chunks": chunks,
        "pulsar": band.phase_model.pulsar.summary(),
        "data": problem.data.summary(),
        "settings": asdict(settings),
    }
    return record_result(content, stores or datasets, evidence, folder)
