"""``--split-at-glitches``: search each stretch in a folder of its own, and record the whole above them."""

import contextlib
import json
import os
from collections.abc import Callable

from nbdask.cluster.schedulers import Scheduler
from nbdask.errors import InputError
from nbdask.pipeline.glitches import Split
from nbdask.pipeline.result import Result, SplitResult, open_result
from nbdask.search.problem import Problem
from nbdask.store.folder import OUTPUTS, RESULT, STORE, ResultsFolder, reserved


def search_stretches(
    split: Split,
    out: str | os.PathLike[str] | None,
    cluster: contextlib.AbstractContextManager[Scheduler],
    run: Callable[[Problem, ResultsFolder | None, Scheduler], Result],
    *,
    overwrite: bool,
    progress: bool,
) -> SplitResult:
    """``run`` searches one stretch. ``cluster`` is entered only once every folder has been reserved."""
    with contextlib.ExitStack() as stack:
        top = None if out is None else stack.enter_context(ResultsFolder.at(out).locked())
        folders = {
            name: stack.enter_context(reserved(top / name if top else None, problem, overwrite))
            for name, problem in split.stretches.items()
        }
        if top:
            top.spare_data(split.whole)
            resumes = all(folder and folder.resumes for folder in folders.values())
            if not overwrite:
                top.refuse_strangers((STORE,) if resumes or _is_split(top) else (STORE, *OUTPUTS))
        scheduler = stack.enter_context(cluster)
        scheduler.show_dashboard(progress)
        if top:
            top.clear()
            top.remove(STORE)
        parts = {name: run(problem, folders[name], scheduler) for name, problem in split.stretches.items()}
        text = json.dumps(split.combine(parts), indent=2, allow_nan=False)
        result = SplitResult(json.loads(text), list(parts.values()), top)
        if top:
            if not result["quick"]:
                from nbdask.report.files import write_index

                write_index(top, result)
            top.write(RESULT, text.encode() + b"\n")
        return result


def _is_split(folder: ResultsFolder) -> bool:
    """Such a result only sums up its stretches' folders, and each of those guards itself."""
    try:
        return isinstance(open_result(folder.url), SplitResult)
    except InputError:
        return False
