"""Instrumental lines: disturbances in one detector, which may be broad, wander, or switch on and off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats, phasor, pieces
from nbdask.followup.fluctuation import bin_edges, longest_time, posterior
from nbdask.followup.tracks import SHORTEST_SEGMENT, SUMS_IN_SEGMENT, BinnedSeries, Changes, Track, best_track
from nbdask.physics.response import SIDELOBE_REACH
from nbdask.physics.windows import Window
from nbdask.search.kernel.nufft import nufft
from nbdask.search.observation import Observation, Stream

#: Lines with a shorter coherence time, in seconds, are over 0.2 mHz wide, and are left to the whitening.
_SHORTEST_LINE_COHERENCE = 1500.0
#: A line is subtracted in at most this many time bins. With more, rounding errors would exceed 1e-6.
_MOST_SUBTRACTED_BINS = 2**17
#: A track is refined in steps of this fraction of 1/T, which lose 0.03% of the power on average.
_REFINED_STEPS = 32


@dataclass(frozen=True, eq=False)
class Line:
    """A complex amplitude that fluctuates, along a track in one detector."""

    detector: str
    track: Track
    #: In seconds.
    coherence_time: float
    #: Half its expected SNR².
    power: float
    #: The ln Bayes factor against Gaussian noise, at these parameters.
    evidence: float
    #: −ln of the prior probability of its track: the independent frequencies, the moves and the switches.
    cost: float

    @property
    def frequency(self) -> float:
        """The mean while it is on."""
        track = self.track
        return float(np.average(track.frequencies, weights=track.envelope(track.gps) + 1e-9))

    @property
    def detectors(self) -> tuple[str, ...]:
        return (self.detector,)

    @property
    def windows(self) -> tuple[Window, ...]:
        return self.track.windows

    @property
    def significance(self) -> float:
        return self.evidence - self.cost

    def shape(self, observation: Observation, stream: Stream, part: slice) -> Complexes:
        """What a unit amplitude adds to these samples."""
        gain, rotation = _gain_and_rotation(observation, stream, part, self.track)
        return gain * rotation.conj()


def _gain_and_rotation(
    observation: Observation, stream: Stream, part: slice, track: Track
) -> tuple[Floats, Complexes]:
    gps = stream.weighted.series.gps[part]
    gain = observation.unit / np.sqrt(stream.weighted.variance[part])
    rotation = phasor(observation.centre * stream.tau[part] - track.cycles(gps))
    return gain * track.envelope(gps) if track.windows else gain, rotation


@dataclass(frozen=True, eq=False)
class _Samples:
    """One detector's samples, heterodyned so that a line on a track is constant."""

    gps: Floats
    #: The size of a constant amplitude in each sample.
    gain: Floats
    rotation: Complexes
    values: Complexes

    @classmethod
    def of(cls, observation: Observation, detector: str, track: Track) -> Self:
        own = [each for each in observation.streams if each.detector == detector]
        count, start = sum(len(each.tau) for each in own), 0
        gps, gain, rotation, values = (np.empty(count, kind) for kind in ("f8", "f8", "c8", "c8"))
        for stream in own:
            for part in pieces(len(stream.tau)):
                rows = slice(start, start := start + len(stream.tau[part]))
                gps[rows] = stream.weighted.series.gps[part]
                gain[rows], rotation[rows] = _gain_and_rotation(observation, stream, part, track)
                values[rows] = stream.samples[part] * rotation[rows]
        return cls(gps, gain, rotation, values)

    def summed(self, edges: Floats) -> tuple[Floats, Floats, Complexes]:
        """The weight, the weighted time since the first edge, and the sum of each time bin."""
        totals = np.zeros((4, len(edges) - 1))
        for part in pieces(len(self.gps)):
            time, gain = self.gps[part] - edges[0], self.gain[part]
            index, terms = np.searchsorted(edges[1:-1], self.gps[part], "right"), gain * self.values[part]
            low, high = index.min(), index.max() + 1
            for total, each in zip(totals, (gain**2, gain**2 * time, terms.real, terms.imag), strict=True):
                total[low:high] += np.bincount(index - low, each)
        return totals[0], totals[1], totals[2] + 1j * totals[3]

    def binned(self, edges: Floats) -> tuple[Floats, Floats, Complexes]:
        """The mean time since the first edge, the weight and the sum of each time bin that holds data."""
        weights, times, sums = self.summed(edges)
        filled = weights > 0
        return times[filled] / weights[filled], weights[filled], sums[filled]


def strongest_line(observation: Observation, detector: str, low: float, high: float) -> Line:
    """The most significant line from ``low`` to ``high`` Hz that is always on, at a fixed frequency."""
    middle, reference = (low + high) / 2, observation.phase_model.reference_gps
    samples = _Samples.of(observation, detector, Track.steady(reference, middle))
    step = min(each.weighted.series.step for each in observation.streams if each.detector == detector)
    span = float(np.ptp(samples.gps)) + step
    count = 2 * math.ceil(min(high - low, 1 / step) * span) + 1
    times, terms = samples.gps - reference, samples.gain * samples.values
    weight, duty = np.dot(samples.gain, samples.gain), min(1.0, len(times) * step / span)
    # Each of these arrays is as large as the data.
    del samples
    spectrum = nufft(times, terms[None], (0, 0, 0), (0.5 / span, 0, 0), count)[0]
    periodogram = np.abs(spectrum).astype(float) ** 2 / weight
    del times, terms, spectrum
    frequencies = middle + (np.arange(count) - count // 2) / (2 * span)

    steady = frequencies[periodogram.argmax()], float(periodogram.max()), span
    broad = _broad_excess(frequencies, periodogram, duty)
    lines = [
        fit_line(observation, detector, Track.steady(reference, each[0]), high - low, *each[1:])
        for each in (steady, broad)
        if each
    ]
    return max((each for each in lines if each), key=lambda each: each.significance)


def tracked_lines(
    observation: Observation,
    detector: str,
    track: Track,
    gps: float,
    searched: float,
    kinds: Sequence[Changes],
) -> list[Line]:
    """For each kind of change, the best line that is on the track at ``gps``."""
    samples = _Samples.of(observation, detector, replace(track, windows=()))
    step = SHORTEST_SEGMENT / SUMS_IN_SEGMENT
    edges = np.arange(samples.gps.min(), samples.gps.max() + 2 * step, step)
    weights, _, sums = samples.summed(edges)
    del samples
    series = BinnedSeries(track, float(edges[0]), step, weights, sums)
    tracks = [best_track(series, gps, each) for each in kinds]
    return [line for each in tracks if each and (line := fit_line(observation, detector, each, searched))]


def refined_track(observation: Observation, detector: str, track: Track, length: float) -> Track:
    """The track at the loudest frequency near it in the ``length`` seconds around each of its times."""
    samples, reach = _Samples.of(observation, detector, track), SIDELOBE_REACH + 1 / length
    parts, steps = math.ceil(8 * reach * length), math.ceil(_REFINED_STEPS * reach * length)
    edges = np.r_[samples.gps.min(), (track.gps[1:] + track.gps[:-1]) / 2, samples.gps.max() + 1]
    edges = np.maximum.accumulate(np.clip(edges, edges[0], edges[-1]))
    times = np.linspace(edges[:-1], edges[1:], parts, endpoint=False, axis=1)
    sums = samples.summed(np.r_[times.ravel(), edges[-1]])[2].reshape(times.shape)
    # Equal values, as in a segment without data, leave the first offset.
    offsets = np.array(sorted(np.linspace(-reach, reach, 2 * steps + 1), key=abs))
    best = [
        np.abs(phasor(-np.outer(offsets, time - time[0])) @ own).argmax()
        for time, own in zip(times, sums, strict=True)
    ]
    cost = track.wandering_cost + len(track.gps) * math.log(2 * reach * length)
    return replace(track, frequencies=track.frequencies + offsets[best], wandering_cost=cost)


def without_line(observation: Observation, line: Line) -> Observation:
    """The data without the line's posterior mean. This is C⁻¹·x, for the covariance C of noise and line."""
    samples = _Samples.of(observation, line.detector, line.track)
    edges = np.linspace(
        samples.gps.min(), samples.gps.max() + 1, min(_MOST_SUBTRACTED_BINS, 4 * len(samples.gps))
    )
    times, weights, sums = samples.binned(edges)
    if not len(times):
        return observation
    mean = posterior(times, weights, sums, line.power, line.coherence_time)[1]
    fitted = samples.values
    for part in pieces(len(fitted)):
        amplitude = samples.gain[part] * np.interp(samples.gps[part] - edges[0], times, mean)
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


def fit_line(
    observation: Observation,
    detector: str,
    track: Track,
    searched: float,
    power: float | None = None,
    coherence_time: float = math.inf,
) -> Line | None:
    """The best line on or beside the track, if that has data. It was found in a band ``searched`` Hz wide."""
    samples = _Samples.of(observation, detector, track)
    times, weights, sums = samples.binned(
        bin_edges(samples.gps.min(), samples.gps.max() + 1, [track.windows])
    )
    del samples
    if not len(times):
        return None
    span = max(float(np.ptp(times)), _SHORTEST_LINE_COHERENCE)
    if power is None:
        power = max(np.sum(np.abs(sums) ** 2 / weights) - len(sums), 3 * math.sqrt(len(sums)))
    power = max(power, 1.0)
    bounds = np.log([_SHORTEST_LINE_COHERENCE, longest_time(span, power)])

    def cost(point: Floats) -> float:
        rotated = sums * np.exp(-2j * np.pi * point[0] / span * times)
        return -posterior(times, weights, rotated, math.exp(point[1]), math.exp(point[2]))[0]

    offset = span * _tune(times, sums, span) if coherence_time >= span else 0.0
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
    track = track.shifted(float(best.x[0] / span))
    # A track that stands for many paths pays only for what it gains over them all.
    evidence = float(-best.fun)
    of_track = min(track.cost, max(evidence - track.summed_evidence, 0))
    return Line(detector, track, coherence_time, power, evidence, math.log(trials) + of_track)


def _tune(times: Floats, sums: Complexes, span: float) -> float:
    """The change of frequency at which the sums add best. A track's may be off by a bin of its segments."""
    count = 2 * math.ceil(2 * span / SHORTEST_SEGMENT) + 9
    spectrum = nufft(
        times - times.mean(), sums[None].astype(np.complex64), (0, 0, 0), (0.25 / span, 0, 0), count
    )[0]
    best = (np.abs(spectrum).argmax() - count // 2) * 0.25 / span
    for step in 0.125 / span / 4.0 ** np.arange(6):
        tried = best + step * np.arange(-3, 4)
        best = tried[np.abs(np.exp(-2j * np.pi * np.outer(tried, times)) @ sums).argmax()]
    return float(best)
