"""The commands of SLURM.

Each cluster of a site numbers its own jobs. So a job's ID is kept as ``sbatch --parsable`` prints it:
``NUMBER`` on the local cluster, and ``NUMBER;CLUSTER`` on another.
"""

import math
import os
import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass, field

from nbdask.cluster.jobs import SCRIPT, Batch, CommandError, State

_EXCLUDE = re.compile(r"(?:--exclude[= ]|-x ?)\s*(\S+)\s*")
_CLUSTERS = re.compile(r"(?<!\S)(?:--clusters?[= ]|-M ?)\s*([\w.,-]+)")
#: SLURM refuses these options together with ``--mem``.
_OTHER_MEMORY = re.compile(r"--mem-per-[cg]pu\b")


@dataclass
class Slurm(Batch):
    #: The clusters that have accepted a job. The local one has an empty name.
    _clusters: set[str] = field(default_factory=set)

    commands = ("sbatch", "squeue", "scancel")
    machine_expression = "$SLURMD_NODENAME"
    hidden_variables = ("SQUEUE_", "SCANCEL_")

    def description(self, scheduler: str, worker: str, avoided: Collection[str] = ()) -> str:
        file = self.file
        # SLURM adds its own messages to the log, unless it would read the folder's name as a pattern.
        output = os.devnull if {"%", "\\"} & set(str(self.folder)) else f"{worker}.log"
        memory = 0 if any(map(_OTHER_MEMORY.search, file.options)) else file.memory
        settings = {
            "job-name": self.name,
            "partition": file.partition,
            "account": file.account,
            "ntasks": 1,
            "cpus-per-task": self.cores,
            "mem": memory and f"{math.ceil(memory / 2**20)}M",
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
        if found := re.search(r"^\d+\b(?:;(\S+))?", answer, re.MULTILINE):
            self._clusters.add(found[1] or "")
            return found[0]
        raise CommandError(f"sbatch gave no job ID, and said: {answer.strip()}")

    def queued(self) -> dict[str, State]:
        states = {}
        for cluster in sorted(self._clusters) or [""]:
            listing = self._squeue(cluster, "--format=%i %T %r")
            for number, state, why in re.findall(r"^(\d+) (\S+) (.*)$", listing, re.MULTILINE):
                # A held job is waiting too, because some sites hold jobs until their turn comes.
                states[f"{number};{cluster}" if cluster else number] = State(
                    "waiting" if state == "PENDING" else "running",
                    state.lower() + ("" if why == "None" else f" ({why})"),
                )
        return states

    def cancellation(self, job: str | None = None) -> list[str]:
        if not job:
            return ["scancel", *_on(self._clusters | self._requested_clusters()), *self._filter]
        number, _, cluster = job.partition(";")
        # With the filter, a number can never cancel a job that is not of this run.
        return ["scancel", *_on([cluster]), *self._filter, number]

    def machine_of(self, job: str, worker: str) -> str:
        number, _, cluster = job.partition(";")
        # A node that cannot see the run's folder leaves no log. A job that was cancelled blames no node.
        states = "--states=FAILED,COMPLETED,NODE_FAIL,BOOT_FAIL"
        return self._squeue(cluster, "--format=%N", states, f"--jobs={number}").strip()

    def exclude_machines(self, avoided: Collection[str], waiting: Collection[str]) -> None:
        jobs = [job.partition(";") for job in waiting]
        for cluster in {own for *_, own in jobs}:
            numbers = ",".join(number for number, _, own in jobs if own == cluster)
            change = [f"JobId={numbers}", f"ExcNodeList={self._excluded(avoided)}"]
            self.call(["scontrol", *_on([cluster]), "update", *change])

    def _squeue(self, cluster: str, *options: str) -> str:
        # Without --all, only root sees the jobs of a hidden partition.
        listing = self.call(["squeue", "--all", "--noheader", *_on([cluster]), *self._filter, *options])
        # Some versions name the cluster even with --noheader.
        return re.sub(r"(?m)^CLUSTER: .*\n", "", listing)

    def _requested_clusters(self) -> set[str]:
        """Return the clusters that were named. One of them may hold a job whose ID was never received."""
        names = [os.environ.get("SBATCH_CLUSTERS", ""), *_CLUSTERS.findall(" ".join(self.file.options))]
        return set(",".join(names).split(",")) - {"all"}

    def _excluded(self, avoided: Collection[str]) -> str:
        """Add the user's own exclusions, which a second ``--exclude`` would replace."""
        own = [found[1] for option in self.file.options if (found := _EXCLUDE.fullmatch(option))]
        return ",".join([*own[-1:], *avoided])

    @property
    def _filter(self) -> list[str]:
        return [f"--user={os.getuid()}", f"--name={self.name}"]


def _on(clusters: Collection[str]) -> list[str]:
    """Return the option that sends a command to these clusters. The local one needs none."""
    names = ",".join(sorted(filter(None, clusters)))
    return [f"--clusters={names}"] if names else []
