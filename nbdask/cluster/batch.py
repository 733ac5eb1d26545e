"""A cluster on SLURM or HTCondor: a scheduler in this process, and workers in batch jobs.

The number of jobs follows the amount of work. All connections use mutual TLS.
"""

import asyncio
import contextlib
import itertools
import logging
import os
import shlex
import shutil
import socket
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue import JobQueueCluster
from distributed import Client, SchedulerPlugin, Security
from distributed.utils import get_ip_interface
from tornado.ioloop import IOLoop

from nbdask.cluster import dashboard
from nbdask.cluster.clusterfile import ClusterFile
from nbdask.cluster.jobs import HELD, JOBS, SCRIPT, Batch
from nbdask.cluster.notices import say
from nbdask.cluster.preflight import Crew
from nbdask.cluster.running import Scheduler
from nbdask.cluster.worker import CERTIFICATE, KEY, security_in
from nbdask.errors import InputError

#: A single job may fail because its node is broken. This many consecutive failures indicate a problem with
#: the jobs themselves.
_MAX_FAILURES = 3
#: More jobs are submitted while the waiting tasks would take longer than this.
_TARGET_DURATION = "20s"
_LOG_LINES, _DRAIN_SECONDS = 8, 15


@contextlib.contextmanager
def open_cluster(file: ClusterFile, workers: int | None) -> Iterator[Scheduler]:
    """Start the scheduler and submit jobs for at most ``workers`` cores. Cancel the jobs on exit."""
    kind, (cores, jobs) = JOBS[file.system], file.job_layout(workers)
    for command in kind.commands:
        if shutil.which(command) is None:
            raise InputError(f"{file.path}: there is no {command} here. Run this where you submit jobs.")
    host = _host(file)
    with contextlib.ExitStack() as stack:
        batch = stack.enter_context(_private_folder(file, cores))
        cluster = stack.enter_context(_start_scheduler(batch, host))
        stack.callback(_cancel_jobs, cluster, batch)
        page = cluster.sync(dashboard.add_page, cluster.scheduler)
        client = stack.enter_context(Client(cluster))
        monitor = _JobMonitor(cluster, batch, jobs)
        cluster.sync(monitor.begin)
        stack.callback(cluster.sync, monitor.end)
        advice = "Ask for less memory, fewer cores or a shorter walltime, or raise wait."
        yield Scheduler(client, page, Crew(client, file.path, file.wait, advice, monitor.status))


def describe(file: ClusterFile) -> str:
    """Return the job description and the script that would be submitted for each worker."""
    batch = Batch(file, file.cores, Path(file.folder).expanduser() / "nbdask-RUN")
    job = JOBS[file.system]("tls://HOST:PORT", "worker-0", batch)
    return f"{job.job_script()}\n# {SCRIPT}:\n{batch.script()}"


def _host(file: ClusterFile) -> str:
    """Return the only address on which the scheduler listens."""
    try:
        if file.interface:
            return str(get_ip_interface(file.interface))
        return socket.gethostbyname(file.host or socket.gethostname())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{file.path}: cannot find this machine's address: {error}. Set host or interface to one that "
            "the nodes can reach."
        ) from error


@contextlib.contextmanager
def _private_folder(file: ClusterFile, cores: int) -> Iterator[Batch]:
    """Create a private folder with the run's TLS keys and script, and remove it on exit.

    After a failure, the jobs' logs are kept.
    """
    batch = Batch(file, cores, Path(file.folder).expanduser() / f"nbdask-{uuid.uuid4().hex[:12]}")
    security = Security.temporary()
    files = {KEY: security.tls_worker_key, CERTIFICATE: security.tls_ca_file, SCRIPT: batch.script()}
    keep_logs = False
    try:
        try:
            batch.folder.mkdir(mode=0o700, parents=True)
            for name, text in files.items():
                descriptor = os.open(batch.folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
                with open(descriptor, "w", encoding="utf-8") as stream:
                    stream.write(text)
        except OSError as error:
            raise InputError(f"{file.path}: cannot write to the folder: {error}. Set another.") from error
        yield batch
    except Exception:
        keep_logs = any(batch.folder.glob("*.log"))
        raise
    finally:
        if keep_logs:
            for name in files:
                (batch.folder / name).unlink(missing_ok=True)
            say(f"The logs of the jobs are in {batch.folder}")
        else:
            shutil.rmtree(batch.folder, ignore_errors=True)


class _Cluster(JobQueueCluster):
    def __init__(self, **options: Any) -> None:
        self._numbers = itertools.count()
        super().__init__(**options)

    def _get_worker_security(self, security: Security) -> None:
        """Do nothing, because the keys are already in the run's folder."""

    def _new_worker_name(self, worker_number: int) -> str:
        """Return a new name. Dask would reuse the name of a replaced job, and so also its log file."""
        return f"worker-{next(self._numbers)}"


def _start_scheduler(batch: Batch, host: str) -> JobQueueCluster:
    file = batch.file
    options = {"host": host, "port": file.port, "allowed_failures": 5, **dashboard.BARE_OPTIONS}
    try:
        with dask.config.set(dashboard.BARE_CONFIG):
            return _Cluster(
                job_cls=JOBS[file.system],
                batch=batch,
                security=security_in(str(batch.folder)),
                scheduler_options=options,
                silence_logs=logging.CRITICAL,
            )
    except RuntimeError as error:
        raise InputError(
            f"{file.path}: the scheduler cannot listen on {host}, port {file.port}: "
            f"{getattr(error.__cause__, '__cause__', None) or error}. Check host, interface and port."
        ) from error


def _cancel_jobs(cluster: JobQueueCluster, batch: Batch) -> None:
    """Cancel all jobs with one command. This includes any job whose ID was never received."""
    kind, batch.closing = JOBS[batch.file.system], True
    # This waits for the submissions that are in progress.
    cluster.sync(cluster._correct_state)
    command, deadline = kind.cancel_all(batch), time.monotonic() + _DRAIN_SECONDS
    try:
        # condor_rm fails when it finds no job, so the queue is checked instead of the exit status.
        with contextlib.suppress(RuntimeError):
            batch.call(command)
        while (left := kind.queued(batch)) and time.monotonic() < deadline:
            time.sleep(0.25)
    except RuntimeError as error:
        left = str(error)
    if left:
        say(f"warning: jobs may be left in the queue. To cancel them: {shlex.join(command)}")


class _JobMonitor(SchedulerPlugin):
    """Replace the jobs that end. Dask alone would wait for ever for a job that died before it joined."""

    def __init__(self, cluster: JobQueueCluster, batch: Batch, jobs: int) -> None:
        self._cluster, self._batch, self._jobs = cluster, batch, jobs
        self._names: dict[str, str] = {}
        self._dropped: set[str] = set()
        self._queue: dict[str, str] = {}
        self._failures, self._ever_joined = 0, False
        self._fatal_error: str | None = None

    async def begin(self) -> None:
        scheduler = self._cluster.scheduler
        scheduler.add_plugin(self, name="nbdask-job-monitor")
        scheduler.no_workers_timeout = self._batch.file.wait
        # One worker always stays, so that the next step does not wait in the queue again.
        self._adaptive = self._cluster.adapt(
            minimum=1, maximum=self._jobs, target_duration=_TARGET_DURATION, wait_count=10
        )
        self._cluster.scale(1)
        self._polling = asyncio.create_task(self._poll_queue())

    async def end(self) -> None:
        self._adaptive.stop()
        self._polling.cancel()
        self._cluster.scheduler.remove_plugin("nbdask-job-monitor")

    def status(self) -> str:
        """Describe the jobs in the queue, or raise `InputError` if no worker can be started."""
        if self._fatal_error:
            raise InputError(self._fatal_error)
        counts = Counter(self._queue.values())
        states = [f"{n} job{'s' * (n > 1)} {state}" for state, n in counts.items()]
        return "; ".join(states) or "submitting a job"

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._names[worker] = scheduler.workers[worker].name
        self._failures, self._ever_joined = 0, True

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._drop(self._names.pop(worker))

    def _drop(self, name: str) -> None:
        """Cancel a job. If the work still needs it, Dask submits another."""
        self._dropped.add(name)
        IOLoop.current().add_callback(self._cluster.scale_down, [name])

    def _pending_jobs(self) -> dict[str, Any]:
        """Return the jobs that were submitted but have neither joined nor been cancelled."""
        settled = self._dropped.union(self._names.values())
        return {name: job for name, job in self._cluster.workers.items() if name not in settled}

    async def _poll_queue(self) -> None:
        waiting_since = time.monotonic()
        while not self._fatal_error:
            # The longer jobs wait, the less often the batch system is asked about them.
            await asyncio.sleep(min(1 + (time.monotonic() - waiting_since) / 10, 60))
            if not (before := self._pending_jobs()):
                waiting_since = time.monotonic()
                continue
            try:
                self._queue = await asyncio.to_thread(JOBS[self._batch.file.system].queued, self._batch)
            except (RuntimeError, ValueError):
                # A busy batch system sometimes fails to answer. That does not mean that the jobs ended.
                before = {name: job for name, job in before.items() if job.refusal}
            for name, job in self._pending_jobs().items():
                state = self._queue.get(job.job_id, "ended")
                if name in before and state.startswith(("ended", HELD)):
                    self._drop(name)
                    self._note_failure(job, state)

    def _note_failure(self, job: Any, state: str) -> None:
        self._failures += 1
        if self._failures < _MAX_FAILURES and (self._ever_joined or not job.refusal):
            return
        path, reason = self._batch.file.path, job.refusal or self._failure_reason(job, state)
        if not self._names:
            self._fatal_error = (
                f"{path}: no worker could be started. {reason}\nCorrect this in the cluster file."
            )
            self._adaptive.stop()
            # This makes every waiting task fail at once.
            self._cluster.scheduler.no_workers_timeout = 0.01
        elif self._adaptive.maximum > (fewer := len(self._names) + len(self._pending_jobs())):
            if self._adaptive.maximum == self._jobs:
                say(f"warning: {path}: continuing with fewer jobs, because new jobs fail. {reason}")
            self._adaptive.maximum = fewer

    def _failure_reason(self, job: Any, state: str) -> str:
        try:
            lines = job.log.read_text("utf-8", errors="replace").strip().splitlines()[-_LOG_LINES:]
        except OSError:
            lines = []
        start = f"Job {job.job_id} {'was ' * state.startswith(HELD)}{state} before it joined"
        if not lines:
            return f"{start}, and left no log. Check that the nodes can see {self._batch.folder.parent}."
        advice = "Check python and setup, and that the nodes can reach the scheduler's host or interface."
        return "\n    ".join([f"{start}. Its log ends:", *lines]) + f"\n{advice}"
