"""Download the band of a search of open data. Other data are left as they are."""

from nbdask.problem import Problem, define_problem


def with_downloads(problem: Problem, workers: int | None = None) -> Problem:
    """The search defined again, because only the files themselves say which of their times are usable."""
    if not problem.data.needs_download:
        return problem
    from nbdask.io.open_data.source import fetch_bands

    (data,) = fetch_bands([(problem.data, [problem.band])], workers)
    return define_problem(data, problem.band.phase_model.pulsar, problem.settings)
