"""``--split-at-glitches``: search each stretch in a folder of its own, and record the whole above them."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from nbdask.cluster.schedulers import Scheduler
from nbdask.errors import InputError
from nbdask.report.index import stretches_page
from nbdask.report.tables import candidates_csv
from nbdask.result import Result, open_result
from nbdask.search.folder import CANDIDATES, OUTPUTS, REPORT, RESULT, STORE, ResultsFolder, reserved
from nbdask.search.problem import Problem
from nbdask.search.stretches import Split, stretch_name


class SplitResult(Result):
    """The result of all the stretches together."""

    def __init__(
        self, content: dict[str, Any], parts: Sequence[Result] | None, folder: ResultsFolder | None
    ) -> None:
        super().__init__(content, None, folder)
        self._parts = parts

    def __repr__(self) -> str:
        rows = (
            "  {folder:<12}GPS {start_gps:.0f} to {end_gps:.0f}: loudest {statistic:.1f}, p = {p_overall:.2g}"
        ).format
        return "\n".join([super().__repr__(), *(rows(**each) for each in self["stretches"])])

    def stretches(self) -> Sequence[Result]:
        """Each stretch's own result, in order of time."""
        if self._parts is not None:
            return self._parts
        assert self._folder is not None
        return [open_result(self._folder / stretch_name(number)) for number in range(len(self["stretches"]))]

    def dataset(self, grid: int = 0) -> xr.Dataset:
        """The grid of the stretch with the loudest candidate."""
        return self._stretch(self["loudest"]["stretch"]).dataset(grid)

    def sub_bands(self) -> xr.Dataset:
        """Those of the stretch that gives the upper limit, or else of the one with the loudest candidate."""
        return self._stretch((self["upper_limit"] or self["loudest"])["stretch"]).sub_bands()

    def write_report(self, out: str | os.PathLike[str] | None = None) -> str:
        """Write each stretch's report, and the page that leads to them. Returns that page's path."""
        folder = self._folder if out is None else ResultsFolder.at(out)
        if folder is None:
            raise InputError("This search has no results folder. Give a folder for its report.")
        with folder.locked() as held:
            if folder != self._folder:
                held.refuse_strangers((RESULT,))
            for number, part in enumerate(self.stretches()):
                part.write_report(folder / stretch_name(number))
            _write_index(held, self)
        return folder / REPORT

    def _stretch(self, name: str) -> Result:
        return self.stretches()[[each["folder"] for each in self["stretches"]].index(name)]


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
        if progress and scheduler.dashboard:
            print(f"Dashboard: {scheduler.dashboard}", file=sys.stderr)
        if top:
            top.clear()
            top.remove(STORE)
        parts = {name: run(problem, folders[name], scheduler) for name, problem in split.stretches.items()}
        text = json.dumps(split.combine(parts), indent=2, allow_nan=False)
        result = SplitResult(json.loads(text), list(parts.values()), top)
        if top:
            if not result["quick"]:
                _write_index(top, result)
            top.write(RESULT, text.encode() + b"\n")
        return result


def _write_index(folder: ResultsFolder, result: Result) -> None:
    folder.write(CANDIDATES, candidates_csv(result))
    folder.write(REPORT, stretches_page(result))


def _is_split(folder: ResultsFolder) -> bool:
    """Such a result only sums up its stretches' folders, and each of those guards itself."""
    try:
        return isinstance(open_result(folder.url), SplitResult)
    except InputError:
        return False
