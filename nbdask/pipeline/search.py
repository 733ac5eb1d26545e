"""`Search`: one friendly class over the pipeline."""

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.cluster.schedulers import open_scheduler
from nbdask.errors import InputError
from nbdask.io.line_lists import LineFiles, read_line_lists
from nbdask.io.sources.data import Data
from nbdask.pipeline.downloading import with_downloads
from nbdask.pipeline.glitches import cut_at_glitches
from nbdask.pipeline.result import Result
from nbdask.pipeline.steps import run_search
from nbdask.preprocess.cleaning import weigh
from nbdask.problem import define_problem
from nbdask.search.graph import make_scan
from nbdask.search.grid import grid_number
from nbdask.search.settings import Settings
from nbdask.statistics.coherent import Coherent
from nbdask.statistics.reference import reference_statistic
from nbdask.store.folder import reserved
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.template import Template, central_lambda, central_mu


class Search:
    """A narrow-band search of ``data`` for ``pulsar``. Making one checks the input and computes nothing.

    ``settings`` are the options of ``nbdask search``: ``band``, ``delta``, ``frequency``, ``spindown``,
    ``second_spindown``, ``harmonic``, ``grid``, ``mismatch``, ``statistic``, ``p_threshold``, ``keep``,
    ``sub_band``, ``confidence`` and ``distance``.
    """

    def __init__(self, data: Data, pulsar: Pulsar, **settings: Any) -> None:
        if not (hasattr(data, "held_range") and isinstance(pulsar, Pulsar)):
            raise TypeError("Search takes data and then a pulsar: Search(open_data(...), read_par(...)).")
        self._problem = define_problem(data, pulsar, Settings(**settings))

    def __repr__(self) -> str:
        problem = self._problem
        return (
            f"<Search for {problem.band.phase_model.pulsar.name} in {', '.join(problem.data.detectors)}: "
            f"{problem.band.low:.6f} to {problem.band.high:.6f} Hz, {self.templates:,} templates>"
        )

    @property
    def templates(self) -> int:
        """The size of the grid."""
        return sum(layout.grid.templates for layout in self._problem.layouts)

    @property
    def grids(self) -> int:
        """One, unless the band is so wide that it is cut into grids with λ steps of their own."""
        return len(self._problem.layouts)

    def dataset(self, grid: int | None = None) -> xr.Dataset:
        """The grid, or the one with this number, as a lazy Dataset.

        A chunk is searched, on Dask's current scheduler, when it is needed.
        """
        problem = self._problem = with_downloads(self._problem)
        layout = problem.layouts[grid_number(grid, self.grids)]
        return make_scan(problem.data, layout, problem.statistic).dataset()

    def reference(self, frequency: ArrayLike, lambda_: ArrayLike, mu: ArrayLike | None = None) -> Floats:
        """The statistic at these points by the paper's direct sums: slow, and independent of the kernel."""
        self._problem = with_downloads(self._problem)
        problem, phase_model = self._problem, self._problem.band.phase_model
        if not isinstance(statistic := problem.statistic, Coherent):
            raise InputError("The direct sums are those of a coherent search for a continuous signal.")
        mu_offset = 0.0 if mu is None else np.subtract(mu, central_mu(phase_model))
        points = np.stack(
            np.broadcast_arrays(frequency, np.subtract(lambda_, central_lambda(phase_model)), mu_offset), -1
        )
        values = np.full(points.shape[:-1], np.nan)
        for part in (part for layout in problem.layouts for part in layout.slices):
            axis = part.frequency
            within = np.abs(points[..., 0] - axis.centre) <= (len(axis) + 1e-3) * axis.step / 2
            if within.any():
                weighted = [weigh(series, part.band) for series in problem.data.read(part.band)]
                templates = [Template(*point) for point in points[within]]
                values[within] = reference_statistic(weighted, phase_model, templates, statistic)
        if np.isnan(values).any():
            raise InputError(
                f"Give frequencies within the search's band, {problem.band.low} to {problem.band.high} Hz."
            )
        return values

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        scheduler: str | None = None,
        workers: int | None = None,
        quick: bool = False,
        overwrite: bool = False,
        progress: bool = False,
        lines: LineFiles = None,
        split_at_glitches: bool = False,
    ) -> Result:
        """Search, and give the verdict. With ``out``, write or resume a results folder.

        ``scheduler`` is as ``--scheduler``; the default is Dask's current one. ``lines`` are line lists, each
        a path or ``H1:PATH``. They change only the vetoes, so a finished grid is used again.
        ``split_at_glitches`` searches the stretches between glitches separately, each in a subfolder.
        """
        lists = read_line_lists(lines)
        self._problem = with_downloads(self._problem, workers)
        if split_at_glitches and (split := cut_at_glitches(self._problem)):
            from nbdask.pipeline.splitting import search_segments

            run = partial(run_search, quick=quick, progress=progress, lines=lists)
            cluster = open_scheduler(scheduler, workers)
            return search_segments(split, out, cluster, run, overwrite=overwrite, progress=progress)
        with reserved(out, self._problem, overwrite) as folder, open_scheduler(scheduler, workers) as running:
            running.show_dashboard(progress)
            return run_search(self._problem, folder, running, quick=quick, progress=progress, lines=lists)[1]
