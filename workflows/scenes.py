"""Simulated observations for measuring error rates: noise, signals of a given SNR, lines, and searches."""

import argparse
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import dask
import numpy as np
from scipy.signal import lfilter
from scipy.stats import binom

import nbdask

START, DAY = 1_238_166_018.0, 86_400.0
ECLIPTIC_POLE = (1.5 * np.pi, np.radians(66.56))
#: A count disagrees with a rate if its one-sided binomial p-value is below this.
SIGNIFICANCE_LEVEL = 1e-3


@dataclass(frozen=True)
class Scene:
    """A source, and the detectors that observe it, with their noise in 1/√Hz."""

    position: tuple[float, float] = (1.46, 0.38)
    noise: Mapping[str, float] = field(default_factory=lambda: {"H1": 1e-23, "L1": 1e-23})
    days: float = 20.0
    frequency: float = 60.0
    #: The width that is searched, Hz.
    band: float = 2e-3
    #: The half width of the searched range of ḟ around zero, in units of 1/T².
    spindowns: float = 6.0
    #: Segment lists. Without them, random gaps take a quarter of the time.
    segments: tuple[str, ...] = ()

    @property
    def pulsar(self) -> nbdask.Pulsar:
        return nbdask.Pulsar.directed(*self.position)

    @property
    def greatest_spindown(self) -> float:
        return self.spindowns / (self.days * DAY) ** 2

    def signal(
        self, amplitude: nbdask.Amplitude, offset: float = 0.0, spindown: float = 0.0
    ) -> nbdask.Signal:
        return nbdask.Signal(
            self.pulsar, amplitude, self.frequency + offset, spindown, START + self.days * DAY / 2
        )

    @property
    def _zero_signal(self) -> nbdask.Signal:
        return self.signal(nbdask.Amplitude(0, 0, 0, 0))

    def observe(self, seed: int) -> nbdask.Data:
        """Noise alone."""
        times = {"segments": self.segments} if self.segments else {"duty_cycle": 0.75}
        return nbdask.simulate(
            self._zero_signal,
            detectors=list(self.noise),
            noise=self.noise,
            start=START,
            days=self.days,
            band=self._data_band,
            seed=seed,
            **times,
        )

    @property
    def _data_band(self) -> float:
        return 1.1 * self.band + 2 * self.greatest_spindown * self.days * DAY

    def random_signal(
        self, data: nbdask.Data, snr: float, rng: np.random.Generator, offset: float | None = None
    ) -> nbdask.Signal:
        """An isotropically oriented signal with this optimal SNR, anywhere in the searched range."""
        shape = nbdask.Amplitude(
            1, rng.uniform(-1, 1), rng.uniform(-1, 1) * np.pi / 4, rng.uniform(0, 2 * np.pi)
        )
        power = 0.0
        for series in data.read(self._zero_signal.band()):
            response = shape.complex_amplitudes @ nbdask.antenna_patterns(
                series.detector, *self.position, series.gps
            )
            power += series.step * np.sum(np.abs(response) ** 2) / self.noise[series.detector] ** 2
        offset = rng.uniform(-0.5, 0.5) * self.band if offset is None else offset
        signal = self.signal(
            replace(shape, h0=snr / power**0.5), offset, rng.uniform(-1, 1) * self.greatest_spindown
        )
        return replace(signal, reference_gps=(data.start + data.end) / 2)

    def with_signal(self, data: nbdask.Data, signal: nbdask.Signal) -> nbdask.Data:
        return nbdask.add_signal(data, signal, band=2 * self._data_band)

    def with_strain(self, data: nbdask.Data, detector: str, strain: Callable) -> nbdask.Data:
        """The data with a disturbance in one detector. ``strain(series)`` gives its complex samples."""
        return nbdask.Data.from_series(
            replace(each, samples=(each.samples + strain(each)).astype(np.complex64))
            if each.detector == detector
            else each
            for each in data.read(self._zero_signal.band(self._data_band))
        )

    def with_changed_signal(self, data: nbdask.Data, signal: nbdask.Signal, change: Callable) -> nbdask.Data:
        """The data with a signal whose samples are multiplied by ``change(series)``."""
        band = self._zero_signal.band(self._data_band)
        pairs = zip(data.read(band), self.with_signal(data, signal).read(band), strict=True)
        return nbdask.Data.from_series(
            replace(
                noise, samples=(noise.samples + (both.samples - noise.samples) * change(noise)).astype("c8")
            )
            for noise, both in pairs
        )

    def with_line(
        self,
        data: nbdask.Data,
        snr: float,
        offset: float,
        wander: float = 0.0,
        seed: int = 0,
        detector: str = "H1",
        coherence_time: float | None = None,
        change: Callable | None = None,
    ) -> nbdask.Data:
        """A line ``offset`` Hz from where the band's middle is received, wandering by ``wander`` Hz rms.

        With a ``coherence_time`` in seconds, its amplitude is noise with a Lorentzian spectrum. It is also
        multiplied by ``change(time, rng)``.
        """

        def line(series):
            ends = series.gps[[0, -1]]
            received = self.frequency * self.pulsar.rotations(ends, detector)[1] / np.ptp(ends)
            time = series.gps - START
            # Its frequency is a sum of slow oscillations, with periods from a day to a month.
            rng = np.random.default_rng(seed)
            periods, phases = DAY * 30 ** rng.random((8, 1)), rng.random((8, 1))
            drift = np.sum(
                wander / 2 * periods / (2 * np.pi) * np.sin(2 * np.pi * (time / periods + phases)), axis=0
            )
            cycles = (received + offset) * time + drift - series.heterodyne.turns(series.gps, detector)
            size = snr * self.noise[detector] / np.sqrt(series.step * len(time))
            if coherence_time:
                size = size * lorentzian_noise(time, series.step, coherence_time, rng)
            if change:
                size = size * change(time, rng)
            return size / 2 * np.exp(2j * np.pi * (cycles % 1))

        return self.with_strain(data, detector, line)

    def search(
        self, data: nbdask.Data, lines: Iterable[str] = (), quick: bool = True, **settings
    ) -> nbdask.Result:
        return nbdask.Search(data, self.pulsar, **self.region | settings).run(quick=quick, lines=list(lines))

    @property
    def region(self) -> dict:
        return {
            "frequency": (self.frequency - self.band / 2, self.frequency + self.band / 2),
            "spindown": (-self.greatest_spindown, self.greatest_spindown),
            "keep": "peaks",
        }


def lorentzian_noise(
    time: np.ndarray, step: float, coherence_time: float, rng: np.random.Generator
) -> np.ndarray:
    """Complex Gaussian noise of unit variance, whose correlation falls as exp(−|Δt|/coherence_time)."""
    index, kept = np.rint((time - time[0]) / step).astype(int), np.exp(-step / coherence_time)
    kicks = rng.normal(0, 0.5**0.5, (index[-1] + 1, 2)) @ [1, 1j]
    kicks[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], kicks)[index]


def isotropic(rng: np.random.Generator) -> tuple[float, float]:
    return rng.uniform(0, 2 * np.pi), float(np.arcsin(rng.uniform(-1, 1)))


def each_seed(trial: Callable[[int], object], seeds: Iterable[int]) -> list:
    """Run a trial for each seed. Many trials run in processes, and a few in turn.

    Threads would share the filters of warnings, which the trials change.
    """

    def alone(seed: int) -> object:
        with dask.config.set(scheduler="synchronous"):
            return trial(seed)

    tasks = [dask.delayed(alone, name="trial")(seed) for seed in seeds]
    return list(dask.compute(*tasks, scheduler="processes" if len(tasks) > 50 else "synchronous"))


def is_louder(search: nbdask.Search, quiet: nbdask.Result) -> bool:
    """Whether a search with a signal passes the loudest event of the same noise, and not only by rounding.

    A signal changes every peak a little, so that event itself would often pass its own earlier value.
    """
    peaks, before = search.dataset()["peak"].values, quiet.dataset()["peak"].values
    level = quiet["upper_limit"]["loudest_statistic"]
    return bool(np.any((peaks > level) & (peaks > before + 0.2 * (level - np.nanmedian(before)))))


def too_many(count: int, trials: int, rate: float) -> bool:
    return bool(binom.sf(count - 1, trials, rate) < SIGNIFICANCE_LEVEL)


def too_few(count: int, trials: int, rate: float) -> bool:
    return bool(binom.cdf(count, trials, rate) < SIGNIFICANCE_LEVEL)


def options(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="run a few trials, and do not update the manual")
    parser.add_argument("--trials", type=int, help="the number of trials for each row of the table")
    parser.add_argument("--page", type=Path, help="write into this copy of the page only, and store nothing")
    return parser
