"""The results folder, which holds one search and never loses it to another."""

import os
import uuid
from dataclasses import dataclass
from typing import Any

import fsspec

from nbdask.errors import InputError
from nbdask.search.problem import Problem
from nbdask.search.settings import flag
from nbdask.search.store import create_store, read_attributes

STORE, RESULT, STAGED = "search.zarr", "result.json", "data.zarr"
_DESCRIPTIONS = {
    "source": "the par file or sky position",
    "data": "the data, or the stretches of them that are used",
    "span": "the span of the data",
    "chunks": "the chunks",
}


@dataclass(frozen=True)
class ResultsFolder:
    """A local path or an fsspec URL."""

    url: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "ResultsFolder":
        text = os.fspath(location)
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(text))

    def __truediv__(self, name: str) -> str:
        return f"{self.url}/{name}"

    def exists(self, name: str) -> bool:
        system, path = self._resolve(name)
        return bool(system.exists(path))

    def read(self, name: str) -> bytes:
        system, path = self._resolve(name)
        return bytes(system.cat_file(path))

    def write(self, name: str, content: bytes) -> None:
        """Replace a file whole, or not at all."""
        system, path = self._resolve(name)
        system.makedirs(path.rpartition("/")[0], exist_ok=True)
        draft = f"{path}.{uuid.uuid4().hex}.partial"
        system.pipe_file(draft, content)
        system.mv(draft, path)

    def remove(self, name: str) -> None:
        system, path = self._resolve(name)
        if system.exists(path):
            system.rm(path, recursive=True)

    def claim(self, problem: Problem, *, overwrite: bool) -> None:
        """Make the folder's store, unless it already holds this very search."""
        if os.path.isfile(self.url):
            raise InputError(f"{self.url} is a file. Give a folder as --out.")
        identity = problem.identity()
        stored = None if overwrite else read_attributes(self / STORE)
        if stored is not None:
            self._refuse_changes(stored["identity"], identity)
            return
        if not overwrite and self.exists(RESULT):
            raise InputError(f"{self.url} already holds a {RESULT}. Give another --out, or --overwrite.")
        for name in (RESULT, STAGED):
            self.remove(name)
        create_store(self / STORE, problem.layouts, problem.settings.statistic, identity)

    def _refuse_changes(self, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
        changed = [name for name in wanted if stored.get(name) != wanted[name]]
        if changed:
            named = [
                _DESCRIPTIONS.get(name) or f"{flag(name)} (was {stored.get(name)}, now {wanted[name]})"
                for name in changed
                if name != "chunks" or changed == ["chunks"]
            ]
            raise InputError(
                f"{self.url} holds another search. It differs in: {'; '.join(named)}. "
                "Give another --out, or --overwrite to replace it."
            )

    def _resolve(self, name: str) -> tuple[Any, str]:
        system, path = fsspec.core.url_to_fs(self / name)
        return system, path
