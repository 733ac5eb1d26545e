"""The batch job of one worker on SLURM or HTCondor. dask-jobqueue writes and submits its description.

dask-jobqueue does not quote anything, so no path or free text is put into a description. Instead, jobs are
submitted from the run's own folder, and run a script there in which everything is quoted.
"""

import asyncio
import contextlib
import getpass
import math
import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from dask_jobqueue.htcondor import HTCondorJob
from dask_jobqueue.slurm import SLURMJob
from distributed.deploy.spec import ProcessInterface

from nbdask.cluster.clusterfile import ClusterFile
from nbdask.cluster.worker import CERTIFICATE, KEY

SCRIPT = "worker.sh"
#: The state of a job starts with this word if the job will not run until somebody releases it.
HELD = "held"
_COMMAND_SECONDS = 120


@dataclass
class Batch:
    """The settings and state that all jobs of one run have in common."""

    file: ClusterFile
    cores: int
    #: The run's private folder. The jobs are named after it.
    folder: Path
    #: Set when one command is about to cancel all the jobs.
    closing: bool = False

    def __post_init__(self) -> None:
        # At most four commands of the batch system run at once, however many jobs there are.
        self.command_slots = asyncio.Semaphore(4)

    @property
    def name(self) -> str:
        return self.folder.name

    def script(self) -> str:
        """Return the shell script that starts a worker.

        Its arguments are the scheduler's address and the worker's name. HTCondor copies it to the node
        together with the keys.
        """
        file = self.file
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        environment = {**threads, **file.environment}
        python = os.path.expanduser(file.python or sys.executable)
        worker = [python, "-m", "nbdask.cluster.worker", "--cores", str(self.cores)]
        worker += ["--walltime", f"{file.walltime:.0f}", "--ports", file.worker_ports]
        lines = [
            "exec 2>&1",
            'nbdask_job=(--scheduler "$1" --name "$2" --keys "$(cd "$(dirname "$0")" && pwd)")',
            "set --",
            *(f"export {name}={shlex.quote(value)}" for name, value in environment.items()),
            *(f"{{ {line}\n}} || exit" for line in file.setup),
            f'exec {shlex.join(worker)} "${{nbdask_job[@]}}"',
        ]
        return "\n".join(lines) + "\n"

    def call(self, command: list[str]) -> str:
        """Run a command of the batch system and return its output. Raise RuntimeError if it fails."""
        try:
            # The command has its own session, so that Ctrl-C cannot interrupt a submission or cancellation.
            done = subprocess.run(
                command,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=_COMMAND_SECONDS,
                start_new_session=True,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise RuntimeError(f"{command[0]} did not run: {error}") from error
        if done.returncode:
            raise RuntimeError(f"{command[0]} said: {(done.stderr or done.stdout).strip()}")
        return done.stdout


class _Job:
    """The behaviour that is added to both of dask-jobqueue's job classes."""

    batch: Batch
    name: str
    job_id: str | None
    #: The reason why the batch system rejected the job, if it did.
    refusal: str | None = None

    @property
    def log(self) -> Path:
        return self.batch.folder / f"{self.name}.log"

    async def _call(self, command: list[str]) -> str:
        async with self.batch.command_slots:
            if self.batch.closing:
                raise RuntimeError("the run has ended")
            return await asyncio.to_thread(self.batch.call, command)

    async def start(self) -> None:
        try:
            await super().start()  # type: ignore[misc]
        except (RuntimeError, ValueError) as error:
            # Dask would log this and try again for ever.
            self.refusal = str(error)
            await ProcessInterface.start(self)  # type: ignore[arg-type]

    async def close(self) -> None:
        if self.job_id:
            with contextlib.suppress(RuntimeError):  # The job has already ended.
                await self._call([self.cancel_command.strip(), self.job_id])  # type: ignore[attr-defined]
        await ProcessInterface.close(self)  # type: ignore[arg-type]


def _sizes(batch: Batch) -> dict[str, Any]:
    return {"cores": batch.cores, "memory": batch.file.memory, "processes": 1, "job_script_prologue": []}


class SlurmJob(_Job, SLURMJob):  # type: ignore[misc]
    commands: ClassVar = ("sbatch", "squeue", "scancel")

    def __init__(self, scheduler: str, name: str, batch: Batch, **_: Any) -> None:
        self.batch, file = batch, batch.file
        # SLURM adds its own messages to the log, unless it would read the folder's name as a pattern.
        output = os.devnull if {"%", "\\"} & set(str(batch.folder)) else f"{name}.log"
        super().__init__(  # type: ignore[call-arg]
            scheduler,
            name,
            **_sizes(batch),
            queue=file.partition,
            account=file.account,
            walltime=str(math.ceil(file.walltime / 60)),
            job_mem=f"{math.ceil(file.memory / 2**20)}M",
            job_name=batch.name,
            job_extra_directives=["--no-requeue", *file.options, "--open-mode=append", f"-o {output}"],
        )
        command = shlex.join([*_shell(file), str(batch.folder / SCRIPT), scheduler, name])
        self._command_template = f"exec {command} >> {shlex.quote(str(self.log))}"

    async def _submit_job(self, script: str) -> str:
        # Jobs are cancelled by their name. A name given here overrides the options and SBATCH_JOB_NAME.
        return await self._call(["sbatch", "--parsable", f"--job-name={self.batch.name}", script])

    @staticmethod
    def queued(batch: Batch) -> dict[str, str]:
        """Return the state of each job that is queued or running, by job ID."""
        listing = batch.call(["squeue", "--noheader", "--format=%i %T %r", *_slurm_filter(batch)])
        rows = (line.split(maxsplit=2) for line in listing.splitlines())
        return {job: f"{state.lower()}{'' if why == 'None' else f' ({why})'}" for job, state, why in rows}

    @staticmethod
    def cancel_all(batch: Batch) -> list[str]:
        return ["scancel", *_slurm_filter(batch)]


def _slurm_filter(batch: Batch) -> list[str]:
    return [f"--user={getpass.getuser()}", f"--name={batch.name}"]


def _shell(file: ClusterFile) -> list[str]:
    """Use a login shell if there are setup commands, because ``module`` and ``conda`` may need one."""
    return ["bash", "--login"] if file.setup else ["bash"]


class CondorJob(_Job, HTCondorJob):  # type: ignore[misc]
    commands: ClassVar = ("condor_submit", "condor_q", "condor_rm")

    def __init__(self, scheduler: str, name: str, batch: Batch, **_: Any) -> None:
        self.batch, file = batch, batch.file
        accounting = {key: getattr(file, key) for key in ("accounting_group", "accounting_group_user")}
        directives = {
            "universe": "vanilla",
            "transfer_executable": False,
            # The pool need not share a disk with the submitting machine.
            "should_transfer_files": "YES",
            "transfer_input_files": f"{SCRIPT}, {KEY}, {CERTIFICATE}",
            "encrypt_input_files": f"{SCRIPT}, {KEY}",
            "transfer_output_files": '""',
            "output": f"{name}.log",
            **{key: value for key, value in accounting.items() if value},
            **file.submit,
            "batch_name": batch.name,
            "MY.NbdaskRun": f'"{batch.name}"',
        }
        super().__init__(scheduler, name, **_sizes(batch), disk=file.disk, job_extra_directives=directives)  # type: ignore[call-arg]
        self._command_template = shlex.join(["exec", *_shell(file), SCRIPT, scheduler, name])

    @staticmethod
    def queued(batch: Batch) -> dict[str, str]:
        columns = ["-autoformat", "ClusterId", "JobStatus", "HoldReason"]
        lines = batch.call(["condor_q", *_condor_filter(batch), *columns]).splitlines()
        rows = (line.split(maxsplit=2) for line in lines if line.strip())
        states = {"1": "idle", "5": HELD}
        return {
            f"{job}.0": states.get(status, "running") + (f" ({why})" if status == "5" else "")
            for job, status, why in rows
            if status not in ("3", "4")  # Removed, or completed.
        }

    @staticmethod
    def cancel_all(batch: Batch) -> list[str]:
        return ["condor_rm", *_condor_filter(batch)]


def _condor_filter(batch: Batch) -> list[str]:
    return ["-constraint", f'NbdaskRun == "{batch.name}"']


JOBS: dict[str, Any] = {"slurm": SlurmJob, "htcondor": CondorJob}
