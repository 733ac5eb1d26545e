"""The steps of a search, in order."""

from nbdask.cluster.schedulers import Scheduler
from nbdask.io.line_lists import LineList
from nbdask.pipeline.analyses import analysis_of
from nbdask.pipeline.inference import Inferred, infer, warn_of_unused_priors
from nbdask.pipeline.result import Result, save_result
from nbdask.pipeline.scanning import read_slices, scan_grids, stage
from nbdask.problem import Problem
from nbdask.store.folder import ResultsFolder
from nbdask.store.schema import GridSummary, SearchRecord
from nbdask.warning_log import logged


def run_search(
    problem: Problem,
    folder: ResultsFolder | None,
    scheduler: Scheduler,
    *,
    quick: bool,
    progress: bool,
    lines: tuple[LineList, ...] = (),
) -> tuple[SearchRecord, Result]:
    """Run a search in a ``folder`` that has been reserved for it. Without one, nothing is written."""
    warn_of_unused_priors(problem)
    analysis = analysis_of(problem.statistic.signal_model)
    stores = folder.begin(problem) if folder else []
    with scheduler.phase("Putting the data where the workers can read them", progress):
        data = stage(problem, folder)
    with scheduler.phase("Reading and weighing the data", progress):
        scans = read_slices(problem, data)
    grids, chunks = scan_grids(problem, scans, stores, scheduler, progress)
    with scheduler.phase("Setting the threshold and following up candidates", progress):
        verdict = analysis.select_candidates(problem, scans, grids, lines)
    inferred = Inferred()
    if not quick:
        with scheduler.phase("Computing the limit and the report", progress):
            inferred = infer(problem, scans, grids, verdict, analysis.upper_limits, analysis.gather_evidence)
    grid = GridSummary.of(problem.band, problem.layouts)
    record = SearchRecord(
        problem,
        verdict,
        inferred.limit,
        grid,
        chunks,
        quick,
        logged(),
        targeted=inferred.targeted,
        noise=inferred.noise,
    )
    return record, save_result(record, grids, inferred.evidence, folder)
