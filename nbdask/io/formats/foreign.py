"""Files that nbdask does not read as data: what each is, and how to convert it."""

import re

from nbdask.io.files import File
from nbdask.io.segments import is_gps
from nbdask.io.table import first_row, split_header

_ARRAYS = "Load it in Python, and pass the samples to nbdask.from_strain or nbdask.from_heterodyned."
_TO_HDF5 = "and save it with TimeSeries.write('H1.hdf5')."
#: What a file starts with, the name of its format, and the cure.
_MARKS: tuple[tuple[bytes, str, str], ...] = (
    (rb"\x93NUMPY", "a NumPy array", _ARRAYS),
    (rb"PK\x03\x04.{26}[^\0]{1,200}\.npy", "a NumPy archive", _ARRAYS),
    (rb"PK\x03\x04.{26}(\[Content_Types|_rels|docProps|xl/|mimetype)", "a spreadsheet", "Save it as CSV."),
    (rb"PK\x03\x04", "a zip archive", "Unpack it with unzip."),
    (
        rb"MATLAB \d",
        "a MATLAB file, such as the Rome group's band-sampled data (BSD)",
        "Load it with scipy.io.loadmat or h5py, and pass the samples to nbdask.from_heterodyned. "
        "Or give the SFDB files that it was made from.",
    ),
    (rb"SIMPLE  =", "a FITS file", _ARRAYS),
    (rb"root\0", "a ROOT file", _ARRAYS),
    (rb"PAR1", "a Parquet table", "Write it as text, with the columns GPS time, real and imaginary part."),
    (rb"CDF[\x01\x02\x05]", "a netCDF file", _ARRAYS),
    (rb"\x80[\x02-\x05][\x95c}\](]", "a Python pickle, which nbdask never opens", _ARRAYS),
    (rb"RIFF.{4}WAVE", "a WAV file", f"Read it with GWpy, restore its scale and GPS time, {_TO_HDF5}"),
    (rb"BZh\d", "a bzip2 file", "Unpack it with bunzip2."),
    (rb"\xfd7zXZ", "an xz file", "Unpack it with unxz."),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", "Unpack it with unzstd."),
    (rb".{257}ustar", "a tar archive", "Unpack it with tar -xf."),
    (rb"\0{6}\xf0\x3f|\x3f\xf0\0{6}", "an SFT of version 1", "Make it again with lalpulsar_MakeSFTs."),
    (
        rb"%% File created.{0,4096}[\x01-\x08]",
        "the binary output of lalpulsar_heterodyne",
        "Run its fine heterodyne without --binary-output.",
    ),
    (rb"version https://git-lfs", "a Git LFS pointer, and not the data", "Fetch them with git lfs pull."),
    (rb"(?i)\s*<(!doctype html|html)", "a web page, perhaps from a failed download", "Download it again."),
    (
        rb"\s*<(\?xml|LIGO_LW)",
        "an XML file",
        f"Give a segment list with --segments. Read a LIGO_LW time series with GWpy, {_TO_HDF5}",
    ),
    (rb"\s*(\{\s*\"|\[\s*[\[{])", "a JSON file", "Give a segment list with --segments or --exclude."),
)
_PACKED = rb"\x89HDF|IGWD\0|\0{6}[\0\x08]\x40|\x40[\0\x08]\0{6}"


def name_foreign(file: File) -> str | None:
    """Sentences that name the file's format and say how to convert it, or None if it is not known."""
    found = _hdf5(file) if file.is_hdf5 else _marked(file) or _text(file.head_text)
    return found and f"this is {found[0]}. {found[1]}"


def _marked(file: File) -> tuple[str, str] | None:
    head = file.unpacked_head
    if file.is_gzip and re.match(_PACKED, head):
        return "an HDF5, frame or SFT file within gzip", "Unpack it with gunzip."
    return next(((name, cure) for mark, name, cure in _MARKS if re.match(mark, head, re.DOTALL)), None)


def _hdf5(file: File) -> tuple[str, str]:
    names = ", ".join(repr(name[:40]) for name in sorted(file.hdf5_names)[:4]) or "nothing"
    return (
        f"an HDF5 file that holds {names}, but no time series in the layout of GWOSC, GWpy or cwinpy",
        f"If it has strain, as PyCBC's files do, make a GWpy TimeSeries of that, {_TO_HDF5}",
    )


def _text(text: str) -> tuple[str, str] | None:
    if re.search(r"(?im)^[ \t]*F0[ \t]+\d", text) and re.search(r"(?im)^[ \t]*(RAJ?|ELONG|LAMBDA)\s", text):
        return "a par file", "Give it with --par."
    rows = [first_row(line) for line in split_header(text)[1].split("\n", 3)[:3] if line.strip()]
    if not rows or not rows[0]:
        return None
    first = rows[0]
    if sum(map(is_gps, first)) == 2:
        return "a segment list", "Give it with --segments or --exclude."
    if len(rows) < 2 or any(len(row) != len(first) for row in rows) or not abs(first[-1]) < 1e-10:
        return None
    if len(first) == 1:
        return (
            "text of strain, without GWOSC's header to give its times",
            "Pass it to nbdask.from_strain, with its start and sample rate.",
        )
    if len(first) == 2 and is_gps(first[0]):
        return "text of GPS times and real strain, as GWpy writes it", f"Read it with GWpy, {_TO_HDF5}"
    return ("a noise curve", "Give it to nbdask plan with --noise.") if len(first) == 2 else None
