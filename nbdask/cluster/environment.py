"""The environment variables of batch jobs. They travel in a private file, and never in the job's description.

HTCondor copies whatever ``getenv`` and ``environment`` name into the job's ad, which every user of the pool
can read. So these submit commands are carried out here instead.
"""

import fnmatch
import os
import re
import shlex
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from nbdask.errors import InputWarning

if TYPE_CHECKING:
    from nbdask.cluster.clusterfile import ClusterFile

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
#: Variables that describe the submitting process, which a job must not inherit, or that bash cannot set.
_NOT_INHERITED = re.compile(
    r"_|_CONDOR_.*|BASH.*|SHELLOPTS|SHLVL|E?UID|PPID|(OLD)?PWD|TE?MP(DIR)?|HOSTNAME|NBDASK_MACHINE"
)
_SECRET = re.compile(r"(?i)(?!.*_(FILE|PATH|DIR)$).*(KEY|SECRET|TOKEN|PASSW|CREDENTIAL).*")
_ENV_MACRO = re.compile(r"(?i)\$ENV\((\w+)(?::([^)]*))?\)")


def is_secret(name: str) -> bool:
    """Return whether a variable's name suggests that its value is a credential."""
    return bool(_SECRET.fullmatch(name))


def exports(file: "ClusterFile", *, masked: bool = False) -> str:
    """Return the shell commands that set a job's variables.

    With ``masked``, inherited values and credentials are replaced by dots, so that the text can be shown.
    """
    shown = {name: "..." if masked and is_secret(name) else text for name, text in file.environment.items()}
    taken = {name: "..." if masked else os.environ[name] for name in inherited(file.inherit)}
    variables = {**taken, **_ONE_THREAD, **shown}
    return "".join(f"export {name}={shlex.quote(value)}\n" for name, value in variables.items())


def inherited(patterns: Sequence[str]) -> list[str]:
    """Return the variables that match. As in ``getenv``, case is ignored, and a leading ``!`` excludes."""
    excluded = [each[1:].upper() for each in patterns if each.startswith("!")]
    wanted = [each.upper() for each in patterns if not each.startswith("!")] or ["*"] * bool(excluded)

    def matches(name: str, among: list[str]) -> bool:
        return any(fnmatch.fnmatchcase(name.upper(), each) for each in among)

    usable = (name for name in os.environ if name.isascii() and name.isidentifier())
    return sorted(
        name
        for name in usable
        if matches(name, wanted) and not matches(name, excluded) and not _NOT_INHERITED.fullmatch(name)
    )


def keep_secrets_private(file: "ClusterFile") -> "ClusterFile":
    """Move to the private file what ``[submit]`` would publish. Warn of that, and of what cannot be moved."""
    submit, inherit, moved = dict(file.submit), file.inherit, dict[str, str]()
    for key, value in file.submit.items():
        if key.lower() in ("getenv", "get_env"):
            del submit[key]
            if patterns := _getenv_patterns(value):
                inherit += patterns
                _warn(
                    file,
                    f"{key} would put variables in the job's ad, which every user of the pool can read. They "
                    f"are sent in a private file instead. Replace it with inherit = {list(patterns)}, above "
                    "the first table. If earlier jobs had a secret key in their ads, change that key.",
                )
        elif key.lower() in ("environment", "env"):
            submit[key], secrets = _split_environment(value)
            moved |= secrets
    if moved:
        _warn(
            file,
            f"[submit] would put {', '.join(moved)} in the job's ad, which every user of the pool can read. "
            "A private file is used instead. Move the setting to [environment], or use inherit.",
        )
    for key, value in submit.items():
        for name in filter(is_secret, (found[1] for found in _ENV_MACRO.finditer(value))):
            _warn(file, f"{key} puts {name} in the job's ad, which every user can read. Use inherit instead.")
    if file.system == "kubernetes" and (names := list(filter(is_secret, file.environment))):
        _warn(file, f"whoever can list the pods can read {', '.join(names)}. Use secret for credentials.")
    return replace(file, submit=submit, inherit=inherit, environment={**moved, **file.environment})


def _getenv_patterns(value: str) -> tuple[str, ...]:
    if value.strip().lower() in ("true", "t", "1"):
        return ("*",)
    return () if value.strip().lower() in ("false", "f", "0") else tuple(re.findall(r"[^\s,;\"]+", value))


def _split_environment(value: str) -> tuple[str, Mapping[str, str]]:
    """Return HTCondor's ``environment`` command without its credentials, and those credentials."""
    value = value.strip()
    # The new syntax is in double quotes, and groups words with single quotes. The old one has semicolons.
    is_quoted = value.startswith('"')
    entries = re.findall(r"(?:[^\s']|'[^']*')+", value[1:-1]) if is_quoted else value.split(";")
    public, secrets = [], {}
    for entry in entries:
        plain = entry.lstrip()
        if is_quoted:
            plain = re.sub(r"'((?:[^']|'')*)'", lambda found: found[1].replace("''", "'"), plain)
            plain = plain.replace('""', '"')
        name, _, text = plain.partition("=")
        names = [name, *(found[1] for found in _ENV_MACRO.finditer(text))]
        if name.isascii() and name.isidentifier() and any(map(is_secret, names)):
            secrets[name] = _ENV_MACRO.sub(lambda found: os.environ.get(found[1], found[2] or ""), text)
        else:
            public.append(entry)
    if not secrets:
        return value, {}
    return f'"{" ".join(public)}"' if is_quoted else ";".join(public), secrets


def _warn(file: "ClusterFile", text: str) -> None:
    warnings.warn(f"{file.path}: {text}", InputWarning, stacklevel=2)
