"""`run_campaign`: every search of a campaign file, on one cluster."""

import contextlib
import contextvars
import json
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, dataclass
from typing import Any

from nbdask.campaign import table
from nbdask.campaign.file import RUNNING, Campaign, read_campaign
from nbdask.campaign.jobs import Job, failing, make_jobs, share_data
from nbdask.campaign.table import Row
from nbdask.cluster.notices import say
from nbdask.cluster.schedulers import Scheduler, open_scheduler
from nbdask.errors import InputError
from nbdask.io.files import split_detector
from nbdask.io.location import Location
from nbdask.store.folder import ResultsFolder
from nbdask.version import __version__, refuse_newer

FORMAT, FORMAT_VERSION = "nbdask campaign", 1
SUMMARY, CSV, LATEX, PAGE, BANDS = (
    "campaign.json",
    "campaign.csv",
    "campaign.tex",
    "index.html",
    "campaign.bands",
)
#: A small search has too few tasks to fill a cluster, so this many run at once.
_SIDE_BY_SIDE = 4
_LARGE_TEMPLATES = 1e9
#: The tables are written again at most this often.
_RECORD_SECONDS = 5.0


@dataclass(frozen=True, repr=False)
class CampaignResult:
    """The table of a campaign. Each search's own result is `nbdask.open_result` of ``out/folder``."""

    out: str
    rows: tuple[Row, ...]

    @property
    def status(self) -> int:
        """The command's exit status: 2 if a search had bad input, 1 if one failed otherwise, and else 0."""
        statuses = {row.status for row in self.rows}
        return 2 if "bad input" in statuses else int(not statuses <= {"detected", "no signal"})

    def to_json(self) -> dict[str, Any]:
        """The content of ``campaign.json``."""
        about = {"format": FORMAT, "format_version": FORMAT_VERSION, "nbdask_version": __version__}
        return {**about, "pulsars": [asdict(row) for row in self.rows]}

    def __repr__(self) -> str:
        return table.as_plain_text(self.rows)


def run_campaign(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    quick: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> CampaignResult:
    """Run or resume the campaign in a TOML file. The arguments, where given, replace the file's keys.

    A fault of the file raises `InputError`. A search that fails is a row of the table, and the rest go on.
    """
    campaign = read_campaign(path)
    with ResultsFolder.at(campaign.out if out is None else out).locked() as folder:
        _refuse_loss(folder, campaign, overwrite)
        jobs = make_jobs(campaign.entries)
        cores = campaign.workers if workers is None else workers
        with open_scheduler(scheduler or campaign.scheduler, cores) as running:
            running.show_dashboard(progress)
            running.check(folder.url)
            rows = {job: _unfinished(job) for job in jobs}
            _record(folder, campaign.title, rows)
            if overwrite:
                folder.remove(BANDS)
            share_data(jobs, folder / BANDS, progress)
            runner = _Runner(folder, running, quick, overwrite, progress)
            recorded = time.monotonic()
            for count, (job, row) in enumerate(runner.run_all(jobs), 1):
                rows[job] = row
                if progress:
                    say(f"[{count}/{len(jobs)}] {row.name}: {row.error or row.status}")
                if time.monotonic() - recorded > _RECORD_SECONDS:
                    _record(folder, campaign.title, rows)
                    recorded = time.monotonic()
        return _record(folder, campaign.title, rows)


@dataclass(frozen=True)
class _Runner:
    folder: ResultsFolder
    scheduler: Scheduler
    quick: bool
    overwrite: bool
    progress: bool

    def run_all(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Row]]:
        """In the order in which they end."""
        turn = threading.Lock()
        # The threaded scheduler's callbacks are global, so there searches must take turns.
        if self.scheduler.client is None:
            yield from ((job, self._run(job, turn)) for job in jobs)
            return
        pool = ThreadPoolExecutor(_SIDE_BY_SIDE, "nbdask-campaign")
        try:
            futures = {pool.submit(contextvars.copy_context().run, self._run, job, turn): job for job in jobs}
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            # After Ctrl-C, the searches under way end when the cluster closes.
            pool.shutdown(wait=False, cancel_futures=True)

    def _run(self, job: Job, turn: threading.Lock) -> Row:
        if not job.error:
            with failing(job):
                search, options = job.search(), job.entry.chosen(RUNNING)
                options |= {"quick": True} if self.quick else {}
                # Only one large search runs at a time: it fills the cluster, the bar and the dashboard.
                is_large = search.templates > _LARGE_TEMPLATES
                with turn if is_large else contextlib.nullcontext():
                    result = search.run(
                        self.folder / job.folder,
                        **options,
                        overwrite=self.overwrite,
                        progress=self.progress and is_large,
                    )
                return Row.of(job.name, job.folder, result)
        return _unfinished(job)


def _unfinished(job: Job) -> Row:
    if isinstance(job.error, InputError):
        return Row(job.name, job.folder, "bad input", error=str(job.error))
    if job.error:
        return Row(job.name, job.folder, "failed", error=repr(job.error))
    return Row(job.name, job.folder, "waiting")


def _record(folder: ResultsFolder, title: str, rows: dict[Job, Row]) -> CampaignResult:
    """The summary comes first, since it is what shows the other files to be a campaign's."""
    result = CampaignResult(folder.url, tuple(rows.values()))
    folder.write(SUMMARY, json.dumps(result.to_json(), indent=2, allow_nan=False).encode() + b"\n")
    folder.write(CSV, table.as_csv(result.rows))
    folder.write(LATEX, table.as_latex(result.rows))
    folder.write(PAGE, table.as_page(title, result.rows))
    return result


def _refuse_loss(folder: ResultsFolder, campaign: Campaign, overwrite: bool) -> None:
    if overwrite:
        paths = {split_detector(each)[1] for entry in campaign.entries for each in entry.options["data"]}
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
    else:
        folder.refuse_strangers((SUMMARY, CSV, LATEX, PAGE, BANDS))
