"""A folder on this machine or at an fsspec URL, whose files appear whole or not at all."""

import os
import uuid
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from nbdask.data.files import is_url
from nbdask.errors import InputError


@dataclass(frozen=True)
class Location:
    #: A URL or an absolute path, so that it means the same to a worker in another folder.
    url: str

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> "Location":
        url = os.fspath(given).removeprefix("file://")
        return cls(url.rstrip("/") if is_url(url) else os.path.abspath(url))

    @property
    def is_remote(self) -> bool:
        return is_url(self.url)

    def read(self, key: str, max_bytes: int) -> bytes | None:
        """A file's content, cut one byte past the limit, or None if there is no such file."""
        system, root = self._system
        try:
            if self.is_remote:
                return system.cat_file(f"{root}/{key}", start=0, end=max_bytes + 1)
            with open(f"{root}/{key}", "rb") as file:
                return file.read(min(max_bytes + 1, os.fstat(file.fileno()).st_size))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(
                f"{self.url}: cannot read {key}: {error}. Check the path and its rights."
            ) from error

    def write(self, key: str, content: bytes) -> None:
        system, root = self._system
        path = f"{root}/{key}"
        folder, name = path.rsplit("/", 1)
        try:
            system.makedirs(folder, exist_ok=True)
            if self.is_remote:
                system.pipe_file(path, content)
                return
            draft = f"{folder}/.{name}.{uuid.uuid4().hex}"
            with open(draft, "wb") as file:
                file.write(content)
            os.replace(draft, path)
        except OSError as error:
            raise InputError(f"{self.url}: cannot write there: {error}. Choose another place.") from error

    def names(self) -> list[str]:
        """What the folder holds, drafts aside. A file in the folder's place holds itself."""
        system, root = self._system
        system.invalidate_cache(root)
        if not system.exists(root):
            return []
        names = (path.rstrip("/").rsplit("/", 1)[-1] for path in system.ls(root, detail=False))
        return sorted(name for name in names if not name.startswith(".zarr.json."))

    @cached_property
    def _system(self) -> tuple[Any, str]:
        import fsspec

        if not self.is_remote:
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.core.url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self.url}: cannot use this URL: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return {"url": self.url}
