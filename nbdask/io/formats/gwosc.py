"""The HDF5 files of the Gravitational Wave Open Science Center.

``strain/Strain`` has the samples, with NaN in gaps. ``quality/simple/DQmask`` has a word of flags for each
second, which ``DQShortnames`` names. ``quality/injections`` marks the hardware injections in the same way.
"""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io.files import File, checking_stride, open_hdf5
from nbdask.io.formats import gwpy_hdf5
from nbdask.io.formats.hdf5 import MAX_CHUNK_SAMPLES, checked_dataset, read_attributes, read_values
from nbdask.io.formats.hdf5_strain import read_samples
from nbdask.io.formats.quality import INJECTION_NAMES, apply_flags, flag_segments, gwosc_names, open_strain
from nbdask.io.options import ReadOptions
from nbdask.io.sources.source import Source
from nbdask.io.wideband.strain import DIGESTED_BYTES, Strain, check_sampling, digest_file, rounded_rate

_STRAIN, _MASK, _NAMES = "strain/Strain", "quality/simple/DQmask", "quality/simple/DQShortnames"
_INJECTION_MASK, _INJECTION_NAMES = "quality/injections/Injmask", "quality/injections/InjShortnames"
_AXIS = ("Xstart", "Xspacing")


def recognises(file: File) -> bool:
    return "strain" in file.hdf5_names and ("meta" in file.hdf5_names or not gwpy_hdf5.recognises(file))


def open_files(files: Sequence[File], options: ReadOptions) -> Source:
    in_full = checking_stride(files, DIGESTED_BYTES) == 1
    return open_strain(options.read_each(files, lambda file: describe(file, options, in_full)), options)


def describe(file: File, options: ReadOptions, in_full: bool) -> Strain:
    with open_hdf5(file.path, "strain") as content:
        dataset = checked_dataset(content, _STRAIN, "f")
        if dataset.ndim != 1:
            raise ValueError("the strain is not one row of numbers")
        axis = read_attributes(dataset, _AXIS)
        start = float(axis["Xstart"] if "Xstart" in axis else _scalar(content, "GPSstart"))
        rate = rounded_rate(1 / float(axis["Xspacing"]))
        check_sampling(file.path, start, rate, dataset.size)
        end = start + dataset.size / rate
        if "meta/Duration" in content and not abs(start + float(_scalar(content, "Duration")) - end) < 1:
            raise ValueError("its duration is not that of its samples")
        flags = _flags(content, start, file.path)
        detector = _text(_scalar(content, "Detector")) if "meta/Detector" in content else None
    digest = digest_file(file.path, in_full, (start, rate))
    read = partial(read_samples, os.path.abspath(file.path), _STRAIN)
    whole = Strain(
        file.path,
        digest,
        file.check_detector(detector),
        start,
        rate,
        np.array([[start, end]]),
        read,
        is_open=True,
    )
    return apply_flags(whole, flags, options.quality)


def _flags(content: Any, start: float, path: str) -> dict[str, Floats]:
    """The times that pass each of the quality and injection flags."""
    if _MASK not in content and "quality" in content:
        raise InputError(f"{path}: it has no {_MASK} to take quality flags from. Copy it again.")
    flags: dict[str, Floats] = {}
    for mask_path, names_path in ((_MASK, _NAMES), (_INJECTION_MASK, _INJECTION_NAMES)):
        if mask_path in content:
            mask = checked_dataset(content, mask_path, "iu", MAX_CHUNK_SAMPLES)
            words, axis = mask[()].astype(np.int64), read_attributes(mask, _AXIS)
            first, step = float(axis.get("Xstart", start)), float(axis.get("Xspacing", 1))
            if not (abs(first - start) < 1 and 0 < step < 1e6):
                raise ValueError("its quality mask is of other times than its strain")
            names = gwosc_names(start, words) if mask_path == _MASK else INJECTION_NAMES
            if names_path in content:
                names = dict(
                    enumerate(map(_text, read_values(checked_dataset(content, names_path, "SO", 62))))
                )
            flags |= flag_segments(words, first, step, names)
    return flags


def _scalar(content: Any, name: str) -> Any:
    return np.ravel(read_values(checked_dataset(content, f"meta/{name}", "iufSO", 1)))[0]


def _text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip().upper()
