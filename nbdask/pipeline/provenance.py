"""What a reviewer needs, beside the settings in ``result.json``, to repeat a search."""

import json
import platform
from contextvars import ContextVar
from importlib.metadata import version

import numpy as np

from nbdask.io.files import without_password
from nbdask.problem import Problem
from nbdask.report.credits import credits_of
from nbdask.report.sections import Sections
from nbdask.store.evidence import Provenance
from nbdask.timing.phase_model import PhaseModel

FORMAT, FORMAT_VERSION = "nbdask provenance", 1
_LIBRARIES = ("numpy", "scipy", "dask", "xarray", "zarr", "llvmlite", "pyerfa")
#: Empty unless the ``nbdask`` command is running.
COMMAND: ContextVar[tuple[str, ...]] = ContextVar("command", default=())


def run_provenance(phase_model: PhaseModel) -> Provenance:
    """The part that the report shows."""
    command = list(map(without_password, COMMAND.get()))
    versions = [f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in _LIBRARIES)]
    return Provenance(
        *(np.array(each, str) for each in (command, phase_model.pulsar.text.splitlines(), versions))
    )


def provenance_file(problem: Problem, result: Sections) -> bytes:
    """The content of ``provenance.json``."""
    data = problem.data
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "command": list(map(without_password, COMMAND.get())),
        "cite": credits_of(result),
        "par": problem.band.phase_model.pulsar.text,
        "data_files": problem.all_data.origins,
        "segments": {name: data.segments(name).tolist() for name in data.detectors},
    }
    return json.dumps(content, indent=1).encode() + b"\n"
