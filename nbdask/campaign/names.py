"""The folder of each search. It does not depend on the order of the tables, and never changes once given.

``campaign.folders.json`` remembers the table that each folder was given to, even after that table is removed.
"""

import glob
import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from toolz import groupby

from nbdask.campaign.jobs import Job
from nbdask.campaign.rows import Row
from nbdask.errors import InputError
from nbdask.models.table import model_for
from nbdask.pipeline.folder import PLOTS, ResultsFolder
from nbdask.version import refuse_newer

FOLDERS = "campaign.folders.json"
FORMAT, FORMAT_VERSION = "nbdask campaign folders", 1
#: The options that each folder's search last had.
Owners = dict[str, dict[str, Any]]


def read_owners(folder: ResultsFolder, rows: Sequence[Row]) -> Owners:
    """Releases up to 1.1.0 stored only the ``rows``, which give each folder's name of a source."""
    if not folder.exists(FOLDERS):
        return {row.folder: {"name": row.name} for row in rows}
    try:
        content = json.loads(folder.read(FOLDERS))
        version, owners = content["format_version"], {k: dict(v) for k, v in content["folders"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{folder / FOLDERS} is damaged ({error!r}). Remove it, and run again.") from error
    refuse_newer(folder / FOLDERS, version, FORMAT_VERSION)
    return owners


def write_owners(folder: ResultsFolder, owners: Owners) -> None:
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "folders": owners}
    folder.write(FOLDERS, json.dumps(content, indent=2).encode() + b"\n")


def give_folders(jobs: Sequence[Job], earlier: Owners, base: str) -> Owners:
    """Set each job's folder, and return the new owners. ``base`` is the folder of the campaign file."""
    tables = {job: _table(job, base) for job in jobs}
    known = [name for name in earlier if re.fullmatch(r"[A-Za-z0-9][\w+-]*", name, re.ASCII)]
    by_source = groupby(lambda name: str(earlier[name].get("name")), known)
    claims = [
        (job, name)
        for job in jobs
        if job.pulsar or "name" in job.options
        for name in by_source.get(job.name, ())
        if re.fullmatch(rf"{re.escape(_stem(job))}(_\d+)?", name)
    ]
    # A par file that cannot be read gives no name, so its folder is known only by its path.
    unread = [
        (job, name)
        for job in jobs
        if not job.pulsar
        for name in known
        if earlier[name].get("par", tables[job]["par"]) == tables[job]["par"]
    ]
    used: set[str] = set()
    for pairs in (claims, unread):
        for job, name in sorted(pairs, key=lambda pair: _differences(tables[pair[0]], earlier[pair[1]])):
            if not job.folder and name not in used:
                job.folder = name
                used.add(name)
    taken = {PLOTS, *map(str.lower, known)}
    for job in sorted(jobs, key=lambda job: (bool(job.error), len(tables[job]), json.dumps(tables[job]))):
        stem, number = _stem(job), 1
        while not job.folder:
            name = stem if number == 1 else f"{stem}_{number}"
            job.folder, number = "" if name.lower() in taken else name, number + 1
        taken.add(job.folder.lower())
    return earlier | {job.folder: tables[job] for job in jobs if not job.error}


def _table(job: Job, base: str) -> dict[str, Any]:
    """The options as JSON, with paths that stay the same when the campaign is moved."""
    text = json.dumps({"par": None, **job.options, "name": job.name}, sort_keys=True, default=str)
    for prefix in (glob.escape(base), base):
        text = re.sub(rf'("|:){re.escape(json.dumps(os.path.join(prefix, ""))[1:-1])}', r"\1", text)
    return dict(json.loads(text))


def _differences(table: Mapping[str, Any], other: Mapping[str, Any]) -> int:
    """The number of options that differ. It is 0 for a folder whose options were not stored."""
    return sum(table.get(key) != other.get(key) for key in {*table, *other}) if "par" in other else 0


def _stem(job: Job) -> str:
    """Unlike the names of a campaign's files, it has no dot."""
    suffix = model_for(job.options).sections.folder_suffix * ("name" not in job.options)
    return re.sub(r"[^A-Za-z0-9+-]+", "_", job.name + suffix).lstrip("_+-")[:80] or "source"
