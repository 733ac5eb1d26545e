"""The results folder. It holds one search, which another search never replaces without ``--overwrite``."""

import contextlib
import json
import os
import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import psutil

from nbdask.errors import InputError
from nbdask.io.bands.manifest import STAGED as STAGED_FROM
from nbdask.io.disk import is_draft
from nbdask.io.location import Location
from nbdask.models.table import MODELS
from nbdask.problem import Problem
from nbdask.search.labels import Labels
from nbdask.search.layout import Layout, count_templates
from nbdask.search.settings import flag
from nbdask.store.gridstore import GridStore
from nbdask.store.lock import Lock
from nbdask.store.search_zarr import (
    create_store,
    empty_store,
    grid_stores,
    has_finished_chunks,
    read_attributes,
)
from nbdask.version import __version__

STORE, RESULT, REPORT, STAGED = "search.zarr", "result.json", "report.html", "staged.zarr"
EVIDENCE, CANDIDATES, SUB_BANDS, PLOTS = "evidence.npz", "candidates.csv", "sub_bands.csv", "plots"
STAGING_WARNINGS, INPUTS, PROVENANCE = "staging-warnings.json", "campaign-inputs.json", "provenance.json"
SAMPLES, DUAL_SAMPLES = "posterior_samples.csv", "dual_harmonic_samples.csv"
#: What ``--targeted`` analysed. A search keeps that in its store.
TARGETED = "targeted-inputs.json"
DETECTION_PAR, LIMITS = "detection.par", "limits_by_frequency.csv"
PLOT_KINDS = ("pdf", "svg", "png")
_FIGURES = (
    "posterior",
    "dual-harmonic",
    "noise-in-time",
    "noise-in-frequency",
    "map",
    "timing",
    "distribution",
    "loudest",
    "vetoes",
    "upper-limit",
    "limits-by-frequency",
    *(name for model in MODELS for name in model.sections.figure_names),
)
_PLOT_FILES = [f"{PLOTS}/{name}.{kind}" for name in dict.fromkeys(_FIGURES) for kind in PLOT_KINDS]
#: What a search writes when its grid is finished. A campaign adds the ``INPUTS``.
OUTPUTS = (
    RESULT,
    INPUTS,
    PROVENANCE,
    REPORT,
    EVIDENCE,
    CANDIDATES,
    SUB_BANDS,
    LIMITS,
    DETECTION_PAR,
    *_PLOT_FILES,
)
_MAX_BYTES = 1_000_000_000
_DESCRIPTIONS = {
    "source": "the par file or sky position",
    "data": "the data, or the segments of them that are used",
    "span": "the span of the data",
    "chunks": "the chunks",
}


class OtherSearchError(InputError):
    """The folder holds the work of a different search."""


@dataclass(frozen=True)
class ResultsFolder:
    """A results folder, at a local path or an fsspec URL."""

    url: str
    #: Set while a run holds the folder.
    lock: Lock | None = field(default=None, compare=False)
    #: Whether the folder already holds the search that reserved it.
    resumes: bool = field(default=False, compare=False)

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> Self:
        if not os.fspath(location):
            raise InputError("The name of the results folder is empty. Give a folder, or . for this one.")
        return cls(Location.of(os.path.expanduser(location)).url)

    def __truediv__(self, name: str) -> str:
        return f"{self.url}/{name}"

    def __reduce__(self) -> tuple[Any, ...]:
        return ResultsFolder, (self.url,)

    @cached_property
    def location(self) -> Location:
        return Location(self.url)

    def exists(self, name: str) -> bool:
        return self.location.exists(name)

    def read(self, name: str) -> bytes:
        content = self.location.read(name, _MAX_BYTES)
        if content is None:
            raise InputError(f"{self / name} is missing. Run the search again to write it.")
        return content

    def write(self, name: str, content: bytes) -> None:
        """Write a file atomically."""
        if self.lock:
            self.lock.confirm()
        self.location.write(name, content)

    def remove(self, name: str) -> None:
        self.location.remove(name)

    @contextlib.contextmanager
    def locked(self) -> Iterator[Self]:
        """Lock the folder against other runs."""
        if os.path.isfile(self.url):
            raise InputError(f"{self.url} is a file. Give a folder as --out.")
        with Lock(self.location) as lock:
            yield replace(self, lock=lock)

    @contextlib.contextmanager
    def reserve(self, problem: Problem, *, overwrite: bool) -> Iterator[Self]:
        """Lock the folder, and check that the search may use it and fits. Only `begin` changes results."""
        with self.locked() as folder:
            self.protect_data(problem)
            resumes = not overwrite and self._holds(problem)
            if not problem.settings.targeted:
                self._refuse_too_large(problem)
            if resumes:
                # Temporary files take space that the rest of the search may need.
                folder.remove_drafts()
            yield replace(folder, resumes=resumes)
            folder.remove_drafts()

    def begin(self, problem: Problem) -> list[GridStore]:
        """Create the store of the reserved folder, or repair the existing one. ``--targeted`` has none."""
        if not self.resumes:
            self.clear()
        elif problem.data.is_in_memory:
            # Copying these again is as quick as checking the copy.
            self.remove(STAGED)
        if problem.settings.targeted:
            inputs = {"nbdask_version": __version__, "identity": problem.identity()}
            self.remove(STORE)
            self.write(TARGETED, json.dumps(inputs, indent=2).encode() + b"\n")
            return []
        return create_store(self / STORE, *_definition(problem), repair=self.resumes)

    def remove_drafts(self) -> None:
        """Remove the temporary files that killed runs and workers left."""
        folders = (STORE, PLOTS) if self.location.has_drafts else ()
        within = (f"{name}/{key}" for name in folders for key in (self.location / name).sizes())
        for key in filter(is_draft, [*self.location.names(drafts=True), *within]):
            if self.lock is None or not self.lock.owns(key):
                self.remove(key)

    def remove_outputs(self) -> None:
        """Only ``--targeted`` writes samples. Beside any other search, such files are the user's own."""
        for name in self._present((*OUTPUTS, *(SAMPLES, DUAL_SAMPLES) * self.exists(TARGETED))):
            self.remove(name)

    def clear(self) -> None:
        """Remove the files of a search, and no others. An empty store replaces the old one."""
        self.remove_outputs()
        for name in self._present((STAGING_WARNINGS, TARGETED)):
            self.remove(name)
        if os.path.isfile(self / STORE):
            self.remove(STORE)
        if self.exists(STORE):
            empty_store(self / STORE)
        self.remove(STAGED)

    def refuse_existing(self, names: tuple[str, ...]) -> None:
        """Raise `InputError` if any of these files exists, since writing would replace it."""
        for name in self._present(names):
            if name != STORE or not (self.location / name).is_empty():
                raise InputError(
                    f"{self.url} already holds a {name}, which is damaged or is not from this search. "
                    "Give another --out, or --overwrite to replace it."
                )

    def _present(self, names: tuple[str, ...]) -> list[str]:
        """Return the names that exist. The folder is listed first, which saves requests to a remote store."""
        listed = self.location.names()
        return [name for name in names if name.partition("/")[0] in listed and self.exists(name)]

    def _holds(self, problem: Problem) -> bool:
        """Return whether the folder holds this search. Raise `InputError` if it holds other results."""
        stored = read_attributes(self / STORE) or self._targeted_inputs()
        if stored is None:
            # The store may have lost only its root's metadata.
            if not problem.settings.targeted and grid_stores(self / STORE, *_definition(problem))[0].exists():
                return True
            self.refuse_existing((STORE, *OUTPUTS, *(SAMPLES, DUAL_SAMPLES) * problem.settings.targeted))
            return False
        identity = stored.get("identity")
        if identity == problem.identity() and stored.get("nbdask_version") == __version__:
            return True
        if isinstance(identity, dict) and (self.exists(RESULT) or has_finished_chunks(self / STORE)):
            self._refuse_changes(stored, problem.identity())
        self.refuse_existing(OUTPUTS)
        return False

    def _targeted_inputs(self) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self.read(TARGETED))) if self.exists(TARGETED) else None
        except (ValueError, TypeError, RecursionError):
            return None

    def _refuse_changes(self, attributes: Mapping[str, Any], wanted: dict[str, Any]) -> None:
        if (version := attributes.get("nbdask_version")) != __version__:
            raise OtherSearchError(
                f"{self.url} holds a search by nbdask {version}, whose numbers may differ from those of "
                f"{__version__}. Resume it with {version}, give another --out, or --overwrite to replace it."
            )
        raise OtherSearchError(
            f"{self.url} holds another search. It differs in: "
            f"{describe_changes(attributes['identity'], wanted)}. "
            "Give another --out, or --overwrite to replace it."
        )

    def remove_segments(self, problem: Problem, kept: Container[str] = ()) -> None:
        """Remove the searches that an earlier split at glitches left in subfolders, other than ``kept``."""
        names = [name for name in self.location.names() if _SEGMENT.fullmatch(name) and name not in kept]
        found = {name: ResultsFolder(self / name) for name in names}
        old = {name: each for name, each in found.items() if read_attributes(each / STORE) is not None}
        for each in old.values():
            each.protect_data(problem)
        for name, each in old.items():
            self.remove(RESULT)
            with each.locked() as locked:
                locked.clear()
                locked.remove(STORE)
            if each.location.is_empty():
                self.remove(name)

    def protect_data(self, problem: Problem) -> None:
        """Refuse to write where input data may be. Even ``--overwrite`` must not remove their only copy."""
        for data in problem.data.stores:
            if self.location.is_within(data):
                raise InputError(f"{self.url} is within the data, {data.url}. Give another --out.")
            if any(data.is_within(self.location / name) for name in (STORE, STAGED)):
                raise InputError(f"The data, {data.url}, are where the search writes. Give another --out.")
        foreign = [
            f"{STORE}/{name}"
            for name in (self.location / STORE).names()
            if "." in name.lstrip(".") and name not in ("zarr.json", STORE)
        ]
        root = self.location.read(f"{STAGED}/zarr.json", _MAX_BYTES) or b""
        if os.path.isfile(self / STAGED) or (root.endswith(b"}") and STAGED_FROM.encode() not in root):
            foreign.append(STAGED)
        if foreign:
            raise InputError(
                f"{self / foreign[0]} is where the search writes, and may be data. "
                "Move or remove it, or give another --out."
            )

    def _refuse_too_large(self, problem: Problem) -> None:
        needed = sum(store.full_bytes() for store in grid_stores(self / STORE, *_definition(problem)))
        store = self.location / STORE
        free = store.free_bytes()
        # The present store is either reused or removed, so its size is available. Measuring it is slow, so
        # that is done only if the free space is too small.
        if needed > free and (more := needed - sum(store.sizes().values())) > free:
            templates = count_templates(problem.layouts)
            first = problem.layouts[0]
            smaller = (
                "a wider --sub-band" if first.pooled else f"--keep {'peaks' if first.keep_grid else 'maxima'}"
            )
            raise InputError(
                f"This search of {templates:.3g} templates needs {more / 1e9:,.3f} GB more in {self.url}, "
                f"and the disk has {free / 1e9:,.3f} GB free. Make room, give another --out, "
                f"or store less with {smaller}."
            )


def reserved(
    out: str | os.PathLike[str] | None, problem: Problem, overwrite: bool
) -> contextlib.AbstractContextManager[ResultsFolder | None]:
    """Reserve the folder ``out`` for the search. The context gives None if nothing is to be written."""
    if out is not None:
        return ResultsFolder.at(out).reserve(problem, overwrite=overwrite)
    needed, memory = sum(layout.stored_bytes for layout in problem.layouts), psutil.virtual_memory().total
    if needed > memory and not problem.settings.targeted:
        raise InputError(
            f"Without a results folder this search would hold {needed / 1e9:,.1f} GB in memory, "
            f"and there are {memory / 1e9:,.1f} GB. Give a folder as out."
        )
    return contextlib.nullcontext()


#: The subfolder of the sum over all the segments between glitches.
COMBINED = "combined"
_SEGMENT = re.compile(rf"stretch-\d+|{COMBINED}")


def segment_folder(index: int) -> str:
    """Return the subfolder of one segment, counted from 0, of a search that was split at glitches."""
    return f"stretch-{index + 1}"


def describe_changes(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """Name what differs between two values of `Problem.identity`. The text is empty if nothing does."""
    changed = [name for name in {**stored, **wanted} if stored.get(name) != wanted.get(name)]
    return "; ".join(
        _DESCRIPTIONS.get(name)
        or f"{flag(name)} (was {_shown(stored.get(name))}, now {_shown(wanted.get(name))})"
        for name in changed
        if name != "chunks" or changed == ["chunks"]
    )


def _definition(problem: Problem) -> tuple[tuple[Layout, ...], Labels, dict[str, Any]]:
    return problem.layouts, problem.model.labels, problem.identity()


def _shown(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return "the default" if value is None else str(value)
