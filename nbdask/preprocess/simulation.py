"""Gaussian noise with gaps, and signals to add to it or to real data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Complexes, Floats
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.segments import SegmentLists, TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import Sampling
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.series import Series, run_times
from nbdask.io.sources.source import Coverage
from nbdask.phasor import phasor
from nbdask.physics.detectors import get_detector
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.response import antenna_patterns
from nbdask.timing.ephemeris import check_covered
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar

#: The start of the third observing run.
DEFAULT_START = 1_238_166_018.0
DEFAULT_DAYS = 30.0
DEFAULT_BAND = 0.02
#: Of one detector.
MAX_SAMPLES = 100_000_000
_DAY = 86_400.0
_MEAN_LOCK = 8 * 3600.0
_BLOCK = 65_536


@dataclass(frozen=True)
class Signal:
    """A wave that follows ``pulsar``'s timing, with its own frequency and spin-down at the reference time."""

    pulsar: Pulsar
    amplitude: Amplitude
    frequency: float
    spindown: float
    reference_gps: float

    def __post_init__(self) -> None:
        amplitude = self.amplitude
        if not (0 <= amplitude.h0 < 1e10 and abs(amplitude.cos_iota) <= 1):
            raise InputError("a signal needs an h0 of zero or more, and a cos ι from -1 to 1.")
        if not (0 < self.frequency < 1e5 and math.isfinite(self.spindown + amplitude.psi + amplitude.phase)):
            raise InputError(
                "a signal needs a frequency from 0 to 100,000 Hz, and a finite spin-down, ψ and phase."
            )

    @property
    def phase_model(self) -> PhaseModel:
        return PhaseModel(self.pulsar, self.reference_gps)

    @property
    def lambda_offset(self) -> float:
        """δλ in the wave's phase f·(τ + δλ·τ²): its own λ = ḟ/(2f) less the clock's."""
        phase_model = self.phase_model
        return self.spindown / (2 * self.frequency) - phase_model.spindown / (2 * phase_model.frequency)

    def band(self, width: float = 0.0) -> Band:
        """The band of this full width, in hertz, with the signal in its middle."""
        offset = self.lambda_offset
        return Band(
            self.phase_model, self.frequency - width / 2, self.frequency + width / 2, (offset, offset)
        )


def gaussian_noise(sampling: Sampling, segments: Floats, noise: float, rng: np.random.Generator) -> Series:
    """White noise of one-sided amplitude density ``noise``, in 1/√Hz, for as much of the segments as fits."""
    if not 0 <= noise < 1e10:
        raise InputError(f"--noise {noise:g} is no noise level. Give strain per √Hz, such as 1e-23, or 0.")
    lengths = np.floor((segments[:, 1] - segments[:, 0] + intervals.SLACK) / sampling.step)
    if not 0 < lengths.sum() <= MAX_SAMPLES:
        raise InputError(
            f"the simulation of {sampling.detector} would have {lengths.sum():,.0f} samples, and can have "
            f"from 1 to {MAX_SAMPLES:,}. Change --band, --days or --segments."
        )
    gps = run_times(segments[:, 0] + sampling.step / 2, lengths.astype(int), sampling.step)
    samples = rng.standard_normal(2 * len(gps), np.float32).view(np.complex64)
    samples *= np.float32(noise / math.sqrt(4 * sampling.step))
    return sampling.series(gps, samples)


def random_segments(start: float, end: float, duty_cycle: float, rng: np.random.Generator) -> Floats:
    """Locks of random lengths that reach from ``start`` to ``end`` and fill ``duty_cycle`` of the time."""
    if not 0 < duty_cycle <= 1:
        raise InputError(f"a duty cycle of {duty_cycle:g} is impossible. Give one above 0 and at most 1.")
    count = max(2, round((end - start) * duty_cycle / _MEAN_LOCK))
    spans = np.empty(2 * count - 1)
    spans[::2] = duty_cycle * rng.dirichlet(np.full(count, 2.0))
    spans[1::2] = (1 - duty_cycle) * rng.dirichlet(np.ones(count - 1))
    return intervals.merge(start + np.r_[0, np.round((end - start) * np.cumsum(spans[:-1])), end - start])


def inject(series: Series, signal: Signal) -> Series:
    """The series with the signal added, as the heterodyne and any averaging would have left it."""
    samples = series.samples.astype(np.result_type(series.samples, np.complex64))
    for start in range(0, len(samples), _BLOCK):
        samples[start : start + _BLOCK] += _wave(series, series.gps[start : start + _BLOCK], signal)
    return replace(series, samples=samples)


def _wave(series: Series, gps: Floats, signal: Signal) -> Complexes:
    detector, phase_model, bend = series.detector, signal.phase_model, signal.lambda_offset
    tau = phase_model.tau(gps, detector)
    offset = signal.frequency * phase_model.rate(gps, detector) * (1 + 2 * bend * tau)
    offset -= series.heterodyne.frequency_at(gps, detector)
    if (farthest := np.abs(offset).max()) > series.half_band:
        raise InputError(
            f"the signal strays {farthest:.4g} Hz from the middle of {detector}'s data, which hold "
            f"±{series.half_band:.4g} Hz. Change its frequency or spin-down."
        )
    cycles = signal.frequency * tau * (1 + bend * tau) - series.heterodyne.turns(gps, detector)
    plus, cross = antenna_patterns(detector, *phase_model.position, gps)
    first, second = signal.amplitude.complex_amplitudes / 2
    return (first * plus + second * cross) * series.response(offset) * phasor(cycles)


def add_signal(data: Data, signal: Signal, band: float | None = None) -> Data:
    """Any data with the signal added, cut down to about ``band`` hertz around it, or 0.02 Hz."""
    low, high = data.held_range(signal.band())
    if not low <= signal.frequency <= high:
        held = f"{low:.6f} to {high:.6f} Hz" if low < high else "no frequency"
        raise InputError(
            f"the data hold {held} for this source and spin-down, and not {signal.frequency:.6f} Hz. "
            "Change --frequency or --spindown."
        )
    wanted = signal.band(_checked_width(band, signal.frequency))
    held_part = replace(wanted, low=max(low, wanted.low), high=min(high, wanted.high))
    return Data.from_series(inject(series, signal) for series in data.read(held_part))


def simulate(
    source: Signal | Pulsar,
    *,
    detectors: str | Sequence[str] = ("H1", "L1"),
    start: float | None = None,
    days: float | None = None,
    segments: SegmentLists = None,
    duty_cycle: float = 1.0,
    noise: float | Mapping[str, float] = 1e-23,
    band: float | None = None,
    seed: int | None = None,
) -> Data:
    """Gaussian noise with a `Signal` in it, or noise alone around twice a `Pulsar`'s rotation frequency.

    ``noise`` is the one-sided amplitude density in 1/√Hz, for all detectors or for each. ``band`` is the full
    width that can be searched, 0.02 Hz by default; the data also hold its Doppler and spin-down wings.
    The data cover ``segments``, or else 30 days from the start of O3, unless ``start`` and ``days`` say
    otherwise. A ``duty_cycle`` below 1 cuts random gaps. The same ``seed`` gives the same noise.
    """
    spans = observing_times([detectors] if isinstance(detectors, str) else detectors, start, days, segments)
    signal = source if isinstance(source, Signal) else _silence(source, middle(spans))
    wanted = signal.band(_checked_width(band, signal.frequency))
    if seed is not None and seed < 0:
        raise InputError(f"--seed {seed} is negative. Give a whole number from 0 up.")
    if isinstance(noise, Mapping) and (missing := set(spans) - set(noise)):
        raise InputError(
            f"there is no noise level for {', '.join(sorted(missing))}. Give one for each detector."
        )
    entropy, made = np.random.SeedSequence(seed).entropy, []
    for detector, times in spans.items():
        # Each detector has its own stream, so its noise does not depend on which others are simulated.
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=tuple(detector.encode())))
        sampling = _sampling(detector, times, wanted)
        times = intervals.intersect(times, random_segments(times[0, 0], times[-1, 1], duty_cycle, rng))
        series = gaussian_noise(
            sampling, times, noise[detector] if isinstance(noise, Mapping) else noise, rng
        )
        made.append(inject(series, signal) if signal.amplitude.h0 else series)
    return Data.from_series(made)


def observing_times(
    detectors: Sequence[str], start: float | None, days: float | None, segments: SegmentLists
) -> dict[str, Floats]:
    """The segments of each detector that `simulate` fills."""
    if not detectors or not (days is None or 0 < days < 1e5):
        raise InputError("a simulation needs at least one detector, and --days above zero.")
    cuts = TimeCuts.read(None, None, segments)
    listed = intervals.union(rows for _, rows in cuts.segments)
    first = start if start is not None else listed[0, 0] if len(listed) else DEFAULT_START
    last = listed[-1, 1] if days is None and len(listed) else first + (days or DEFAULT_DAYS) * _DAY
    check_covered(first, last)
    spans = {
        get_detector(name).name: replace(cuts, start=first, end=last).allowed(name) for name in detectors
    }
    for detector, times in spans.items():
        if not len(times):
            raise InputError(
                f"no segment of {detector} lies within GPS {first:.0f} to {last:.0f}. Check --start."
            )
    return spans


def middle(spans: Mapping[str, Floats]) -> float:
    times = intervals.union(spans.values())
    return float(times[0, 0] + times[-1, 1]) / 2


def _silence(pulsar: Pulsar, reference_gps: float) -> Signal:
    phase_model = PhaseModel(pulsar, reference_gps)
    return Signal(
        pulsar, Amplitude(0, 0, 0, 0), 2 * phase_model.frequency, 2 * phase_model.spindown, reference_gps
    )


def _checked_width(band: float | None, frequency: float) -> float:
    width = DEFAULT_BAND if band is None else band
    if not 0 < width < frequency:
        raise InputError(
            f"--band {width:g} is no width for a band around {frequency:g} Hz. Give one in hertz."
        )
    return width


def _sampling(detector: str, segments: Floats, band: Band) -> Sampling:
    """A fixed heterodyne and a round step that hold the band, with a fifth to spare for other spin-downs."""
    epoch = float(np.floor(segments[0, 0]))
    low, high = Coverage(detector, segments, FixedFrequency(0.0, epoch), np.inf).offsets(band)
    longest = min(60.0, 1 / (1.2 * (high - low)))
    step = float(math.floor(longest)) if longest >= 4 else 2.0 ** (math.floor(math.log2(longest)) - 2)
    if longest < 4:
        step *= math.floor(longest / step)
    return Sampling(detector, step, FixedFrequency((low + high) / 2, epoch), 0.5 / step, averaged=False)
