"""Wait for workers in other processes, and check that they can run the search."""

import asyncio
import contextlib
import os
import pkgutil
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed.comm import get_address_host_port

from nbdask.cluster.admission import (
    Admission,
    ForwardWarnings,
    Refusal,
    Requirements,
    inputs_of,
    probe_name,
    software,
)
from nbdask.cluster.notices import say
from nbdask.cluster.scaling import MAX_BAD_MACHINES, JobScaler
from nbdask.errors import InputError
from nbdask.io.location import Location
from nbdask.io.sources.data import Data
from nbdask.version import __version__

#: While there is no worker, that is said after the first time, and then at intervals of the second. A new
#: reason is said after the first time too.
_FIRST_NOTICE_SECONDS, _NOTICE_SECONDS = 2.0, 300.0
#: A worker's port that has not accepted a connection after this long is taken to be behind a firewall.
_REACH_SECONDS = 5.0
#: The longest wait for a worker of a running cluster, and that for workers which may be in a batch queue.
_WORKER_SECONDS, _QUEUE_SECONDS = 60.0, 12 * 3600.0


@dataclass
class Workers:
    """The workers of a cluster, as the client sees them."""

    client: Any
    #: The cluster file or the address, for messages.
    name: str
    #: The longest time to wait without any worker, in seconds, and what to tell the user after that.
    timeout: float | None = None
    advice: str = "Start workers, or wait longer with DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=1d."
    #: The batch jobs, if nbdask submits them. It can then replace a worker that fails the check.
    jobs: JobScaler | None = None
    #: The user's cluster object, if there is one. It is only read.
    cluster: Any = None
    _were_requested: bool = field(default=False, init=False)
    _waiting_since: float | None = field(default=None, init=False)
    #: The time and the text of the last notice.
    _notice: tuple[float, str] = field(default=(0.0, ""), init=False)
    _warnings_plugin: str | None = field(default=None, init=False)
    _refused_machines: set[str] = field(default_factory=set, init=False)

    def watch(self) -> bool:
        """Return whether there is a worker.

        While there is none, print a message at intervals. Raise `InputError` after the timeout.
        """
        if self.client.status != "running":
            raise InputError(f"{self.name}: the scheduler was lost. Run the same command again to resume.")
        if self.client.scheduler_info(n_workers=1)["workers"]:
            self._waiting_since = None
            return True
        # A cluster without `SpecCluster`'s list of workers may have requested some.
        self._were_requested |= bool(getattr(self.cluster, "worker_spec", self.cluster))
        now, status = time.monotonic(), self._status()
        if self._waiting_since is None:
            self._waiting_since, self._notice = now, (now, "")
        if now - self._waiting_since > self._timeout():
            raise self.timeout_error()
        if now - self._notice[0] >= (_NOTICE_SECONDS if status == self._notice[1] else _FIRST_NOTICE_SECONDS):
            self._notice = now, status
            say(f"Waiting for a worker of {self.name}: {status}.")
        return False

    def timeout_error(self) -> InputError:
        return InputError(
            f"{self.name}: no worker started in {self._timeout():g} s: {self._status()}. {self.advice}"
        )

    @contextlib.contextmanager
    def admit(self, folder_url: str | None, data: Data | None = None) -> Iterator[None]:
        """Wait for a worker that can use the folder and read the data, and check all that join later."""
        folder, name = Location.of(folder_url) if folder_url else None, f"nbdask-{uuid.uuid4().hex}"
        required = Requirements(software(), folder, probe_name(), inputs_of(data, folder) if data else ())
        with contextlib.ExitStack() as stack:
            if folder:
                folder.write(required.probe, b"nbdask")
                stack.callback(_quietly, folder.remove, required.probe)
            try:
                admitted = self._wait_for_usable_workers(required)
            except InputError:
                if self.jobs and self._refused_machines:
                    self._refused_machines.clear()
                    self.client.sync(self.jobs.retry_machines)
                raise
            self.client.subscribe_topic(name, self._on_late_refusal)
            stack.callback(_quietly, self.client.unsubscribe_topic, name)
            stack.callback(self._unregister, name)
            self._register(Admission(required, admitted, name), name)
            if self._warnings_plugin is None:
                self._warnings_plugin = f"{name}-warnings"
                self._register(ForwardWarnings(), self._warnings_plugin)
            yield

    def close(self) -> None:
        """Remove the plugin from workers that keep running after the search."""
        if self._warnings_plugin:
            self._unregister(self._warnings_plugin)

    def _timeout(self) -> float:
        configured = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout"))
        return self.timeout or configured or (_QUEUE_SECONDS if self._were_requested else _WORKER_SECONDS)

    def _status(self) -> str:
        if self.cluster and not self._were_requested:
            return "the cluster has requested none (see its methods scale and adapt)"
        return self.jobs.status() if self.jobs else "none has joined"

    def _register(self, plugin: Any, name: str) -> None:
        # A worker may leave meanwhile. The others, and those that join later, still get the plugin.
        with contextlib.suppress(OSError):
            self.client.register_plugin(plugin, name=name)

    def _unregister(self, name: str) -> None:
        if self.client.status == "running":
            _quietly(self.client.unregister_worker_plugin, name)

    def _wait_for_worker(self) -> None:
        if not self.watch():
            # A cluster that scales with the work starts no worker until it has a task.
            dummy_task = self.client.submit(os.getpid, pure=False)
            while not self.watch():
                time.sleep(0.2)
            dummy_task.release()

    def _wait_for_usable_workers(self, required: Requirements) -> list[str]:
        """Return the addresses of the workers that pass the check. There is at least one."""
        refused = 0
        while True:
            self._wait_for_worker()
            if not self.jobs:
                # A batch job checks both before it joins.
                self._check_reach()
                self._check_versions()
            answers = self.client.run(required.check, on_error="return")
            for answer in answers.values():
                # An OSError means that a worker has just left.
                if isinstance(answer, Exception) and not isinstance(answer, OSError):
                    raise answer
            failed = {address: each for address, each in answers.items() if isinstance(each, Refusal)}
            admitted = [address for address, each in answers.items() if each is None]
            refused += bool(failed)
            # The workers of a running cluster are not ours to stop for what may be a mistake in --out.
            if failed and (not self.jobs or (refused >= MAX_BAD_MACHINES and not admitted)):
                address, refusal = next(iter(failed.items()))
                raise InputError(
                    f"{self.name}: {len(failed)} of {len(answers)} workers cannot use "
                    f"{required.folder.url if required.folder else 'the data'}: {address} {refusal.reason} "
                    f"{self._advice_for(refusal.reason)}"
                )
            for address, refusal in failed.items():
                self.client.sync(self._refuse, address, refusal.machine, refusal.reason)
            if admitted:
                return admitted

    async def _on_late_refusal(self, event: tuple[float, Sequence[str]]) -> None:
        await self._refuse(*event[1])

    async def _refuse(self, address: str, machine: str, reason: str) -> None:
        why = f"The worker on {machine} {reason} {self._advice_for(reason)}"
        if machine not in self._refused_machines:
            self._refused_machines.add(machine)
            action = f"no more jobs are sent to {machine}" if self.jobs else "a worker was stopped"
            say(f"warning: {self.name}: {action}. {why}")
        if self.jobs:
            await self.jobs.refuse(address, machine, why)

    def _advice_for(self, reason: str) -> str:
        if "://" in reason and "credentials" in reason:
            return (
                "The cluster file gives workers credentials with inherit (HTCondor) or secret (Kubernetes)."
            )
        return (
            "Keep --out and the data on a disk that the workers share, or at a URL such as s3://bucket/name."
        )

    def _check_reach(self) -> None:
        """Refuse workers that the scheduler cannot connect to. Dask would try each for minutes."""
        self._check_version("the scheduler", "nbdask", self._on_scheduler("nbdask:__version__"), __version__)
        addresses = [each for each in self.client.nthreads() if each.startswith(("tcp://", "tls://"))]
        unreachable = self.client.run_on_scheduler(_unreachable, addresses)
        if unreachable := [each for each in unreachable if each in self.client.nthreads()]:
            raise InputError(
                f"{self.name}: the scheduler cannot connect to {len(unreachable)} of {len(addresses)} "
                f"workers, such as {unreachable[0]}. They accept no inbound connection, perhaps because of a "
                "firewall. Start them with a --worker-port that is open, or use a cluster file, whose "
                "workers need no open port."
            )

    def _check_versions(self) -> None:
        """Compare versions. Only standard-library functions are sent, because nbdask may be missing."""
        for name, attribute, ours in (
            ("nbdask", "nbdask:__version__", __version__),
            ("Python", "sys:implementation.cache_tag", sys.implementation.cache_tag),
        ):
            for address, theirs in self.client.run(
                pkgutil.resolve_name, attribute, on_error="return"
            ).items():
                self._check_version(f"the worker {address}", name, theirs, ours)
            # The scheduler unpacks the graph, and so imports nbdask too.
            self._check_version("the scheduler", name, self._on_scheduler(attribute), ours)

    def _on_scheduler(self, attribute: str) -> Any:
        try:
            return self.client.run_on_scheduler(pkgutil.resolve_name, attribute)
        except ImportError as error:
            return error

    def _check_version(self, process: str, name: str, theirs: Any, ours: str) -> None:
        # An OSError means that a worker has just left, which is not a version mismatch.
        if theirs != ours and not isinstance(theirs, OSError):
            has = f"no {name} ({theirs})" if isinstance(theirs, Exception) else f"{name} {theirs}"
            raise InputError(
                f"{self.name}: {process} has {has}, and this command has {name} {ours}. "
                "Install the same version there."
            )


async def _unreachable(addresses: list[str]) -> list[str]:
    """Run on the scheduler. Return the addresses at which no connection is accepted."""

    async def accepts(address: str) -> bool:
        try:
            async with asyncio.timeout(_REACH_SECONDS):
                _, writer = await asyncio.open_connection(*get_address_host_port(address))
        except OSError:
            return False
        writer.close()
        return True

    answers = await asyncio.gather(*map(accepts, addresses))
    return [address for address, accepted in zip(addresses, answers, strict=True) if not accepted]


def _quietly(action: Any, *arguments: Any) -> None:
    """Tidy up, without hiding the error that ended the search."""
    with contextlib.suppress(Exception):
        action(*arguments)
