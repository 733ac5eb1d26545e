"""What an earlier run finished: whether each result still stands, must be completed, or would be lost.

Each finished search of a campaign has a file ``campaign-inputs.json``. It describes the data as the campaign
names them, so the comparison needs no download, no extraction and no cluster.
"""

import json
from collections.abc import Sequence
from typing import Any

from nbdask.campaign.jobs import Job
from nbdask.campaign.rows import Row
from nbdask.errors import InputError
from nbdask.pipeline.folder import INPUTS, REPORT, RESULT, ResultsFolder, describe_changes
from nbdask.pipeline.result import Result
from nbdask.pipeline.result_files import open_result
from nbdask.version import __version__

#: A refusal names this many searches.
_NAMED = 5


def finished_rows(
    jobs: Sequence[Job], campaign: ResultsFolder, *, redo: bool, overwrite: bool
) -> dict[Job, Row]:
    """Return the rows that still stand, and mark the jobs that replace a result. Nothing is written.

    Raise `InputError` if a finished search has lost its input, or has changed and may not be replaced.
    """
    refuse_lost_input(jobs, campaign)
    rows, changed = {}, []
    for job in jobs:
        folder, job.overwrite = ResultsFolder(campaign / job.earlier_folder), overwrite
        if overwrite or (result := _result(job, campaign)) is None:
            continue
        if change := _change(stored := _read_inputs(folder), job.inputs, result["nbdask_version"]):
            job.overwrite = True
            changed.append(f"{job.earlier_folder} differs in: {change}.")
        elif stored.get("follow_up") == job.inputs["follow_up"] and (
            job.quick if result["quick"] else folder.exists(REPORT)
        ):
            rows[job] = Row.of(job.name, job.folder, result)
    if changed and not redo:
        cure = "Give --redo to replace only these, or another --out to keep them."
        raise _refusal(campaign, "that this run would replace", changed, cure)
    return rows


def refuse_lost_input(jobs: Sequence[Job], campaign: ResultsFolder) -> None:
    """Raise `InputError` if an error would take the place of a finished search in the table."""
    failed = [job for job in jobs if job.error and _result(job, campaign)]
    if failed:
        cure = "Restore that input, or remove those tables from the campaign file. Their folders will stay."
        reasons = [f"{job.earlier_folder}: {job.error}" for job in failed]
        raise _refusal(campaign, "whose input cannot be used now", reasons, cure)


def write_inputs(job: Job, campaign: ResultsFolder) -> None:
    """Record what the job's result was made from. Whatever replaces that result removes this file."""
    campaign.write(f"{job.folder}/{INPUTS}", json.dumps(job.inputs, indent=2).encode() + b"\n")


def _result(job: Job, campaign: ResultsFolder) -> Result | None:
    try:
        return open_result(campaign / job.earlier_folder) if job.earlier_folder else None
    except InputError:
        return None


def _read_inputs(folder: ResultsFolder) -> dict[str, Any]:
    """Empty if there is no such record. The search's own store then decides whether it can resume."""
    try:
        stored = json.loads(folder.read(INPUTS))
        return {"identity": dict(stored["identity"]), "follow_up": stored["follow_up"]}
    except (ValueError, KeyError, TypeError, RecursionError):
        return {}


def _change(stored: dict[str, Any], wanted: dict[str, Any], version: str) -> str:
    if version != __version__:
        return f"the release (its {RESULT} is by nbdask {version}, and this is {__version__})"
    return describe_changes(stored["identity"], wanted["identity"]) if stored else ""


def _refusal(campaign: ResultsFolder, which: str, reasons: list[str], cure: str) -> InputError:
    more = [f"and {len(reasons) - _NAMED:,} more."] * (len(reasons) > _NAMED)
    listed = "".join(f"\n  {each}" for each in reasons[:_NAMED] + more)
    return InputError(f"{campaign.url} holds finished searches {which}:{listed}\nNothing was changed. {cure}")
