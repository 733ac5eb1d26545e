"""Read and check a cluster file: the TOML file that describes the workers to request."""

import datetime
import difflib
import os
import re
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from nbdask.cluster.environment import keep_secrets_private
from nbdask.errors import InputError
from nbdask.textfile import read_toml

_MAX_BYTES = 100_000
_BATCH, _ALL = ["slurm", "htcondor"], ["slurm", "htcondor", "kubernetes"]
_COMMAND = r"\+?[A-Za-z_][\w.]*"
_RESERVED = {"queue", "executable", "arguments", "initialdir", "output", "error", "transfer_input_files"}
#: The names that dask-jobqueue and the batch systems use for some keys. They are used for suggestions.
_OTHER_NAMES = {
    "queue": "partition",
    "time": "walltime",
    "mem": "memory",
    "cpus": "cores",
    "workers": "jobs",
    "getenv": "inherit",
}


def _integer(low: int, high: int) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"a whole number from {low} to {high}, without quotes")
        return value

    return read


def _boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false, without quotes")
    return value


def _matching(pattern: str, wanted: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if type(value) not in (str, int) or not re.fullmatch(pattern, str(value), re.ASCII):
            raise ValueError(wanted)
        return str(value)

    return read


_name = _matching(r"\w[\w.,:@/+-]*", "a name of letters, digits and . , : @ / + - _")
_option = _matching(r"-[^\0\r\n]+", 'options of sbatch, each on one line, such as "--qos=long"')
_variables = _matching(r"!?[\w*]+", 'names of variables, such as ["AWS_*", "TZ"]')
_text = _matching(r"[^\0]+", "some text in quotes")


def _size(value: Any) -> int:
    wanted = 'a size with its unit, from "1 MB" up, such as "4 GB"'
    size = parse_bytes(_matching(r"(?i)\d{1,9}(\.\d+)? ?[kmgt](i?b)?", wanted)(value))
    if size < 1_000_000:
        raise ValueError(wanted)
    return size


def _size_or_false(value: Any) -> int:
    try:
        return 0 if value is False else _size(value)
    except ValueError as error:
        raise ValueError(f"{error}, or false to ask for none") from error


def _duration(value: Any) -> float:
    wanted = 'a time of at least a second, with its unit, such as "90 minutes", "4h" or "1-12:00:00"'
    text = str(value).lower() if isinstance(value, str | datetime.time) else ""
    seconds = 0.0
    if colon_form := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,4}):(\d\d):(\d\d)", text):
        days, hours, minutes, rest = (int(part or 0) for part in colon_form.groups())
        seconds = ((days * 24 + hours) * 60 + minutes) * 60 + rest
    elif plain := re.fullmatch(r"(\d{1,7}(?:\.\d+)?) ?(s|sec|second|m|min|minute|h|hour|d|day)s?", text):
        seconds = 0 if text.endswith("ms") else parse_timedelta(plain[1] + plain[2][0])
    if seconds < 1:
        raise ValueError(wanted)
    return float(seconds)


def _list_of(read: Callable[[Any], str]) -> Callable[[Any], tuple[str, ...]]:
    return lambda value: tuple(map(read, value if isinstance(value, list) else [value]))


def _table(value: Any, names: str) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError("a table: its name in square brackets, then a line for each entry")
    for name, entry in value.items():
        if not re.fullmatch(names, name, re.ASCII) or isinstance(entry, dict | list) or "\0" in str(entry):
            raise ValueError(f"plain names with one value each, unlike {name!r}")
        # TOML puts every line below a table's name into that table.
        if any(name in keys for keys in SYSTEMS.values()) and (name, names) != ("environment", _COMMAND):
            raise ValueError(f"the key {name} above the first table")
    return {name: str(each).lower() if isinstance(each, bool) else str(each) for name, each in value.items()}


def _submit_commands(value: Any) -> dict[str, str]:
    commands = _table(value, _COMMAND)
    for name, entry in commands.items():
        if re.search(r"[\r\n]|\\\s*$", entry):
            raise ValueError(f"{name} on one line")
        if name.lower() in _RESERVED:
            raise ValueError(f"no {name}: nbdask sets it")
    return commands


def _key(
    systems: list[str], read: Callable[[Any], Any], default: Any = None, **own: Callable[[Any], Any]
) -> Any:
    """Declare a key: the systems that have it, the function that checks and converts it, and its default.

    A keyword gives one system a function of its own.
    """
    return field(default_factory=lambda: copy(default), metadata=dict.fromkeys(systems, read) | own)


@dataclass(frozen=True)
class ClusterFile:
    """The content of a cluster file. Sizes are in bytes, and times are in seconds.

    Each field except ``path`` is a key of the file. The templates in ``deploy/`` describe the keys.
    """

    path: str
    system: str
    cores: int = _key(_ALL, _integer(1, 1024), 1)
    memory: int = _key(_ALL, _size, 4_000_000_000, slurm=_size_or_false)
    jobs: int = _key(_ALL, _integer(1, 100_000), 10)
    wait: float = _key(_ALL, _duration, 12 * 3600.0)
    environment: Mapping[str, str] = _key(_ALL, lambda value: _table(value, r"[A-Za-z_]\w*"), {})
    walltime: float = _key(_BATCH, _duration, 4 * 3600.0)
    python: str | None = _key(_BATCH, _text)
    setup: tuple[str, ...] = _key(_BATCH, _list_of(_text), ())
    folder: str = _key(_BATCH, _text, "~/nbdask-jobs")
    host: str | None = _key(_BATCH, _matching(r"\w[\w.-]*", "a host name or an IPv4 address"))
    interface: str | None = _key(_BATCH, _name)
    port: int = _key(_BATCH, _integer(0, 65535), 0)
    worker_ports: str = _key(_BATCH, _matching(r"\d{1,5}(:\d{1,5})?", 'a range such as "20000:20100"'), "0")
    partition: str | None = _key(["slurm"], _name)
    account: str | None = _key(["slurm"], _name)
    options: tuple[str, ...] = _key(["slurm"], _list_of(_option), ())
    disk: int = _key(["htcondor"], _size, 1_000_000_000)
    accounting_group: str | None = _key(["htcondor"], _name)
    accounting_group_user: str | None = _key(["htcondor"], _name)
    shared_home: bool = _key(["htcondor"], _boolean, False)
    inherit: tuple[str, ...] = _key(["htcondor"], _list_of(_variables), ())
    submit: Mapping[str, str] = _key(["htcondor"], _submit_commands, {})
    image: str | None = _key(["kubernetes"], _name)
    namespace: str | None = _key(["kubernetes"], _name)
    operator_namespace: str = _key(["kubernetes"], _name, "dask-operator")
    secret: str | None = _key(["kubernetes"], _name)

    def job_layout(self, workers: int | None) -> tuple[int, int]:
        """Return the cores per job and the maximum number of jobs, for at most ``workers`` cores."""
        if workers is None:
            return self.cores, self.jobs
        cores = min(self.cores, workers)
        return cores, min(self.jobs, workers // cores)


#: The keys of each system, and the function that checks and converts the value of each key.
SYSTEMS: dict[str, dict[str, Callable[[Any], Any]]] = {
    name: {key.name: key.metadata[name] for key in fields(ClusterFile) if name in key.metadata}
    for name in _ALL
}


def template(name: str) -> str:
    """Return the text of a file in ``deploy/``. A wheel has that folder inside the package."""
    here = Path(__file__).parent
    folder = here / "deploy" if (here / "deploy").is_dir() else here.parents[1] / "deploy"
    return (folder / name).read_text("utf-8")


def cluster_file(system: str) -> str:
    """Return the template of a cluster file, with every key explained.

    Save the text as a ``.toml`` file, edit it, and pass its path as the ``scheduler`` of a search.

    Parameters
    ----------
    system : {"slurm", "htcondor", "kubernetes"}
        The system that runs the workers.

    Returns
    -------
    str
        The text that ``nbdask cluster SYSTEM`` prints.

    Raises
    ------
    InputError
        If the system is not one of these three.
    """
    if system not in SYSTEMS:
        raise InputError(f"There is no cluster file for {system!r}. Use one of: {', '.join(SYSTEMS)}.")
    return template(f"{system}.toml")


def read_cluster_file(path: str) -> ClusterFile:
    given = read_toml(path, "cluster file", _MAX_BYTES)
    system = str(given.pop("system", "")).lower()
    if system not in SYSTEMS:
        raise InputError(
            f'{path}: it needs the line system = "slurm", "htcondor" or "kubernetes"'
            f"{_suggest(system, list(SYSTEMS))}. `nbdask cluster slurm` prints a file to start from."
        )
    values = {key: _read_value(path, system, key, value) for key, value in given.items()}
    if "host" in values and "interface" in values:
        raise InputError(f"{path}: host and interface both say where the scheduler listens. Keep one.")
    if system == "kubernetes" and "image" not in values:
        raise InputError(f"{path}: image is missing. Build deploy/Dockerfile, push it, and name it here.")
    if "folder" in values:
        folder = os.path.expanduser(values["folder"])
        values["folder"] = os.path.join(os.path.dirname(os.path.abspath(path)), folder)
    return keep_secrets_private(ClusterFile(path, system, **values))


def _read_value(path: str, system: str, key: str, value: Any) -> Any:
    readers = SYSTEMS[system]
    if key not in readers:
        owners = [name for name, keys in SYSTEMS.items() if key in keys]
        hint = f" (it is for {' and '.join(owners)})" if owners else _suggest(key, list(readers))
        raise InputError(f"{path}: unknown {system} key {key!r}{hint}. The keys are {', '.join(readers)}.")
    try:
        return readers[key](value)
    except ValueError as error:
        shown = "" if isinstance(value, dict) else f" = {value!r}"
        raise InputError(f"{path}: {key}{shown} cannot be used. Give {error}.") from error


def _suggest(word: str, known: list[str]) -> str:
    close = [_OTHER_NAMES[word]] if _OTHER_NAMES.get(word) in known else []
    close += difflib.get_close_matches(word.lower(), known, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
