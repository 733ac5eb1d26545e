"""The result of a search, in memory or read from its folder."""

import json
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from nbdask.arrays import Floats
from nbdask.content import Content
from nbdask.errors import InputError
from nbdask.inference.dual_harmonic import DUAL_PARAMETERS, both_harmonics
from nbdask.inference.likelihood import Likelihood
from nbdask.inference.posterior import PARAMETERS, Harmonic, Posterior, labelled_array
from nbdask.inference.samples import draw_samples
from nbdask.models.table import sections_of
from nbdask.pipeline.folder import (
    EVIDENCE,
    REPORT,
    RESULT,
    STORE,
    ResultsFolder,
)
from nbdask.report.summary import emission_of, summarise, summarise_in_html
from nbdask.report.tables import sub_band_columns
from nbdask.search.grid import grid_number
from nbdask.search.settings import Settings
from nbdask.store.evidence import Evidence, read_evidence
from nbdask.store.search_zarr import open_grid
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel

if TYPE_CHECKING:
    from astropy.table import QTable
    from matplotlib.figure import Figure

_MOST_SAMPLES = 1_000_000


class Result(Content):
    """The result of a search: a read-only mapping with the keys of ``result.json``.

    `Search.run` and `open_result` return it. The main keys are ``detected``, ``loudest``, ``candidates``,
    ``threshold`` and ``upper_limit``. Frequencies are in Hz and spin-downs in Hz/s, both at the time
    ``reference_gps``. Angles are in radians. docs/reference/results.md describes every key.

    The result of a search that was split at glitches also has the method ``stretches()``.
    """

    def __init__(
        self,
        content: dict[str, Any],
        grids: Sequence[Callable[[], xr.Dataset]] | None,
        folder: ResultsFolder | None,
        evidence: Evidence | None = None,
    ) -> None:
        self._content, self._grids, self._evidence = content, grids, evidence
        # The result outlives the search's lock.
        self._folder = folder and ResultsFolder(folder.url)

    def __repr__(self) -> str:
        return summarise(sections_of(self))

    def _repr_html_(self) -> str:
        return summarise_in_html(sections_of(self))

    def dataset(self, grid: int | None = None) -> xr.Dataset:
        """Return the searched grid as a lazy Dataset.

        Parameters
        ----------
        grid : int, optional
            The number of the grid, counted from 0. It is required only if the search has several grids.

        Returns
        -------
        xarray.Dataset
            The same variables as `Search.dataset`, but read from the result instead of computed.
        """
        grid = grid_number(grid, self["grids"])
        if self._grids is not None:
            return self._grids[grid]()
        assert self._folder is not None
        return open_grid(self._folder / STORE, grid)

    def sub_bands(self) -> xr.Dataset:
        """Return the loudest template and the upper limits of each sub-band.

        Returns
        -------
        xarray.Dataset
            The columns of ``sub_bands.csv``, along the coordinate ``sub_band``, which is in Hz.

        Raises
        ------
        InputError
            If the search was run with ``quick``.
        """
        evidence = self._stored_evidence()
        if evidence is None or evidence.sub_bands is None:
            raise InputError("A quick search keeps no table of its sub-bands. Run it again without --quick.")
        table = evidence.sub_bands
        named = sub_band_columns(self, table, evidence.sub_band_noise)
        columns = {name: ("sub_band", values) for name, values in named.items()}
        return xr.Dataset(columns, {"sub_band": (table.low + table.high) / 2})

    def candidate_table(self) -> "QTable":
        """Return the candidates and the loudest event as an Astropy table, to write as ECSV or FITS."""
        from nbdask.tables import candidate_table

        return candidate_table(self)

    def sub_band_table(self) -> "QTable":
        """Return `sub_bands` as an Astropy table with units, to write as ECSV or FITS."""
        from nbdask.tables import sub_band_table

        return sub_band_table(self, self.sub_bands())

    def posterior(self, bins: int = 24, *, dual_harmonic: bool = False) -> xr.DataArray:
        """Return the posterior of the amplitude parameters at the par file's own values.

        It has the search's ``orientation`` and ``calibration_error``. The data are not needed.

        Parameters
        ----------
        bins : int, default 24
            The number of equal bins of each parameter, from 2 to 64. They span the posterior.
        dual_harmonic : bool, default False
            Give the posterior of both harmonics, over ``C21``, ``C22``, ``cos_iota`` and ``psi``.

        Returns
        -------
        xarray.DataArray
            The probability in each cell of ``h0``, ``cos_iota``, ``psi`` and ``phase`` (φ₀). The angles are
            in radians. Sum over the other axes to marginalise. The cells count a million even points,
            so a single cell is much less precise than such a sum.

        Raises
        ------
        InputError
            If the result has no ``targeted`` part.
        """
        if not (isinstance(bins, int) and 2 <= bins <= 64):
            raise InputError(f"bins is {bins!r}. Give a whole number from 2 to 64.")
        return labelled_array(
            self._posterior(dual_harmonic), bins, DUAL_PARAMETERS if dual_harmonic else PARAMETERS
        )

    def posterior_samples(
        self, count: int = 4000, *, dual_harmonic: bool = False, seed: int | None = 0
    ) -> "QTable":
        """Return samples of the `posterior`, with the names and the conventions of cwinpy and LALSuite.

        Parameters
        ----------
        count : int, default 4000
            The number of samples, up to a million. They have equal weights, and are in random order.
        dual_harmonic : bool, default False
            Sample the posterior of both harmonics.
        seed : int or None, default 0
            The same seed gives the same samples.

        Returns
        -------
        astropy.table.QTable
            ``h0``, ``phi0``, ``cosiota`` and ``psi``. The angles are in radians, and ``phi0`` is the star's
            phase at ``PEPOCH``. Other emission has LALSuite's names for it, such as ``c21`` and ``phi21``.
        """
        from astropy.table import QTable

        return QTable(self._samples(count, dual_harmonic, seed))

    def _samples(
        self, count: int = 4000, dual_harmonic: bool = False, seed: int | None = 0
    ) -> dict[str, Floats]:
        if not (isinstance(count, int) and 1 <= count <= _MOST_SAMPLES):
            raise InputError(f"count is {count!r}. Give a whole number from 1 to {_MOST_SAMPLES:,}.")
        part, posterior = self._targeted_part(), self._posterior(dual_harmonic)
        provenance = part._evidence_or_map().provenance
        assert provenance is not None
        pulsar = parse_par("\n".join(provenance.par_lines), "the par file in evidence.npz")
        model = PhaseModel(pulsar, part.get("at_grid_epoch", part)["reference_gps"])
        return draw_samples(posterior, model, self["settings"]["harmonic"], count, seed)

    def _targeted_part(self) -> "Result":
        """The search that gives the targeted result."""
        return self

    def _posterior(self, dual_harmonic: bool) -> Posterior:
        part, likelihood, priors = targeted_inputs(self)
        harmonics = [Harmonic(likelihood, emission_of(self))]
        if dual_harmonic:
            if (at_1f := part._evidence_or_map().likelihood_1f) is None:
                raise InputError("This search has one harmonic. Run it again with --dual-harmonic.")
            harmonics = both_harmonics(likelihood, at_1f)
        return Posterior(harmonics, priors.orientation_prior, priors.calibration)

    def plot(self, name: str = "map") -> "Figure":
        """Draw one of the report's figures.

        Parameters
        ----------
        name : str, default "map"
            The name of its file in ``plots/``, such as ``"map"``, ``"upper-limit"``, ``"posterior"``,
            ``"loudest"``, ``"vetoes"``, ``"distribution"``, ``"noise-in-time"`` or ``"noise-in-frequency"``.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which you can change and save. Jupyter shows it.

        Raises
        ------
        InputError
            If this result has no such figure. The message lists those that it has.
        """
        from nbdask.report.canvas import chosen_figure

        return chosen_figure(self.plots(), str(name).replace("_", "-"))

    def plots(self) -> "dict[str, Figure]":
        """Draw all the report's figures.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            Each figure that this result has, by its name. See `plot`.
        """
        from nbdask.report import canvas, plots

        return canvas.for_notebook(plots.named_figures(sections_of(self), self._evidence_or_map()))

    def write_report(self, out: str | os.PathLike[str] | None = None) -> str:
        """Write the report, with its tables and plots. The data are not needed.

        Parameters
        ----------
        out : path or URL, optional
            The folder to write to. Default: the search's results folder.

        Returns
        -------
        str
            The path or URL of ``report.html``.
        """
        folder = self._folder if out is None else ResultsFolder.at(out)
        if folder is None:
            raise InputError("This search has no results folder. Give a folder for its report.")
        with folder.locked() as locked:
            if folder != self._folder:
                locked.refuse_existing((RESULT,))
            elif not locked.exists(RESULT) or json.loads(locked.read(RESULT)) != self._content:
                raise InputError(f"{folder.url} no longer holds this result. Open it again.")
            self._write_report(locked)
        return folder / REPORT

    def _write_report(self, folder: ResultsFolder) -> None:
        from nbdask.pipeline.report_files import write_report

        write_report(folder, sections_of(self), self._evidence_or_map())

    def _evidence_or_map(self) -> Evidence:
        if evidence := self._stored_evidence():
            return evidence
        return sections_of(self).stored_evidence([self.dataset(each) for each in range(self["grids"])])

    def _stored_evidence(self) -> Evidence | None:
        if self._evidence is None and self._folder is not None and self._has_evidence():
            self._evidence = read_evidence(self._folder.read(EVIDENCE), self._folder / EVIDENCE)
        return self._evidence

    def _has_evidence(self) -> bool:
        return not self["quick"]


def targeted_inputs(result: Result) -> tuple[Result, Likelihood, Settings]:
    """The search that gives the targeted result, its likelihood, and settings that have its priors."""
    evidence = (part := result._targeted_part())._stored_evidence()
    if evidence is None or evidence.likelihood is None:
        raise InputError(
            "This search has no targeted result. Run it again without --quick, over a region that holds "
            "the par file's own frequency and spin-down."
        )
    priors = {key: result["settings"][key] for key in ("orientation", "calibration_error")}
    return part, evidence.likelihood, Settings(**priors)
