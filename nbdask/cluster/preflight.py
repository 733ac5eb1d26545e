"""Wait for workers in other processes, and check that they can run the search."""

import asyncio
import contextlib
import os
import pkgutil
import sys
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from nbdask.cluster.notices import say
from nbdask.errors import InputError
from nbdask.io.location import Location
from nbdask.version import __version__

_FIRST_NOTICE_SECONDS, _NOTICE_SECONDS = 2.0, 300.0


@dataclass
class Crew:
    """A monitor of the workers of a cluster."""

    client: Any
    #: The cluster file or the address, for messages.
    name: str
    #: The longest time to wait without any worker, in seconds, and what to tell the user after that.
    timeout: float
    advice: str
    #: Describes the state of the requested workers, or raises `InputError` if none can start.
    status: Callable[[], str] = lambda: "none has joined"
    _waiting_since: float | None = field(default=None, init=False)
    _next_notice: float = field(default=0.0, init=False)
    _relay: str | None = field(default=None, init=False)

    def watch(self) -> bool:
        """Return whether there is a worker.

        While there is none, print a message at intervals. Raise `InputError` after the timeout.
        """
        if self.client.status != "running":
            raise InputError(f"{self.name}: the scheduler was lost. Run the same command again to resume.")
        if self.client.scheduler_info(n_workers=1)["workers"]:
            self._waiting_since = None
            return True
        now, status = time.monotonic(), self.status()
        if self._waiting_since is None:
            self._waiting_since, self._next_notice = now, now + _FIRST_NOTICE_SECONDS
        if now - self._waiting_since > self.timeout:
            raise self.timeout_error()
        if now >= self._next_notice:
            self._next_notice = now + _NOTICE_SECONDS
            say(f"Waiting for a worker of {self.name}: {status}.")
        return False

    def timeout_error(self) -> InputError:
        return InputError(
            f"{self.name}: no worker started in {self.timeout:g} s: {self.status()}. {self.advice}"
        )

    def check(self, folder_url: str | None) -> None:
        """Wait for a worker, check the versions and the folder, and relay the workers' warnings."""
        if not self.watch():
            # A cluster that scales with the work starts no worker until it has a task.
            dummy_task = self.client.submit(os.getpid, pure=False)
            while not self.watch():
                time.sleep(0.2)
            dummy_task.release()
        self._check_versions()
        if folder_url:
            self._check_folder(folder_url)
        if self._relay is None:
            from nbdask.cluster.relay import WarningRelay

            self._relay = f"nbdask-warnings-{uuid.uuid4().hex}"
            self.client.register_plugin(WarningRelay(), name=self._relay)

    def close(self) -> None:
        """Remove the plugin from workers that keep running after the search."""
        if self._relay and self.client.status == "running":
            with contextlib.suppress(Exception):
                self.client.unregister_worker_plugin(self._relay)

    def _check_versions(self) -> None:
        """Compare versions. Only standard-library functions are sent, because nbdask may be missing."""
        for name, attribute, ours in (
            ("nbdask", "nbdask:__version__", __version__),
            ("Python", "sys:implementation.cache_tag", sys.implementation.cache_tag),
        ):
            found = self.client.run(pkgutil.resolve_name, attribute, on_error="return")
            versions = {f"the worker {address}": theirs for address, theirs in found.items()}
            try:
                # The scheduler unpacks the graph, and so imports nbdask too.
                versions["the scheduler"] = self.client.run_on_scheduler(pkgutil.resolve_name, attribute)
            except ImportError as error:
                versions["the scheduler"] = error
            for process, theirs in versions.items():
                # An OSError means that a worker has just left, which is not a version mismatch.
                if theirs != ours and not isinstance(theirs, OSError):
                    has = f"no {name} ({theirs})" if isinstance(theirs, Exception) else f"{name} {theirs}"
                    raise InputError(
                        f"{self.name}: {process} has {has}, and this command has {name} {ours}. "
                        "Install the same version there."
                    )

    def _check_folder(self, url: str) -> None:
        folder, probe = Location.of(url), f".worker-check.{uuid.uuid4().hex}"
        folder.write(probe, b"nbdask")
        try:
            answers = self.client.run(_answer_probe, folder, probe, on_error="return")
        finally:
            folder.remove(probe)
        failed = {address: answer for address, answer in answers.items() if isinstance(answer, str)}
        if failed:
            address, reason = next(iter(failed.items()))
            raise InputError(
                f"{self.name}: {len(failed)} of {len(answers)} workers cannot use {url}: {address} {reason} "
                "Give an --out on a disk that the workers share, or a URL such as s3://bucket/name."
            )


async def _answer_probe(folder: Location, probe: str) -> str | None:
    """Read the probe file and write a file beside it, on a worker. Return the reason if that fails."""

    def attempt() -> str | None:
        try:
            if folder.read(probe, 100) is None:
                return "does not see a file that was just written there."
            answer = f".worker-check.{uuid.uuid4().hex}"
            folder.write(answer, b"nbdask")
            folder.remove(answer)
        except InputError as error:
            return f"says: {error}"
        return None

    return await asyncio.to_thread(attempt)
