"""Data-quality flags of strain: which must pass, and what each detector loses by them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nbdask.arrays import Floats, Integers
from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.options import ReadOptions
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.source import Source
from nbdask.io.wideband.strain import Strain
from nbdask.io.wideband.strain_source import StrainSource

#: Data are present. It always has to pass, and asking for it alone turns every other cut off.
DATA = "DATA"
#: The bits of GWOSC's quality mask. Those from 7 up came with O4.
_GWOSC_NAMES = "DATA CBC_CAT1 CBC_CAT2 CBC_CAT3 BURST_CAT1 BURST_CAT2 BURST_CAT3 STOCH_CAT1 CW_CAT1"
_BITS_BEFORE_O4 = 7
#: 2023-01-01, between the end of O3 and the engineering run before O4.
_O4_GPS = 1_356_566_418
#: The bits of GWOSC's injection mask.
INJECTION_NAMES = dict(enumerate(f"NO_{kind}_HW_INJ" for kind in ("CBC", "BURST", "DETCHAR", "CW", "STOCH")))
#: The bits of LIGO's and Virgo's state vectors, as the collaboration's GWCelery names them.
STATE_NAMES = {
    0: "HOFT_OK",
    1: "OBSERVATION_INTENT",
    5: "NO_STOCH_HW_INJ",
    6: "NO_CBC_HW_INJ",
    7: "NO_BURST_HW_INJ",
    8: "NO_DETCHAR_HW_INJ",
}
VIRGO_CATEGORY_1 = "GOOD_DATA_QUALITY_CAT1"
VIRGO_STATE_NAMES = {**STATE_NAMES, 10: VIRGO_CATEGORY_1}


def gwosc_names(gps: float, words: Integers) -> dict[int, str]:
    """The names of the bits of a GWOSC quality mask that comes without them."""
    names = _GWOSC_NAMES.split()
    has_o4_bits = gps >= _O4_GPS or words.max(initial=0) >> _BITS_BEFORE_O4 in (1, 2, 3)
    return dict(enumerate(names if has_o4_bits else names[:_BITS_BEFORE_O4]))


def flag_segments(words: Integers, start: float, step: float, names: Mapping[int, str]) -> dict[str, Floats]:
    """For each named bit, the times at which it is set. Each word covers ``step`` seconds."""
    changes = np.flatnonzero(np.diff(words, prepend=~words[:1]))
    edges, values = start + step * np.r_[changes, len(words)], words[changes]
    return {name: edges[intervals.where(values >> bit & 1 == 1).astype(int)] for bit, name in names.items()}


def apply_flags(strain: Strain, flags: Mapping[str, Floats], wanted: Sequence[str]) -> Strain:
    """The strain with only the times that pass. ``flags`` has the times that pass each flag of its file."""
    segments, losses = strain.segments, {}
    for name in _required(list(flags), wanted, strain.name):
        if len(lost := intervals.subtract(segments, flags[name])):
            segments, losses[name] = intervals.intersect(segments, flags[name]), lost
    return replace(strain, segments=segments, losses=losses, has_flags=bool(flags))


def _required(names: list[str], wanted: Sequence[str], path: str) -> list[str]:
    """The flags that must pass. An injection flag adds to the default ones. Any other replaces them."""
    asked = [name.upper() for name in wanted]
    if unknown := [name for name in asked if name not in (DATA, *names)]:
        cure = (
            f"Give --quality some of {', '.join(dict.fromkeys([DATA, *names]))}."
            if names
            else "It has no quality flags at all: drop --quality, and give the good times with --segments."
        )
        raise InputError(f"{path}: there is no flag {unknown[0][:60]!r}. {cure}")
    if all(name.endswith("_INJ") for name in asked):
        categories = [name for name in ("CW_CAT1", "CBC_CAT1", *names) if name.endswith("CAT1")]
        asked = ["OBSERVATION_INTENT", *[name for name in categories if name in names][:1], *asked]
    return [name for name in dict.fromkeys([DATA, "HOFT_OK", *asked]) if name in names]


def open_strain(strains: Sequence[Strain], options: ReadOptions) -> Source:
    """The strain as a source, with a warning for each detector that loses time or has no flags."""
    remarks = []
    for detector in sorted({each.detector for each in strains}):
        own = [each for each in strains if each.detector == detector]
        usable = intervals.union(each.segments for each in own)
        if remark := describe_losses(detector, usable, [each.losses for each in own], options.cuts):
            warnings.warn(remark, InputWarning, stacklevel=2)
            remarks.append(remark)
        has_segments = any(name in (None, detector) for name, _ in options.cuts.segments)
        if (bare := [each for each in own if not each.has_flags]) and not (options.quality or has_segments):
            others = f" and {len(bare) - 1} more" if len(bare) > 1 else ""
            message = (
                f"{bare[0].name}{others}: there is no quality mask or state vector for {detector}, so no "
                "quality cut is made. Give the good times with --segments, or --quality DATA to use them all."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return StrainSource(strains, options.cuts, options.skip_bad_files, tuple(remarks))


def describe_losses(
    detector: str, usable: Floats, losses: Sequence[Mapping[str, Floats]], cuts: TimeCuts
) -> str | None:
    """What a detector loses within the user's cuts, from the `Strain.losses` of each of its files.

    Times without data count only if nothing is left.
    """
    kept, lost = intervals.intersect(usable, cuts.allowed(detector)), {}
    for name in dict.fromkeys(name for each in losses for name in each):
        failing = intervals.union(each[name] for each in losses if name in each)
        failing = intervals.subtract(intervals.intersect(failing, cuts.allowed(detector)), kept)
        if len(failing):
            lost[name] = intervals.duration(failing)
    if lost.keys() == {DATA} and not len(kept):
        return f"{detector} is left out: its quality mask says that there are no data at these times."
    lost.pop(DATA, None)
    if not lost:
        return None
    total = sum(lost.values()) + intervals.duration(kept)
    causes = " and ".join(f"{seconds:,.0f} s fail {name}" for name, seconds in lost.items())
    fraction = f"{100 * sum(lost.values()) / total:.3g}% of its data"
    loss = f"loses {fraction}" if len(kept) else "is left out, because it loses all its data"
    cure = "Choose other flags with --quality; --quality DATA keeps all the data."
    return f"{detector} {loss}: {causes}." + ("" if lost.keys() == {"HOFT_OK"} else f" {cure}")
