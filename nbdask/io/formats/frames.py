"""GWF frame files, read through gwframe (the extra ``frames``)."""

import difflib
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning, import_extra
from nbdask.io import intervals
from nbdask.io.files import File, checking_stride, reporting_damage
from nbdask.io.formats.frame_checksum import verify_frame_file
from nbdask.io.formats.frame_flags import read_flags, read_frame, skipping_empty_frame
from nbdask.io.formats.quality import VIRGO_CATEGORY_1, apply_flags, open_strain
from nbdask.io.options import ReadOptions
from nbdask.io.sources.source import Source
from nbdask.io.wideband.strain import DIGESTED_BYTES, Strain, check_sampling, digest_file, rounded_rate
from nbdask.physics.detectors import DETECTORS

#: In one channel of one frame, which is unpacked whole: 4,096 s at 16,384 Hz.
MAX_FRAME_SAMPLES = 2**26
_LISTED = 40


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
