"""The campaign file of the best targets."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from nbdask.campaign.file import PATH_LISTS
from nbdask.errors import InputError
from nbdask.io.files import LIST_PREFIX, is_url, split_paths, split_prefix
from nbdask.io.open_data.source import is_open_data
from nbdask.report.text import printable

_PATHS = (*PATH_LISTS, "par", "catalogue", "heterodyne_par", "noise")


def write_targets(path: str, targets: Sequence[Mapping[str, Any]], keys: Mapping[str, Any]) -> None:
    """Write a new campaign file. ``keys`` are for all its searches, with paths from the current folder."""
    base = os.path.dirname(os.path.abspath(path))
    lines = ["# Written by nbdask targets. Paths are relative to this file."]
    if "data" not in keys:
        lines.append("# Name the run's data below, or make them with nbdask simulate --campaign.")
    lines += _lines({"data": simulated_data(path), **keys}, base)
    for target in targets:
        for search in target["searches"]:
            about = printable("# {name}: ratio {ratio:.3g}, timing: {timing_status}".format(**target))
            split = {"split_at_glitches": True} if target["glitch_gps"] else {}
            lines += ["", about, "[[pulsar]]", *_lines({**search, **split}, base)]
    try:
        content = ("\n".join(lines) + "\n").encode()
        with open(path, "xb") as file:
            file.write(content)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot write the campaign: {reason}. Give another --out.") from error


def simulated_data(path: str) -> str:
    """The folder that a campaign names as its data if it was written without any."""
    return f"{os.path.splitext(path)[0]}-data"


def _lines(options: Mapping[str, Any], base: str) -> list[str]:
    """TOML's texts, numbers and lists are written as JSON's are."""
    lines = []
    for key, value in options.items():
        if value is None or value is False or (isinstance(value, list | tuple) and not value):
            continue
        if key in _PATHS:
            is_one = isinstance(value, str | os.PathLike)
            paths = [_relative(each, base, key) for each in _paths(key, [value] if is_one else value)]
            value = paths[0] if is_one and len(paths) == 1 else paths
        lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return lines


def _paths(key: str, given: Sequence[Any]) -> list[str]:
    if not all(isinstance(each, str | os.PathLike) for each in given):
        raise InputError(f"A campaign file can only name the files of its {key}. Give {key}=PATH to write.")
    texts = map(os.fspath, given)
    return [each for text in texts for each in (split_paths(text) if key == "data" else [text])]


def _relative(given: str, base: str, key: str) -> str:
    prefix, path = split_prefix(given)
    is_level = key == "noise" and not os.path.exists(os.path.expanduser(path))
    if is_open_data(given) or is_url(path) or is_level:
        return given
    prefix += LIST_PREFIX * path.startswith(LIST_PREFIX)
    path = os.path.expanduser(path.removeprefix(LIST_PREFIX))
    return prefix + (path if os.path.isabs(path) else os.path.relpath(path, os.path.realpath(base)))
