"""SFDB09 files, as the Rome group's PSS library writes them.

Each transform is a header, two short spectra and the bins: a plain FFT of the windowed strain divided by
``einstein``. The header's ``normw`` is not used. It only restores the power of noise, and not for every
window.
"""

import os
import struct
import warnings
import zlib
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from nbdask.errors import InputError, InputWarning
from nbdask.io.files import File, checking_stride, reading
from nbdask.io.options import ReadOptions
from nbdask.io.segments import is_gps
from nbdask.io.wideband.catalogue import DURATION_RANGE, Kind, Scan, make_catalogues
from nbdask.io.wideband.spectra import SpectraSource, Transforms
from nbdask.io.wideband.windows import NAMED, Window

_LAYOUTS = tuple(struct.Struct(f"{order}8x3id3i8xf12xi8x3d96xi8x") for order in "<>")
_HEADER_BYTES = _LAYOUTS[0].size
_DETECTORS = {1: "V1", 2: "H1", 3: "L1", 4: "K1"}
_WINDOWS = {
    0: NAMED["rectangular"],
    1: NAMED["hann"],
    2: NAMED["hamming"],
    3: Window("tukey", 0.1),
    4: NAMED["blackman"],
    5: Window("tukey", 0.5),
}
_BYTES_AT_ONCE = 2**22


class _Header(NamedTuple):
    detector: int
    seconds: int
    nanoseconds: int
    duration: float
    first: int
    bins: int
    reduction: int
    einstein: float
    window: int
    first_frequency: float
    sample_step: float
    frequency_step: float
    short_bins: int

    @property
    def is_plausible(self) -> bool:
        return (
            DURATION_RANGE[0] <= self.duration <= DURATION_RANGE[1]
            and abs(self.duration * self.frequency_step - 1) < 1e-6
        )

    @property
    def spectra_bytes(self) -> int:
        """The size of the two short spectra."""
        return (
            8 * self.short_bins if self.short_bins > 0 else 4 * (self.reduction + self.bins // self.reduction)
        )


def recognises(file: File) -> bool:
    return _is_big_endian(file) is not None


def open_files(files: Sequence[File], options: ReadOptions) -> SpectraSource:
    numbers, read_all = {file: number for number, file in enumerate(files)}, checking_stride(files) == 1
    scans = options.read_each(files, lambda file: _scan(file, numbers[file], read_all))
    return SpectraSource(tuple(map(Transforms, make_catalogues(files, scans))))


def _is_big_endian(file: File) -> bool | None:
    """The format has no magic number. A header is recognised by its duration being 1/(frequency step)."""
    if len(file.head) >= _HEADER_BYTES:
        for big_endian, layout in enumerate(_LAYOUTS):
            if _Header._make(layout.unpack_from(file.head)).is_plausible:
                return bool(big_endian)
    return None


def _scan(file: File, number: int, read_all: bool) -> Scan:
    big_endian = bool(_is_big_endian(file))
    records: Scan = []
    gaps: Scan = []
    with reading(file.path) as stream:
        size = os.fstat(stream.fileno()).st_size
        while (offset := stream.tell()) < size:
            try:
                header, raw = _read_header(stream, big_endian, size - offset)
            except ValueError as fault:
                raise InputError(
                    f"{file.path}: FFT {len(records) + len(gaps) + 1}, at byte {offset}, {fault}. "
                    "Copy the file again."
                ) from None
            offset += _HEADER_BYTES + header.spectra_bytes
            digest = _digest(stream, raw, header.spectra_bytes + (8 * header.bins if read_all else 0))
            is_gap = _is_not_numbers(stream, offset, header.bins, big_endian)
            stream.seek(offset + 8 * header.bins)
            detector = file.check_detector(_DETECTORS[header.detector])
            kind = Kind(detector, header.duration, _WINDOWS[header.window])
            gps = header.seconds + 1e-9 * header.nanoseconds
            scale = header.einstein * header.sample_step / _WINDOWS[header.window].rms
            record = (gps, header.first, header.bins, digest, number, offset, big_endian, scale)
            (gaps if is_gap else records).append((kind, record))
    if gaps:
        message = (
            f"{file.path}: {len(gaps)} of its {len(gaps) + len(records)} FFTs hold NaN, the first at GPS "
            f"{gaps[0][1][0]:.0f}. They are treated as gaps."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return records


def _is_not_numbers(stream: BinaryIO, offset: int, bins: int, big_endian: bool) -> bool:
    """One NaN in the strain spreads to every bin of its transform, so a few bins in the middle tell."""
    stream.seek(offset + 8 * (bins // 2))
    middle = np.frombuffer(stream.read(8 * min(8, bins - bins // 2)), ">c8" if big_endian else "<c8")
    return not np.isfinite(middle).any()


def _read_header(stream: BinaryIO, big_endian: bool, remaining: int) -> tuple[_Header, bytes]:
    raw = stream.read(_HEADER_BYTES)
    if len(raw) < _HEADER_BYTES:
        raise ValueError("is cut short")
    header = _Header._make(_LAYOUTS[big_endian].unpack(raw))
    if not header.is_plausible or not 0 < header.sample_step < header.duration:
        raise ValueError("has a length, a sampling time and a frequency step that do not fit together")
    if header.detector not in _DETECTORS:
        raise ValueError(f"is of detector number {header.detector}, which is none of {_DETECTORS}")
    if header.window not in _WINDOWS:
        raise ValueError(f"has the unknown window number {header.window}")
    if not (is_gps(header.seconds) and 0 <= header.nanoseconds <= 1_000_000_000):
        raise ValueError("has an impossible GPS time")
    if not 1e-30 < header.einstein < 1e10:
        raise ValueError(f"has the impossible scale {header.einstein:g}")
    if header.bins <= 0 or (header.short_bins <= 0 and header.reduction <= 0):
        raise ValueError("has impossible sizes")
    if header.first < 0 or not abs(header.first_frequency * header.duration - header.first) < 1e-3:
        raise ValueError("has a first frequency that is not that of its first bin")
    if _HEADER_BYTES + header.spectra_bytes + 8 * header.bins > remaining:
        raise ValueError("is cut short")
    return header, raw


def _digest(stream: BinaryIO, header: bytes, length: int) -> int:
    digest = zlib.crc32(header)
    for start in range(0, length, _BYTES_AT_ONCE):
        digest = zlib.crc32(stream.read(min(_BYTES_AT_ONCE, length - start)), digest)
    return digest
