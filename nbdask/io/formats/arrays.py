"""Data from arrays that the user holds in Python."""

import hashlib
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
from nbdask.io.wideband.strain import PART_SECONDS, Strain, check_sampling, rounded_rate
from nbdask.io.wideband.strain_source import StrainSource
from nbdask.physics.detectors import get_detector
from nbdask.physics.units import Instant, gps_time, in_unit
from nbdask.timing.pulsar import Pulsar
from nbdask.warning_log import keeps_warnings


@keeps_warnings
def from_strain(
    strain: Any,
    *,
    detector: str | None = None,
    start: Instant | None = None,
    sample_rate: float | None = None,
) -> Data:
    """Make data from real strain that is held in memory.

    NaN and masked samples are gaps. Arrays are not copied, so leave them unchanged while the data are in use.

    Parameters
    ----------
    strain : array, gwpy.timeseries.TimeSeries, list of TimeSeries, or dict
        Evenly sampled strain. A dictionary maps each detector's name to an array, a series or a list.
    detector : str, optional
        The detector, such as ``"H1"``. Default: the dictionary's key, or the prefix of the series' name.
    start : float, str, datetime or astropy.time.Time, optional
        The time of the first sample, in GPS seconds or as a UTC date. A plain array needs it.
    sample_rate : float, optional
        The sample rate, in Hz. A plain array needs it.

    Returns
    -------
    Data
    """
    if hasattr(strain, "items"):
        given = [(detector or str(key), value) for key, value in strain.items()]
    else:
        given = [(detector or "", strain)]
    strains = []
    for label, value in given:
        is_list = isinstance(value, list | tuple) and len(value) > 0 and hasattr(value[0], "t0")
        for series in value if is_list else [value]:
            strains += _split_strain(series, label, start, sample_rate)
    if not strains:
        raise InputError("there is no strain to make data from. Give at least one array or series.")
    return Data((StrainSource(strains, TimeCuts(), skip_bad_files=False),))


@keeps_warnings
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
    """Make data from complex samples of h(t)·exp(−2πi·φ(t)), where φ is the heterodyne's phase in cycles.

    Parameters
    ----------
    samples : array of complex
        The heterodyned strain. Samples that are NaN or exactly zero are gaps.
    gps : array of float
        The GPS time of the middle of each sample, in seconds.
    detector : str
        The detector, such as ``"H1"``.
    heterodyne : Pulsar or float
        For a pulsar, φ is ``harmonic`` times its rotational phase at the detector. For a frequency f in Hz,
        φ = f·(t − ``gps[0]``).
    step : float
        The time between samples, in seconds.
    harmonic : float, default 2
        The ratio of the heterodyne's frequency to the pulsar's rotation frequency.
    averaged : bool, default True
        Whether each sample is a plain average over its step. If False, the band's response is flat.

    Returns
    -------
    Data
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


def _split_strain(series: Any, label: str, given: Instant | None, rate: float | None) -> list[Strain]:
    detector = (label or str(getattr(series, "name", None) or "")).split(":")[0]
    if not detector:
        raise InputError(
            'the strain does not say which detector it is from. Give detector="H1", for example.'
        )
    name = f"the strain of {get_detector(detector).name}"
    given = None if given is None else gps_time(given, "start")
    start = _setting(name, "start", given, getattr(series, "t0", None), "s")
    rate = rounded_rate(_setting(name, "sample_rate", rate, getattr(series, "sample_rate", None), "Hz"))
    samples = np.asanyarray(getattr(series, "value", series))
    if samples.ndim != 1 or samples.dtype.kind != "f":
        raise InputError(f"{name} must be one row of real numbers. For complex ones, use from_heterodyned.")
    samples = np.ascontiguousarray(np.ma.filled(samples, np.nan))
    check_sampling(name, start, rate, len(samples))
    strains, length = [], round(PART_SECONDS * rate)
    for first in range(0, len(samples), length):
        part, gps = samples[first : first + length], start + first / rate
        digest = hashlib.sha256(part.view(np.uint8).data).hexdigest()
        segments = np.array([[gps, gps + len(part) / rate]])
        strains.append(
            Strain(name, digest, detector, gps, rate, segments, partial(_whole, part), is_in_memory=True)
        )
    return strains


def _setting(name: str, keyword: str, given: Any, own: Any, unit: str) -> float:
    values = [float(in_unit(each, unit, keyword)) for each in (given, own) if each is not None]
    if not values:
        raise InputError(f"{name} is a plain array, so it needs {keyword}.")
    if abs(values[0] - values[-1]) > 1e-6:
        raise InputError(f"{name} has the {keyword} {values[-1]}, not {values[0]}. Leave {keyword} out.")
    return values[0]


def _whole(samples: Floats, first: int, stop: int) -> Iterator[tuple[int, Floats]]:
    yield 0, samples
