"""GWF frame files, read through gwframe (the extra ``frames``)."""

import difflib
import os
import re
import struct
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import anycrc
import numpy as np

from nbdask.arrays import Floats, Integers
from nbdask.errors import InputError, InputWarning, import_extra
from nbdask.io import intervals
from nbdask.io.files import File, checking_stride, reading, reporting_damage
from nbdask.io.formats.quality import (
    INJECTION_NAMES,
    STATE_NAMES,
    VIRGO_CATEGORY_1,
    VIRGO_STATE_NAMES,
    apply_flags,
    flag_segments,
    gwosc_names,
    open_strain,
)
from nbdask.io.options import ReadOptions
from nbdask.io.sources.source import Source
from nbdask.io.wideband.strain import DIGESTED_BYTES, Strain, check_sampling, digest_file, rounded_rate
from nbdask.physics.detectors import DETECTORS

#: In one channel of one frame, which is unpacked whole: 4,096 s at 16,384 Hz.
MAX_FRAME_SAMPLES = 2**26
_LISTED = 40
_STATE_VECTOR = r"(GDS|DCS)-CALIB_STATE_VECTOR\w*|DQ_ANALYSIS_STATE_VECTOR\w*"
_HEADER_BYTES = 40
_CRC32 = anycrc.CRC(width=32, poly=0x04C11DB7, init=0, refin=False, refout=False, xorout=0)


@contextmanager
def skipping_empty_frame() -> Iterator[None]:
    """Virgo writes a frame without its channels while they are not being made."""
    try:
        yield
    except ValueError as error:
        if "does not exist in frame" not in str(error):
            raise


def read_frame(reader: Any, channel: str, index: int) -> Any:
    """One frame of a channel as gwframe's series, or None if the frame has no samples of it."""
    with skipping_empty_frame():
        series = reader.read(channel, index, allow_invalid=True)
        return series if len(series.array) else None
    return None


def read_flags(reader: Any, channel: str, detector: str) -> dict[str, Floats]:
    """The times that pass each flag that goes with this strain channel. There may be no flags."""
    others = [name for name in reader.channels if name.startswith((f"{detector}:", channel[:3]))]

    def closest(pattern: str) -> str | None:
        matches = [name for name in others if re.fullmatch(pattern, name[3:])]
        return next(iter(difflib.get_close_matches(channel, matches, 1, 0)), None)

    if mask := closest(r".*DQMASK"):
        flags = _read_bits(reader, mask, gwosc_names)
        if injections := closest(r".*INJMASK"):
            flags |= _read_bits(reader, injections, lambda *_: INJECTION_NAMES)
        return flags
    if state := closest(_STATE_VECTOR):
        return _read_bits(reader, state, lambda *_: VIRGO_STATE_NAMES if detector == "V1" else STATE_NAMES)
    return {}


def _read_bits(
    reader: Any, channel: str, usual_names: Callable[[float, Integers], Mapping[int, str]]
) -> dict[str, Floats]:
    """A frame that lacks the channel, or a sample that is not valid, passes no flag."""
    frames = []
    for index in range(reader.num_frames):
        if (series := read_frame(reader, channel, index)) is not None:
            values = np.ma.getdata(series.array)
            # Virgo's state vector is stored as floating-point numbers.
            valid = np.isfinite(values) & (values >= 0) & (values < 2.0**62)
            if series.mask is not None:
                valid &= ~series.mask
            frames.append((series, np.where(valid, values, 0).astype(np.int64)))
    if not frames:
        return {}
    # GWOSC writes the names in the channel's unit, as "0:DATA 1:CBC_CAT1".
    written = re.findall(r"\b([1-5]?\d):(\w+)", str(frames[0][0].unit))
    highest = np.array([words.max() for _, words in frames])
    names = {int(bit): name.upper() for bit, name in written} or usual_names(frames[0][0].start, highest)
    found = [flag_segments(words, series.start, 1 / series.sample_rate, names) for series, words in frames]
    return {name: intervals.union(each[name] for each in found) for name in names.values()}


def recognises(file: File) -> bool:
    return file.head.startswith(b"IGWD\0")


def open_files(files: Sequence[File], options: ReadOptions) -> Source:
    _library()
    wanted, in_full = options.channels, checking_stride(files, DIGESTED_BYTES) == 1
    contents = dict(options.read_each(files, lambda file: (file, _contents(file.path, in_full))))
    if empty := [file.path for file, (names, _) in contents.items() if not names]:
        others = f" and {len(empty) - 1} more" if len(empty) > 1 else ""
        warnings.warn(f"{empty[0]}{others}: every frame is empty, and is a gap.", InputWarning, stacklevel=2)
        contents = {file: content for file, content in contents.items() if content[0]}
    if not contents:
        return open_strain([], options)
    held = sorted({name for names, _ in contents.values() for name in names})
    if missing := [name for name in wanted if name not in held] or not wanted:
        raise _no_channel(next(iter(contents)).path, missing[0] if wanted else None, held)  # type: ignore[index]
    rates: dict[str, float] = {}

    def describe(file: File) -> list[tuple[Strain, dict[str, Floats]]]:
        names, spans = contents[file]
        found = []
        for channel, detector in _choose(file, wanted, names).items():
            if channel not in rates:
                rates[channel] = _rate(file.path, channel)
            rate, start = rates[channel], float(spans[0, 0])
            check_sampling(file.path, start, rate, rate * (spans[-1, 1] - start))
            with _opened(file.path) as reader:
                flags = read_flags(reader, channel, detector)
            digest = digest_file(file.path, in_full, (channel, None))
            read = partial(_read, os.path.abspath(file.path), channel, rate)
            found.append(
                (Strain(file.path, digest, detector, start, rate, intervals.merge(spans), read), flags)
            )
        return found

    flagged = [each for some in options.read_each(contents, describe) for each in some]
    # Not every production of Virgo's strain fills in its bit for category 1.
    if not any(len(flags.get(VIRGO_CATEGORY_1, ())) for _, flags in flagged):
        for _, flags in flagged:
            flags.pop(VIRGO_CATEGORY_1, None)
    return open_strain([apply_flags(strain, flags, options.quality) for strain, flags in flagged], options)


def _library() -> Any:
    return import_extra("gwframe", "frames", "Reading frame files")


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    with reporting_damage(path, "frame"), _library().FrameReader(path) as reader:
        yield reader


def _contents(path: str, in_full: bool) -> tuple[list[str], Floats]:
    """The file's channels, and each frame's start and end."""
    verify_frame_file(path, in_full)
    with _opened(path) as reader:
        spans = np.array([(span.start, span.start + span.duration) for span in reader.frame_spans])
        if not (len(spans) and np.all(spans[:, 1] > spans[:, 0]) and np.all(np.diff(spans[:, 0]) > 0)):
            raise ValueError("its frames are not in order of time")
        return reader.channels, spans


def _choose(file: File, wanted: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """The channels to read from a file, each with its detector."""
    present = [name for name in dict.fromkeys(wanted) if name in names]
    if not present:
        raise _no_channel(file.path, " or ".join(wanted), names)
    chosen = {name: name[:2] if name[:2] in DETECTORS else file.detector for name in present}
    if file.detector in chosen.values():
        chosen = {name: detector for name, detector in chosen.items() if detector == file.detector}
    if None in chosen.values():
        raise InputError(f"{file.path}: the channel's name does not say its detector. Give it as H1:PATH.")
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"{file.path}: it holds {' and '.join(chosen)}. Give one --channel a detector.")
    return {name: file.check_detector(str(detector)) for name, detector in chosen.items()}


def _no_channel(path: str, asked: str | None, names: Sequence[str]) -> InputError:
    likely = (
        names if len(names) <= _LISTED else difflib.get_close_matches(asked or "STRAIN", names, _LISTED, 0)
    )
    more = f" and {len(names) - len(likely)} more" if len(likely) < len(names) else ""
    fault = f"there is no channel {asked}" if asked else "frame files need the name of the strain channel"
    return InputError(f"{path}: {fault}. Give --channel one of: {', '.join(likely)}{more}.")


def _rate(path: str, channel: str) -> float:
    verify_frame_file(path, in_full=True)
    with _opened(path) as reader:
        return _checked_rate(reader, channel)


def _details(reader: Any, channel: str) -> Any:
    """The channel's description, from the first frame that is not empty."""
    for index in range(reader.num_frames):
        with skipping_empty_frame():
            details = next(each for each in reader.channel_details(index) if each.name == channel)
            if details.n_samples:
                return details
    # gwframe describes only frames that have every channel of the file.
    for index in range(reader.num_frames):
        if (series := read_frame(reader, channel, index)) is not None:
            array = series.array
            return SimpleNamespace(n_samples=len(array), sample_rate=series.sample_rate, dtype=array.dtype)
    raise InputError(f"{reader.filename}: {channel} is empty in every frame. Leave the file out.")


def _checked_rate(reader: Any, channel: str) -> float:
    """The channel's sample rate, if its frames are small enough to unpack."""
    details = _details(reader, channel)
    longest = max(span.duration for span in reader.frame_spans)
    if max(details.n_samples, longest * details.sample_rate) > MAX_FRAME_SAMPLES:
        raise InputError(
            f"{reader.filename}: a frame is over the limit of {MAX_FRAME_SAMPLES:,} samples. Split it."
        )
    if details.dtype.kind != "f":
        raise InputError(f"{reader.filename}: {channel} holds {details.dtype}, not strain. Check --channel.")
    return rounded_rate(float(details.sample_rate))


def _read(path: str, channel: str, rate: float, first: int, stop: int) -> Iterator[tuple[int, Floats]]:
    verify_frame_file(path, in_full=True)
    with _opened(path) as reader:
        if _checked_rate(reader, channel) != rate:
            raise InputError(f"{path}: {channel} is not at {rate:g} Hz, as in the others. Leave it out.")
        spans = reader.frame_spans
        for index, span in enumerate(spans):
            offset = (span.start - spans[0].start) * rate
            if offset < stop and offset + span.duration * rate > first:
                if (series := read_frame(reader, channel, index)) is None:
                    continue
                position = (series.start - spans[0].start) * rate
                if abs(position - round(position)) > 1e-6 * rate or abs(series.sample_rate / rate - 1) > 1e-9:
                    raise ValueError(
                        f"the samples of frame {index + 1} are out of step with the file's start"
                    )
                samples = np.require(np.ma.getdata(series.array), requirements="W")
                if series.mask is not None:
                    samples[series.mask] = np.nan
                yield round(position), samples


def verify_frame_file(path: str, in_full: bool) -> None:
    """Refuse a file that is cut short and, ``in_full``, one that fails its checksum.

    These checks (LIGO-T970130) come before the frame library is trusted with the file. In version 8, the file
    ends with its length, the offset of its table of contents, and a POSIX ``cksum`` of all that comes before.
    Other versions are left to the library.
    """
    with reading(path) as file:
        size, header = os.fstat(file.fileno()).st_size, file.read(_HEADER_BYTES)
        if size < 2 * _HEADER_BYTES or header[12:14] not in (b"\x12\x34", b"\x34\x12"):
            raise _damaged(path, "its header is damaged")
        if header[5] != 8:
            return
        end = struct.Struct(">Q16xI" if header[12] == 0x12 else "<Q16xI")
        file.seek(size - end.size)
        length, recorded = end.unpack(file.read(end.size))
        if length not in (0, size):
            raise _damaged(path, "it does not end as it should")
        if in_full and (header[39] or recorded):
            file.seek(0)
            checksum, left = 0, size - 4
            while left and (content := file.read(min(left, 2**22))):
                checksum, left = _CRC32.calc(content, checksum), left - len(content)
            counted = (size - 4).to_bytes(8, "little").rstrip(b"\0")
            if _CRC32.calc(counted, checksum) ^ 0xFFFFFFFF != recorded:
                raise _damaged(path, "it fails its checksum")


def _damaged(path: str, fault: str) -> InputError:
    return InputError(f"{path}: the frame file is cut or corrupt: {fault}. Copy it again.")
