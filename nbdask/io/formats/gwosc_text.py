"""GWOSC's text files: three lines of comments, and then one sample of strain on each line.

The comments give the detector, the sample rate, the GPS start and the duration. NaN marks a gap. A file is
read in blocks, since one of 4,096 s unpacks to 400 MB or more.
"""

import gzip
import os
import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io.files import File, checking_stride, detector_in, reporting_damage
from nbdask.io.formats.quality import apply_flags, open_strain
from nbdask.io.options import ReadOptions
from nbdask.io.sources.source import Source
from nbdask.io.wideband.strain import DIGESTED_BYTES, Strain, check_sampling, digest_file
from nbdask.textfile import wide_encoding

_RATE = re.compile(r"(?im)^\W{0,4}This file has (\d{1,9}(?:\.\d*)?) samples per second")
_TIMES = re.compile(r"(?im)^\W{0,4}starting GPS (\d{1,12}(?:\.\d*)?) duration (\d{1,9}(?:\.\d*)?)")
_DETECTOR = re.compile(r"strain.{0,200} for ([A-Z]\d)\b")
_CHARACTERS_AT_ONCE = 2**22
#: GWOSC writes 24 characters for a sample.
_LONGEST_LINE = 200


def recognises(file: File) -> bool:
    text = file.head_text
    return bool(_RATE.search(text) and _TIMES.search(text))


def open_files(files: Sequence[File], options: ReadOptions) -> Source:
    in_full = checking_stride(files, DIGESTED_BYTES) == 1
    return open_strain(options.read_each(files, lambda file: _describe(file, options, in_full)), options)


def _describe(file: File, options: ReadOptions, in_full: bool) -> Strain:
    text = file.head_text
    rate, (start, duration) = float(_RATE.findall(text)[0]), map(float, _TIMES.findall(text)[0])
    check_sampling(file.path, start, rate, count := round(rate * duration))
    in_name = None if file.detector else detector_in(os.path.basename(file.path))
    detector = file.check_detector(recorded[1] if (recorded := _DETECTOR.search(text)) else in_name)
    encoding = wide_encoding(file.unpacked_head) or "utf-8-sig"
    read = partial(_read, os.path.abspath(file.path), file.is_gzip, encoding, count)
    digest, span = digest_file(file.path, in_full, (start, rate)), np.array([[start, start + duration]])
    strain = Strain(file.path, digest, detector, start, rate, span, read, is_open=True)
    return apply_flags(strain, {}, options.quality)


def _read(
    path: str, is_gzip: bool, encoding: str, count: int, first: int, stop: int
) -> Iterator[tuple[int, Floats]]:
    """The whole file is read, because a sample's time is known only if no line is missing or repeated."""
    opener, position, characters = gzip.open if is_gzip else open, 0, 0
    with (
        reporting_damage(path, "GWOSC text"),
        opener(path, "rt", encoding=encoding, errors="replace") as text,
    ):
        while position <= count and (block := text.read(_CHARACTERS_AT_ONCE) + text.readline(_LONGEST_LINE)):
            if (characters := characters + len(block)) > _CHARACTERS_AT_ONCE + _LONGEST_LINE * count:
                raise ValueError("it is far longer than its header says")
            samples = np.array((re.sub("#.*", "", block) if "#" in block else block).split(), float)
            if (
                not block.endswith("\n")
                and len(samples) > 1
                and abs(samples[-1]) > 1e6 * abs(samples[-2]) > 0
            ):
                raise ValueError("its last number has lost its exponent")
            if position < stop and position + len(samples) > first:
                yield position, samples
            position += len(samples)
    if position != count:
        raise InputError(
            f"{path}: its header promises {count:,} samples, but it has "
            f"{'more' if position > count else f'{position:,}'}. Download it again."
        )
