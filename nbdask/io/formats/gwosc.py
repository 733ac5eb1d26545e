"""The HDF5 files of the Gravitational Wave Open Science Center.

``strain/Strain`` has the samples, with NaN in gaps. ``quality/simple/DQmask`` has a word of flags for each
second, which ``DQShortnames`` names.
"""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.files import File, checking_stride, open_hdf5
from nbdask.io.formats.hdf5 import read_attributes, read_values
from nbdask.io.options import ReadOptions
from nbdask.io.sources.source import Source
from nbdask.io.wideband.strain import DIGESTED_BYTES, Strain, check_sampling, digest_file, rounded_rate

#: In one chunk of a dataset, and in any dataset but the strain.
MAX_CHUNK_SAMPLES = 2**25
_STRAIN, _MASK, _NAMES = "strain/Strain", "quality/simple/DQmask", "quality/simple/DQShortnames"
_AXIS = ("Xstart", "Xspacing")
#: The flags of a mask that comes without their names.
_USUAL_NAMES = ["DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3"]
_DEFLATE, _SHUFFLE, _FLETCHER32 = 1, 2, 3
#: Deflate shrinks nothing by more than this.
_BEST_COMPRESSION = 1032
_SAMPLES_AT_ONCE = 2**19


def recognises(file: File) -> bool:
    return "strain" in file.hdf5_names


def open_files(files: Sequence[File], options: ReadOptions) -> Source:
    from nbdask.io.wideband.strain_source import StrainSource

    in_full = checking_stride(files, DIGESTED_BYTES) == 1
    strains = options.read_each(files, lambda file: describe(file, options, in_full))
    return StrainSource(strains, options.cuts, options.skip_bad_files)


def required_bits(wanted: Sequence[str], path: str, names: Sequence[str] = _USUAL_NAMES) -> int:
    """The bits that must be set: for data present, and for ``wanted`` or else category 1."""
    if not wanted:
        first_category = [name for name in ("CW_CAT1", "CBC_CAT1", *names) if name.endswith("CAT1")]
        wanted = [name for name in first_category if name in names][:1]
    if unknown := [name for name in wanted if name.upper() not in names]:
        raise InputError(
            f"{path}: there is no flag {unknown[0]!r}. Give --quality some of {', '.join(names)}."
        )
    return 1 | sum({1 << names.index(name.upper()) for name in wanted})


def describe(file: File, options: ReadOptions, in_full: bool) -> Strain:
    with open_hdf5(file.path, "strain") as content:
        dataset = _dataset(content, _STRAIN, "f")
        if dataset.ndim != 1:
            raise ValueError("the strain is not one row of numbers")
        axis = read_attributes(dataset, _AXIS)
        start = float(axis["Xstart"] if "Xstart" in axis else _scalar(content, "GPSstart"))
        rate = rounded_rate(1 / float(axis["Xspacing"]))
        check_sampling(file.path, start, rate, dataset.size)
        end = start + dataset.size / rate
        if "meta/Duration" in content and not abs(start + float(_scalar(content, "Duration")) - end) < 1:
            raise ValueError("its duration is not that of its samples")
        segments = intervals.intersect(np.array([[start, end]]), _passed(content, start, options, file.path))
        detector = _text(_scalar(content, "Detector")) if "meta/Detector" in content else None
    digest = digest_file(file.path, in_full, (start, rate))
    read = partial(_read, os.path.abspath(file.path))
    return Strain(file.path, digest, file.check_detector(detector), start, rate, segments, read)


def _passed(content: Any, start: float, options: ReadOptions, path: str) -> Floats:
    """The times that pass the quality flags."""
    if _MASK not in content:
        if options.quality or "quality" in content:
            raise InputError(f"{path}: it has no {_MASK} to take quality flags from. Copy it again.")
        return intervals.ALWAYS
    mask = _dataset(content, _MASK, "iu", MAX_CHUNK_SAMPLES)
    names = (
        [*map(_text, read_values(_dataset(content, _NAMES, "SO", 62)))] if _NAMES in content else _USUAL_NAMES
    )
    bits = required_bits(options.quality, path, names)
    passed = mask[()].astype(np.int64) & bits == bits
    axis = read_attributes(mask, _AXIS)
    first, step = float(axis.get("Xstart", start)), float(axis.get("Xspacing", 1))
    if not (abs(first - start) < 1 and 0 < step < 1e6):
        raise ValueError("its quality mask is of other times than its strain")
    return intervals.merge(first + step * intervals.where(passed))


def _dataset(content: Any, name: str, kinds: str, most: float = math.inf) -> Any:
    """The dataset, if its values are of these kinds, lie in this file, and could be as many as it claims."""
    import h5py

    for path in (name[:i] for i, letter in enumerate(name + "/") if letter == "/"):
        if not isinstance(content.get(path, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is missing")
    dataset = content[name]
    if (
        dataset.dtype.kind not in kinds
        or dataset.dtype.itemsize > 1024
        or dataset.is_virtual
        or dataset.external
    ):
        raise ValueError(f"{name} does not hold the right kind of values")
    if dataset.size > most or math.prod(dataset.chunks or [1]) > min(MAX_CHUNK_SAMPLES, 1024 * most):
        raise ValueError(
            f"{name}, or a chunk of it, is over the limit of {min(most, MAX_CHUNK_SAMPLES):,} values"
        )
    if dataset.nbytes > 1_000_000 + _BEST_COMPRESSION * content.id.get_filesize():
        raise ValueError(f"{name} claims far more values than the file could hold")
    return dataset


def _scalar(content: Any, name: str) -> Any:
    return np.ravel(read_values(_dataset(content, f"meta/{name}", "iufSO", 1)))[0]


def _text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip().upper()


def _read(path: str, first: int, stop: int) -> Iterator[tuple[int, Floats]]:
    """Chunks are inflated here, because h5py would hold a global lock and not limit their unpacked size."""
    with open_hdf5(path, "strain") as content:
        dataset = _dataset(content, _STRAIN, "f")
        pipeline = dataset.id.get_create_plist()
        filters = [pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())]
        if _DEFLATE not in filters or not set(filters) <= {_DEFLATE, _SHUFFLE, _FLETCHER32}:
            for start in range(first, stop, _SAMPLES_AT_ONCE):
                yield start, dataset[start : min(stop, start + _SAMPLES_AT_ONCE)]
            return
        length, dtype = dataset.chunks[0], dataset.dtype
        stride = length * max(1, _SAMPLES_AT_ONCE // length)
        for start in range(first - first % length, stop, stride):
            chunks = []
            for position in range(start, min(stop, start + stride), length):
                skipped, raw = _raw_chunk(dataset, position)
                applied = [code for index, code in enumerate(filters) if not skipped >> index & 1]
                chunks.append(_unpack(raw, applied, length, dtype.itemsize, position))
            yield start, np.frombuffer(b"".join(chunks), dtype)


def _raw_chunk(dataset: Any, position: int) -> tuple[int, bytes]:
    """A bit for each filter that was skipped, and the bytes. A chunk that was never written is a gap."""
    try:
        return dataset.id.read_direct_chunk((position,))
    except RuntimeError:
        if dataset.id.get_chunk_info_by_coord((position,)).byte_offset is not None:
            raise
        return -1, np.full(dataset.chunks, np.nan, dataset.dtype).tobytes()


def _unpack(raw: bytes, filters: list[int], length: int, itemsize: int, position: int) -> bytes:
    """Undo the filters. Deflate has a checksum of its own, so Fletcher's is only dropped."""
    size = length * itemsize
    for code in reversed(filters):
        if code == _DEFLATE:
            inflater = zlib.decompressobj()
            raw = inflater.decompress(raw, size + 8)
            if not inflater.eof:
                raise ValueError(f"the chunk at sample {position} is cut, or unpacks to more than it should")
        elif code == _SHUFFLE:
            raw = np.frombuffer(raw, np.uint8, size).reshape(itemsize, length).T.tobytes() + raw[size:]
        else:
            raw = raw[:-4]
    if len(raw) != size:
        raise ValueError(f"the chunk at sample {position} has the wrong size")
    return raw
