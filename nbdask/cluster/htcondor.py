"""The commands of HTCondor."""

import math
import re
from collections.abc import Collection
from functools import cached_property

from nbdask.cluster.jobs import CERTIFICATE, ENVIRONMENT, KEY, LOG_START, SCRIPT, Batch, CommandError, State

#: How LIGO's pools mark the machines that mount the shared home folders.
_SHARED_HOME = "TARGET.EPNFS =?= True"
#: The values of ``JobStatus``. A job with any other value is running.
_IDLE, _REMOVED, _COMPLETED, _HELD = "1", "3", "4", "5"
_STEP = re.compile(r"\[\d+\]")


class HTCondor(Batch):
    commands = ("condor_submit", "condor_q", "condor_rm")
    machine_expression = r"""$(sed -n 's/^Machine = "\(.*\)"$/\1/p' "${_CONDOR_MACHINE_AD:-/dev/null}")"""

    def description(self, scheduler: str, worker: str, avoided: Collection[str] = ()) -> str:
        file = self.file
        own = {key.lower() if key.isidentifier() else key: value for key, value in file.submit.items()}
        encrypted = [SCRIPT, ENVIRONMENT, KEY, own.get("encrypt_input_files")]
        allowed = "(stringListIMember(TARGET.Machine, MY.NbdaskAvoided) =!= True)"
        commands = {
            "universe": "vanilla",
            "executable": "/bin/bash",
            "arguments": f'"{" ".join([*self.shell_options, SCRIPT, scheduler, worker])}"',
            "transfer_executable": "false",
            "request_cpus": self.cores,
            "request_memory": f"{math.ceil(file.memory / 2**20)}MB",
            "request_disk": f"{math.ceil(file.disk / 2**10)}KB",
            "accounting_group": file.accounting_group,
            "accounting_group_user": file.accounting_group_user,
            # The pool need not share a disk with the submitting machine.
            "should_transfer_files": "YES",
            "transfer_input_files": f"{SCRIPT}, {ENVIRONMENT}, {KEY}, {CERTIFICATE}",
            "transfer_output_files": '""',
            "output": f"{worker}.log",
            **own,
            "encrypt_input_files": ", ".join(filter(None, encrypted)),
            "requirements": " && ".join([*self._requirements, allowed]),
            "batch_name": self.name,
            "MY.NbdaskRun": f'"{self.name}"',
            "MY.NbdaskAvoided": _string_list(avoided),
        }
        return "".join(f"{key} = {value}\n" for key, value in commands.items() if value) + "queue\n"

    def submit_file(self, name: str) -> str:
        answer = self.call(["condor_submit", name])
        if found := re.search(r"submitted to cluster (\d+)", answer):
            return f"{found[1]}.0"
        raise CommandError(f"condor_submit gave no job ID, and said: {answer.strip()}")

    def queued(self) -> dict[str, State]:
        listing = self.call(
            ["condor_q", *self._filter, "-autoformat", "ClusterId", "JobStatus", "HoldReason"]
        )
        states = {}
        for job, status, why in re.findall(r"^(\d+) (\d) (.*)$", listing, re.MULTILINE):
            if status == _HELD:
                states[f"{job}.0"] = State("held", f"held ({why.strip()})")
            elif status not in (_REMOVED, _COMPLETED):
                states[f"{job}.0"] = (
                    State("waiting", "idle") if status == _IDLE else State("running", "running")
                )
        return states

    def cancellation(self, job: str | None = None) -> list[str]:
        return ["condor_rm", *([job] if job else self._filter)]

    def machine_of(self, job: str, worker: str) -> str:
        found = (line.removeprefix(LOG_START) for line in self.log(worker) if line.startswith(LOG_START))
        return next(found, "").strip()

    def exclude_machines(self, avoided: Collection[str], waiting: Collection[str]) -> None:
        self.call(["condor_qedit", *self._filter, "NbdaskAvoided", _string_list(avoided)])

    def has_other_machines(self, avoided: Collection[str]) -> bool:
        # A requirement that refers to the job is undefined here, and so rules out no machine.
        tests = [f"({each} =!= False)" for each in self._requirements]
        return self._any_machine(
            " && ".join([*tests, f"!stringListIMember(Machine, {_string_list(avoided)})"])
        )

    def explain_wait(self, job: str) -> str:
        return summarise_analysis(self.call(["condor_q", "-better-analyze", job]))

    @cached_property
    def _requirements(self) -> list[str]:
        own = [f"({value})" for key, value in self.file.submit.items() if key.lower() == "requirements"]
        # In a pool that does not mark its machines, the requirement would match none.
        wants_home = self.file.shared_home and self._any_machine("EPNFS =!= undefined")
        return own[-1:] + [f"({_SHARED_HOME})"] * wants_home

    def _any_machine(self, constraint: str) -> bool:
        """Return whether a machine meets the constraint. If the pool does not answer, assume so."""
        try:
            return bool(
                self.call(["condor_status", "-constraint", constraint, "-limit", "1", "-af", "Name"]).strip()
            )
        except CommandError:
            return True

    @property
    def _filter(self) -> list[str]:
        return ["-constraint", f'NbdaskRun == "{self.name}"']


def summarise_analysis(analysis: str) -> str:
    """Return the lines of ``condor_q -better-analyze`` that say why a job is idle, as one sentence."""
    steps = re.findall(r"^(\[\d+\]) +(\d+) +(.+?)\s*$", analysis, re.MULTILINE)
    # A step may combine earlier ones, as in "[0] && [2]" or "! [3]". Only the parts of && must all be met.
    conditions, optional, unmet = dict[str, str](), set[str](), []
    for step, slots, condition in steps:
        conditions[step] = _STEP.sub(lambda found: f"({conditions.get(found[0], '...')})", condition)
        if not re.fullmatch(r"\[\d+\] && \[\d+\]", condition):
            optional.update(_STEP.findall(condition))
            unmet += [step] * (slots == "0")
    parts = []
    if re.search(r"No machines matched", analysis):
        named = [conditions[step] for step in unmet if step not in optional]
        parts = [f"no slot meets {each}" for each in named or ["all the requirements together"]]
    if summary := re.search(r"Run analysis summary.*?Of (\d+ \w+)[^\n]*\n((?: +\d+ .*\n?)+)", analysis):
        counts = (line.strip() for line in summary[2].splitlines())
        parts.append(f"of {summary[1]}, {', '.join(each for each in counts if not each.startswith('0 '))}")
    parts += re.findall(
        r"^Reason for last match failure: (?!no match found)(.+?)\s*$", analysis, re.MULTILINE
    )
    return f"condor_q -better-analyze says: {'; '.join(parts).rstrip(', ')}" if parts else ""


def _string_list(names: Collection[str]) -> str:
    return f'"{",".join(names)}"'
