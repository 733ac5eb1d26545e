"""Simulated data: Gaussian noise with gaps, or real data, with signals added."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.open_data.source import fetch_bands
from nbdask.io.segments import SegmentLists, TimeCuts
from nbdask.io.sources.band import DEFAULT_BAND, Band
from nbdask.io.sources.channels import Sampling
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.memory import MAX_SAMPLES
from nbdask.io.sources.series import Series, run_times
from nbdask.physics.constants import DAY
from nbdask.physics.detectors import get_detector
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.units import Instant, gps_time
from nbdask.preprocess.signal import Signal, inject
from nbdask.timing.ephemeris import check_covered
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar

#: The start of the third observing run.
DEFAULT_START = 1_238_166_018.0
DEFAULT_DAYS = 30.0
#: The amplitude spectral density in 1/√Hz. It is a round value of the order of Advanced LIGO's.
DEFAULT_NOISE = 1e-23
#: The mean length of a simulated segment, in seconds: the order of a LIGO lock.
_MEAN_LOCK = 8 * 3600.0
_Levels = float | Mapping[str, float]


def gaussian_noise(sampling: Sampling, segments: Floats, noise: float, rng: np.random.Generator) -> Series:
    """White noise of one-sided amplitude spectral density ``noise``, in 1/√Hz, within the segments."""
    if not 0 <= noise < 1e10:
        raise InputError(f"--noise {noise:g} is out of range. Give strain per √Hz, such as 1e-23, or 0.")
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
    """Segments of random lengths that reach from ``start`` to ``end`` and fill ``duty_cycle`` of the time."""
    if not 0 < duty_cycle <= 1:
        raise InputError(f"a duty cycle of {duty_cycle:g} is impossible. Give one above 0 and at most 1.")
    count = max(2, round((end - start) * duty_cycle / _MEAN_LOCK))
    spans = np.empty(2 * count - 1)
    spans[::2] = duty_cycle * rng.dirichlet(np.full(count, 2.0))
    spans[1::2] = (1 - duty_cycle) * rng.dirichlet(np.ones(count - 1))
    return intervals.merge(start + np.r_[0, np.round((end - start) * np.cumsum(spans[:-1])), end - start])


def add_signal(data: Data, signal: Signal | Sequence[Signal], band: float | None = None) -> Data:
    """Add a simulated signal to real or simulated data.

    Parameters
    ----------
    data : Data
        The data, which are not changed.
    signal : Signal or sequence of Signal
        The signal to add, or one for each of several separate bands.
    band : float, default 0.02
        The full width around the signal's frequency to keep, in Hz. It is reduced to what the data hold.

    Returns
    -------
    Data
        The data in about that band with the signal added, held in memory.

    Raises
    ------
    InputError
        If the data do not hold the signal's frequency at all times.
    """
    signals = _in_separate_bands(signal, band)
    bands = [_held_band(data, each, band) for each in signals]
    if data.needs_download:
        (data,) = fetch_bands([(data, bands)])
    made = [
        inject(series, each) for each, own in zip(signals, bands, strict=True) for series in data.read(own)
    ]
    return _checked(Data.from_series(made), signals[0])


def _in_separate_bands(given: Signal | Sequence[Signal], band: float | None) -> list[Signal]:
    signals = [given] if isinstance(given, Signal) else list(given)
    frequencies = np.sort([each.frequency for each in signals])
    # A band holds its Doppler wings too, and no orbit shifts a frequency by 1%.
    if not signals or np.any(np.diff(frequencies) < 2 * (band or DEFAULT_BAND) + 0.02 * frequencies[1:]):
        raise InputError(
            "give one signal, or one for each of several bands that are far apart. For a second signal in "
            "the same band, use add_signal again."
        )
    return signals


def _held_band(data: Data, signal: Signal, band: float | None) -> Band:
    low, high = data.held_range(signal.band())
    if not low <= signal.frequency <= high:
        held = f"{low:.6f} to {high:.6f} Hz" if low < high else "no frequency"
        raise InputError(
            f"the data hold {held} for this source and spin-down, and not {signal.frequency:.6f} Hz. "
            "Change --frequency or --spindown."
        )
    wanted = _requested_band(signal, band)
    return replace(wanted, low=max(low, wanted.low), high=min(high, wanted.high))


def simulate(
    source: Signal | Pulsar | Sequence[Signal],
    *,
    detectors: str | Sequence[str] = ("H1", "L1"),
    start: Instant | None = None,
    days: float | None = None,
    segments: SegmentLists = None,
    duty_cycle: float = 1.0,
    noise: _Levels | Sequence[_Levels] = DEFAULT_NOISE,
    band: float | None = None,
    seed: int | None = None,
) -> Data:
    """Simulate white Gaussian noise in each detector, with or without a signal.

    Parameters
    ----------
    source : Signal, Pulsar or sequence of Signal
        A `Signal` is added to the noise. A `Pulsar` gives noise alone, around twice its rotation frequency.
        Several signals, such as those of two harmonics, each get a band, with the same gaps.
    detectors : str or sequence of str, default ("H1", "L1")
        Any of "H1", "L1", "V1", "K1", "G1", "H2" and "I1".
    start : float, str, datetime or astropy.time.Time, optional
        GPS seconds, or a UTC date. The default is the start of ``segments``, or else of O3 (1238166018).
    days : float, optional
        The span, in days. The default is to the end of ``segments``, or else 30 days.
    segments : optional
        Segment lists that restrict the times, in any form that `nbdask.open_data` takes.
    duty_cycle : float, default 1.0
        The fraction of the time that has data, above 0 and at most 1. Below 1, random gaps are cut.
    noise : float or mapping of str to float, default 1e-23
        The one-sided amplitude spectral density in 1/√Hz, for all detectors or for each. It may be zero.
        A list has an entry for each of several signals.
    band : float, default 0.02
        The full width that can be searched, in Hz. The data also hold its Doppler and spin-down wings.
    seed : int, optional
        The same seed gives the same noise and gaps. By default they differ on each call.

    Returns
    -------
    Data
        The simulated data, held in memory.

    Raises
    ------
    InputError
        If a value is outside its range, or a detector would have over 100 million samples.
    """
    spans = observing_times([detectors] if isinstance(detectors, str) else detectors, start, days, segments)
    signals = _in_separate_bands(
        _zero_signal(source, middle(spans)) if isinstance(source, Pulsar) else source, band
    )
    bands = [_requested_band(each, band) for each in signals]
    if seed is not None and seed < 0:
        raise InputError(f"--seed {seed} is negative. Give a whole number from 0 up.")
    given = noise if isinstance(noise, Sequence) else [noise] * len(signals)
    levels = [each if isinstance(each, Mapping) else dict.fromkeys(spans, each) for each in given]
    if len(levels) != len(signals):
        raise InputError(f"noise is a list of {len(levels)}. Give one entry for each signal.")
    if missing := ", ".join(sorted({name for each in levels for name in spans.keys() - each.keys()})):
        raise InputError(f"there is no noise level for {missing}. Give one for each detector.")
    entropy, made = np.random.SeedSequence(seed).entropy, []
    for detector, times in spans.items():
        # Each detector has its own stream, so its noise does not depend on which others are simulated.
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=tuple(detector.encode())))
        kept = intervals.intersect(times, random_segments(times[0, 0], times[-1, 1], duty_cycle, rng))
        for signal, wanted, own in zip(signals, bands, levels, strict=True):
            series = gaussian_noise(sampling_for(detector, times, wanted), kept, own[detector], rng)
            made.append(inject(series, signal) if signal.amplitude.h0 else series)
    return _checked(Data.from_series(made), signals[0])


def _checked(data: Data, signal: Signal) -> Data:
    """The data, with a warning if a transient signal misses them."""
    if window := signal.window:
        segments = intervals.union(map(data.segments, data.detectors))
        if not len(intervals.intersect(segments, np.array([[window.onset, window.end]]))):
            warnings.warn(
                f"the signal is on from GPS {window.onset:.0f} to {window.end:.0f}, when there are no data, "
                "so nothing was added. Check --onset.",
                InputWarning,
                stacklevel=3,
            )
    return data


def observing_times(
    detectors: Sequence[str], start: Instant | None, days: float | None, segments: SegmentLists
) -> dict[str, Floats]:
    """The segments of each detector that `simulate` fills."""
    if not detectors or not (days is None or 0 < days < 1e5):
        raise InputError("a simulation needs at least one detector, and --days above zero.")
    cuts = TimeCuts.read(None, None, segments)
    listed = intervals.union(rows for _, rows in cuts.segments)
    default_start = listed[0, 0] if len(listed) else DEFAULT_START
    first = default_start if start is None else gps_time(start, "--start")
    last = listed[-1, 1] if days is None and len(listed) else first + (days or DEFAULT_DAYS) * DAY
    check_covered(first, last)
    cuts = replace(cuts, start=first, end=last)
    spans = {get_detector(name).name: cuts.allowed(name) for name in detectors}
    cuts.warn_of_uncut(spans)
    for detector, times in spans.items():
        if not len(times):
            raise InputError(
                f"no segment of {detector} lies within GPS {first:.0f} to {last:.0f}. Check --start."
            )
    return spans


def middle(spans: Mapping[str, Floats]) -> float:
    """The GPS time halfway between the first start and the last end of all detectors' segments."""
    times = intervals.union(spans.values())
    return float(times[0, 0] + times[-1, 1]) / 2


def _zero_signal(pulsar: Pulsar, reference_gps: float) -> Signal:
    """A signal of zero amplitude at twice the rotation frequency."""
    model = PhaseModel(pulsar, reference_gps)
    return Signal(pulsar, Amplitude(0, 0, 0, 0), 2 * model.frequency, 2 * model.spindown, reference_gps)


def _requested_band(signal: Signal, band: float | None) -> Band:
    width = DEFAULT_BAND if band is None else band
    if not 0 < width < signal.frequency:
        raise InputError(f"--band {width:g} is out of range. Give a width from 0 to {signal.frequency:g} Hz.")
    return signal.band(width)


def sampling_for(detector: str, segments: Floats, band: Band) -> Sampling:
    """A fixed heterodyne and a round step that hold the band, with a fifth to spare for other spin-downs."""
    epoch = float(np.floor(segments[0, 0]))
    low, high = Coverage(detector, segments, FixedFrequency(0.0, epoch), np.inf).offsets(band)
    longest = min(60.0, 1 / (1.2 * (high - low)))
    step = float(math.floor(longest)) if longest >= 4 else 2.0 ** (math.floor(math.log2(longest)) - 2)
    if longest < 4:
        step *= math.floor(longest / step)
    return Sampling(detector, step, FixedFrequency((low + high) / 2, epoch), 0.5 / step, averaged=False)
