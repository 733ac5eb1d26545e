"""The quality flags in a frame file: GWOSC's masks, or else the detector's state vector."""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from nbdask.arrays import Floats, Integers
from nbdask.io import intervals
from nbdask.io.formats.quality import (
    INJECTION_NAMES,
    STATE_NAMES,
    VIRGO_STATE_NAMES,
    flag_segments,
    gwosc_names,
)

_STATE_VECTOR = r"(GDS|DCS)-CALIB_STATE_VECTOR\w*|DQ_ANALYSIS_STATE_VECTOR\w*"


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
