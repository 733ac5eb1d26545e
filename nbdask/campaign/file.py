"""A campaign's TOML file. Its keys are the options of ``nbdask search``."""

import difflib
import glob
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from nbdask.campaign.columns import checked_names
from nbdask.errors import InputError
from nbdask.io.files import LIST_PREFIX, is_url, split_paths, split_prefix
from nbdask.io.named import names_one_source
from nbdask.io.open_data.source import is_open_data
from nbdask.io.options import ReadOptions
from nbdask.model import ModelSettings
from nbdask.models.table import make_settings, setting_names
from nbdask.physics.units import gps_time
from nbdask.textfile import read_toml

MAX_BYTES, MAX_PULSARS = 5_000_000, 10_000

READING = {
    each.name: str(each.type)
    for each in fields(ReadOptions)
    if each.name not in (*setting_names(), "heterodyne_is_assumed")
}
RUNNING = {"split_at_glitches": "bool", "lines": "Sequence", "hardware_injections": "Sequence"}
PATH_LISTS = ("data", "data_1f", "segments", "exclude", "lines", "hardware_injections")
_TIMES = ("start", "end")
_SHARED = {
    **READING,
    **RUNNING,
    "quick": "bool",
    **dict.fromkeys(PATH_LISTS, "Sequence"),
    **dict.fromkeys(("heterodyne_par", "par_units", "catalogue"), "str"),
    **dict.fromkeys(_TIMES, "checked by gps_time"),
}
_SOURCE = {"name": "str", "par": "Sequence", "pulsar": "Sequence", "ra": "angle", "dec": "angle"}
_CAMPAIGN = {
    "out": "str",
    "scheduler": "str",
    "workers": "int",
    "noise": "Sequence",
    "columns": "Sequence",
    "defaults": "table",
    "pulsar": "tables",
}
_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    "Sequence": ((str, list), "a text in quotes, or a list of them"),
    "tables": ((list,), "one or more tables, each headed [[pulsar]]"),
    "table": ((dict,), "a table headed [defaults]"),
    "angle": ((str, int, float), 'degrees, or a text such as "05:34:31.97"'),
    "bool": ((bool,), "true or false"),
    "float": ((int, float), "a number"),
    "int": ((int,), "a whole number"),
    "str": ((str,), "a text in quotes"),
}
#: Each of these sets the frequency range, so a pulsar's own one replaces whichever the defaults have.
_RANGE_KEYS = ("band", "delta", "frequency")


@dataclass(frozen=True)
class Campaign:
    title: str
    out: str
    scheduler: str | None
    workers: int | None
    #: The options of each search, with the defaults filled in and absolute paths.
    entries: tuple[dict[str, Any], ...]
    #: The detectors' noise curves, as ``--noise`` takes them, for the figures and for simulations.
    noise: tuple[str, ...] = ()
    #: The columns of the paper's tables. By default they have their usual ones.
    columns: tuple[str, ...] = ()


def read_campaign(path: str | os.PathLike[str]) -> Campaign:
    """Read and check the file. An error in a par file or the data is left to that pulsar's search."""
    name, base = os.fspath(path), os.path.dirname(os.path.abspath(path))
    top = _checked(
        read_toml(name, "campaign file", MAX_BYTES), _CAMPAIGN | _shared(), f"{name}, before the first table"
    )
    defaults = _checked(top.get("defaults", {}), _shared(), f"{name}, [defaults]")
    if twice := sorted(defaults.keys() & top.keys()):
        raise InputError(f"{name}: {twice[0]} is both at the top and in [defaults]. Keep one.")
    defaults |= {key: value for key, value in top.items() if key in _shared()}
    _check_settings(defaults, f"{name}, [defaults]")
    if not top.get("pulsar"):
        raise InputError(f'{name}: there are no pulsars. Add a [[pulsar]] table with par = "FILE" for each.')
    _refuse_too_many(name, len(top["pulsar"]))
    tables = [
        _options(table, defaults, base, f"{name}, [[pulsar]] number {number}")
        for number, table in enumerate(top["pulsar"], 1)
    ]
    title = os.path.splitext(os.path.basename(name))[0]
    scheduler = top.get("scheduler")
    if scheduler not in (None, "local", "threads") and ":" not in scheduler:
        scheduler = _absolute(scheduler, base)
    out = _absolute(top.get("out", f"{title}-results"), base)
    noise = tuple(
        each if re.fullmatch(r"(\w\d:)?[\d.eE+-]+", each) else _with_detector(each, base)
        for each in top.get("noise", ())
    )
    try:
        columns = checked_names(top.get("columns", ()))
    except InputError as error:
        raise InputError(f"{name}, columns: {error}") from error
    return Campaign(title, out, scheduler, top.get("workers"), _entries(tables, base, name), noise, columns)


def settings_of(options: Mapping[str, Any]) -> ModelSettings:
    """The settings of the search that a table describes."""
    return make_settings({key: options[key] for key in setting_names() if key in options})


def _checked(table: Mapping[str, Any], kinds: Mapping[str, str], place: str) -> dict[str, Any]:
    """The table with ``_`` for ``-`` in its keys, and a single string as a list where a list is allowed."""
    result: dict[str, Any] = {}
    for written, value in table.items():
        key = written.replace("-", "_")
        if key not in kinds:
            raise InputError(f"{place}: {_unknown(written, kinds)}")
        if key in result:
            raise InputError(f"{place}: {key} is given twice, with - and with _. Keep one.")
        kind = next((each for each in _KINDS if each in kinds[key]), None)
        value = [value] if kind == "Sequence" and isinstance(value, str) else value
        if kind and not _is_kind(value, kind):
            raise InputError(f"{place}: {written} is {str(value)[:60]!r}. Give {_KINDS[kind][1]}.")
        result[key] = value
    return result


def _is_kind(value: Any, kind: str) -> bool:
    if type(value) not in _KINDS[kind][0]:
        return False
    if isinstance(value, list):
        return all(_is_kind(each, "table" if kind == "tables" else "str") for each in value)
    return not isinstance(value, str) or (bool(value) and "\0" not in value)


def _unknown(written: str, kinds: Mapping[str, str]) -> str:
    key = written.lower().replace("-", "_")
    if key not in kinds and key in _CAMPAIGN:
        return f"{written} is for the whole campaign. Move it to the top of the file, above every table."
    if key not in kinds and key in _SOURCE:
        return f"{written} is for one source. Move it into a [[pulsar]] table."
    close = difflib.get_close_matches(key, kinds, 1)
    cure = f"Did you mean {close[0]}?" if close else f"The keys here are: {', '.join(sorted(kinds))}."
    return f"unknown key {written[:60]!r}. {cure}"


def _check_settings(options: Mapping[str, Any], place: str) -> None:
    try:
        settings_of(options)
        for key in options.keys() & _TIMES:
            gps_time(options[key], key)
    except (InputError, OverflowError) as error:
        raise InputError(f"{place}: {re.sub(r'--(?=[a-z])', '', str(error))}") from error


def _options(table: Mapping[str, Any], defaults: Mapping[str, Any], base: str, place: str) -> dict[str, Any]:
    own = _checked(table, _SOURCE | _shared(), place)
    replaced = _RANGE_KEYS if own.keys() & set(_RANGE_KEYS) or own.get("r_mode") else ()
    options = {key: value for key, value in defaults.items() if key not in replaced} | own
    _check_settings(options, place)
    options = {key: value for key, value in options.items() if value != [] or key not in _SOURCE}
    if not names_one_source(options):
        raise InputError(f"{place}: name the source in one way: either par, pulsar, or both ra and dec.")
    if not options.get("data"):
        raise InputError(f'{place}: there are no data. Give data = "PATH" here or in [defaults].')
    options["data"] = [path for each in options["data"] for path in split_paths(each, base)]
    for key in options.keys() & set(PATH_LISTS):
        options[key] = [_with_detector(each, base) for each in options[key]]
    for key in options.keys() & {"heterodyne_par", "catalogue"}:
        options[key] = _absolute(options[key], base)
    if "pulsar" not in options:
        options.pop("catalogue", None)
    return options


def _entries(tables: list[dict[str, Any]], base: str, name: str) -> tuple[dict[str, Any], ...]:
    """An entry for each source.

    A pattern skips a file that another table names directly, for the same harmonic and kind of search.
    """

    def search(path: str, table: Mapping[str, Any]) -> tuple[object, ...]:
        own = settings_of(table)
        return os.path.realpath(path), own.harmonic, own.emission.name, own.targeted, type(own)

    paths = ((_absolute(given, base), table) for table in tables for given in table.get("par", ()))
    named = {search(path, table) for path, table in paths if os.path.isfile(path)}
    entries = []
    for table in tables:
        if "par" not in table:
            entries += (
                [table | {"pulsar": each} for each in table["pulsar"]] if "pulsar" in table else [table]
            )
        for given in table.get("par", ()):
            path = _absolute(given, base)
            pattern = f"{glob.escape(path)}/*.[pP][aA][rR]" if os.path.isdir(path) else _pattern(given, base)
            matches = [] if os.path.isfile(path) else sorted(glob.glob(pattern, recursive=True))
            files = [each for each in matches if search(each, table) not in named] if matches else [path]
            entries += [table | {"par": each} for each in files]
        _refuse_too_many(name, len(entries))
    return tuple(entries)


def _refuse_too_many(name: str, count: int) -> None:
    if count > MAX_PULSARS:
        raise InputError(f"{name}: over the limit of {MAX_PULSARS:,} searches. Split the campaign.")


def _absolute(given: str, base: str) -> str:
    return given if is_url(given) else os.path.join(base, os.path.expanduser(given))


def _pattern(given: str, base: str) -> str:
    """The absolute pattern. Wildcards in the name of the campaign's own folder are escaped."""
    return _absolute(given, glob.escape(base))


def _with_detector(given: str, base: str) -> str:
    prefix, path = split_prefix(given)
    if is_open_data(given):
        return given
    if path.startswith(LIST_PREFIX):
        return prefix + LIST_PREFIX + _absolute(path.removeprefix(LIST_PREFIX), base)
    is_pattern = re.search(r"[*?[]", path) and not os.path.exists(_absolute(path, base))
    return prefix + (_pattern if is_pattern else _absolute)(path, base)


def _shared() -> dict[str, str]:
    """The keys of ``[defaults]``, with their kinds. The settings check their own values."""
    return dict.fromkeys(setting_names(), "any") | _SHARED
