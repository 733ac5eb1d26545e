"""Series that are held in memory: heterodyned files, simulations and the user's arrays."""

import copy
import hashlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.files import File
from nbdask.io.options import ReadOptions
from nbdask.io.segments import is_gps
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import Channels, read_band, to_channels
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.joining import alike, count_once
from nbdask.io.sources.series import Series
from nbdask.io.sources.source import Source
from nbdask.physics.constants import DAY
from nbdask.physics.detectors import DETECTORS
from nbdask.warning_log import logging_warnings

#: In one heterodyned file or simulated detector: three years at one sample a second, which take 1.6 GB.
MAX_SAMPLES = 100_000_000
#: Seconds between samples.
STEP_RANGE = (1e-5, DAY)
#: The square of a larger sample would be close to overflowing float32, whose limit is 3e38.
_LARGEST_SAMPLE = 1e18


class MemorySource(Source):
    """Checked series, each given with its name for messages."""

    is_in_memory = True

    def __init__(self, named: Iterable[tuple[str, Series]]) -> None:
        names = {with_own_warnings(checked, series, name): name for name, series in named}
        groups = []
        for group in alike(names):
            with logging_warnings() as log:
                _refuse_conflicts(group, names)
            groups.append([each.with_warnings(log) for each in group])
        self.series = [joined for group in groups for joined in count_once(group)]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(message for each in self.series for message in each.warnings)

    @property
    def remarks(self) -> tuple[str, ...]:
        return tuple(sorted({remark for each in self.series for remark in each.remarks}))

    @property
    def origins(self) -> tuple[str, ...]:
        return tuple(path for each in self.series for path in each.files)

    @cached_property
    def coverage(self) -> tuple[Coverage, ...]:
        return tuple(map(Coverage.of, self.series))

    @cached_property
    def fingerprint(self) -> str:
        return combine_digests(map(_digest, self.series))

    def read(self, band: Band) -> list[Series]:
        return read_band(self._channels, band)

    def only(self, is_wanted: Callable[[Coverage], bool]) -> Source:
        kept = copy.copy(self)
        kept.series = [each for each, own in zip(self.series, self.coverage, strict=True) if is_wanted(own)]
        return kept

    @cached_property
    def _channels(self) -> list[Channels]:
        return [to_channels(series) for series in self.series]

    def __getstate__(self) -> dict[str, Any]:
        return {"series": self.series}


def with_own_warnings(read: Callable[..., Series], *arguments: Any) -> Series:
    """The series that ``read`` returns, with the warnings of that call."""
    with logging_warnings() as log:
        return read(*arguments).with_warnings(log)


def read_series(
    files: Sequence[File], options: ReadOptions, read: Callable[[File, ReadOptions], Series]
) -> list[tuple[str, Series]]:
    """The path and the series of each file, which carries its own warnings."""

    def named(file: File) -> tuple[str, Series]:
        return file.path, replace(with_own_warnings(read, file, options), files=(file.path,))

    return options.read_each(files, named)


def combine_digests(digests: Iterable[str]) -> str:
    """One digest, whatever the order of these and however often each comes."""
    return hashlib.sha256(" ".join(sorted(set(digests))).encode()).hexdigest()


def checked(series: Series, name: str) -> Series:
    """The series in order of time and in complex64, without repeated rows or samples that mark a gap."""
    gps, samples = np.asarray(series.gps, dtype=float), np.asarray(series.samples)
    if series.detector not in DETECTORS:
        raise InputError(f"{name}: unknown detector {series.detector!r}. Use one of {', '.join(DETECTORS)}.")
    if gps.ndim != 1 or gps.shape != samples.shape:
        raise InputError(f"{name}: {gps.size} times for {samples.size} samples. Give one time for each.")
    if not (STEP_RANGE[0] <= series.step <= STEP_RANGE[1] and 0 < series.half_band * series.step < 0.5001):
        raise InputError(
            f"{name}: a step of {series.step:g} s cannot hold ±{series.half_band:g} Hz, or is outside "
            f"{STEP_RANGE[0]:g} to {STEP_RANGE[1]:g} s. Check the times."
        )
    if not np.all(is_gps(gps)):
        raise InputError(
            f"{name}: {gps[np.argmin(is_gps(gps))]:g} is not a GPS time in seconds. Check the times."
        )
    if np.any(gps[1:] <= gps[:-1]):
        order = np.argsort(gps, kind="stable")
        gps, samples = gps[order], samples[order]
    series = _without_gap_marks(replace(series, gps=gps, samples=samples), name)
    if np.abs(series.samples).max() > _LARGEST_SAMPLE:
        raise InputError(f"{name}: samples above {_LARGEST_SAMPLE:g} cannot be strain. Check the file.")
    return _without_repeats(replace(series, samples=np.ascontiguousarray(series.samples, np.complex64)), name)


def _without_gap_marks(series: Series, name: str) -> Series:
    finite = np.isfinite(series.samples)
    if not finite.any():
        raise InputError(f"{name}: there are no samples, or none is a number. Check the data.")
    if not finite.all():
        message = f"{name}: {np.sum(~finite)} samples are not numbers, and are treated as gaps."
        warnings.warn(message, InputWarning, stacklevel=2)
    measured = finite & (series.samples != 0)
    # Data that are all zero are a simulation with no noise, to which a signal may yet be added.
    return series.select(measured if measured.any() else finite)


def _without_repeats(series: Series, name: str) -> Series:
    close = np.flatnonzero(np.diff(series.gps) < 0.99 * series.step)
    wrong = (series.gps[close] != series.gps[close + 1]) | (
        series.samples[close] != series.samples[close + 1]
    )
    if wrong.any():
        raise InputError(
            f"{name}: different samples overlap at GPS {series.gps[close[wrong][0]]:.3f}, though they "
            f"should be {series.step:g} s apart. Check that the times are in full, and of one detector."
        )
    kept = np.ones(len(series.gps), bool)
    kept[close] = False
    return series.select(kept)


def _refuse_conflicts(group: list[Series], names: dict[Series, str]) -> None:
    """Refuse series that differ at the same times: they must be of two detectors or pulsars, mislabelled."""
    group = sorted(group, key=lambda series: series.gps[0])
    for index, first in enumerate(group):
        for second in group[index + 1 :]:
            if second.gps[0] > first.gps[-1]:
                break
            _, left, right = np.intersect1d(first.gps, second.gps, assume_unique=True, return_indices=True)
            shared = intervals.duration(intervals.intersect(first.segments(), second.segments()))
            if not np.allclose(first.samples[left], second.samples[right], rtol=1e-3, atol=0):
                raise InputError(
                    f"{names[first]} and {names[second]} hold different samples of {first.detector} at the "
                    "same times. Give only one of them, or name each one's detector, as in L1:PATH."
                )
            if shared > (len(left) + 1) * first.step:
                message = f"{names[first]} and {names[second]} overlap for {shared:.0f} s, which count once."
                warnings.warn(message, InputWarning, stacklevel=2)


def _digest(series: Series) -> str:
    # The heterodyne's values, and not its par file's text, which may be saved in many ways.
    heterodyne = series.heterodyne
    if isinstance(heterodyne, FixedFrequency):
        model = f"{float(heterodyne.frequency)} {float(heterodyne.epoch_gps)}"
    else:
        star = heterodyne.pulsar
        model = f"{float(heterodyne.harmonic)} {star.astrometry} {star.spin} {star.orbit} {star.ephemeris}"
        if star.outer_orbits or star.wave_delays:
            model += f" {star.outer_orbits} {star.nested} {star.wave_delays}"
    facts = (series.detector, float(series.step), float(series.half_band), bool(series.averaged), model)
    digest = hashlib.sha256(repr(facts).encode())
    for array in (np.column_stack(series.runs()), series.samples):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
