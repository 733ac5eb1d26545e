"""Segment lists in JSON (GWOSC's Timeline and API, GWpy, DQSEGDB) and in LIGO_LW XML."""

import csv
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io.files import detectors_in

#: JSON and XML take up to 30 times their size while they are parsed. This holds some 500,000 segments.
MAX_CHARACTERS = 30_000_000
_LISTS = ("active", "segments", "results")
#: The names of GWOSC's flags, each of which is for one detector. Any other ``id`` in a Timeline file is a
#: user's own title for the list, and does not limit it.
_GWOSC_FLAG = re.compile(r"[A-Z]\d_(DATA|DEFAULT|\w*CAT\d|\w*HW(_INJ)?)")
_LAYOUTS = (
    "Give GWOSC's Timeline JSON, a GWpy DataQualityFlag, or a list of [start, end] pairs in GPS seconds."
)


@dataclass(frozen=True, eq=False)
class Flag:
    """A named list of segments."""

    name: str
    #: The detectors that the file says it is for. None are named if it does not say.
    detectors: tuple[str, ...]
    #: Rows of start and end, as written.
    rows: Floats


def parse_flags(text: str, path: str) -> list[Flag] | None:
    """The flags in JSON or XML text, or None if the text is neither."""
    is_json, is_xml = re.match(r"\s*(\{|\[\s*[][{])", text), re.match(r"\s*<[?!A-Za-z]", text)
    if not (is_json or is_xml):
        return None
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{path}: over the limit of {MAX_CHARACTERS / 1e6:g} MB for a segment list in JSON or XML. "
            "Write it as the columns 'start end'."
        )
    return _json_flags(text, path) if is_json else _xml_flags(text, path)


def _json_flags(text: str, path: str) -> list[Flag]:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the JSON is cut or corrupt ({error}). Copy it again.") from error
    if isinstance(content, dict) and content.get("next"):
        raise InputError(
            f"{path}: this is one page of a longer answer from GWOSC. Join the results of all the pages."
        )
    try:
        if _is_flag(content):
            return [_json_flag("", content)]
        if isinstance(content, dict) and content:
            return [_json_flag(name, each) for name, each in content.items()]
        if content and all(map(_is_flag, content)):
            return [_json_flag("", each) for each in content]
        return [_json_flag("", content)]
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: this JSON is not a segment list. {_LAYOUTS}") from error


def _is_flag(content: Any) -> bool:
    return isinstance(content, dict) and any(key in content for key in _LISTS)


def _json_flag(name: str, content: Any) -> Flag:
    if _is_flag(content):
        labels = [name, *(content.get(key) for key in ("ifo", "detector", "id", "name"))]
        if "dataset" in content and not _GWOSC_FLAG.fullmatch(str(content.get("id"))):
            labels.remove(content.get("id"))
        name = ":".join(label for label in labels if label and isinstance(label, str))
        content = next(content[key] for key in _LISTS if key in content)
    if not isinstance(content, list):
        raise TypeError("the segments are not a list")
    pairs = [
        (each["start"], each["stop" if "stop" in each else "end"]) if isinstance(each, dict) else each
        for each in content
    ]
    return Flag(name, _detectors(name), np.array(pairs, float).reshape(len(pairs), 2))


def _detectors(name: str) -> tuple[str, ...]:
    """The detectors at the start of a flag's name. The rest of the name may mention others."""
    first = re.split("[:_]", name)[0]
    return tuple(detectors_in(first) or detectors_in(name))


def _xml_flags(text: str, path: str) -> list[Flag]:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: LIGO_LW XML defines no entities, and this does. Check the path.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path}: the XML is cut or corrupt ({error}). Copy it again.") from error
    names = {_last_name(table) for table in root.iter("Table")}
    if "segment" not in names:
        kind = "is a veto definer, which names flags but not their times" if "veto_definer" in names else None
        raise InputError(
            f"{path}: this XML {kind or 'has no LIGO_LW segment table'}. "
            "Give the segments, as GWpy's DataQualityFlag.write saves them."
        )
    try:
        return _segment_tables(root)
    except (KeyError, ValueError, TypeError, csv.Error) as error:
        raise InputError(f"{path}: its segment tables are damaged ({error}). Write it again.") from error


def _segment_tables(root: ElementTree.Element) -> list[Flag]:
    """The ``segment`` table has the active times of the flags that ``segment_definer`` names."""
    labels = {
        row["segment_def_id"]: (row.get("name", ""), tuple(detectors_in(row.get("ifos", ""))))
        for row in _rows(root, "segment_definer")
    }
    rows: dict[tuple[str, tuple[str, ...]], list[list[float]]] = {label: [] for label in labels.values()}
    for row in _rows(root, "segment"):
        ends = [int(row[key]) + 1e-9 * int(row.get(f"{key}_ns") or 0) for key in ("start_time", "end_time")]
        rows.setdefault(labels[row["segment_def_id"]] if labels else ("", ()), []).append(ends)
    flags = [Flag(*label, np.array(ends, float).reshape(-1, 2)) for label, ends in rows.items()]
    # A query of the segment database lists the flags that it combined, and calls its answer RESULT.
    return [flag for flag in flags if flag.name == "RESULT"] or flags or [Flag("", (), np.empty((0, 2)))]


def _rows(root: ElementTree.Element, name: str) -> Iterator[dict[str, str]]:
    for table in root.iter("Table"):
        if _last_name(table) == name and (stream := table.find("Stream")) is not None:
            columns = [_last_name(column) for column in table.findall("Column")]
            # Line ends mean nothing in a stream: it is one run of values.
            line = re.sub(r"[\n\t]+", "", stream.text or "").strip()
            delimiter = stream.get("Delimiter", ",")
            values = next(csv.reader([line], delimiter=delimiter, escapechar="\\", skipinitialspace=True), [])
            # A last value that is empty is followed by a delimiter.
            if len(values) % len(columns or [0]) == 1 and not values[-1]:
                values.pop()
            for first in range(0, len(values), len(columns)):
                yield dict(zip(columns, map(str.strip, values[first : first + len(columns)]), strict=True))


def _last_name(element: ElementTree.Element) -> str:
    """``segment`` from ``segment:table``, and ``start_time`` from ``segment:start_time``."""
    return element.get("Name", "").removesuffix(":table").rpartition(":")[2].lower()
