"""The commands of SLURM."""

import getpass
import math
import os
import re
import shlex
from collections.abc import Collection

from nbdask.cluster.jobs import SCRIPT, Batch, CommandError, State

_EXCLUDE = re.compile(r"(?:--exclude[= ]|-x ?)\s*(\S+)\s*")


class Slurm(Batch):
    commands = ("sbatch", "squeue", "scancel")
    machine_expression = "$SLURMD_NODENAME"

    def description(self, scheduler: str, worker: str, avoided: Collection[str] = ()) -> str:
        file = self.file
        # SLURM adds its own messages to the log, unless it would read the folder's name as a pattern.
        output = os.devnull if {"%", "\\"} & set(str(self.folder)) else f"{worker}.log"
        settings = {
            "job-name": self.name,
            "partition": file.partition,
            "account": file.account,
            "ntasks": 1,
            "cpus-per-task": self.cores,
            "mem": f"{math.ceil(file.memory / 2**20)}M",
            "time": math.ceil(file.walltime / 60),
        }
        options = [f"--{name}={value}" for name, value in settings.items() if value]
        options += ["--no-requeue", *file.options, "--open-mode=append", f"--output={output}"]
        options += [f"--exclude={self._excluded(avoided)}"] if avoided else []
        command = shlex.join(["bash", *self.shell_options, str(self.folder / SCRIPT), scheduler, worker])
        lines = ["#!/usr/bin/env bash", *(f"#SBATCH {option}" for option in options)]
        return "\n".join([*lines, f"exec {command} >> {shlex.quote(str(self.folder / worker))}.log", ""])

    def submit_file(self, name: str) -> str:
        # Jobs are cancelled by their name. A name given here overrides the options and SBATCH_JOB_NAME.
        answer = self.call(["sbatch", "--parsable", f"--job-name={self.name}", name])
        if found := re.search(r"^\d+\b", answer, re.MULTILINE):
            return found[0]
        raise CommandError(f"sbatch gave no job ID, and said: {answer.strip()}")

    def queued(self) -> dict[str, State]:
        listing = self.call(["squeue", "--noheader", "--format=%i %T %r", *self._filter])
        # A held job is waiting too, because some sites hold jobs until their turn comes.
        return {
            job: State(
                "waiting" if state == "PENDING" else "running",
                state.lower() + ("" if why == "None" else f" ({why})"),
            )
            for job, state, why in re.findall(r"^(\d+) (\S+) (.*)$", listing, re.MULTILINE)
        }

    def cancellation(self, job: str | None = None) -> list[str]:
        return ["scancel", *([job] if job else self._filter)]

    def machine_of(self, job: str, worker: str) -> str:
        # A node that cannot see the run's folder leaves no log. A job that was cancelled blames no node.
        states = "--states=FAILED,COMPLETED,NODE_FAIL,BOOT_FAIL"
        return self.call(["squeue", "--noheader", "--format=%N", states, f"--jobs={job}"]).strip()

    def exclude_machines(self, avoided: Collection[str], waiting: Collection[str]) -> None:
        self.call(
            ["scontrol", "update", f"JobId={','.join(waiting)}", f"ExcNodeList={self._excluded(avoided)}"]
        )

    def _excluded(self, avoided: Collection[str]) -> str:
        """Add the user's own exclusions, which a second ``--exclude`` would replace."""
        own = [found[1] for option in self.file.options if (found := _EXCLUDE.fullmatch(option))]
        return ",".join([*own[-1:], *avoided])

    @property
    def _filter(self) -> list[str]:
        return [f"--user={getpass.getuser()}", f"--name={self.name}"]
