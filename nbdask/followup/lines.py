"""Instrumental lines: disturbances at a fixed frequency in one detector, with any coherence time."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats, phasor, pieces
from nbdask.followup.fluctuation import BIN_SECONDS, FEWEST_BINS, longest_time, posterior
from nbdask.search.kernel.nufft import nufft
from nbdask.search.observation import Observation

#: Lines with a shorter coherence time, in seconds, are over 0.2 mHz wide, and are left to the whitening.
_SHORTEST_LINE_COHERENCE = 1500.0
#: A line is subtracted in at most this many time bins. With more, rounding errors would exceed 1e-6.
_MOST_SUBTRACTED_BINS = 2**17


@dataclass(frozen=True)
class Line:
    detector: str
    frequency: float
    #: In seconds.
    coherence_time: float
    #: Half its expected SNR².
    power: float
    #: The ln Bayes factor against Gaussian noise, at these parameters.
    evidence: float
    #: The same, less the logarithm of the number of independent frequencies that were tried.
    significance: float


@dataclass(frozen=True, eq=False)
class _Samples:
    """One detector's samples in its own time, heterodyned so that a line at one frequency is constant."""

    time: Floats
    #: The size of a constant amplitude in each sample.
    gain: Floats
    rotation: Complexes
    values: Complexes

    @classmethod
    def of(cls, observation: Observation, detector: str, frequency: float) -> Self:
        own = [each for each in observation.streams if each.detector == detector]
        count, start = sum(len(each.tau) for each in own), 0
        time, gain, rotation, values = (np.empty(count, kind) for kind in ("f8", "f8", "c8", "c8"))
        for stream in own:
            for part in pieces(len(stream.tau)):
                tau = stream.tau[part]
                rows = slice(start, start := start + len(tau))
                time[rows] = stream.weighted.series.gps[part] - observation.phase_model.reference_gps
                gain[rows] = observation.unit / np.sqrt(stream.weighted.variance[part])
                rotation[rows] = phasor(observation.centre * tau - frequency * time[rows])
                values[rows] = stream.samples[part] * rotation[rows]
        return cls(time, gain, rotation, values)

    def binned(self, count: int) -> tuple[Floats, Floats, Complexes]:
        """The mean time, the weight and the sum of each of ``count`` time bins that holds data."""
        first, rate, totals = self.time.min(), count / (np.ptp(self.time) + 1), np.zeros((4, count))
        for part in pieces(len(self.time)):
            time, gain = self.time[part], self.gain[part]
            index, terms = ((time - first) * rate).astype(np.intp), gain * self.values[part]
            low, high = index.min(), index.max() + 1
            for total, each in zip(totals, (gain**2, gain**2 * time, terms.real, terms.imag), strict=True):
                total[low:high] += np.bincount(index - low, each)
        weights, times, real, imaginary = totals[:, totals[0] > 0]
        return times / weights, weights, real + 1j * imaginary


def strongest_line(observation: Observation, detector: str, low: float, high: float) -> Line:
    """The most significant line from ``low`` to ``high`` Hz in this detector's data."""
    middle = (low + high) / 2
    samples = _Samples.of(observation, detector, middle)
    step = min(each.weighted.series.step for each in observation.streams if each.detector == detector)
    span = float(np.ptp(samples.time)) + step
    count = 2 * math.ceil(min(high - low, 1 / step) * span) + 1
    times, terms = samples.time, samples.gain * samples.values
    weight, duty = np.dot(samples.gain, samples.gain), min(1.0, len(times) * step / span)
    # Each of these arrays is as large as the data.
    del samples
    spectrum = nufft(times, terms[None], (0, 0, 0), (0.5 / span, 0, 0), count)[0]
    periodogram = np.abs(spectrum).astype(float) ** 2 / weight
    del times, terms, spectrum
    frequencies = middle + (np.arange(count) - count // 2) / (2 * span)

    steady = frequencies[periodogram.argmax()], float(periodogram.max()), span
    broad = _broad_excess(frequencies, periodogram, duty)
    lines = [_fit(observation, detector, span, high - low, *each) for each in (steady, broad) if each]
    return max(lines, key=lambda each: each.significance)


def without_line(observation: Observation, line: Line) -> Observation:
    """The data without the line's posterior mean. This is C⁻¹·x, for the covariance C of noise and line."""
    samples = _Samples.of(observation, line.detector, line.frequency)
    times, weights, sums = samples.binned(_MOST_SUBTRACTED_BINS)
    mean = posterior(times, weights, sums, line.power, line.coherence_time)[1]
    fitted = samples.values
    for part in pieces(len(fitted)):
        amplitude = samples.gain[part] * np.interp(samples.time[part], times, mean)
        fitted[part] = amplitude * samples.rotation[part].conj()
    streams, start = list(observation.streams), 0
    for number, stream in enumerate(streams):
        if stream.detector == line.detector:
            own = fitted[start : (start := start + len(stream.tau))]
            streams[number] = replace(stream, samples=stream.samples - own)
    return replace(observation, streams=tuple(streams))


def _broad_excess(frequencies: Floats, periodogram: Floats, duty: float) -> tuple[float, float, float] | None:
    """The centre, power and coherence time of the run of frequencies with the most significant excess."""
    if len(frequencies) < 8:
        return None
    step, total = frequencies[1] - frequencies[0], np.r_[0, np.cumsum(periodogram)]
    widest = max(4, min(len(frequencies), 1 / (_SHORTEST_LINE_COHERENCE * step)))
    found = []
    for width in 2 ** np.arange(2, int(math.log2(widest)) + 1):
        means = (total[width:] - total[:-width]) / width
        level = max(means.max(), 1.0)
        # The likelihood ratio of so many independent exponentials, less the trials.
        score = duty * width / 2 * (level - 1 - math.log(level)) + math.log(width)
        found.append((score, int(means.argmax()), width, level))
    _, first, width, level = max(found)
    run = slice(first, first + width)
    centre = float(np.average(frequencies[run], weights=periodogram[run] + 1e-30))
    return centre, max(duty * width / 2 * (level - 1), 1.0), 1 / (2 * width * step)


def _fit(
    observation: Observation,
    detector: str,
    span: float,
    searched: float,
    frequency: float,
    power: float,
    coherence_time: float,
) -> Line:
    """The best line near these parameters. ``searched`` is the width, in Hz, in which it was found."""

    count = max(FEWEST_BINS, math.ceil(span / BIN_SECONDS))
    times, weights, sums = _Samples.of(observation, detector, frequency).binned(count)
    power = max(power, 1.0)
    bounds = np.log([_SHORTEST_LINE_COHERENCE, max(_SHORTEST_LINE_COHERENCE, longest_time(span, power))])

    def cost(point: Floats) -> float:
        rotated = sums * np.exp(-2j * np.pi * point[0] / span * times)
        return -posterior(times, weights, rotated, math.exp(point[1]), math.exp(point[2]))[0]

    offset = _tune(times / span, sums) if coherence_time >= span else 0.0
    times_tried = np.linspace(bounds[0], bounds[1], 2 + int(np.ptp(bounds) / 1.5))
    start = min((np.array([offset, math.log(power), each]) for each in times_tried), key=cost)
    steps = np.diag([0.1 * max(span / math.exp(start[2]), power**-0.5), 0.7, -0.7])
    best = scipy.optimize.minimize(
        cost,
        start,
        method="Nelder-Mead",
        bounds=[(None, None), (-3, 60), bounds + np.array([-0.7, 0])],
        options={"initial_simplex": [start, *(start + steps)], "fatol": 0.1, "xatol": np.inf, "maxfev": 120},
    )
    power, coherence_time = np.exp(best.x[1:]).tolist()
    trials = 1 + searched * min(2 * span, 4 * coherence_time)
    frequency, evidence = float(frequency + best.x[0] / span), float(-best.fun)
    return Line(detector, frequency, coherence_time, power, evidence, evidence - math.log(trials))


def _tune(positions: Floats, sums: Complexes) -> float:
    """The change of frequency, in units of 1/T, at which the sums add best."""
    best = 0.0
    for step in 0.125 / 4.0 ** np.arange(6):
        tried = best + step * np.arange(-3, 4)
        best = float(tried[np.abs(np.exp(-2j * np.pi * np.outer(tried, positions)) @ sums).argmax()])
    return best
