"""`run_campaign`: run all the searches of a campaign file on one cluster."""

import contextlib
import contextvars
import json
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace

from nbdask.campaign.copy import COPY, read_file, refuse_other_file
from nbdask.campaign.ensemble import ensemble_of
from nbdask.campaign.file import RUNNING, Campaign, read_campaign, settings_of
from nbdask.campaign.jobs import Job, download, extract, make_jobs
from nbdask.campaign.names import FOLDERS, give_folders, read_owners, settle_folders
from nbdask.campaign.noise import network_noise
from nbdask.campaign.result import (
    CSV,
    FIGURES,
    FORMAT,
    FORMAT_VERSION,
    LATEX,
    PAGE,
    SUMMARY,
    CampaignResult,
    is_written,
    latex_files,
    open_campaign,
    write_campaign,
)
from nbdask.campaign.reuse import finished_rows, refuse_lost_input, write_inputs
from nbdask.campaign.rows import Row
from nbdask.campaign.significance import with_all_trials
from nbdask.cluster.notices import say
from nbdask.cluster.running import Scheduler
from nbdask.cluster.schedulers import SchedulerChoice, check_scheduler, open_scheduler
from nbdask.errors import InputError
from nbdask.io.files import split_detector
from nbdask.io.location import Location
from nbdask.models.table import model_for
from nbdask.pipeline.folder import OtherSearchError, ResultsFolder
from nbdask.version import refuse_newer

BANDS = "campaign.bands"
#: A small search has too few tasks to fill a cluster, so this many run at once.
_CONCURRENT_SEARCHES = 4
#: A targeted search has one task at a time. So many run at once, unless their data take memory here.
_CONCURRENT_TARGETED = 64
#: A search with more templates than this counts as large. This affects only the scheduling.
_LARGE_TEMPLATES = 1e9
#: The shortest time between two updates of the tables.
_UPDATE_SECONDS = 5.0


def run_campaign(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: SchedulerChoice = None,
    workers: int | None = None,
    quick: bool = False,
    redo: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> CampaignResult:
    """Run or resume the searches that a campaign file lists.

    A search that fails is written in its row of the table, and the other searches continue. A finished
    search whose inputs are the same is not run again.

    Parameters
    ----------
    path : str or path-like
        The campaign file, in TOML.
    out : str or path-like, optional
        The results folder or URL. The default is the file's ``out``, or else ``FILE-results`` beside it.
    scheduler : str, path, Dask cluster or distributed.Client, optional
        Where the tasks run, as for `open_scheduler`. The default is the file's ``scheduler``, or else the
        scheduler that Dask is already using.
    workers : int, optional
        The maximum number of cores to use. The default is the file's ``workers``, or else all cores.
    quick : bool, default False
        Skip the upper limit and the report of every search.
    redo : bool, default False
        Replace the searches whose settings, par file, data or release have changed, and keep the others.
    overwrite : bool, default False
        Extract and search everything again, instead of resuming.
    progress : bool, default False
        Show the progress on standard error.

    Returns
    -------
    CampaignResult
        One row for each search. The same table is written to ``out`` as JSON, CSV, LaTeX and HTML, and
        its figures to ``plots/``.

    Raises
    ------
    InputError
        If the campaign file, the results folder or the scheduler cannot be used. Also if a finished search
        has lost its input, or has changed and neither ``redo`` nor ``overwrite`` is set. Nothing is then
        changed.
    """
    campaign = read_campaign(path)
    choice, cores = scheduler or campaign.scheduler, campaign.workers if workers is None else workers
    check_scheduler(choice, cores)
    with ResultsFolder.at(campaign.out if out is None else out).locked() as folder:
        _protect_existing_files(folder, campaign, overwrite)
        (file, text), earlier = read_file(path, folder), _stored_result(folder)
        if not overwrite:
            refuse_other_file(folder, file, earlier.file if earlier else None)
        jobs = make_jobs(campaign.entries, quick)
        owners = read_owners(folder, earlier.rows if earlier else ())
        give_folders(jobs, owners, folder, os.path.dirname(os.path.abspath(path)))
        finished = finished_rows(jobs, folder, redo=redo, overwrite=overwrite)

        def waiting() -> list[Job]:
            return [job for job in jobs if job not in finished and not job.error]

        noise = network_noise(campaign.noise, jobs, earlier.noise if earlier and not waiting() else None)

        def result() -> CampaignResult:
            rows = with_all_trials([finished.get(job) or _unfinished(job) for job in jobs])
            return CampaignResult(folder.url, rows, campaign.title, campaign.columns, noise, file)

        def begin() -> None:
            # Wherever this is interrupted, the copy is either missing or the one that the summary describes.
            if file.sha256:
                folder.remove(COPY)
            write_campaign(folder, result(), figures=False)
            if file.sha256:
                folder.write(COPY, text)
            settle_folders(jobs, owners, folder)

        # A download may take a day, in which a cluster would be idle.
        download(waiting(), cores)
        refuse_lost_input(jobs, folder)
        is_same = earlier and not waiting() and replace(result(), ensemble=earlier.ensemble) == earlier
        if earlier and is_same and is_written(folder, earlier):
            return earlier
        if waiting():
            with open_scheduler(choice, cores) as running:
                running.show_dashboard(progress)
                running.check(folder.url)
                begin()
                if overwrite:
                    folder.remove(BANDS)
                with running.admit(folder.url):
                    extract(waiting(), folder / BANDS, progress)
                written = time.monotonic()
                for job, row in _Runner(folder, running, redo, progress).run_all(waiting()):
                    finished[job] = row
                    if progress:
                        count = len(jobs) - len(waiting())
                        say(f"[{count}/{len(jobs)}] {row.label}: {row.error or row.status}")
                    if waiting() and time.monotonic() - written > _UPDATE_SECONDS:
                        write_campaign(folder, result(), figures=False)
                        written = time.monotonic()
        else:
            begin()
        for name in FIGURES:
            folder.remove(name)
        whole = replace(result(), ensemble=ensemble_of(result().rows, folder))
        write_campaign(folder, whole, figures=True)
        return whole


@dataclass(frozen=True)
class _Runner:
    folder: ResultsFolder
    scheduler: Scheduler
    redo: bool
    progress: bool

    def run_all(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Row]]:
        """Run the jobs, and yield each one with its row as soon as it ends."""
        lock = threading.Lock()
        # The threaded scheduler's callbacks are global, so it can run only one search at a time.
        if self.scheduler.client is None:
            yield from ((job, self._run(job, lock)) for job in jobs)
            return
        few, many = (
            ThreadPoolExecutor(each, "nbdask-campaign")
            for each in (_CONCURRENT_SEARCHES, _CONCURRENT_TARGETED)
        )
        try:
            futures = {}
            for job in jobs:
                pool = many if job.options.get("targeted") and job.data else few
                futures[pool.submit(contextvars.copy_context().run, self._run, job, lock)] = job
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            # After Ctrl-C, the searches that are running end when the cluster closes.
            for pool in (few, many):
                pool.shutdown(wait=False, cancel_futures=True)

    def _run(self, job: Job, lock: threading.Lock) -> Row:
        with job.working():
            search = job.search()
            # Large searches run one at a time. Each needs the whole cluster, the progress bar and the
            # dashboard.
            is_large = search.templates > _LARGE_TEMPLATES
            options = job.chosen(RUNNING)
            options.update(quick=job.quick, progress=self.progress and is_large)
            with lock if is_large else contextlib.nullcontext():
                try:
                    result = search.run(self.folder / job.folder, **options, overwrite=job.overwrite)
                except OtherSearchError as error:
                    # The folder holds the chunks of a search that never finished.
                    if not self.redo:
                        raise InputError(str(error).replace("--overwrite", "--redo")) from error
                    result = search.run(self.folder / job.folder, **options, overwrite=True)
            write_inputs(job, self.folder)
            return Row.of(job.name, job.folder, result)
        return _unfinished(job)


def _unfinished(job: Job) -> Row:
    settings, model = settings_of(job.options), model_for(job.options).name
    row = Row(job.name, job.folder, "waiting", signal_model=model, targeted_only=settings.targeted)
    row = replace(
        row, harmonic=None if settings.r_mode else settings.harmonic, emission=settings.emission.name
    )
    if isinstance(job.error, InputError):
        return replace(row, status="bad input", error=str(job.error))
    return replace(row, status="failed", error=repr(job.error)) if job.error else row


def _stored_result(folder: ResultsFolder) -> CampaignResult | None:
    """None if there is no table that can be read. The searches' own folders can give it again."""
    try:
        return open_campaign(folder.url)
    except InputError:
        return None


def _protect_existing_files(folder: ResultsFolder, campaign: Campaign, overwrite: bool) -> None:
    """Refuse a run that would remove its own data or replace files that are not a campaign's."""
    if overwrite:
        paths = {split_detector(each)[1] for entry in campaign.entries for each in entry["data"]}
        if any(Location.of(path).is_within(folder.location / BANDS) for path in paths):
            raise InputError(
                f"--overwrite would remove {folder / BANDS}, which holds data. Give another --out."
            )
        return
    try:
        earlier = json.loads(folder.read(SUMMARY))
    except (ValueError, RecursionError):
        earlier = None
    if isinstance(earlier, dict) and earlier.get("format") == FORMAT:
        refuse_newer(folder / SUMMARY, earlier.get("format_version"), FORMAT_VERSION)
        if "verdict" not in earlier:
            # nbdask 1.0.0 drew no figures of a campaign, so any that are here are the user's own.
            folder.refuse_existing(FIGURES)
        if "columns" not in earlier:
            # The same holds for the files that nbdask 1.1.0 did not write.
            folder.refuse_existing((*latex_files(), *(each for each in FIGURES if "transients" in each)))
    else:
        folder.refuse_existing((SUMMARY, CSV, LATEX, PAGE, FOLDERS, BANDS, *FIGURES, *latex_files()))
