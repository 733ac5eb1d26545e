"""Keep as many batch jobs as the work needs: replace those that end, and avoid bad machines."""

import asyncio
import contextlib
import itertools
import re
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

from distributed import SchedulerPlugin

from nbdask.cluster.jobs import LOG_START, Batch, CommandError, State
from nbdask.cluster.notices import say
from nbdask.errors import InputError

#: A single job may fail because its node is broken. This many consecutive failures indicate a problem with
#: the jobs themselves.
_MAX_FAILURES = 3
#: Failures on different machines are allowed more often. If a quarter of a pool cannot run the jobs, the
#: first five all fail in one run of a thousand.
MAX_BAD_MACHINES = 5
#: More jobs are submitted while the waiting tasks would take longer than this many seconds.
_TARGET_SECONDS = 20.0
#: Jobs are cancelled when there has been too little work for them for this many seconds.
_SURPLUS_SECONDS = 10.0
#: An analysis of an idle job loads the pool, so it is first made after this long, and then ever more rarely.
_EXPLAIN_SECONDS = 3.0
#: At most this many commands of the batch system run at once, however many jobs there are.
_COMMANDS_AT_ONCE = 4
_LOG_LINES = 8
_T = TypeVar("_T")


@dataclass(eq=False)
class _Job:
    #: The worker's name, which is also that of its log.
    name: str
    #: The batch system's ID, once the job is submitted.
    id: str | None = None
    joined: bool = False
    ending: bool = False


class JobScaler(SchedulerPlugin):
    """The jobs of one run. Except for `status`, the methods run in the scheduler's event loop."""

    def __init__(self, scheduler: Any, batch: Batch, max_jobs: int) -> None:
        self._scheduler, self._batch = scheduler, batch
        self._jobs: dict[str, _Job] = {}
        self._names = (f"worker-{number}" for number in itertools.count())
        #: The names of the workers that are connected, by address.
        self._workers: dict[str, str] = {}
        #: The machines from which a worker has joined, and the reason why each of the others is avoided.
        self._usable: set[str] = set()
        self._avoided: dict[str, str] = {}
        self._queue: dict[str, State] = {}
        self._explanation = ""
        self._failures, self._limit = 0, max_jobs
        self._fatal_error: str | None = None
        self._warnings: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._command_slots = asyncio.Semaphore(_COMMANDS_AT_ONCE)
        self._loops: list[asyncio.Task[None]] = []
        self._closing = False

    async def begin(self) -> None:
        self._scheduler.add_plugin(self, name="nbdask-jobs")
        self._scheduler.no_workers_timeout = self._batch.file.wait
        self._loops = [self._spawn(self._scale()), self._spawn(self._poll_queue())]

    async def end(self) -> None:
        """Stop, and wait for the commands that are running. The caller cancels the jobs."""
        self._closing = True
        for loop in self._loops:
            loop.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def status(self) -> str:
        """Describe the jobs in the queue, or raise `InputError` if no worker can be started."""
        if self._fatal_error:
            raise InputError(self._fatal_error)
        counts = Counter(state.text for state in self._queue.values())
        states = "; ".join(f"{n} job{'s' * (n > 1)} {state}" for state, n in counts.items())
        return ". ".join(filter(None, [states or "submitting a job", self._explanation]))

    async def refuse(self, address: str, machine: str, reason: str) -> None:
        """Drop a worker that cannot take part in the search, and send no more jobs to its machine."""
        # As the removal is expected, it does not count against the tasks that the worker was given.
        await self._scheduler.remove_worker(address, stimulus_id="nbdask-refusal", expected=True)
        await self._avoid(machine, reason)

    async def retry_machines(self) -> None:
        """Try every machine again, because the next search may have another folder."""
        self._avoided.clear()
        self._fatal_error, self._failures = None, 0
        self._scheduler.no_workers_timeout = self._batch.file.wait

    def add_worker(self, scheduler: Any, worker: str) -> None:
        state = scheduler.workers[worker]
        self._workers[worker] = state.name
        self._usable.add(state.extra.get("machine", ""))
        self._failures, self._explanation, self._queue = 0, "", {}
        if job := self._jobs.get(state.name):
            job.joined = True

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        if (job := self._jobs.get(self._workers.pop(worker, ""))) and not (job.ending or self._closing):
            job.ending = True
            self._spawn(self._report_loss(job))

    async def _scale(self) -> None:
        needed_at = time.monotonic()
        while True:
            # One worker always stays, so that the next step does not wait in the queue again.
            wanted = max(1, min(self._scheduler.adaptive_target(_TARGET_SECONDS), self._limit))
            for name in itertools.islice(
                self._names, 0 if self._fatal_error else max(0, wanted - len(self._jobs))
            ):
                self._jobs[name] = _Job(name)
                self._spawn(self._submit(self._jobs[name]))
            surplus = sum(not job.ending for job in self._jobs.values()) - wanted
            if surplus <= 0:
                needed_at = time.monotonic()
            elif time.monotonic() - needed_at > _SURPLUS_SECONDS:
                await self._shrink(surplus, wanted)
                needed_at = time.monotonic()
            await asyncio.sleep(0.5)

    async def _shrink(self, surplus: int, wanted: int) -> None:
        """Cancel the newest jobs that have not joined. Then retire workers, which hand over their data."""
        for job in self._pending()[-surplus:]:
            self._drop(job)
        if len(self._workers) > wanted and (idle := self._scheduler.workers_to_close(target=wanted)):
            self._spawn(self._retire(idle))

    async def _retire(self, addresses: list[str]) -> None:
        found = {address: self._jobs.get(self._workers.get(address, "")) for address in addresses}
        jobs = {address: job for address, job in found.items() if job and not job.ending}
        for job in jobs.values():
            job.ending = True
        try:
            await self._scheduler.retire_workers(workers=list(jobs), close_workers=True)
        finally:
            for address, job in jobs.items():
                # A worker stays if no other could take its data.
                job.ending = address not in self._workers
                if job.ending:
                    self._drop(job)

    async def _submit(self, job: _Job) -> None:
        avoided = list(self._avoided)
        try:
            job.id = await self._ask(self._batch.submit, self._scheduler.address, job.name, avoided)
        except CommandError as error:
            job.ending = True
            if avoided and not self._workers:
                # SLURM rejects a job that excludes every node.
                self._failures += 1
                if self._failures >= _MAX_FAILURES:
                    self._give_up(f"{self._avoided.get(avoided[-1], '')}\nWithout that machine, {error}")
            else:
                self._note_failure(f"{error}\nCorrect this in the cluster file.", certain=not self._usable)
            # A busy batch system may reject a job now and accept it later.
            await asyncio.sleep(1)
            del self._jobs[job.name]

    async def _poll_queue(self) -> None:
        waiting_since, explain_after = time.monotonic(), _EXPLAIN_SECONDS
        while True:
            # The longer jobs wait, the less often the batch system is asked about them.
            await asyncio.sleep(min(1 + (time.monotonic() - waiting_since) / 10, 60))
            if not (pending := self._pending()):
                waiting_since, explain_after = time.monotonic(), _EXPLAIN_SECONDS
                continue
            # A busy batch system sometimes fails to answer. That does not mean that the jobs ended.
            with contextlib.suppress(CommandError):
                self._queue = queue = await self._ask(self._batch.queued)
                for job in pending:
                    state = queue.get(str(job.id))
                    if not (job.joined or job.ending) and (state is None or state.kind == "held"):
                        await self._report_failure(job, state)
                if not (waiting := self._waiting()) or self._workers:
                    self._explanation = ""
                elif (waited := time.monotonic() - waiting_since) > explain_after:
                    explain_after = 2 * waited
                    self._explanation = await self._ask(self._batch.explain_wait, waiting[0])

    async def _report_loss(self, job: _Job) -> None:
        """Cancel the job of a worker that has left. If the job is held, first say why."""
        # The batch system may stop a job a moment before it records the reason.
        await asyncio.sleep(1)
        with contextlib.suppress(CommandError):
            state = (await self._ask(self._batch.queued)).get(str(job.id))
            if state and state.kind == "held":
                self._warn(state.text, f"job {job.id} was {state.text}. Another job takes its place.")
        await self._cancel(job)

    async def _report_failure(self, job: _Job, held: State | None) -> None:
        """Find out why a job will never join, and decide whether to try again."""
        if held:
            reason = f"Job {job.id} was {held.text}."
            self._warn(held.text, f"job {job.id} was {held.text}. Another job takes its place.")
            self._note_failure(reason)
            return self._drop(job)
        machine = ""
        with contextlib.suppress(CommandError):
            machine = await self._ask(self._batch.machine_of, str(job.id), job.name)
        reason = self._describe_end(job, machine)
        if not machine or machine in self._usable:
            self._note_failure(reason)
        elif machine not in self._avoided:
            await self._avoid(machine, reason)
            if not self._usable and len(self._avoided) >= MAX_BAD_MACHINES:
                self._give_up(reason)
            if not self._fatal_error:
                self._warn(machine, f"no more jobs are sent to {machine}. {reason}")
        return self._drop(job)

    def _describe_end(self, job: _Job, machine: str) -> str:
        lines = [line for line in self._batch.log(job.name) if not line.startswith(LOG_START)]
        start = f"{f'On {machine}, job' if machine else 'Job'} {job.id} ended before it joined"
        if not lines:
            return f"{start}, and left no log. Check that the nodes can see {self._batch.folder.parent}."
        advice = "Check python and setup, and that the nodes can reach the scheduler's host or interface."
        return "\n    ".join([f"{start}. Its log ends:", *lines[-_LOG_LINES:]]) + f"\n{advice}"

    async def _avoid(self, machine: str, reason: str) -> None:
        # The name goes into the descriptions of jobs.
        if machine in self._avoided or not re.fullmatch(r"[\w.-]+", machine, re.ASCII):
            return
        self._avoided[machine] = reason
        avoided = list(self._avoided)
        with contextlib.suppress(CommandError):
            self._queue = await self._ask(self._batch.queued)
            if waiting := self._waiting():
                await self._ask(self._batch.exclude_machines, avoided, waiting)
        with contextlib.suppress(CommandError):
            if not self._workers and not await self._ask(self._batch.has_other_machines, avoided):
                self._give_up(f"{reason}\nThe pool has no other machine that meets the requirements.")

    def _note_failure(self, reason: str, certain: bool = False) -> None:
        self._failures += 1
        if self._failures < _MAX_FAILURES and not certain:
            return
        if not self._workers:
            self._give_up(reason)
        elif self._limit > (fewer := len(self._workers)):
            self._warn("fewer", f"continuing with fewer jobs, because new jobs fail. {reason}")
            self._limit = max(fewer, sum(not job.ending for job in self._jobs.values()) - 1)

    def _give_up(self, reason: str) -> None:
        if not self._workers and not self._fatal_error:
            self._fatal_error = f"{self._batch.file.path}: no worker could be started. {reason}"
            # This makes every waiting task fail at once.
            self._scheduler.no_workers_timeout = 0.01

    def _warn(self, topic: str, text: str) -> None:
        """Print one warning on each topic, whatever the numbers in it, apart from a machine's name."""
        topic = topic if topic in self._avoided else re.sub(r"\d+", "", topic)
        if topic not in self._warnings:
            self._warnings.add(topic)
            say(f"warning: {self._batch.file.path}: {text}")

    def _pending(self) -> list[_Job]:
        """Return the jobs that were submitted, but have neither joined nor been cancelled."""
        return [job for job in self._jobs.values() if job.id and not (job.joined or job.ending)]

    def _waiting(self) -> list[str]:
        return [job for job, state in self._queue.items() if state.kind == "waiting"]

    def _drop(self, job: _Job) -> None:
        job.ending = True
        self._spawn(self._cancel(job))

    async def _cancel(self, job: _Job) -> None:
        """Cancel a job. If the work still needs it, another is submitted."""
        if job.id:
            with contextlib.suppress(CommandError):  # The job has already ended.
                await self._ask(self._batch.call, self._batch.cancellation(job.id))
        self._jobs.pop(job.name, None)

    async def _ask(self, command: Callable[..., _T], *arguments: Any) -> _T:
        async with self._command_slots:
            if self._closing:
                raise CommandError("The run has ended.")
            return await asyncio.to_thread(command, *arguments)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
