"""The result of a search, in memory or read from its folder."""

import json
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr
from dask.delayed import delayed

from nbdask.arrays import Floats
from nbdask.content import Content
from nbdask.errors import InputError
from nbdask.inference.dual_harmonic import DUAL_PARAMETERS, both_harmonics
from nbdask.inference.likelihood import Likelihood
from nbdask.inference.posterior import PARAMETERS, Harmonic, Posterior, labelled_array
from nbdask.inference.samples import draw_samples
from nbdask.models.table import sections_of
from nbdask.pipeline.folder import (
    COMBINED,
    DETECTION_PAR,
    DUAL_SAMPLES,
    EVIDENCE,
    PROVENANCE,
    REPORT,
    RESULT,
    SAMPLES,
    STORE,
    ResultsFolder,
    segment_folder,
)
from nbdask.pipeline.provenance import provenance
from nbdask.pipeline.record import FORMAT, FORMAT_VERSION, SearchRecord
from nbdask.problem import Problem
from nbdask.report.summary import combined_text, emission_of, summarise, summarise_in_html
from nbdask.report.tables import samples_csv, sub_band_columns
from nbdask.search.graph import whole
from nbdask.search.grid import grid_number
from nbdask.search.settings import Settings
from nbdask.store.evidence import Evidence, read_evidence
from nbdask.store.search_zarr import open_grid
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel
from nbdask.version import refuse_newer

if TYPE_CHECKING:
    from astropy.table import QTable
    from matplotlib.figure import Figure

NO_GRID = "A targeted search has no grid and no sub-bands. Search without --targeted for those."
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
        self, content: dict[str, Any], parts: Sequence[Result] | None, folder: ResultsFolder | None
    ) -> None:
        super().__init__(content, None, folder)
        self._parts = parts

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
        if self._parts is not None:
            return self._parts[: len(self["stretches"])]
        assert self._folder is not None
        return [
            open_result(self._folder / segment_folder(number)) for number in range(len(self["stretches"]))
        ]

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

        for number, part in enumerate(self.stretches()):
            part.write_report(folder / segment_folder(number))
        if self.get("combined"):
            self._segment(COMBINED).write_report(folder / COMBINED)
        write_index(folder, sections_of(self))

    def _segment(self, name: str) -> Result:
        if name == COMBINED:
            return self._parts[-1] if self._parts else open_result(self._folder / name)  # type: ignore[operator]
        return self.stretches()[[each["folder"] for each in self["stretches"]].index(name)]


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


def save_result(
    record: SearchRecord,
    grids: Sequence[Callable[[], xr.Dataset]],
    evidence: Evidence | None,
    folder: ResultsFolder | None,
) -> Result:
    """Return the `Result`, and write it if there is a ``folder``. A quick search has no ``evidence``."""
    result = Result(record.to_json(), grids, folder, evidence)
    if folder:
        write_result(result, record.problem, evidence, folder)
    return result


def write_result(result: Result, problem: Problem, evidence: Evidence | None, folder: ResultsFolder) -> None:
    """result.json is removed first and written last. If it exists, the other files are complete."""
    folder.remove_outputs()
    if text := result.get("detection_par"):
        folder.write(DETECTION_PAR, text.encode())
    if evidence:
        folder.write(EVIDENCE, evidence.to_bytes())
    if not result["quick"]:
        result._write_report(folder)
    folder.write(PROVENANCE, provenance(problem, sections_of(result)))
    folder.write(RESULT, json.dumps(dict(result), indent=2).encode() + b"\n")


def open_result(path: str | os.PathLike[str]) -> Result:
    """Read the result of a finished search from its folder.

    Parameters
    ----------
    path : path or URL
        The folder that was given as ``out``, or as ``--out``.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the search is unfinished, or ``result.json`` is damaged or has a newer format.
    """
    folder = ResultsFolder.at(path)
    if not folder.exists(RESULT):
        cure = (
            "The search is unfinished: run it again to resume."
            if folder.exists(STORE)
            else "Give a search's --out folder."
        )
        raise InputError(f"{folder.url} holds no {RESULT}. {cure}")
    stored = folder.read(RESULT)
    try:
        content = json.loads(stored)
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError(f"{folder / RESULT} was not written by nbdask. Give a search's --out folder.")
        refuse_newer(folder / RESULT, content.get("format_version"), FORMAT_VERSION)
        summarise(sections_of(content))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        fault = f"{folder / RESULT} is damaged ({error!r})"
        raise InputError(f"{fault}. Run the search again to rewrite it.") from error
    if content["settings"].get("targeted"):
        return TargetedResult(content, None, folder)
    return (SplitResult if "stretches" in content else Result)(content, None, folder)
