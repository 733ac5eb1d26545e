"""From paths to `Data`: each file's format is found from its content."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from nbdask.errors import InputError, InputWarning
from nbdask.io.bands.manifest import FORMAT, STAGED, read_attributes
from nbdask.io.bands.store import BandStore
from nbdask.io.files import File, find_files, is_zarr, split_paths
from nbdask.io.formats import (
    cwinpy_hdf5,
    file_lists,
    frames,
    gwosc,
    gwosc_text,
    gwpy_hdf5,
    heterodyned_text,
    sfdb,
    sft,
)
from nbdask.io.formats.foreign import name_foreign
from nbdask.io.location import Location
from nbdask.io.open_data.source import is_open_data, open_runs
from nbdask.io.options import ReadOptions
from nbdask.io.sources.data import Data
from nbdask.io.sources.source import Source
from nbdask.textfile import read_text
from nbdask.timing.parfile import read_par
from nbdask.warning_log import keeps_warnings

_Path = str | os.PathLike[str]
#: Files with these endings are skipped when they are found in a folder of data.
_STRAY_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".pdf",
    ".svg",
    ".html",
    ".ipynb",
    ".pyc",
    ".log",
    ".out",
    ".err",
    ".db",
)
#: A file with one of these endings was meant to be data, even if it now holds text, such as an error page.
_DATA_SUFFIXES = (".hdf5", ".hdf", ".h5", ".sft", ".sfdb09", ".gwf")


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[File], bool]
    #: Opens all the files of this format together.
    open: Callable[[Sequence[File], ReadOptions], Source]


FORMATS = (
    Format("SFDB09", sfdb.recognises, sfdb.open_files),
    Format("SFT", sft.recognises, sft.open_files),
    Format("GWOSC HDF5", gwosc.recognises, gwosc.open_files),
    Format("GWF frames", frames.recognises, frames.open_files),
    Format("cwinpy HDF5", cwinpy_hdf5.recognises, cwinpy_hdf5.open_files),
    Format("GWpy HDF5", gwpy_hdf5.recognises, gwpy_hdf5.open_files),
    Format("GWOSC text", gwosc_text.recognises, gwosc_text.open_files),
    Format("heterodyned text", heterodyned_text.recognises, heterodyned_text.open_files),
)


@keeps_warnings
def open_data(paths: _Path | Iterable[_Path], **reading: Any) -> Data:
    """Open detector data of any formats. Each file's format is found from its content.

    Parameters
    ----------
    paths : path or iterable of paths
        Files, folders, glob patterns, lists of files, or URLs of band stores. LALSuite's ``list:FILE`` and
        ``a;b`` work too. ``H1:PATH`` names the detector where the files do not. ``gwosc:RUN`` names a run of
        open data. Its files are listed now, and downloaded by a search.
    heterodyne_par : Pulsar or path, optional
        The timing solution that heterodyned text was made with. Such text needs it.
    heterodyne_is_assumed : bool, default False
        Refuse text whose header names another pulsar or harmonic, as the commands do with ``--par`` alone.
    harmonic : float, default 2
        The ratio of that heterodyne's frequency to the rotation frequency, unless the file records it.
    data_1f : path or list of paths, optional
        More data, which were heterodyned at the rotation frequency and do not say so.
    channel : str or list of str, optional
        The strain channel of frame files, or one for each detector. Frame files need it, and GWpy's HDF5
        files do if they hold several series of one detector.
    sft_window : str, optional
        The window of SFTs that record none, such as ``"hann"`` or ``"tukey:0.001"``. Default: it is measured.
    quality : str or list of str, optional
        The quality or injection flags of strain that must pass. Default: ``CW_CAT1``, or else ``CBC_CAT1``;
        for a state vector, ``OBSERVATION_INTENT``. ``"DATA"`` keeps all the data.
    segments, exclude : path, list of paths or array, optional
        The times to use, and the times to leave out: segment files (``H1:FILE`` for one detector), or rows
        of GPS start and end in seconds. Default: all times are used.
    start, end : float, str, datetime or astropy.time.Time, optional
        Use only the data between these times: GPS seconds, or UTC dates. Default: no limit.
    gwosc_host : str, optional
        The address of the server for ``gwosc:RUN``. Default: ``$GWOSC_SERVER_URL``, or else GWOSC's own.
    skip_bad_files : bool, default False
        Warn of a file that cannot be read, and continue without it.

    Returns
    -------
    Data

    Raises
    ------
    InputError
        If a file is missing, damaged or of an unknown format, or if no data are left.
    """
    if isinstance(reading.get("heterodyne_par"), str | os.PathLike):
        reading["heterodyne_par"] = read_par(reading["heterodyne_par"])
    if isinstance(reading.get("quality"), str):
        reading["quality"] = [reading["quality"]]
    options = ReadOptions(**reading)
    if options.data_1f:
        first = open_data(paths, **reading | {"data_1f": None})
        second = open_data(options.data_1f, **reading | {"data_1f": None, "harmonic": 1.0})
        _refuse_same_samples(first, second)
        return first.join(second)
    items = [paths] if isinstance(paths, str | os.PathLike) else paths
    given = [path for item in items for path in split_paths(item)]
    if not given:
        raise InputError("no data were given. Name a file, a folder or a band store with --data.")
    cuts = options.cuts
    found: dict[tuple[str, str | None], tuple[File, Format | None]] = {}
    for path in (each for each in given if not is_open_data(each)):
        listed = [
            file for some in options.read_each(find_files(path), file_lists.listed_files) for file in some
        ]
        identified = options.read_each(listed, lambda file: (file, _identify(file)))
        usable = [(file, kind) for file, kind in identified if kind or _is_band_store(file)]
        if not usable and not options.skip_bad_files:
            raise InputError(f"{path}: there are no data here. {_known_formats()}")
        found |= {(os.path.realpath(file.path), file.detector): (file, kind) for file, kind in usable}
    ordered = [found[key] for key in sorted(found, key=str)]
    sources: list[Source] = [*options.read_each([file for file, kind in ordered if not kind], _open_store)]
    for wanted in FORMATS:
        if files := [file for file, kind in ordered if kind is wanted]:
            sources.append(wanted.open(files, options))
    if runs := [str(each) for each in given if is_open_data(each)]:
        sources.append(open_runs(runs, options))
    if len(sources) > 1:
        sources = list({source.fingerprint: source for source in sources}.values())
    data = Data(tuple(sources), cuts)
    _check_cuts(data, ", ".join(map(str, given[:3])))
    cuts.warn_of_uncut(data.detectors)
    if {name.upper() for name in options.quality} - {"DATA"} and not any(s.needs_extraction for s in sources):
        message = "--quality has no effect on these data: only strain has quality flags. Use --segments."
        warnings.warn(message, InputWarning, stacklevel=2)
    for message in data.overlaps():
        warnings.warn(message, InputWarning, stacklevel=2)
    return data


def _refuse_same_samples(first: Data, second: Data) -> None:
    """Text that does not name its harmonic can be given for both."""
    for one, other in product(
        *([each for source in data.sources for each in source.series] for data in (first, second))
    ):
        if one.heterodyne != other.heterodyne and np.array_equal(one.samples, other.samples):
            raise InputError(
                f"--data and --data-1f hold the same samples of {one.detector}. Give only the data at twice "
                "the rotation frequency as --data."
            )


def _identify(file: File) -> Format | None:
    """None for a folder, or for a file that is not data and can be skipped."""
    if is_zarr(file.path):
        return None
    for kind in FORMATS:
        if kind.recognises(file):
            return kind
    if not file.named and _is_stray(file):
        return None
    if foreign := name_foreign(file):
        cure = "" if file.named else " Or move it away, name the data by a pattern, or pass --skip-bad-files."
        raise InputError(f"{file.path}: {foreign}{cure}")
    fault = "the file is empty" if not file.head else "this is in no format that nbdask reads, or is damaged"
    cure = (
        _known_formats()
        if file.named
        else "Move it away, name the data by a pattern, or pass --skip-bad-files."
    )
    raise InputError(f"{file.path}: {fault}. {cure}")


def _is_stray(file: File) -> bool:
    name = file.path.lower()
    if name.endswith(_STRAY_SUFFIXES):
        return True
    if name.endswith(_DATA_SUFFIXES) or not file.head or heterodyned_text.looks_damaged(file):
        return False
    try:
        read_text(file.path, "file", 100_000_000)
    except InputError:
        return False
    return True


def _is_band_store(file: File) -> bool:
    """Whether to open this as a store. Other Zarr groups, and searches' staged copies, are skipped."""
    if file.named or not is_zarr(file.path):
        return is_zarr(file.path)
    attributes = read_attributes(Location.of(file.path), "") or {}
    return attributes.get("format") == FORMAT and STAGED not in str(attributes.get("provenance"))


def _open_store(file: File) -> BandStore:
    store = BandStore.open(file.path)
    for coverage in store.coverage:
        file.check_detector(coverage.detector)
    return store


def _known_formats() -> str:
    return f"nbdask reads {', '.join(kind.name for kind in FORMATS)} and its own band stores."


def _check_cuts(data: Data, name: str) -> None:
    whole = Data(data.sources)
    if not whole.coverage:
        cause = " ".join(data.remarks) or "Check the files."
        raise InputError(f"{name}: there are no usable data here. {cause}")
    if not data.coverage:
        raise InputError(
            f"{name}: --start, --end, --segments and --exclude leave no data. "
            f"The data run from GPS {whole.start:.0f} to {whole.end:.0f}."
        )
    for detector in sorted(set(whole.detectors) - set(data.detectors)):
        warnings.warn(f"the time cuts leave no data of {detector}.", InputWarning, stacklevel=3)
    listed = {detector for detector, _ in data.cuts.segments + data.cuts.exclude if detector}
    for detector in sorted(listed - set(whole.detectors)):
        warnings.warn(
            f"there is a segment list for {detector}, but no data of it.", InputWarning, stacklevel=3
        )
