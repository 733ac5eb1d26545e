"""The results that have no grid of their own: of ``--targeted``, and of a search split at glitches."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr
from dask.delayed import delayed

from nbdask.errors import InputError
from nbdask.models.table import sections_of
from nbdask.pipeline.folder import (
    COMBINED,
    DUAL_SAMPLES,
    SAMPLES,
    ResultsFolder,
    segment_folder,
)
from nbdask.pipeline.result import Result
from nbdask.report.summary import combined_text
from nbdask.report.tables import samples_csv
from nbdask.search.graph import whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_GRID = "A targeted search has no grid and no sub-bands. Search without --targeted for those."


class TargetedResult(Result):
    """The result of ``--targeted``. It has no grid, and keeps its likelihood even if it is quick."""

    def dataset(self, grid: int | None = None) -> xr.Dataset:
        raise InputError(NO_GRID)

    def sub_bands(self) -> xr.Dataset:
        raise InputError(NO_GRID)

    def _has_evidence(self) -> bool:
        return True

    def _write_report(self, folder: ResultsFolder) -> None:
        """It is a task, because drawing takes longer than the analysis, and a campaign has many pulsars."""
        delayed(_write_targeted_report, name="write-report")(whole((self, folder), "result")).compute()


def _write_targeted_report(given: tuple[Result, ResultsFolder]) -> None:
    from nbdask.pipeline.report_files import write_page_with_figures

    result, folder = given
    folder.write(SAMPLES, samples_csv(result._samples()))
    if result["targeted"]["dual_harmonic"]:
        folder.write(DUAL_SAMPLES, samples_csv(result._samples(dual_harmonic=True)))
    write_page_with_figures(folder, sections_of(result), result._evidence_or_map())


class SplitResult(Result):
    """The combined result of a search that was split at glitches."""

    def __init__(
        self, content: dict[str, Any], part: Callable[[str], Result], folder: ResultsFolder | None
    ) -> None:
        """``part`` gives the result of a segment, or of their sum, from the name of its folder."""
        super().__init__(content, None, folder)
        self._segment = part

    def __repr__(self) -> str:
        rows = (
            "  {folder:<12}GPS {start_gps:.0f} to {end_gps:.0f}: loudest {statistic:.1f}, p = {p_overall:.2g}"
        ).format
        lines = [super().__repr__(), *(rows(**each) for each in self["stretches"])]
        if self.get("combined"):
            lines.append(f"  {COMBINED:<12}{combined_text(sections_of(self))}")
        return "\n".join(lines)

    def stretches(self) -> Sequence[Result]:
        """Return the result of each segment between glitches.

        Returns
        -------
        sequence of Result
            In order of time. The p-values in each count only the trials of that segment.
        """
        return [self._segment(segment_folder(number)) for number in range(len(self["stretches"]))]

    def dataset(self, grid: int | None = None) -> xr.Dataset:
        """Return the grid of the segment with the loudest candidate. See `Result.dataset`."""
        return self._segment(self["loudest"]["stretch"]).dataset(grid)

    def sub_bands(self) -> xr.Dataset:
        """Return the sub-bands of the segment that gives the upper limit, or else the loudest candidate."""
        return self._segment((self["upper_limit"] or self["loudest"])["stretch"]).sub_bands()

    def _targeted_part(self) -> Result:
        return self._segment((self.get("targeted") or self["loudest"])["stretch"])

    def plots(self) -> "dict[str, Figure]":
        """Draw the figures of the segment that gives the upper limit, or else the loudest candidate."""
        return self._segment((self["upper_limit"] or self["loudest"])["stretch"]).plots()

    def _write_report(self, folder: ResultsFolder) -> None:
        """Write the report of each segment, and the page that links to them."""
        from nbdask.pipeline.report_files import write_index

        for name in [
            *map(segment_folder, range(len(self["stretches"]))),
            *[COMBINED] * bool(self.get("combined")),
        ]:
            self._segment(name).write_report(folder / name)
        write_index(folder, sections_of(self))
