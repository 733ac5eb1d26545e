"""`Search`, the public interface of the pipeline."""

import os
import warnings
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.cluster.schedulers import SchedulerChoice, open_scheduler
from nbdask.errors import InputError, InputWarning
from nbdask.followup.hardware import ParFiles, read_injections
from nbdask.io.line_lists import LineFiles, read_line_lists
from nbdask.io.sources.data import Data
from nbdask.pipeline.folder import reserved
from nbdask.pipeline.glitches import cut_at_glitches
from nbdask.pipeline.keywords import Keywords, settings_from, showing_settings
from nbdask.pipeline.result import Result
from nbdask.pipeline.result_kinds import NO_GRID
from nbdask.pipeline.splitting import search_segments
from nbdask.pipeline.steps import run_search
from nbdask.pipeline.targeted import longest_segment, run_targeted
from nbdask.preprocess.cleaning import weigh
from nbdask.problem import define_problem, with_downloads
from nbdask.search.graph import make_scan
from nbdask.search.grid import grid_number
from nbdask.search.layout import count_templates
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.template import Template, central_lambda, central_mu
from nbdask.warning_log import logging_warnings, warnings_of


class Search:
    """A narrow-band search of data for a continuous signal from a pulsar.

    Creating it checks the input and lays out the grid. Nothing is searched until `run` is called. Frequencies
    and spin-downs are those of the signal at the reference time, which is the middle of the data.

    Parameters
    ----------
    data : Data
        The data, from `open_data`, `simulate`, `from_strain` or `from_heterodyned`.
    pulsar : Pulsar
        The source, from `read_par` or `Pulsar.directed`.
    **settings
        The keyword arguments below. They are the options of ``nbdask search``.

    Other Parameters
    ----------------
    band : float, optional
        The full width of the search around the par file's frequency, in Hz. Default: 0.02, or what the
        data hold if that is less.
    delta : float, optional
        The relative half-width δ of Astone et al. (2014), instead of ``band``.
    frequency : (float, float), optional
        The lowest and highest frequency in Hz, instead of ``band``.
    spindown : (float, float), optional
        The range of ḟ, in Hz/s. Default: 2·|ḟ₀|·δ wide, around the par file's value ḟ₀.
    second_spindown : (float, float), optional
        The range of f̈, in Hz/s². Default: 2·|f̈₀|·δ wide, around the par file's value f̈₀.
    reference_gps : float or str, optional
        The GPS time or UTC date at which those ranges and the results hold. Default: the middle of the data.
    timing_errors : float, optional
        Also search the position, the orbit and the glitches' epochs out to this many of the par file's
        errors. The default ranges of f, ḟ and f̈ then hold as many errors.
    vary : mapping of str to (float or str, float or str), optional
        Keys of the position or the orbit to search, each between two values as a par file writes them:
        ``{"A1": (0.1, 0.3), "RAJ": ("05:34:30", "05:34:34")}``.
    harmonic : float or str, default 2
        The signal frequency divided by the rotation frequency, as a number or a text such as ``"4/3"``. With
        1, the emission has l = 2 and m = 1, and every h₀ is LALSuite's C₂₁. Any other is a mountain's.
    r_mode : bool, default False
        Search the f, ḟ and f̈ that an r-mode of the pulsar can have, with an r-mode's polarisation.
        ``frequency`` narrows the region. With ``age``, it sets only the polarisation and the limits.
    age : str or astropy.units.Quantity, optional
        The age of a star with no known spin, such as ``"300yr"``. It sets ḟ and f̈ at each ``frequency``.
    braking_index : (float, float), default (2, 7)
        The range of that star's braking index.
    grid : {"fine", "paper"}, default "fine"
        ``"paper"`` uses the steps of Astone et al. (2014).
    mismatch : float, default 0.05
        On the fine grid, the largest fraction of a signal's power that each spin-down axis may lose.
    statistic : {"S", "2F"}, default "S"
        The 5-vector statistic or the F-statistic.
    p_threshold : float, default 0.01
        The false-alarm probability of the whole search.
    keep : {"auto", "grid", "peaks", "maxima"}, default "auto"
        Store the statistic at every template, its peak in each sub-band at each spin-down, or only the
        loudest template of each sub-band and chunk. ``"auto"`` keeps the first of those that fits in 2 GB.
    sub_band : float, default 1e-4
        The width in Hz over which each peak is the maximum.
    confidence : float, default 0.95
        The confidence of the upper limit.
    distance : float, optional
        The distance to the star, in kpc. Default: from the par file's ``DIST`` or ``PX``.
    orientation : (float, float, float, float), optional
        Gaussian priors on the star's orientation, in radians: ι, its width, ψ and its width. They apply to
        the targeted result and to the upper limits. Default: isotropic.
    coherence_time : float or str, optional
        Makes the search semi-coherent, in segments of this length: seconds, or a text such as ``"5d"``.
    track : bool, default False
        With ``coherence_time``: follow a frequency that wanders by up to 1/(2T) in each segment of length T.
    h0_max : float, optional
        The end of the uniform prior on h₀ in the targeted Bayes factor. Default: 1e-23, or the lowest power
        of ten above the posterior if that is greater.
    calibration_error : mapping of str to (float, float), optional
        Each detector's 1σ errors in amplitude, as a fraction, and in phase, in radians. They enter the limits
        and the intervals. Texts such as ``"H1:0.05,0.03"`` are accepted too. Default: none.
    dual_harmonic : bool, default False
        Add the targeted result for emission at the rotation frequency and twice it together. The data must
        hold both: see ``data_1f`` of `open_data`.
    likelihood : {"gaussian", "student-t"}, default "gaussian"
        The targeted result's likelihood. Student's t, as in cwinpy and LALSuite, takes the noise as unknown.
    targeted : bool, default False
        Give only the targeted result, at the par file's own values, with no grid. ``band`` is then the width
        of the data in which the noise is measured.
    scalar : bool, default False
        With ``targeted`` and ``harmonic=1``: assume the scalar wave of a dipole.
    transient : {"rect", "exp"}, optional
        Search, with 2F, for a signal that starts and then stops (``rect``) or decays (``exp``).
    onset : (float, float), optional
        The GPS times or UTC dates between which it may start. Default: a day on either side of each glitch.
    duration : (float or str, float or str), optional
        Its range of τ, in seconds or as texts such as ``"12h"``. Default: an hour to 120 days.

    Raises
    ------
    InputError
        If a setting is invalid, the data do not cover the band, or the search is too large.
    """

    @showing_settings
    def __init__(self, data: Data, pulsar: Pulsar, **settings: Unpack[Keywords]) -> None:
        if not (hasattr(data, "held_range") and isinstance(pulsar, Pulsar)):
            raise TypeError("Search takes data and then a pulsar: Search(open_data(...), read_par(...)).")
        with logging_warnings(warnings_of(pulsar, data)) as self._warnings:
            self._problem = define_problem(data, pulsar, settings_from(settings, Search.__init__, Search.run))

    def __repr__(self) -> str:
        problem = self._problem
        return (
            f"<Search for {problem.band.phase_model.pulsar.name} in {', '.join(problem.data.detectors)}: "
            f"{problem.band.low:.6f} to {problem.band.high:.6f} Hz, {self.templates:,} templates>"
        )

    @property
    def templates(self) -> int:
        """The number of templates in the search."""
        return 1 if self._problem.settings.targeted else count_templates(self._problem.layouts)

    @property
    def grids(self) -> int:
        """The number of grids. A very wide band is divided into several, each with its own λ step."""
        return 0 if self._problem.settings.targeted else len(self._problem.layouts)

    def dataset(self, grid: int | None = None) -> xr.Dataset:
        """Return the grid as a lazy Dataset, without running the search.

        A chunk is searched, on Dask's current scheduler, when one of its values is needed.

        Parameters
        ----------
        grid : int, optional
            The number of the grid, counted from 0. It is required only if the search has several grids.

        Returns
        -------
        xarray.Dataset
            ``peak`` is the largest statistic in each ``sub_band`` (Hz) at each ``lambda_`` (1/s), and
            ``peak_frequency`` is its frequency in Hz. If the whole grid is kept, ``statistic`` has the value
            at each ``frequency`` (Hz). If several μ values are searched, there is an axis ``mu`` (1/s²).
            If only the maxima are kept, those axes have one value for each chunk, and ``peak_lambda`` and
            ``peak_mu`` are the peak's own.
        """
        if self._problem.settings.targeted:
            raise InputError(NO_GRID)
        problem = self._problem = with_downloads(self._problem)
        layout = problem.layouts[grid_number(grid, self.grids)]
        return make_scan(problem.data, layout, problem.model).dataset()

    def reference(self, frequency: ArrayLike, lambda_: ArrayLike, mu: ArrayLike | None = None) -> Floats:
        """Compute the statistic by the direct sums of Astone et al. (2014), Sec. IV.

        This is slow, and independent of the fast code. The arguments are broadcast against each other.

        Parameters
        ----------
        frequency : array_like
            Frequencies within the search's band, in Hz.
        lambda_ : array_like
            Values of λ = ḟ/(2f), in 1/s.
        mu : array_like, optional
            Values of μ = f̈/(6f), in 1/s². Default: the par file's.

        Returns
        -------
        numpy.ndarray
            The statistic at each point.
        """
        self._problem = with_downloads(self._problem)
        problem, phase_model = self._problem, self._problem.band.phase_model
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
                values[within] = problem.model.direct_sums(weighted, templates)
        if np.isnan(values).any():
            raise InputError(
                f"Give frequencies within the search's band, {problem.band.low} to {problem.band.high} Hz."
            )
        return values

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        scheduler: SchedulerChoice = None,
        workers: int | None = None,
        quick: bool = False,
        overwrite: bool = False,
        progress: bool = False,
        lines: LineFiles = None,
        hardware_injections: ParFiles = None,
        split_at_glitches: bool = False,
    ) -> Result:
        """Run the search, follow up its candidates, and set an upper limit if no signal is detected.

        Parameters
        ----------
        out : path or URL, optional
            The results folder. If it holds the same search, that is resumed. By default nothing is written.
        scheduler : str, path, Dask cluster or distributed.Client, optional
            Where the tasks run, as for `open_scheduler`. Default: Dask's current scheduler.
        workers : int, optional
            The largest number of cores to use. Default: no limit.
        quick : bool, default False
            Skip the upper limit and the report.
        overwrite : bool, default False
            Replace any search that is in ``out``.
        progress : bool, default False
            Show progress on standard error.
        lines : path or sequence of paths, optional
            Lists of known lines. ``H1:PATH`` is for one detector. They affect only the vetoes, so a
            finished grid is reused.
        hardware_injections : path or sequence of paths, optional
            The par files of known hardware injections, or their folders. A candidate that one of them makes
            is labelled with its name, and vetoed. A finished grid is reused.
        split_at_glitches : bool, default False
            Search the segments between the pulsar's glitches separately, each in a subfolder.

        Returns
        -------
        Result
        """
        if split_at_glitches:
            self._problem.model.check_split()
        with logging_warnings(self._warnings):
            lists, injections = read_line_lists(lines), read_injections(hardware_injections)
            if injections and self._problem.settings.targeted:
                message = "--hardware-injections is not used with --targeted, which subtracts no candidates."
                warnings.warn(message, InputWarning, stacklevel=2)
            problem = self._problem = with_downloads(self._problem, workers)
            run = partial(run_search, quick=quick, progress=progress, lines=lists, injections=injections)
            is_split = split_at_glitches or problem.must_split
            if is_split and problem.settings.targeted:
                problem = longest_segment(problem)
            elif is_split and (split := cut_at_glitches(problem)):
                cluster = open_scheduler(scheduler, workers)
                return search_segments(split, out, cluster, run, overwrite=overwrite, progress=progress)
            with reserved(out, problem, overwrite) as folder, open_scheduler(scheduler, workers) as running:
                running.show_dashboard(progress)
                with running.admit(folder.url if folder else None, problem.data):
                    if folder and overwrite:
                        folder.remove_segments(problem)
                    if problem.settings.targeted:
                        return run_targeted(
                            problem, folder, running, quick=quick, progress=progress, lines=lists
                        )
                    return run(problem, folder, running)[1]
