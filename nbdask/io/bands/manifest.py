"""The JSON that describes a band store, checked before anything trusts it."""

import re
from itertools import pairwise
from typing import Any

from nbdask.errors import InputError
from nbdask.io.location import Location
from nbdask.io.segments import GPS_RANGE
from nbdask.io.sources.memory import STEP_RANGE
from nbdask.io.zarr_metadata import METADATA, group_attributes, group_file
from nbdask.physics.detectors import DETECTORS
from nbdask.version import refuse_newer

FORMAT = "nbdask band store"
VERSION = 1
#: The key in a band store's provenance that marks it as a search's own copy of its data.
STAGED = "staged_from"
MAX_BYTES = 500_000_000
#: In one array of a store, padding included.
MAX_VALUES = 2**32


def write_attributes(location: Location, group: str, attributes: dict[str, Any]) -> None:
    location.write(group + METADATA, group_file(attributes))


def read_attributes(location: Location, group: str) -> dict[str, Any] | None:
    """A Zarr group's attributes, or None if there is no such group."""
    content = location.read(group + METADATA, MAX_BYTES)
    if content is None:
        return None
    if (attributes := group_attributes(content)) is None:
        raise InputError(
            f"{location.url}: {group}{METADATA} is cut, corrupt or over {MAX_BYTES / 1e6:g} MB. "
            "Copy or make the store again."
        )
    return attributes


def read_manifest(location: Location) -> dict[str, Any]:
    """The root attributes of a finished store that this version can read."""
    manifest = read_attributes(location, "") or {}
    if manifest.get("format") != FORMAT:
        raise InputError(
            f"{location.url}: this is not a band store. Give one that extract or simulate wrote."
        )
    refuse_newer(location.url, manifest.get("format_version"), VERSION)
    if "series" not in manifest:
        raise InputError(
            f"{location.url}: the band store is unfinished. Run the command that began it again."
        )
    entries = manifest["series"]
    if not (
        isinstance(entries, list) and all(isinstance(e, dict) for e in [*entries, manifest.get("provenance")])
    ):
        raise _corrupt(location)
    return manifest


def check_entry(entry: dict[str, Any], location: Location) -> None:
    """Refuse the description of a series unless nbdask could have written it."""
    try:
        valid = _is_valid_sampling(entry) and _is_valid_layout(entry)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise _corrupt(location) from error
    if not valid:
        raise _corrupt(location)


def _is_valid_sampling(entry: dict[str, Any]) -> bool:
    heterodyne = entry["heterodyne"]
    if "par" in heterodyne:
        valid = isinstance(heterodyne["par"], str) and 0 < heterodyne["harmonic"] < 100
    else:
        valid = 0 <= heterodyne["frequency"] < 1e6 and abs(heterodyne["epoch_gps"]) < GPS_RANGE[1]
    return (
        valid
        and entry["detector"] in DETECTORS
        and STEP_RANGE[0] <= entry["step"] <= STEP_RANGE[1]
        and 0 < entry["half_band"] * entry["step"] < 0.5001
        and isinstance(entry["averaged"], bool)
    )


def _is_valid_layout(entry: dict[str, Any]) -> bool:
    count, step = entry["channels"], entry["step"]
    runs = list(zip(entry["first_gps"], entry["lengths"], entry["columns"], strict=True))
    return (
        re.fullmatch(r"[\w-]+/\d+", entry["path"], re.ASCII) is not None
        and all(
            type(number) is int
            for number in [count, *entry["lengths"], *entry["columns"], *entry["checksums"]]
        )
        and 0 < count * sum(entry["columns"]) <= MAX_VALUES
        and (count % 2 == 0 or (count == 1 and entry["lengths"] == entry["columns"]))
        and len(entry["checksums"]) > 0
        and count % len(entry["checksums"]) == 0
        and all(0 < length <= count * columns and columns > 0 for _, length, columns in runs)
        and all(GPS_RANGE[0] <= gps <= GPS_RANGE[1] - length * step for gps, length, _ in runs)
        and all(gps + (length - 0.5) * step < later[0] for (gps, length, _), later in pairwise(runs))
    )


def _corrupt(location: Location) -> InputError:
    return InputError(f"{location.url}: the band store's zarr.json is corrupt. Copy or make the store again.")
