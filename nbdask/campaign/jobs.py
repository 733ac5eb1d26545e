"""From a campaign's entries to searches that are ready to run, with shared data read once."""

import contextlib
import copy
import json
import os
import re
import traceback
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from toolz import groupby

from nbdask.campaign.file import READING, settings_of
from nbdask.cluster.notices import say
from nbdask.errors import InputError
from nbdask.followup.hardware import read_injections
from nbdask.io import intervals
from nbdask.io.bands.filling import warn_of_left_out
from nbdask.io.bands.store import BandStore
from nbdask.io.line_lists import read_line_lists
from nbdask.io.named import named_data, named_pulsar
from nbdask.io.open_data.source import fetch_sources, is_open_data, needs_high_rate, with_sources
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.models.table import setting_names
from nbdask.pipeline.extraction import extract_bands, name_by_content, source_band
from nbdask.pipeline.search import Search
from nbdask.problem import define_problem
from nbdask.search.region import own_data
from nbdask.search.settings import checked_harmonic
from nbdask.timing.pulsar import Pulsar
from nbdask.warning_log import Log, logging_warnings, warnings_of


@dataclass(eq=False)
class Job:
    """One search of a campaign, and how far it has got."""

    options: dict[str, Any]
    name: str
    quick: bool
    #: The name of its folder, and the one that holds its work until the folders are renamed, if any does.
    folder: str = ""
    earlier_folder: str = ""
    #: Its options as JSON, by which its folder is known.
    table: dict[str, Any] = field(default_factory=dict)
    pulsar: Pulsar | None = None
    #: The data that hold its band. Data that take memory are not kept, but opened again for the search.
    data: Data | None = None
    bands: Sequence[Band] = ()
    #: The length of each detector's data.
    seconds: dict[str, float] = field(default_factory=dict)
    #: As JSON: the ``identity`` of its grid, and all else that decides its result, as ``follow_up``.
    inputs: dict[str, Any] = field(default_factory=dict)
    #: Those of opening, downloading and extracting its data.
    warnings: Log = field(default_factory=dict)
    #: Whether it replaces what its folder holds.
    overwrite: bool = False
    error: Exception | None = None

    def chosen(self, keys: Container[str]) -> dict[str, Any]:
        """Return the options whose names are among ``keys``."""
        return {key: value for key, value in self.options.items() if key in keys}

    def search(self) -> Search:
        assert self.pulsar is not None
        return Search(self.data or self.open_data(), self.pulsar, **self.chosen(setting_names()))

    def open_data(self) -> Data:
        # Other jobs may share these data. A copy of the pulsar does not pass its warnings on to them.
        pulsar = self.pulsar and replace(self.pulsar)
        return named_data(self.options, pulsar, checked_harmonic(self.options.get("harmonic", 2.0)))

    def define(self, opened: Data) -> list["Job"]:
        """Check the search, and note its inputs. Return the jobs that take its place, if any do."""
        assert self.pulsar is not None
        settings, split = settings_of(self.options), self.options.get("split_at_glitches")
        with logging_warnings(warnings_of(opened)) as self.warnings:
            first, *others = (own_data(opened, self.pulsar, each) for each in settings.at_each_harmonic)
            data = first.join(*others) if others else first
        with logging_warnings(self.warnings) as log:
            problem = define_problem(data, self.pulsar, settings)
        if split:
            problem.model.check_split()
        lines = [[each.detector, each.sha256] for each in read_line_lists(self.options.get("lines"))]
        inputs: dict[str, Any] = {
            "identity": problem.identity() | {"split_at_glitches": split or None},
            "follow_up": {"settings": settings.to_json(), "lines": lines, "warnings": list(log)},
        }
        if injections := read_injections(self.options.get("hardware_injections")):
            inputs["follow_up"]["hardware_injections"] = [each.text for each in injections]
        if problem.rotation:
            inputs["follow_up"]["data_1f"] = problem.rotation.data.fingerprint
        self.inputs, self.bands = json.loads(json.dumps(inputs)), problem.bands
        self.data = None if _takes_memory(opened) else data
        times = map(problem.data.listed_segments, problem.data.detectors)
        self.seconds = dict(zip(problem.data.detectors, map(intervals.duration, times), strict=True))
        parts = (self.options | dict(each) for each in problem.model.separate_searches())
        return [Job(options, self.name, self.quick, pulsar=self.pulsar) for options in parts]

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """An error here ends this job, and a warning is this job's alone."""
        with failing(self), logging_warnings(self.warnings) as self.warnings:
            yield


@contextlib.contextmanager
def failing(*jobs: Job) -> Iterator[None]:
    """An error here ends these jobs, and no others."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, InputError):
            say(traceback.format_exc())
        for job in jobs:
            # The traceback would keep the search's data in memory.
            job.error = error.with_traceback(None)


def make_jobs(entries: Sequence[dict[str, Any]], quick: bool) -> list[Job]:
    """Define every search. Data that several name are opened once, and nothing is written or downloaded."""
    jobs = []
    for options in entries:
        name = options.get("pulsar") or os.path.splitext(os.path.basename(options.get("par", "source")))[0]
        job = Job(options, name, quick or options.get("quick", False))
        with failing(job):
            job.pulsar = named_pulsar(options)
            job.name = job.pulsar.name
        job.name = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", options.get("name", job.name))[:200]
        jobs.append(job)
    parts: dict[Job, list[Job]] = {}
    for group in groupby(data_key, [job for job in jobs if not job.error]).values():
        opened = None
        for job in group:
            with failing(job):
                # What heterodyned text holds depends on the par file that it is opened with.
                if opened is None or _takes_memory(opened):
                    opened = job.open_data()
                parts[job] = job.define(opened)
                for part in parts[job]:
                    with failing(part):
                        part.define(opened)
    return [each for job in jobs for each in parts.get(job) or [job]]


def download(jobs: Sequence[Job], workers: int | None) -> None:
    """Download each file of open data once for all the jobs, even if they use different times of it."""
    listed: dict[Job, Data] = {}
    requests: dict[tuple[str, bool], tuple[Data, list[Band]]] = {}
    for job in (job for job in jobs if any(map(is_open_data, job.options["data"]))):
        with failing(job):
            data = job.data or job.open_data()
            # A band that needs the faster files must not decide which files another job gets.
            key = data_key(job) + data.fingerprint, needs_high_rate(data, job.bands[0])
            own = Data(tuple(map(copy.copy, data.sources)), data.cuts)
            listed[job], bands = requests.setdefault(key, (own, []))
            bands.extend(job.bands)
    with failing(*listed):
        fetched = fetch_sources(list(requests.values()), workers)
        for job, data in listed.items():
            with job.working():
                job.data = job.data and with_sources(data, fetched)


def extract(jobs: Sequence[Job], bands: str, progress: bool) -> None:
    """Give each job with wide-band data a band store. All the bands of the same data take one pass."""
    wide = {job: job.data for job in jobs if job.data and not all(each.stores for each in job.data.sources)}
    for group in groupby(lambda job: wide[job].fingerprint, wide).values():
        with failing(*group):
            try:
                _extract(group, wide[group[0]], bands, progress)
            except InputError:
                # Repeat job by job, to find the ones that fail. The finished pieces are reused.
                for job in group:
                    with failing(job):
                        _extract([job], wide[job], bands, progress)


def _extract(jobs: list[Job], data: Data, folder: str, progress: bool) -> None:
    bands = {
        job: [source_band(data, job.pulsar, each) for each in settings_of(job.options).at_each_harmonic]
        for job in jobs
        if job.pulsar
    }
    names = {band: name_by_content(band) for own in bands.values() for band in own}
    made = extract_bands(data, names, f"{folder}/{data.fingerprint[:16]}", progress=progress)
    for job, own in bands.items():
        with job.working():
            warn_of_left_out(message for band in own for message in made[band].left_out)
            job.data = Data(tuple(BandStore.open(made[band].path) for band in own), data.cuts)


def data_key(job: Job) -> str:
    """The same for all jobs that open the same data in the same way."""
    return repr([job.options["data"], sorted(job.chosen({*READING, "par_units"}).items())])


def _takes_memory(data: Data) -> bool:
    return any(source.is_in_memory for source in data.sources)
