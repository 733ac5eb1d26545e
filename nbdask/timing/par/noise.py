"""The timing noise in a par file: ``WAVE`` and ``IFUNC`` terms, and PINT's WaveX."""

import math
from fractions import Fraction

from nbdask.timing.noise import LinearOffsets, SincOffsets, Wave
from nbdask.timing.par.entries import DAY, Entries
from nbdask.timing.par.keys import MAX_TERMS
from nbdask.timing.spin import TimingNoise

#: The fastest change of the WaveX delay, in seconds a second. It is the limit on an orbit's speed too.
_FASTEST_DELAY = 0.05
#: The least distance between two IFUNC points, in seconds.
_CLOSEST_POINTS = 60


def read_timing_noise(entries: Entries, frequency: Fraction) -> tuple[TimingNoise, ...]:
    """The terms that add to the phase."""
    return (*_waves(entries, frequency), *_table(entries, frequency))


def read_wave_delays(entries: Entries) -> tuple[Wave, ...]:
    """The WaveX terms, which are delays at frequencies of their own."""
    waves = []
    for index in entries.indices("WX(?:SIN|COS)_", 0, MAX_TERMS):
        keys = [f"WX{part}_{index}" for part in ("SIN", "COS")]
        sine, cosine = (float(entries.within(key, -1e5, 1e5, "s", time_power=1)) for key in keys)
        if sine or cosine:
            given = keys[0] if sine else keys[1]
            if f"WXFREQ_{index}" not in entries:
                raise entries.refusal(given, f"needs WXFREQ_{index:04}, which is missing. Add it.")
            frequency = entries.within(f"WXFREQ_{index}", -100, 100, "cycles a day", time_power=-1) / DAY
            epoch_gps = entries.epoch_or_pepoch("WXEPOCH", needed_by=given)
            waves.append(Wave(epoch_gps, 2 * math.pi * float(frequency), sine, cosine))
            if abs(waves[-1].angular_frequency) * math.hypot(sine, cosine) > _FASTEST_DELAY:
                raise entries.refusal(given, "is far too large for its frequency. It is in seconds.")
    return tuple(waves)


def _waves(entries: Entries, frequency: Fraction) -> tuple[Wave, ...]:
    harmonics = entries.indices("WAVE", 1, MAX_TERMS)
    if not harmonics:
        return ()
    entries.require("WAVE_OM", needed_by=f"WAVE{harmonics[0]}")
    epoch_gps = entries.epoch_or_pepoch("WAVEEPOCH", needed_by="WAVE_OM")
    fundamental = entries.within("WAVE_OM", 1e-9, 100, "radians a day", time_power=-1) / DAY
    waves = []
    for harmonic in harmonics:
        sine, cosine = (float(frequency * entries.number(f"WAVE{harmonic}", 1, column)) for column in (0, 1))
        waves.append(Wave(epoch_gps, float(harmonic * fundamental), sine, cosine))
    return tuple(waves)


def _table(entries: Entries, frequency: Fraction) -> tuple[TimingNoise, ...]:
    keys = [f"IFUNC{index}" for index in entries.indices("IFUNC", 1, MAX_TERMS)]
    points = sorted(
        (float(entries.epoch(key)), float(frequency * entries.number(key, 1, 1)), key) for key in keys
    )
    if not any(offset for _, offset, _ in points):
        return ()
    entries.require("SIFUNC", needed_by=keys[0])
    epochs, offsets, keys_by_time = zip(*points, strict=True)
    for index in range(1, len(points)):
        if epochs[index] - epochs[index - 1] < _CLOSEST_POINTS:
            raise entries.refusal(
                keys_by_time[index],
                f"is within a minute of {keys_by_time[index - 1]}. Delete one of the two.",
            )
    if entries.number("SIFUNC") == 2 or len(points) == 1:
        return (LinearOffsets(epochs, offsets),)
    if entries.number("SIFUNC") == 1:
        return (SincOffsets(epochs, offsets),)
    raise entries.refusal(
        "SIFUNC",
        f"is {entries.word('SIFUNC')}, but only 1 (sinc) and 2 (linear) are modelled. TEMPO2 and PINT "
        "disagree about the steps of SIFUNC 0. Refit with SIFUNC 2.",
    )
