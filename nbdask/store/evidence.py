"""The small arrays behind the report's plots and tables, and ``evidence.npz``, which holds them."""

import io
import zipfile
import zlib
from dataclasses import dataclass, field, fields
from typing import Any, get_args, get_type_hints

import numpy as np

from nbdask.arrays import Flags, Floats
from nbdask.errors import InputError
from nbdask.inference.likelihood import Likelihood
from nbdask.inference.marginals import Marginals
from nbdask.version import refuse_newer

FORMAT, FORMAT_VERSION = "nbdask evidence", 1


@dataclass(frozen=True, eq=False)
class GridMap:
    """The greatest statistic in each pixel of (frequency, λ), or NaN where no template lies."""

    frequency_edges: Floats
    lambda_edges: Floats
    statistic: Floats


@dataclass(frozen=True, eq=False)
class SubBandTable:
    """Each sub-band's ends, loudest template and upper limits. The limits are NaN after a detection."""

    low: Floats
    high: Floats
    statistic: Floats
    frequency: Floats
    spindown: Floats
    #: Whether vetoed outliers contaminate the sub-band.
    spoilt: Flags
    h0: Floats
    H0: Floats


@dataclass(frozen=True, eq=False)
class SubBandNoise:
    """Each sub-band's √Sₙ, in 1/√Hz."""

    density: Floats


@dataclass(frozen=True, eq=False)
class CloseUp:
    """The statistic around the loudest event, and its profile in frequency out to the sidelobes."""

    frequency_edges: Floats
    spindown_edges: Floats
    statistic: Floats
    profile_frequency: Floats
    profile: Floats


@dataclass(frozen=True, eq=False)
class DurationMap:
    """A transient search's greatest 2F in each pixel of frequency, for each duration in seconds."""

    frequency_edges: Floats
    durations: Floats
    statistic: Floats


@dataclass(frozen=True, eq=False)
class WindowEvidence:
    """The 2F of a transient event, for every window and as time accumulates."""

    #: The GPS onset and the duration of its best window.
    best: Floats
    #: The ends of the map's axes, which are even in the onset and in the logarithm of the duration.
    onsets: Floats
    durations: Floats
    two_f: Floats
    #: The 2F from the onset up to each time: a row for all the detectors, and then a row for each.
    gps: Floats
    detectors: Any
    accumulated: Floats


@dataclass(frozen=True, eq=False)
class NoiseInTime:
    """For each detector and time bin: the noise in 1/√Hz, and the seconds of data used and removed."""

    detectors: Any
    gps_edges: Floats
    density: Floats
    used: Floats
    removed: Floats


@dataclass(frozen=True, eq=False)
class NoiseInFrequency:
    """For each detector and signal frequency: the noise in 1/√Hz."""

    detectors: Any
    frequency: Floats
    density: Floats


@dataclass(frozen=True, eq=False)
class Provenance:
    """How the search was run, as arrays of text. The command is empty for a search from Python."""

    command: Any
    par_lines: Any
    versions: Any


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data of the report. A ``--quick`` search has none, but its map can be made from its store."""

    map: GridMap | None = None
    sub_bands: SubBandTable | None = None
    close_up: CloseUp | None = None
    noise_in_time: NoiseInTime | None = None
    noise_in_frequency: NoiseInFrequency | None = None
    provenance: Provenance | None = None
    sub_band_noise: SubBandNoise | None = field(default=None, kw_only=True)
    #: Of the targeted result.
    likelihood: Likelihood | None = field(default=None, kw_only=True)
    marginals: Marginals | None = field(default=None, kw_only=True)
    #: Of a transient search.
    duration_map: DurationMap | None = field(default=None, kw_only=True)
    window: WindowEvidence | None = field(default=None, kw_only=True)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
        for section, part in vars(self).items():
            arrays |= {f"{section}.{name}": values for name, values in (vars(part) if part else {}).items()}
        file = io.BytesIO()
        np.savez(file, **arrays)
        return file.getvalue()


#: The record type of each field of `Evidence`.
_SECTIONS = {name: get_args(kind)[0] for name, kind in get_type_hints(Evidence).items()}


def read_evidence(content: bytes, url: str) -> Evidence:
    """Read the content of an ``evidence.npz``. ``url`` names the file in messages."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as arrays:
            refuse_newer(url, arrays["format_version"].item(), FORMAT_VERSION)
            present = {key.partition(".")[0] for key in arrays}
            sections = {
                section: kind(*(arrays[f"{section}.{each.name}"] for each in fields(kind)))
                for section, kind in _SECTIONS.items()
                if section in present
            }
            return Evidence(**sections)
    except InputError:
        raise
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{url} is damaged ({error}). Run the search again: it reuses the grid and rewrites this file."
        ) from error
