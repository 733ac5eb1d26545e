"""A cluster on SLURM or HTCondor: a scheduler in this process, and workers in batch jobs.

The number of jobs follows the amount of work. All connections use mutual TLS.
"""

import contextlib
import os
import shlex
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, Security
from distributed.utils import get_ip_interface

from nbdask.cluster.clusterfile import ClusterFile
from nbdask.cluster.dashboard import start_cluster
from nbdask.cluster.environment import exports
from nbdask.cluster.htcondor import HTCondor
from nbdask.cluster.jobs import CERTIFICATE, ENVIRONMENT, KEY, SCRIPT, Batch, CommandError, security_in
from nbdask.cluster.notices import say
from nbdask.cluster.preflight import Workers
from nbdask.cluster.relay import Relay
from nbdask.cluster.running import Scheduler
from nbdask.cluster.scaling import JobScaler
from nbdask.cluster.slurm import Slurm
from nbdask.errors import InputError

_SYSTEMS: dict[str, type[Batch]] = {"slurm": Slurm, "htcondor": HTCondor}
_DRAIN_SECONDS = 15


@contextlib.contextmanager
def open_cluster(file: ClusterFile, workers: int | None) -> Iterator[Scheduler]:
    """Start the scheduler and submit jobs for at most ``workers`` cores. Cancel the jobs on exit."""
    cores, jobs = file.job_layout(workers)
    for command in _SYSTEMS[file.system].commands:
        if shutil.which(command) is None:
            raise InputError(f"{file.path}: there is no {command} here. Run this where you submit jobs.")
    host = _host(file)
    with contextlib.ExitStack() as stack:
        batch = stack.enter_context(_private_folder(file, cores))
        security = security_in(str(batch.folder))
        options = {"protocol": "tls", "host": host, "port": file.port, "security": security}
        try:
            cluster, page = stack.enter_context(
                start_cluster(options | {"allowed_failures": 5}, security=security)
            )
        except RuntimeError as error:
            raise InputError(
                f"{file.path}: the scheduler cannot listen on {host}, port {file.port}: "
                f"{getattr(error.__cause__, '__cause__', None) or error}. Check host, interface and port."
            ) from error
        stack.callback(_cancel_jobs, batch)
        Relay(cluster.scheduler)
        client = stack.enter_context(Client(cluster))
        scaler = JobScaler(cluster.scheduler, batch, jobs)
        stack.callback(cluster.sync, scaler.end)
        cluster.sync(scaler.begin)
        advice = "Change what the cluster file asks for, or raise wait if the queue is only busy."
        yield Scheduler(client, page, Workers(client, file.path, file.wait, advice, scaler))


def describe(file: ClusterFile) -> str:
    """Return the job description and the scripts that would be submitted for each worker."""
    batch = _SYSTEMS[file.system](file, file.cores, Path(file.folder).expanduser() / "nbdask-RUN")
    return (
        f"{batch.description('tls://HOST:PORT', 'worker-0')}\n# {SCRIPT}:\n{batch.script()}\n"
        f"# {ENVIRONMENT}, which only you can read:\n{exports(file, masked=True)}"
    )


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
    """Create a private folder with the run's TLS keys, variables and script, and remove it on exit.

    After a failure, the jobs' logs are kept.
    """
    folder = Path(file.folder).expanduser() / f"nbdask-{uuid.uuid4().hex[:12]}"
    batch = _SYSTEMS[file.system](file, cores, folder)
    security = Security.temporary()
    files = {KEY: security.tls_worker_key, CERTIFICATE: security.tls_ca_file}
    files |= {SCRIPT: batch.script(), ENVIRONMENT: exports(file)}
    keep_logs = False
    try:
        try:
            batch.folder.mkdir(mode=0o700, parents=True)
            for name, text in files.items():
                descriptor = os.open(batch.folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
                with open(descriptor, "w", encoding="utf-8", errors="surrogateescape") as stream:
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


def _cancel_jobs(batch: Batch) -> None:
    """Cancel all jobs with one command. This includes any job whose ID was never received."""
    command, deadline = batch.cancellation(), time.monotonic() + _DRAIN_SECONDS
    try:
        # condor_rm fails when it finds no job, so the queue is checked instead of the exit status.
        with contextlib.suppress(CommandError):
            batch.call(command)
        while (any_left := bool(batch.queued())) and time.monotonic() < deadline:
            time.sleep(0.25)
    except CommandError:
        any_left = True
    if any_left:
        say(f"warning: jobs may be left in the queue. To cancel them: {shlex.join(command)}")
