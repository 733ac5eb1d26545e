"""From a campaign's entries to searches that are ready to run, with shared data read once."""

import os
import re
import traceback
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from toolz import groupby

from nbdask.campaign.file import READING
from nbdask.cluster.notices import say
from nbdask.errors import InputError
from nbdask.io.bands.store import BandStore
from nbdask.io.open_data.source import check_width, fetch_sources, is_open_data, with_sources
from nbdask.io.opening import open_data
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.models.table import make_settings, model_for, setting_names
from nbdask.pipeline.extraction import extract
from nbdask.pipeline.folder import PLOTS
from nbdask.pipeline.search import Search
from nbdask.problem import define_problem
from nbdask.timing.angles import parse_dec, parse_ra
from nbdask.timing.parfile import read_par
from nbdask.timing.pulsar import Pulsar


@dataclass(eq=False)
class Job:
    """One search of a campaign, and how far it has got."""

    options: dict[str, Any]
    name: str
    folder: str = ""
    pulsar: Pulsar | None = None
    #: Set if the data are shared with other jobs. Otherwise they are opened when the search starts.
    data: Data | None = None
    error: Exception | None = None

    def chosen(self, keys: Container[str]) -> dict[str, Any]:
        """Return the options whose names are among ``keys``."""
        return {key: value for key, value in self.options.items() if key in keys}

    def search(self) -> Search:
        assert self.pulsar is not None
        return Search(self.data or self.open_data(), self.pulsar, **self.chosen(setting_names()))

    def open_data(self) -> Data:
        options = self.options
        heterodyne = self.pulsar if "par" in options else None
        if "heterodyne_par" in options:
            heterodyne = read_par(options["heterodyne_par"], units=options.get("par_units"))
        reading: dict[str, Any] = self.chosen(READING) | {"heterodyne_par": heterodyne}
        reading["heterodyne_is_assumed"] = "heterodyne_par" not in options
        return open_data(options["data"], **reading, harmonic=options.get("harmonic", 2.0))


@contextmanager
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


def make_jobs(entries: Sequence[dict[str, Any]]) -> list[Job]:
    jobs, taken = [], {PLOTS}
    for options in entries:
        job = Job(options, os.path.splitext(os.path.basename(options.get("par", "source")))[0])
        with failing(job):
            if "par" in options:
                job.pulsar = read_par(options["par"], units=options.get("par_units"))
            else:
                job.pulsar = Pulsar.directed(parse_ra(str(options["ra"])), parse_dec(str(options["dec"])))
            job.name = job.pulsar.name
        job.name = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", options.get("name", job.name))[:200]
        job.folder = _free_name(
            job.name + model_for(options).sections.folder_suffix * ("name" not in options), taken
        )
        taken.add(job.folder.lower())
        jobs.append(job)
    return jobs


def share_data(jobs: Sequence[Job], bands: str, progress: bool, workers: int | None = None) -> None:
    """Open once the data that several jobs name. If they are wide-band, extract all the bands in one pass."""

    def origin(job: Job) -> str:
        return repr([job.options["data"], sorted(job.chosen(READING).items())])

    online = [job for job in jobs if not job.error and any(map(is_open_data, job.options["data"]))]
    _download(list(groupby(origin, online).values()), workers)
    for group in groupby(origin, [job for job in jobs if not job.error]).values():
        if len(group) > 1:
            with failing(*group):
                _share(group, bands, progress)


def _download(groups: list[list[Job]], workers: int | None) -> None:
    """Download each file of open data once for all the jobs, even if they use different times of it."""
    if not groups:
        return
    requests: list[tuple[Data, list[Band]]] = []
    members: list[list[Job]] = []
    for group in groups:
        with failing(*group):
            data, bands = group[0].open_data(), []
            for job in group:
                with failing(job):
                    assert job.pulsar is not None
                    band = define_problem(data, job.pulsar, make_settings(job.chosen(setting_names()))).band
                    check_width(data, band)
                    bands.append(band)
            requests.append((data, bands))
            members.append([job for job in group if not job.error])
    with failing(*(job for group in members for job in group)):
        fetched = fetch_sources(requests, workers)
        for group, (listed, _) in zip(members, requests, strict=True):
            with failing(*group):
                data = with_sources(listed, fetched)
                # What heterodyned text holds depends on the par file that it is opened with.
                is_shared = not any(source.is_in_memory for source in data.sources)
                for job in group:
                    job.data = data if is_shared else None


def _share(group: list[Job], bands: str, progress: bool) -> None:
    data = group[0].data or group[0].open_data()
    # What heterodyned text holds depends on the par file that it is opened with.
    if any(source.is_in_memory for source in data.sources):
        return
    for job in group:
        job.data = data
    if all(source.stores for source in data.sources):
        return
    for job in group:
        with failing(job):
            job.search()
    ready, folder = [job for job in group if not job.error], f"{bands}/{data.fingerprint[:16]}"
    try:
        _extract(ready, data, folder, progress)
    except InputError:
        # Repeat job by job, to find the ones that fail. The finished pieces are reused.
        for job in ready:
            with failing(job):
                _extract([job], data, folder, progress)


def _extract(jobs: list[Job], data: Data, folder: str, progress: bool) -> None:
    sources = [(job.pulsar, job.chosen(setting_names())) for job in jobs if job.pulsar]
    made = extract(data, sources, folder, progress=progress) if sources else []
    for job, store in zip(jobs, made, strict=True):
        job.data = Data((BandStore.open(store.path),), data.cuts)


def _free_name(name: str, taken: set[str]) -> str:
    """A folder name that is unused even where case is ignored. Unlike a campaign's files, it has no dot."""
    stem = re.sub(r"[^A-Za-z0-9+-]+", "_", name).lstrip("_+-")[:80] or "source"
    folder, number = stem, 1
    while folder.lower() in taken:
        number += 1
        folder = f"{stem}_{number}"
    return folder
