"""The noise-weighted exposure across a band, from a few slices or from a schedule in place of data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nbdask.arrays import Floats
from nbdask.atoms import response
from nbdask.errors import InputError
from nbdask.inference.grid_loss import TIME_BINS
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
from nbdask.preprocess.simulation import DEFAULT_START
from nbdask.search.grid import Grid
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.timing.ephemeris import FIRST_GPS, LAST_GPS, check_covered
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.template import Template

#: The number of frequencies at which a band is sampled, and of times at which a series is.
FREQUENCIES, _TIMES = 32, 64
DEFAULT_DETECTORS = ("H1", "L1")
_DAYS = (1e-3, 1e4)


@dataclass(frozen=True, eq=False)
class BandExposure:
    """The first axis of ``exposures`` and ``gains`` runs evenly across the band. See `SourceLocation`."""

    exposures: Floats
    gains: Floats
    #: The weight of each of `TIME_BINS` equal time bins.
    weights: Floats
    #: For each detector, its seconds of data and the stationary √Sₙ that gives the same sensitivity.
    seconds: dict[str, float]
    noise: dict[str, float] | None


def sample_frequencies(band: Band, count: int) -> Floats:
    """The middles of ``count`` equal parts of the band, Hz."""
    return band.low + (band.high - band.low) * (np.arange(count) + 0.5) / count


def slice_at(layouts: Sequence[Layout], frequency: float) -> tuple[Layout, Grid]:
    """The slice that holds a frequency, and its layout. A very wide search has too many to list."""
    layout = next((each for each in layouts if frequency <= each.grid.frequency.last), layouts[-1])
    axis = layout.grid.frequency
    index = min(max(0, round((frequency - axis.first) / axis.step)), axis.count - 1)
    return layout, layout.slice_at(index // layout.slice_bins)


def measure_exposure(observation: Observation, part: Grid) -> BandExposure:
    """Measure the exposure of one slice's data."""
    weights, seconds, inverse_noise = np.zeros(TIME_BINS), observation.seconds, dict[str, float]()
    gains, frequencies = np.zeros(FREQUENCIES), sample_frequencies(part.band, FREQUENCIES)
    signals = Template(frequencies[:, None])
    for stream in observation.streams:
        name, powers = stream.detector, np.square(stream.patterns).sum(axis=0)
        time_bin = np.clip((stream.tau / part.span + 0.5) * TIME_BINS, 0, TIME_BINS - 1).astype(int)
        weights += np.bincount(time_bin, powers, TIME_BINS)
        # A sample's variance is Sₙ/(2·step), so this is ∫ dt/Sₙ.
        inverse_noise[name] = inverse_noise.get(name, 0.0) + float(np.sum(0.5 / stream.weighted.variance))
        starts = np.unique(np.arange(_TIMES) * len(powers) // _TIMES)
        bin_weights = np.add.reduceat(powers, starts, dtype=float)
        gains += response(observation, stream, signals, starts) @ bin_weights
    exposures = np.tile(observation.matrix / (2 * observation.unit**2), (FREQUENCIES, 1, 1))
    noise = {name: (seconds[name] / inverse_noise[name]) ** 0.5 for name in seconds}
    return BandExposure(exposures, gains / weights.sum(), weights, seconds, noise)


def join(measured: Sequence[BandExposure]) -> BandExposure:
    """Join the exposures of several slices. The weights and the noise are those of the middle one."""
    return replace(
        measured[len(measured) // 2],
        exposures=np.concatenate([each.exposures for each in measured]),
        gains=np.concatenate([each.gains for each in measured]),
    )


@dataclass(frozen=True, eq=False)
class Schedule:
    segments: Mapping[str, Floats]
    #: The fraction of its segments in which a detector observes, at times that are not known.
    duty_cycle: float
    noise: Mapping[str, NoiseCurve] | None

    @property
    def ends(self) -> tuple[float, float]:
        times = intervals.union(self.segments.values())
        return float(times[0, 0]), float(times[-1, 1])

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
            lengths = np.ptp(times, axis=1)
            observed = np.interp(
                edges, times.ravel(), np.c_[np.cumsum(lengths) - lengths, np.cumsum(lengths)].ravel()
            )
            weights += np.diff(observed) * inverse.mean() * np.trace(integral) / lengths.sum()
            noise[name] = float(inverse.mean() ** -0.5)
        return BandExposure(
            exposures, np.ones(FREQUENCIES), weights, self.seconds, noise if self.noise else None
        )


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


@dataclass(frozen=True, eq=False)
class RunningMatrix:
    """The elements ++, +× and ×× of M for all the data before each of some evenly spaced GPS times."""

    gps: Floats
    running: Floats
    #: The unit of strain: see `Observation`.
    unit: float

    @classmethod
    def observed(cls, observation: Observation, gps: Floats) -> Self:
        count, sums = len(gps) - 1, np.zeros((3, len(gps)))
        for stream in observation.streams:
            places = (stream.weighted.series.gps - gps[0]) * (count / (gps[-1] - gps[0]))
            bins, (plus, cross) = 1 + np.clip(places, 0, count - 1).astype(np.intp), stream.patterns
            starts = np.flatnonzero(np.diff(bins, prepend=0))
            sums[:, bins[starts]] += [
                np.add.reduceat(each, starts, dtype=float)
                for each in (plus * plus, plus * cross, cross * cross)
            ]
        return cls(gps, np.cumsum(sums, axis=1), observation.unit)

    @classmethod
    def scheduled(cls, schedule: Schedule, band: Band, exposure: BandExposure, gps: Floats) -> Self:
        """For stationary noise. Gaps at unknown times lower it evenly."""
        sums, unit = np.zeros((3, len(gps))), min(exposure.noise.values()) if exposure.noise else 1.0
        for name, times in schedule.segments.items():
            plus, cross = antenna_patterns(name, *band.phase_model.position, (gps[1:] + gps[:-1]) / 2)
            # A sample's variance is Sₙ/(2·step).
            weights = 2 * schedule.duty_cycle * np.diff(intervals.observed_before(times, gps))
            weights *= (unit / exposure.noise[name]) ** 2 if exposure.noise else 1
            sums[:, 1:] += weights * [plus * plus, plus * cross, cross * cross]
        return cls(gps, np.cumsum(sums, axis=1), unit)

    def between(self, edges: Floats) -> Floats:
        """M in each time bin, for GPS ``edges`` along the last axis."""
        elements = np.stack([np.diff(np.interp(edges, self.gps, row)) for row in self.running], axis=-1)
        return elements[..., [[0, 1], [1, 2]]]
