"""``--split-at-glitches``: search each segment in its own subfolder, and write the combined result."""

import contextlib
import gc
import os
from collections.abc import Callable

from nbdask.cluster.running import Scheduler
from nbdask.errors import InputError
from nbdask.models.table import sections_of
from nbdask.pipeline.folder import OUTPUTS, STORE, ResultsFolder, reserved
from nbdask.pipeline.glitches import Split
from nbdask.pipeline.record import SearchRecord
from nbdask.pipeline.result import Result
from nbdask.pipeline.result_files import finish_folder, open_result
from nbdask.pipeline.result_kinds import SplitResult
from nbdask.problem import Problem


def search_segments(
    split: Split,
    out: str | os.PathLike[str] | None,
    cluster: contextlib.AbstractContextManager[Scheduler],
    run: Callable[[Problem, ResultsFolder | None, Scheduler], tuple[SearchRecord, Result]],
    *,
    overwrite: bool,
    progress: bool,
) -> SplitResult:
    """Search each segment with ``run``. ``cluster`` is started only after every folder has been reserved."""
    with contextlib.ExitStack() as stack:
        top = None if out is None else stack.enter_context(ResultsFolder.at(out).locked())
        folders = {
            name: stack.enter_context(reserved(top / name if top else None, problem, overwrite))
            for name, problem in split.searches.items()
        }
        if top:
            top.protect_data(split.whole)
            resumes = all((folder := folders[name]) and folder.resumes for name in split.segments)
            if not overwrite:
                top.refuse_existing((STORE,) if resumes or _is_split(top) else (STORE, *OUTPUTS))
        scheduler = stack.enter_context(cluster)
        scheduler.show_dashboard(progress)
        stack.enter_context(scheduler.admit(top.url if top else None, split.whole.data))
        if top:
            if overwrite:
                top.remove_segments(split.whole, kept=split.searches)
            top.clear()
            top.remove(STORE)
        records, results = dict[str, SearchRecord](), dict[str, Result]()
        for name, problem in split.searches.items():
            records[name], results[name] = run(problem, folders[name], scheduler)
            if not records[name].quick:
                # A report's figures are cycles of references, which would pile up.
                gc.collect()
        result = SplitResult(split.combine(records).to_json(), results.__getitem__, top)
        if top:
            if not result["quick"]:
                from nbdask.pipeline.report_files import write_index

                write_index(top, sections_of(result))
            finish_folder(result, split.whole, top)
        return result


def _is_split(folder: ResultsFolder) -> bool:
    """Return whether the folder holds a combined result, which can be remade from its subfolders."""
    try:
        return isinstance(open_result(folder.url), SplitResult)
    except InputError:
        return False
