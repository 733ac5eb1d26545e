"""What runs on each worker: the check that it must pass before any task, and the forwarding of warnings."""

import asyncio
import os
import socket
import sys
import time
import uuid
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from distributed import WorkerPlugin
from distributed.core import Status
from distributed.protocol import pickle

from nbdask.errors import InputError, InputWarning
from nbdask.io.location import Location
from nbdask.io.sources.data import Data
from nbdask.version import __version__

#: The variable that holds the batch system's name for a job's machine.
MACHINE = "NBDASK_MACHINE"
#: A disk or a store that does not answer for this long is taken to be absent.
_ANSWER_SECONDS = 60.0
#: A first failure may be a passing fault of the network, so the check is repeated after this long.
_RETRY_SECONDS = 1.0


def software() -> str:
    """Return the versions that must be the same in every process of a search."""
    return f"nbdask {__version__} on {sys.implementation.cache_tag}"


def machine_name() -> str:
    return os.environ.get(MACHINE) or socket.gethostname()


@dataclass(frozen=True)
class Refusal:
    """Why a worker cannot take part in a search."""

    machine: str
    #: The rest of a sentence whose subject is the worker.
    reason: str


@dataclass(frozen=True)
class Requirements:
    """What a search needs of each worker."""

    software: str
    #: The folder that the worker must write in, and a file that it must find there.
    folder: Location | None = None
    probe: str = ""
    #: Local files and folders of data that it must see.
    inputs: tuple[str, ...] = ()

    async def check(self) -> Refusal | None:
        """Run on a worker. Return the reason why it cannot run the search, if there is one."""
        try:
            reason = await asyncio.wait_for(asyncio.to_thread(self._fault), _ANSWER_SECONDS)
        except TimeoutError:
            reason = f"got no answer from the disk or the store in {_ANSWER_SECONDS:g} s."
        return Refusal(machine_name(), reason) if reason else None

    def _fault(self) -> str | None:
        if software() != self.software:
            return f"has {software()}, and this command has {self.software}."
        if self._file_fault():
            time.sleep(_RETRY_SECONDS)
            return self._file_fault()
        return None

    def _file_fault(self) -> str | None:
        if self.folder:
            try:
                if self.folder.read(self.probe, 100) is None:
                    return f"does not see a file that was written in {self.folder.url}."
                answer = probe_name()
                self.folder.write(answer, b"nbdask")
                self.folder.remove(answer)
            except InputError as error:
                return f"says: {error}"
        missing = (path for path in self.inputs if not os.access(path, os.R_OK))
        return next((f"cannot read the data {path}." for path in missing), None)


def inputs_of(data: Data, folder: Location | None) -> tuple[str, ...]:
    """Return local paths that the workers will read: one file from each folder of data, and the stores."""
    # The command itself copies a band to a results folder at a URL, but only the workers can extract one.
    is_copied = folder is not None and folder.is_remote
    sources = [source for source in data.sources if source.needs_extraction or not is_copied]
    files = {os.path.dirname(path): path for source in sources for path in source.files}
    paths = [*files.values(), *(store.url for source in sources for store in source.stores)]
    return tuple(os.path.abspath(path) for path in paths if os.path.exists(path))


def probe_name() -> str:
    """Return a new name for a probe. It is a temporary file's, so a probe that is left is removed later."""
    return f".worker-check.{uuid.uuid4().hex}"


class Admission(WorkerPlugin):
    """Check each worker that joins during a search. Dask gives it no task until `setup` has returned."""

    def __init__(self, required: Requirements, admitted: Collection[str], topic: str) -> None:
        self._required, self._admitted, self._topic = required, set(admitted), topic

    async def setup(self, worker: Any) -> None:
        if worker.address in self._admitted or not (refusal := await self._required.check()):
            return
        worker.log_event(self._topic, [worker.address, refusal.machine, refusal.reason])
        # A paused worker starts no task. Its memory monitor would make it run again.
        worker.memory_manager.memory_pause_fraction = False
        worker.status = Status.paused
        worker.loop.add_callback(worker.close_gracefully, restart=False)


class ForwardWarnings(WorkerPlugin):
    """Forward the warnings of tasks to the user, who does not see the worker's log."""

    def __init__(self) -> None:
        self._client_process = socket.gethostname(), os.getpid()

    def setup(self, worker: Any) -> None:
        self._previous = previous = warnings.showwarning
        # In the client's own process, a forwarded warning would be forwarded again without end.
        if self._client_process == (socket.gethostname(), os.getpid()):
            return

        def show(message: Warning | str, category: type[Warning], *origin: Any, **options: Any) -> None:
            if issubclass(category, InputWarning):
                # Dask's clients raise the events of this topic as warnings.
                event = {"message": pickle.dumps(str(message)), "category": pickle.dumps(category)}
                worker.log_event("warn", event)
            else:
                previous(message, category, *origin, **options)

        warnings.showwarning = show
        # A worker may serve several searches, and each must hear of the warning.
        warnings.simplefilter("always", InputWarning)

    def teardown(self, worker: Any) -> None:
        warnings.showwarning = self._previous
