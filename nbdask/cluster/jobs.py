"""What the jobs of one run have in common on any batch system: their folder, their script and their states.

No path or free text is put into a job's description, because each system expands such text in its own way.
Instead, jobs are submitted from the run's own folder, and run a script there in which everything is quoted.
"""

import os
import shlex
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

from distributed import Security

from nbdask.cluster.admission import MACHINE, software
from nbdask.cluster.clusterfile import ClusterFile

SCRIPT, ENVIRONMENT = "worker.sh", "environment.sh"
KEY, CERTIFICATE = "key.pem", "certificate.pem"
#: The first line of a job's log starts with this, and ends with the machine's name.
LOG_START = "This job runs on"
_COMMAND_SECONDS = 120


def security_in(folder: str) -> Security:
    """Mutual TLS, in which every party holds the one certificate that the others accept."""
    # Not the paths: Dask would take one that has a line break in it for the key itself.
    key, certificate = Path(folder, KEY).read_text(), Path(folder, CERTIFICATE).read_text()
    files = {"tls_ca_file": certificate}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_key": key, f"tls_{role}_cert": certificate}
    return Security(require_encryption=True, **files)


class CommandError(RuntimeError):
    """A command of the batch system failed."""


class State(NamedTuple):
    """A job's state. A held job will not run until somebody releases it."""

    kind: Literal["waiting", "running", "held"]
    #: The state and its reason, in the batch system's own words.
    text: str


@dataclass
class Batch(ABC):
    """The jobs of one run. A subclass supplies the commands of one batch system."""

    file: ClusterFile
    cores: int
    #: The run's private folder. The jobs are named after it.
    folder: Path

    #: The commands that must be on the PATH.
    commands: ClassVar[tuple[str, ...]]
    #: A shell expression for the batch system's name for the machine that runs a job.
    machine_expression: ClassVar[str]
    #: The commands do not see the variables that start with these, which would make them pass over jobs.
    hidden_variables: ClassVar[tuple[str, ...]] = ()

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def shell_options(self) -> list[str]:
        """Use a login shell if there are setup commands, because ``module`` and ``conda`` may need one."""
        return ["--login"] if self.file.setup else []

    def script(self) -> str:
        """Return the script that starts a worker. Its arguments are the scheduler's address and a name."""
        file = self.file
        python = os.path.expanduser(file.python or sys.executable)
        worker = [python, "-m", "nbdask.cluster.worker", "--software", software(), "--cores", str(self.cores)]
        worker += ["--walltime", f"{file.walltime:.0f}", "--ports", file.worker_ports]
        lines = [
            "exec 2>&1",
            f'export {MACHINE}="{self.machine_expression}"',
            f'echo "{LOG_START} ${MACHINE}"',
            'nbdask_folder=$(cd "$(dirname "$0")" && pwd)',
            'nbdask_job=(--scheduler "$1" --name "$2" --keys "$nbdask_folder")',
            "set --",
            f'source "$nbdask_folder/{ENVIRONMENT}" || exit',
            *(f"{{ {line}\n}} || exit" for line in file.setup),
            f'exec {shlex.join(worker)} "${{nbdask_job[@]}}"',
        ]
        return "\n".join(lines) + "\n"

    def log(self, worker: str) -> list[str]:
        """Return the lines of a worker's log. There are none if the job has not written it."""
        try:
            return (self.folder / f"{worker}.log").read_text("utf-8", errors="replace").strip().splitlines()
        except OSError:
            return []

    def submit(self, scheduler: str, worker: str, avoided: Collection[str]) -> str:
        """Submit one job, which must not run on the ``avoided`` machines, and return its ID."""
        path = self.folder / f"{worker}.job"
        try:
            path.write_text(self.description(scheduler, worker, avoided), "utf-8")
            return self.submit_file(path.name)
        except OSError as error:
            raise CommandError(f"The job's description could not be written: {error}") from error
        finally:
            path.unlink(missing_ok=True)

    def call(self, command: list[str]) -> str:
        """Run a command of the batch system and return its output. Raise `CommandError` if it fails."""
        variables = {
            name: text for name, text in os.environ.items() if not name.startswith(self.hidden_variables)
        }
        try:
            # The command has its own session, so that Ctrl-C cannot interrupt a submission or cancellation.
            done = subprocess.run(
                command,
                cwd=self.folder if self.folder.is_dir() else None,
                env=variables,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=_COMMAND_SECONDS,
                start_new_session=True,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise CommandError(f"{command[0]} did not run: {error}") from error
        if done.returncode:
            raise CommandError(f"{command[0]} said: {(done.stderr or done.stdout).strip()}")
        return done.stdout

    @abstractmethod
    def description(self, scheduler: str, worker: str, avoided: Collection[str] = ()) -> str:
        """Return the text that is submitted for one job."""

    @abstractmethod
    def submit_file(self, name: str) -> str:
        """Submit a description that is in the run's folder, and return the job's ID."""

    @abstractmethod
    def queued(self) -> dict[str, State]:
        """Return the state of each job that has not ended, by its ID."""

    @abstractmethod
    def cancellation(self, job: str | None = None) -> list[str]:
        """Return the command that cancels one job, or by default all jobs of the run."""

    @abstractmethod
    def machine_of(self, job: str, worker: str) -> str:
        """Return the machine on which a job ended, or an empty string if that is not known."""

    @abstractmethod
    def exclude_machines(self, avoided: Collection[str], waiting: Collection[str]) -> None:
        """Keep the jobs that are already waiting off these machines."""

    def has_other_machines(self, avoided: Collection[str]) -> bool:
        """Return False if no other machine could run a job, and a new job would yet be accepted."""
        return True

    def explain_wait(self, job: str) -> str:
        """Return why a job is waiting, if the system can say more than the job's state does."""
        return ""
