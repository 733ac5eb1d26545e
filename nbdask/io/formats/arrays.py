"""Data from arrays that the user holds in Python."""

import hashlib
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency, Heterodyne, PulsarPhase
from nbdask.io.sources.memory import MemorySource
from nbdask.io.sources.series import Series
from nbdask.io.wideband.strain import PART_SECONDS, Strain, check_sampling
from nbdask.io.wideband.strain_source import StrainSource
from nbdask.physics.detectors import get_detector
from nbdask.timing.pulsar import Pulsar


def from_strain(
    strain: Any, *, detector: str | None = None, start: float | None = None, sample_rate: float | None = None
) -> Data:
    """Data from real strain: an array, a GWpy ``TimeSeries``, a list of series, or a dictionary of either.

    An array needs ``start``, the GPS time of its first sample, and ``sample_rate`` in hertz. The detector is
    ``detector``, the dictionary's key, or the start of a series' name. NaN and masked samples are gaps.
    Arrays are not copied, so leave them unchanged while the data are in use.
    """
    if hasattr(strain, "items"):
        given = [(detector or str(key), value) for key, value in strain.items()]
    else:
        given = [(detector or "", strain)]
    stretches = []
    for label, value in given:
        is_list = isinstance(value, list | tuple) and len(value) > 0 and hasattr(value[0], "t0")
        for series in value if is_list else [value]:
            stretches += _stretches(series, label, start, sample_rate)
    if not stretches:
        raise InputError("there is no strain to make data from. Give at least one array or series.")
    return Data((StrainSource(stretches, TimeCuts(), skip_bad_files=False),))


def from_heterodyned(
    samples: ArrayLike,
    gps: ArrayLike,
    *,
    detector: str,
    heterodyne: Pulsar | float,
    step: float,
    harmonic: float = 2.0,
    averaged: bool = True,
) -> Data:
    """Data from samples of h(t)·exp(−2πi·phase), with the GPS time of each one's middle.

    The phase is ``harmonic`` times a pulsar's rotations, or a frequency times (t − ``gps[0]``). Each sample
    is a plain average over ``step`` seconds, or with ``averaged=False``, a sample of a flat band.
    """
    times, values = np.asarray(gps, float), np.asarray(samples)
    if values.dtype.kind != "c" or not times.size or not step > 0:
        raise InputError("heterodyned data need complex samples, their times, and a step above zero.")
    removed: Heterodyne = (
        PulsarPhase(heterodyne, harmonic)
        if isinstance(heterodyne, Pulsar)
        else FixedFrequency(float(heterodyne), float(times.flat[0]))
    )
    series = Series(detector, times, values, float(step), removed, 0.5 / step, averaged)
    return Data((MemorySource([(f"the samples of {detector}", series)]),))


def _stretches(series: Any, label: str, start: float | None, rate: float | None) -> list[Strain]:
    detector = (label or str(getattr(series, "name", None) or "")).split(":")[0]
    if not detector:
        raise InputError('the strain does not say which detector it is of. Give detector="H1", for example.')
    name = f"the strain of {get_detector(detector).name}"
    start = _setting(name, "start", start, getattr(series, "t0", None), "s")
    rate = _setting(name, "sample_rate", rate, getattr(series, "sample_rate", None), "Hz")
    rate = float(round(rate)) if math.isfinite(rate) and abs(rate - round(rate)) < 1e-12 * rate else rate
    samples = np.asanyarray(getattr(series, "value", series))
    if samples.ndim != 1 or samples.dtype.kind != "f":
        raise InputError(f"{name} must be one row of real numbers. For complex ones, use from_heterodyned.")
    samples = np.ascontiguousarray(np.ma.filled(samples, np.nan))
    check_sampling(name, start, rate, len(samples))
    stretches, length = [], round(PART_SECONDS * rate)
    for first in range(0, len(samples), length):
        part, gps = samples[first : first + length], start + first / rate
        digest = hashlib.sha256(part.view(np.uint8).data).hexdigest()
        segments = np.array([[gps, gps + len(part) / rate]])
        stretches.append(Strain(name, digest, detector, gps, rate, segments, partial(_whole, part)))
    return stretches


def _setting(name: str, keyword: str, given: Any, own: Any, unit: str) -> float:
    values = [float(v.to_value(unit) if hasattr(v, "to_value") else v) for v in (given, own) if v is not None]
    if not values:
        raise InputError(f"{name} is a plain array, so it needs {keyword}.")
    if abs(values[0] - values[-1]) > 1e-6:
        raise InputError(f"{name} has the {keyword} {values[-1]}, not {values[0]}. Leave {keyword} out.")
    return values[0]


def _whole(samples: Floats, first: int, stop: int) -> Iterator[tuple[int, Floats]]:
    yield 0, samples
