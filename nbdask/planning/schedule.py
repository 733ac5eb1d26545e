"""A schedule: the times and the noise that stand in for data in a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.inference.grid_loss import TIME_BINS
from nbdask.inference.running_matrix import RunningMatrix
from nbdask.io import intervals
from nbdask.io.noise_curve import Noise, NoiseCurve, noise_curves
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.source import Source
from nbdask.physics.constants import DAY
from nbdask.physics.detectors import get_detector
from nbdask.physics.response import SIDEREAL_FREQUENCY, antenna_patterns, five_vectors, sidereal_angle
from nbdask.planning.exposure import FREQUENCIES, BandExposure, sample_frequencies
from nbdask.preprocess.simulation import DEFAULT_START
from nbdask.timing.ephemeris import FIRST_GPS, LAST_GPS, check_covered
from nbdask.timing.pulsar import Pulsar

DEFAULT_DETECTORS = ("H1", "L1")
_DAYS = (1e-3, 1e4)


@dataclass(frozen=True, eq=False)
class Schedule:
    segments: Mapping[str, Floats]
    #: The fraction of its segments in which a detector observes, at times that are not known.
    duty_cycle: float
    noise: Mapping[str, NoiseCurve] | None

    @property
    def times(self) -> Floats:
        """The rows of GPS start and end in which any detector observes."""
        return intervals.union(self.segments.values())

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.times[0, 0]), float(self.times[-1, 1])

    @property
    def seconds(self) -> dict[str, float]:
        return {name: self.duty_cycle * intervals.duration(times) for name, times in self.segments.items()}

    def between(self, start: float, end: float) -> Self:
        cut = {
            name: intervals.intersect(own, np.array([[start, end]])) for name, own in self.segments.items()
        }
        return replace(self, segments={name: own for name, own in cut.items() if len(own)})

    def exposure(self, band: Band) -> BandExposure:
        """Detectors whose noise is not known count as equal."""
        frequencies, edges = sample_frequencies(band, FREQUENCIES), np.linspace(*self.ends, TIME_BINS + 1)
        exposures, weights, noise = np.zeros((FREQUENCIES, 2, 2)), np.zeros(TIME_BINS), {}
        for name, times in self.segments.items():
            inverse = self.noise[name].at(frequencies) ** -2 if self.noise else np.ones(FREQUENCIES)
            integral = self.duty_cycle * _pattern_integral(name, band.phase_model.position, times)
            exposures += inverse[:, None, None] * integral
            fractions = np.diff(intervals.observed_before(times, edges)) / intervals.duration(times)
            weights += fractions * inverse.mean() * np.trace(integral)
            noise[name] = float(inverse.mean() ** -0.5)
        return BandExposure(
            exposures, np.ones(FREQUENCIES), weights, self.seconds, noise if self.noise else None
        )

    def running_matrix(self, band: Band, exposure: BandExposure, gps: Floats) -> RunningMatrix:
        """For stationary noise. Gaps at unknown times lower it evenly."""
        sums, unit = np.zeros((3, len(gps))), min(exposure.noise.values()) if exposure.noise else 1.0
        for name, times in self.segments.items():
            plus, cross = antenna_patterns(name, *band.phase_model.position, (gps[1:] + gps[:-1]) / 2)
            # A sample's variance is Sₙ/(2·step).
            weights = 2 * self.duty_cycle * np.diff(intervals.observed_before(times, gps))
            weights *= (unit / exposure.noise[name]) ** 2 if exposure.noise else 1
            sums[:, 1:] += weights * [plus * plus, plus * cross, cross * cross]
        return RunningMatrix(gps, np.cumsum(sums, axis=1), unit)


@dataclass(frozen=True, eq=False)
class ScheduledSource(Source):
    """The times of a schedule, at every frequency. It can be cut as data are, but not read."""

    schedule: Schedule

    @property
    def coverage(self) -> tuple[Coverage, ...]:
        segments = self.schedule.segments.items()
        return tuple(Coverage(name, own, FixedFrequency(0.0, own[0, 0]), np.inf) for name, own in segments)


def make_schedule(
    pulsar: Pulsar,
    days: float | None,
    cuts: TimeCuts,
    detectors: str | Sequence[str] | None,
    duty_cycle: float | None,
    noise: Noise | None,
) -> Schedule:
    """Unless they are named, the detectors are those that have a noise or segments of their own."""
    if duty_cycle is not None and not 0 < duty_cycle <= 1:
        raise InputError(f"--duty-cycle is {duty_cycle:g}. Give a fraction above 0 and at most 1.")
    if detectors is None:
        named = list(noise) if isinstance(noise, Mapping) else [name for name, _ in cuts.segments if name]
        detectors = named or DEFAULT_DETECTORS
    names = sorted(
        {get_detector(name).name for name in ([detectors] if isinstance(detectors, str) else detectors)}
    )
    if not names:
        raise InputError("A plan needs a detector. Give one with --detector.")
    cuts.warn_of_uncut(names)
    first, last = _ends(pulsar, days, cuts)
    check_covered(first, last)
    segments = {name: replace(cuts, start=first, end=last).allowed(name) for name in names}
    if idle := [name for name, times in segments.items() if not len(times)]:
        raise InputError(
            f"No segment of {', '.join(idle)} lies within GPS {first:.0f} to {last:.0f}. Check --start."
        )
    return Schedule(segments, duty_cycle or 1.0, None if noise is None else noise_curves(noise, names))


def _ends(pulsar: Pulsar, days: float | None, cuts: TimeCuts) -> tuple[float, float]:
    listed = intervals.union(rows for _, rows in cuts.segments)
    if days is None and not len(listed):
        raise InputError("There is nothing to plan for. Give --data PATH, or in its place --days D.")
    if days is not None and not _DAYS[0] <= days <= _DAYS[1]:
        raise InputError(f"--days is {days:g}. Give a number from {_DAYS[0]:g} to {_DAYS[1]:g}.")
    if np.isfinite(cuts.start) or len(listed):
        first = cuts.start if np.isfinite(cuts.start) else float(listed[0, 0])
        return first, float(listed[-1, 1]) if days is None else first + days * DAY
    # A timing solution is most accurate around its own epoch.
    span, epoch = (days or 0) * DAY, float(pulsar.spin.epoch_gps)
    first = round(epoch - span / 2) if pulsar.spin.frequencies != (1,) else DEFAULT_START
    first = float(np.clip(first, FIRST_GPS, LAST_GPS - span))
    return first, first + span


def _pattern_integral(detector: str, position: tuple[float, float], segments: Floats) -> Floats:
    """∫ A·Aᵀ dt over the segments, from the five harmonics that make up A."""
    vectors, lengths = five_vectors(detector, *position), np.ptp(segments, axis=1)
    beats = np.subtract.outer(np.arange(5), np.arange(5))[..., None]
    phases = np.exp(1j * beats * sidereal_angle(segments.mean(axis=1)))
    integrals = np.sum(lengths * np.sinc(beats * SIDEREAL_FREQUENCY * lengths) * phases, axis=-1)
    return (vectors @ integrals @ vectors.conj().T).real
