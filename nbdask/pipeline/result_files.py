"""Write a result to its folder, and read it from there."""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial

import xarray as xr

from nbdask.errors import InputError
from nbdask.models.table import sections_of
from nbdask.pipeline.folder import (
    DETECTION_PAR,
    EVIDENCE,
    PROVENANCE,
    RESULT,
    STORE,
    ResultsFolder,
)
from nbdask.pipeline.provenance import provenance_file
from nbdask.pipeline.record import FORMAT, FORMAT_VERSION, SearchRecord
from nbdask.pipeline.result import Result
from nbdask.pipeline.result_kinds import SplitResult, TargetedResult
from nbdask.problem import Problem
from nbdask.report.summary import summarise
from nbdask.store.evidence import Evidence
from nbdask.version import refuse_newer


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
    finish_folder(result, problem, folder)


def finish_folder(result: Result, problem: Problem, folder: ResultsFolder) -> None:
    """Write the two last files of a results folder."""
    folder.write(PROVENANCE, provenance_file(problem, sections_of(result)))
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
    if "stretches" in content:
        return SplitResult(content, partial(_open_part, folder), folder)
    return Result(content, None, folder)


def _open_part(folder: ResultsFolder, name: str) -> Result:
    return open_result(folder / name)
