"""What a search found, in memory or read back from its folder."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from nbdask.errors import InputError
from nbdask.report.summary import summarise
from nbdask.search.folder import RESULT, STORE, ResultsFolder
from nbdask.search.store import open_grid, refuse_newer
from nbdask.version import __version__

FORMAT, FORMAT_VERSION = "nbdask result", 1


class Result(Mapping[str, Any]):
    """The keys of ``result.json``, as a read-only mapping, and the searched grid."""

    def __init__(
        self, content: dict[str, Any], datasets: Sequence[xr.Dataset] | None, folder: ResultsFolder | None
    ) -> None:
        self._content, self._datasets, self._folder = content, datasets, folder

    def __getitem__(self, key: str) -> Any:
        return self._content[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __repr__(self) -> str:
        return summarise(self._content)

    def dataset(self, grid: int = 0) -> xr.Dataset:
        """The searched grid, lazily. Only a wide search has more than one: see the key ``grids``."""
        if self._datasets is not None:
            return self._datasets[grid]
        assert self._folder is not None
        return open_grid(self._folder / STORE, grid)

    def save(self) -> None:
        if self._folder is not None:
            self._folder.write(RESULT, json.dumps(self._content, indent=2, allow_nan=False).encode() + b"\n")


def new_result(
    content: dict[str, Any], datasets: Sequence[xr.Dataset], folder: ResultsFolder | None
) -> Result:
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "nbdask_version": __version__}
    # By way of JSON, so that a fresh result equals one that is read back.
    return Result(json.loads(json.dumps({**about, **content})), datasets, folder)


def open_result(path: str | os.PathLike[str]) -> Result:
    """The result in a folder that a search wrote."""
    folder = ResultsFolder.at(path)
    if not folder.exists(RESULT):
        cure = (
            "The search is unfinished: run it again to resume."
            if folder.exists(STORE)
            else "Give a search's --out folder."
        )
        raise InputError(f"{folder.url} holds no {RESULT}. {cure}")
    try:
        content = json.loads(folder.read(RESULT))
    except ValueError as error:
        raise InputError(
            f"{folder / RESULT} is damaged ({error}). Run the search again to rewrite it."
        ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{folder / RESULT} was not written by nbdask. Give a search's --out folder.")
    refuse_newer(folder / RESULT, content.get("format_version"), FORMAT_VERSION)
    return Result(content, None, folder)
