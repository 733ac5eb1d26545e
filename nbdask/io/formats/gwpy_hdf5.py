"""The HDF5 files that GWpy's ``TimeSeries.write`` and ``TimeSeriesDict.write`` make.

Each series is a dataset of any name. Its attributes ``x0`` and ``dx`` are its GPS start and its step.
"""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np

from nbdask.errors import InputError
from nbdask.io.files import File, checking_stride, detector_in, open_hdf5
from nbdask.io.formats.hdf5 import checked_dataset, read_attributes
from nbdask.io.formats.hdf5_strain import read_samples
from nbdask.io.formats.quality import apply_flags, open_strain
from nbdask.io.options import ReadOptions
from nbdask.io.sources.source import Source
from nbdask.io.wideband.strain import DIGESTED_BYTES, Strain, check_sampling, digest_file, rounded_rate

_ATTRIBUTES = ("x0", "dx", "xunit", "unit", "name", "channel")


def recognises(file: File) -> bool:
    if not file.is_hdf5:
        return False
    with open_hdf5(file.path, "HDF5") as content:
        return bool(_series_names(content))


def open_files(files: Sequence[File], options: ReadOptions) -> Source:
    in_full = checking_stride(files, DIGESTED_BYTES) == 1
    found = options.read_each(files, lambda file: _describe(file, options, in_full))
    return open_strain([each for some in found for each in some], options)


def _series_names(content: Any) -> list[str]:
    """The datasets that are evenly spaced real numbers, at any depth."""
    names = []

    def note(name: str, node: Any) -> None:
        is_real = isinstance(node, h5py.Dataset) and node.ndim == 1 and node.dtype.kind == "f"
        if is_real and "x0" in node.attrs and "dx" in node.attrs:
            names.append(name)

    content.visititems(note)
    return names


def _describe(file: File, options: ReadOptions, in_full: bool) -> list[Strain]:
    with open_hdf5(file.path, "GWpy") as content:
        datasets = {name: checked_dataset(content, name, "f") for name in _series_names(content)}
        about = {name: read_attributes(dataset, _ATTRIBUTES) for name, dataset in datasets.items()}
        strains = []
        for name, detector in _choose(file, about, options.channels).items():
            _check_units(file.path, name, about[name])
            start, rate = float(about[name]["x0"]), rounded_rate(1 / float(about[name]["dx"]))
            check_sampling(file.path, start, rate, datasets[name].size)
            span = np.array([[start, start + datasets[name].size / rate]])
            digest = digest_file(file.path, in_full, (name, start, rate))
            read = partial(read_samples, os.path.abspath(file.path), name)
            strains.append(Strain(file.path, digest, detector, start, rate, span, read))
    return [apply_flags(each, {}, options.quality) for each in strains]


def _choose(file: File, about: dict[str, dict[str, Any]], wanted: Sequence[str]) -> dict[str, str]:
    """The datasets to read, each with its detector. ``--channel`` chooses among several of one detector."""
    labels = {
        name: [str(own.get(key, "")) for key in ("channel", "name")] + [name] for name, own in about.items()
    }
    recorded = {name: next(filter(None, map(detector_in, own)), None) for name, own in labels.items()}
    chosen = [name for name in about if set(wanted) & set(labels[name])]
    if not chosen and len(about) > 1 and wanted:
        raise InputError(f"{file.path}: there is no {wanted[0]}. Give --channel one of: {_listed(about)}.")
    chosen = chosen or list(about)
    chosen = [name for name in chosen if file.detector and recorded[name] == file.detector] or chosen
    in_name = None if file.detector else detector_in(os.path.basename(file.path))
    detectors = {name: file.check_detector(recorded[name] or in_name) for name in chosen}
    # The pieces of one channel may be saved as several datasets.
    channels = {(detectors[name], labels[name][0] or labels[name][1] or name) for name in chosen}
    starts = {(detectors[name], float(about[name]["x0"])) for name in chosen}
    if len(channels) > len(set(detectors.values())) or len(starts) < len(chosen):
        raise InputError(
            f"{file.path}: it holds several series of one detector. Give --channel one of: {_listed(about)}."
        )
    return detectors


def _listed(about: dict[str, Any]) -> str:
    return ", ".join(name[:80] for name in list(about)[:40])


def _check_units(path: str, name: str, about: dict[str, Any]) -> None:
    axis, unit = str(about.get("xunit", "s")), str(about.get("unit", ""))
    if axis != "s":
        raise InputError(
            f"{path}: {name} is a GWpy series against {axis[:20]!r}, and not against time in seconds. "
            "Give the TimeSeries of the strain."
        )
    if unit.lower() not in ("", "strain", "none", "dimensionless", "undef"):
        raise InputError(
            f"{path}: {name} is in {unit[:20]!r}, and strain has no unit. Check --channel. If it is strain, "
            "call override_unit('strain') before you write it."
        )
