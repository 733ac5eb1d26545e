"""nbdask's band store: narrow-band series in a Zarr 3 group.

The store is made of pieces, which tasks may write at the same time::

    begin_band_store(url, provenance)      # once; keeps what an interrupted run wrote
    write_piece(url, name, series)         # for each name not in finished_pieces(url)
    finish_band_store(url, names)          # only now can it be read

A piece is a group with an array for each series, laid out as `Channels`. Its attributes describe them, and
are written last. The root's attributes gather those of all pieces when the store is finished. Chunks are
plain bytes, read and written here: Zarr's own reader would run whatever codec a file names, pickle included.
"""

import hashlib
import json
import os
import re
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from toolz import groupby
from zarr.codecs import BytesCodec

from nbdask.arrays import Complexes, Integers
from nbdask.errors import InputError
from nbdask.io.bands.manifest import (
    FORMAT,
    VERSION,
    check_entry,
    read_attributes,
    read_manifest,
    write_attributes,
)
from nbdask.io.location import Location
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import Channels, Sampling, read_band, to_channels
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.heterodyne import describe, restore
from nbdask.io.sources.memory import checked, combine_digests
from nbdask.io.sources.series import Series
from nbdask.io.sources.source import Source
from nbdask.io.zarr_metadata import METADATA, array_file
from nbdask.version import __version__

_Url = str | os.PathLike[str]
#: A chunk holds as many channels as fit in about this many values.
_CHUNK_VALUES = 32_768


@dataclass(frozen=True)
class BandStore(Source):
    """A finished store. It pickles to its address, and each process reads the description once."""

    location: Location
    digest: str

    @classmethod
    def open(cls, url: _Url) -> "BandStore":
        location = Location.of(url)
        store = cls(location, _fingerprint(read_manifest(location)))
        _load(store)
        return store

    @property
    def fingerprint(self) -> str:
        return self.digest

    @property
    def stores(self) -> tuple[Location, ...]:
        return (self.location,)

    @property
    def origins(self) -> tuple[str, ...]:
        cut_from = read_manifest(self.location).get("notes", {}).get("origins", ())
        return self.location.url, *map(str, cut_from)

    @property
    def open_detectors(self) -> frozenset[str]:
        return frozenset(read_manifest(self.location).get("notes", {}).get("open_detectors", ()))

    @property
    def coverage(self) -> tuple[Coverage, ...]:
        groups = groupby(lambda piece: piece.sampling, _load(self))
        return tuple(sampling.coverage(pieces) for sampling, pieces in groups.items())

    def read(self, band: Band) -> list[Series]:
        return read_band(_load(self), band)

    def stage(self, band: Band, url: str) -> Source:
        return self.copy(url) if Location.of(url).is_remote and not self.location.is_remote else self

    def copy(self, url: _Url) -> "BandStore":
        """The same store at another location, copied a chunk at a time unless it is there already."""
        target, manifest = Location.of(url), read_manifest(self.location)
        if not begin_band_store(url, manifest["provenance"]):
            for entry in manifest["series"]:
                write_attributes(target, entry["path"].split("/")[0] + "/", {})
                target.write(f"{entry['path']}/{METADATA}", _array_metadata(entry))
                for chunk in range(len(entry["checksums"])):
                    target.write(f"{entry['path']}/c/{chunk}/0", _read_chunk(self.location, entry, chunk))
            write_attributes(target, "", manifest)
        return BandStore.open(url)


def write_band_store(url: _Url, series: Iterable[Series], provenance: Mapping[str, Any]) -> BandStore:
    """Write a new store. ``provenance`` is JSON that says how the series were made."""
    if begin_band_store(url, provenance):
        raise InputError(f"{url}: there is already a band store here. Choose another path, or remove it.")
    write_piece(url, "series", series)
    return finish_band_store(url, ["series"])


def open_or_write(url: _Url, read: Callable[[], Iterable[Series]], provenance: dict[str, Any]) -> BandStore:
    """Open the finished store that has this provenance, or else write it from what ``read`` returns."""
    is_finished = begin_band_store(url, provenance)
    return BandStore.open(url) if is_finished else write_band_store(url, read(), provenance)


def check_free(url: _Url) -> None:
    """Refuse, before any work is done, a location that holds anything but an unfinished store."""
    location = Location.of(url)
    found = read_attributes(location, "") or {}
    if "series" in found or (found.get("format") != FORMAT and not location.is_empty()):
        raise InputError(f"{url}: this exists already. Choose another path, or remove it.")


def begin_band_store(url: _Url, provenance: Mapping[str, Any]) -> bool:
    """Begin a store, or resume one with the same provenance. Returns whether it is already finished."""
    location, provenance = Location.of(url), json.loads(json.dumps(dict(provenance)))
    identity = {"format": FORMAT, "format_version": VERSION, "provenance": provenance}
    found = read_attributes(location, "") or {}
    if not found and location.is_empty():
        write_attributes(location, "", {**identity, "nbdask_version": __version__})
        return False
    if {key: found.get(key) for key in identity} != identity:
        raise InputError(f"{url}: this holds something else already. Choose another path, or remove it.")
    return "series" in found


def write_piece(url: _Url, name: str, series: Iterable[Series], gaps: Sequence[Any] = ()) -> None:
    """Write, or write again, a piece with any number of series. Its name has letters, digits, - and _.

    ``gaps`` are the detector, GPS start and GPS end of each time at which its strain was NaN or zero.
    """
    if not re.fullmatch(r"[\w-]+", name, re.ASCII):
        raise ValueError(f"{name!r} cannot name a piece")
    location = Location.of(url)
    entries = [
        _write_array(location, f"{name}/{number}", to_channels(checked(each, f"the series for {url}")))
        for number, each in enumerate(series)
        if len(each.gps)
    ]
    write_attributes(location, f"{name}/", {"series": entries, "gaps": list(gaps)})


def finished_pieces(url: _Url) -> set[str]:
    location = Location.of(url)
    return {name for name in location.names() if "series" in (read_attributes(location, f"{name}/") or {})}


def finish_band_store(url: _Url, names: Iterable[str], notes: Mapping[str, Any] | None = None) -> BandStore:
    """Record that the store is these pieces. ``notes`` is JSON for facts found while writing them."""
    location, entries, gaps = Location.of(url), [], []
    for name in sorted(names):
        piece = read_attributes(location, f"{name}/")
        if piece is None or "series" not in piece:
            raise InputError(f"{url}: the piece {name} was not written. Run the same command again.")
        entries += piece["series"]
        gaps += piece.get("gaps", [])
    begun = read_attributes(location, "") or {}
    write_attributes(location, "", {**begun, "notes": {**(notes or {}), "gaps": gaps}, "series": entries})
    return BandStore.open(url)


def _write_array(location: Location, path: str, channels: Channels) -> dict[str, Any]:
    sampling, height = channels.sampling, channels.count
    while height > 1 and height * channels.columns.sum() > _CHUNK_VALUES:
        height //= 2
    checksums = []
    for chunk, rows in enumerate(np.arange(channels.count).reshape(-1, height)):
        content = channels.rows(rows).astype("<c8", copy=False).tobytes()
        location.write(f"{path}/c/{chunk}/0", content)
        checksums.append(zlib.crc32(content))
    entry = {
        "path": path,
        "detector": sampling.detector,
        "step": sampling.step,
        "heterodyne": describe(sampling.heterodyne),
        "half_band": sampling.half_band,
        "averaged": bool(sampling.averaged),
        "channels": channels.count,
        "first_gps": channels.first_gps.tolist(),
        "lengths": channels.lengths.tolist(),
        "columns": channels.columns.tolist(),
        "checksums": checksums,
    }
    location.write(f"{path}/{METADATA}", _array_metadata(entry))
    return entry


def _chunk_shape(entry: dict[str, Any]) -> tuple[int, int]:
    return entry["channels"] // len(entry["checksums"]), sum(entry["columns"])


def _array_metadata(entry: dict[str, Any]) -> bytes:
    return array_file(
        shape=(entry["channels"], sum(entry["columns"])),
        dimension_names=("channel", "column"),
        dtype="complex64",
        chunks=_chunk_shape(entry),
        fill_value=complex(np.nan, np.nan),
        serializer=BytesCodec(endian="little"),
        compressors=None,
    )


def _read_chunk(location: Location, entry: dict[str, Any], chunk: int) -> bytes:
    key, (height, width) = f"{entry['path']}/c/{chunk}/0", _chunk_shape(entry)
    content = location.read(key, 8 * height * width) or b""
    if len(content) != 8 * height * width or zlib.crc32(content) != entry["checksums"][chunk]:
        raise InputError(f"{location.url}: {key} is missing, cut or corrupt. Copy or make the store again.")
    return content


def _read_rows(location: Location, entry: dict[str, Any], rows: Integers) -> Complexes:
    shape = _chunk_shape(entry)
    chunks = {
        chunk: np.frombuffer(_read_chunk(location, entry, chunk), "<c8").reshape(shape)
        for chunk in set((rows // shape[0]).tolist())
    }
    return np.stack([chunks[row // shape[0]][row % shape[0]] for row in rows])


def _fingerprint(manifest: dict[str, Any]) -> str:
    texts = (json.dumps({**entry, "path": ""}, sort_keys=True) for entry in manifest["series"])
    return combine_digests(hashlib.sha256(text.encode()).hexdigest() for text in texts)


@lru_cache(maxsize=64)
def _load(store: BandStore) -> list[Channels]:
    location = store.location
    manifest = read_manifest(location)
    if _fingerprint(manifest) != store.fingerprint:
        raise InputError(f"{location.url}: the band store changed while it was in use. Start again.")
    pieces, heterodynes = [], {}
    for entry in manifest["series"]:
        check_entry(entry, location)
        if (key := repr(entry["heterodyne"])) not in heterodynes:
            heterodynes[key] = restore(entry["heterodyne"], f"the par file in {location.url}")
        sampling = Sampling(
            entry["detector"], entry["step"], heterodynes[key], entry["half_band"], entry["averaged"]
        )
        runs = np.array(entry["first_gps"], float), np.array(entry["lengths"]), np.array(entry["columns"])
        pieces.append(Channels(sampling, entry["channels"], *runs, partial(_read_rows, location, entry)))
    return pieces
