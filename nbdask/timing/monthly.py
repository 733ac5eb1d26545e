"""Jodrell Bank's monthly ephemeris of the Crab, in the GRO format, as one timing solution.

A row gives the days that it covers, the UTC arrival time of a pulse at the geocentre, and ν, ν̇ and ν̈ at the
start of that day (Lyne, Pritchard and Graham-Smith 1993). The number of rotations between two pulses is a
whole number, so the rows can be joined in phase, except across a glitch.
"""

import re
from dataclasses import dataclass, replace
from fractions import Fraction

import erfa
import numpy as np

from nbdask.errors import InputError
from nbdask.physics.constants import DAY, GPS_ORIGIN_MJD, KILOPARSEC
from nbdask.timing.angles import parse_dec, parse_ra
from nbdask.timing.astrometry import Astrometry
from nbdask.timing.ephemeris import EPHEMERIDES, FIRST_GPS, LAST_GPS
from nbdask.timing.glitch import Glitch
from nbdask.timing.noise import SplineOffsets
from nbdask.timing.par.line import to_decimal
from nbdask.timing.pulsar import FitErrors, Pulsar
from nbdask.timing.series import shift_series
from nbdask.timing.solar_system import Observer, barycentric_delay
from nbdask.timing.spin import Spin

ORIGIN = "Jodrell Bank monthly ephemeris"
_START = re.compile(r"^[ \t]*[BJ]?\d{4}[-+]\d\d+[ \t]+\d\d[ \t]+\d\d[ \t]+\d\d\.", re.MULTILINE | re.ASCII)
_CRAB_NAMES, _CRAB, _CRAB_KPC = ("0531+21", "0534+2200"), "J0534+2200", 2.0
#: Two rows are joined if each predicts the other's pulse, and so the count, to within this many rotations.
#: A half would leave the count ambiguous. See docs/measured/timing.md for what the Crab's rows give.
_JOINED = 0.25
#: Between two rows, each is used for so many days beyond its own: if they are joined, and if they are not.
_JOINED_REACH, _BROKEN_REACH = 14, 3
_DAY = int(DAY)


@dataclass(frozen=True)
class _Row:
    """Its times are barycentric, on the GPS scale."""

    start: float
    end: float
    epoch: Fraction
    #: The rotations since the row's pulse, and their first three derivatives, at ``epoch``.
    series: tuple[Fraction, ...]

    def at(self, gps: Fraction | float) -> list[Fraction]:
        return shift_series(list(self.series), Fraction(gps) - self.epoch)

    def moved(self, cycles: Fraction | int) -> "_Row":
        return replace(self, series=(self.series[0] + cycles, *self.series[1:]))


def is_monthly(text: str) -> bool:
    return bool(_START.search(text))


def parse_monthly(text: str, source: str) -> Pulsar:
    lines = _lines(text, source)
    number, last = lines[-1]
    ephemeris = next((word for word in last[14:] if word in EPHEMERIDES), "DE200")
    try:
        astrometry = Astrometry(parse_ra(":".join(last[1:4])), parse_dec(":".join(last[4:7])))
    except InputError as error:
        raise InputError(f"{source}, line {number}: {error}") from None
    rows = [_row(words, astrometry, ephemeris) for _, words in lines]
    spin, covered = _joined(rows)
    is_crab = last[0].lstrip("BJ") in _CRAB_NAMES
    return Pulsar(
        _CRAB if is_crab else last[0],
        astrometry,
        spin,
        None,
        ephemeris,
        distance=_CRAB_KPC * KILOPARSEC if is_crab else None,
        fitted_gps=(covered[0][0], covered[-1][1]),
        errors=FitErrors(untimed_glitches=tuple(glitch.epoch_gps for glitch in spin.glitches)),
        covered_gps=covered,
        origin=ORIGIN,
        text="".join(" ".join(words) + "\n" for _, words in lines),
    )


def _lines(text: str, source: str) -> list[tuple[int, list[str]]]:
    """The number and the words of each row within the years of the solar-system ephemerides, in order."""
    found: dict[int, tuple[int, list[str]]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        if not re.match(r"\s*[BJ]?\d{4}[-+]\d", line, re.ASCII):
            continue
        words, place = line.split(), f"{source}, line {number}"
        numbers = [float(value) for word in words[7:14] if (value := to_decimal(word)) is not None]
        if len(numbers) < 7 or not _is_plausible(*numbers[:6]):
            raise InputError(
                f"{place}: this is not a row of a GRO ephemeris. It needs a name, a position, the first and "
                "last MJD, the MJD of a pulse between them, ν, ν̇, ν̈ and a residual."
            )
        if found and words[0] != (first := next(iter(found.values())))[1][0]:
            raise InputError(f"{place}: this row is of another pulsar than line {first[0]}. Keep one pulsar.")
        if FIRST_GPS + 10 * DAY < _gps(int(numbers[2])) < LAST_GPS - 10 * DAY:
            earlier = found.setdefault(int(numbers[2]), (number, words))
            if earlier[1][:13] != words[:13]:
                raise InputError(f"{place}: line {earlier[0]} has other values for the same day. Delete one.")
    if not found:
        raise InputError(f"{source}: no row of this ephemeris lies in the years 2000 to 2039.")
    return [found[day] for day in sorted(found)]


def _is_plausible(start: float, end: float, pulse: float, *spin: float) -> bool:
    is_spin = 1e-3 < spin[0] < 1e4 and abs(spin[1]) < 1e-7 and abs(spin[2]) < 1e-14
    return is_spin and 10_000 < start < end < 100_000 and start - 1 <= pulse <= end + 1


def _gps(mjd: int | Fraction) -> Fraction:
    return (mjd - GPS_ORIGIN_MJD) * _DAY


def _row(words: list[str], astrometry: Astrometry, ephemeris: str) -> _Row:
    start, end, pulse, *spin = (Fraction(to_decimal(word) or 0) for word in words[7:13])
    # `GPS_ORIGIN_MJD` is in TT, which is 32.184 s ahead of TAI.
    year, month, day, _ = erfa.jd2cal(erfa.DJM0, int(pulse))
    arrival = _gps(pulse) + Fraction(float(erfa.ufunc.dat(year, month, day, 0.0)[0]) + erfa.TTMTAI)
    observer = Observer.at(np.array([float(arrival)]), None, ephemeris)
    emitted = arrival + Fraction(barycentric_delay(observer, astrometry)[0])
    row = _Row(float(_gps(start)), float(_gps(end + 1)), _gps(int(pulse)), (Fraction(0), *spin))
    return row.moved(-row.at(emitted)[0])


def _joined(rows: list[_Row]) -> tuple[Spin, tuple[tuple[float, float], ...]]:
    """The rotations, as a Taylor series with glitches and a spline, and the times that they cover."""
    first = earlier = rows[0]
    knots = [(min(first.start, float(first.epoch) - DAY), first), (float(first.epoch), first)]
    glitches, covered = list[Glitch](), [[first.start, first.end]]
    # The rows keep their pulses at whole rotations. The spline leaves out the jumps that this needs.
    jumped = Fraction(0)
    for row in rows[1:]:
        count = _count(earlier, row)
        reach = DAY * (_BROKEN_REACH if count is None else _JOINED_REACH)
        if count is None:
            # A row's last day is usually also the next one's first.
            gps = (earlier.end - DAY + row.start) / 2
            gps = min(max(gps, float(earlier.epoch) + DAY / 4), float(row.epoch) - DAY / 4)
            jump, *steps = (a - b for a, b in zip(row.at(gps), earlier.at(gps), strict=True))
            count = -round(jump)
            glitches.append(Glitch(gps, float(jump + count), (float(steps[0]), float(steps[1]), 0.0)))
            jumped += jump + count
            knots.append((gps, row.moved(count - jumped)))
        if row.start - covered[-1][1] > 2 * reach:
            covered[-1][1] += reach
            covered.append([row.start - reach, row.end])
        earlier, covered[-1][1] = row.moved(count), max(covered[-1][1], row.end)
        knots.append((float(row.epoch), earlier.moved(-jumped)))
    knots.append((max(earlier.end, float(earlier.epoch) + DAY), earlier.moved(-jumped)))
    middle = rows[len(rows) // 2]
    spin = Spin(middle.epoch, middle.series[1:3], tuple(glitches))
    zero = next(row for _, row in knots if row.epoch == middle.epoch).series[0] - middle.series[0]
    offsets = tuple(
        tuple(
            float(own - smooth - zero * (order == 0))
            - float(spin.irregular_cycles(np.array([gps]), order)[0])
            for order, (own, smooth) in enumerate(zip(row.at(gps)[:3], spin.series_at(gps), strict=False))
        )
        for gps, row in knots
    )
    spline = SplineOffsets(tuple(gps for gps, _ in knots), offsets)
    return replace(spin, waves=(spline,)), tuple((start, end) for start, end in covered)


def _count(earlier: _Row, later: _Row) -> int | None:
    """What to add to the later row's rotations so that they continue the earlier's, or None at a glitch."""
    span = later.epoch - earlier.epoch
    (n0, f0, d0, _), (n1, f1, d1, _) = earlier.series, later.series
    # The integral of the cubic that has both rows' ν and ν̇.
    count = n0 + span * (f0 + f1) / 2 + span**2 * (d0 - d1) / 12 - n1
    # A step in ν that those ν̇ do not explain moves that count by up to this much, whenever it came.
    step = (f1 - f0 - span * (d0 + d1) / 2) * span / 2
    return round(count) if abs(count - round(count)) + abs(step) < _JOINED else None
