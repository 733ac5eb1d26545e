"""Benchmarks: small runs of the real code, whose times are scaled up to a whole search."""

import math
import time
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from nbdask.io import intervals
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import Sampling
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.io.sources.source import Coverage
from nbdask.planning.schedule import Schedule
from nbdask.preprocess.simulation import gaussian_noise
from nbdask.search.filtered import apply_filter
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation, observe
from nbdask.statistics.atoms import compute_atoms
from nbdask.statistics.coherent import Coherent
from nbdask.store.search_zarr import create_store
from nbdask.timing.template import Template

# A benchmark is as large as this, or as the real task if that is smaller.
_SAMPLES, _TEMPLATES, _KEPT_TEMPLATES, _LAMBDAS = 400_000, 2e8, 1.6e7, 1024
#: Simulated data have this many segments, spread over the whole span.
_SEGMENTS = 50


@dataclass(frozen=True, eq=False)
class TimedSlice:
    """A slice's data, or this ``fraction`` of them, and the time that it took to read and weight them."""

    observation: Observation
    seconds: float
    fraction: float = 1.0

    @property
    def samples(self) -> float:
        """The number of samples in the whole slice."""
        return sum(len(stream.tau) for stream in self.observation.streams) / self.fraction


def read_slice(data: Data, band: Band, fraction: float = 1.0) -> TimedSlice:
    start = time.perf_counter()
    return TimedSlice(observe(data, band), time.perf_counter() - start, fraction)


def read_simulated_slice(schedule: Schedule, band: Band) -> TimedSlice:
    """Noise at the rate that the band and its Doppler wings need, for a small fraction of the time."""
    samplings = {}
    for name, times in schedule.segments.items():
        low, high = Coverage(name, times, FixedFrequency(0.0, times[0, 0]), np.inf).offsets(band)
        step = min(60.0, 1 / (1.2 * (high - low + 1e-9)))
        samplings[name] = Sampling(
            name, step, FixedFrequency((low + high) / 2, times[0, 0]), 0.5 / step, False
        )
    samples = sum(seconds / samplings[name].step for name, seconds in schedule.seconds.items())

    edges, rng = np.linspace(*schedule.ends, _SEGMENTS + 1), np.random.default_rng(0)
    series = []
    for sampling in samplings.values():
        length = min(samples, _SAMPLES) / len(samplings) / _SEGMENTS * sampling.step
        segments = intervals.merge(np.c_[edges[:-1], edges[:-1] + max(length, 2 * sampling.step)])
        series.append(gaussian_noise(sampling, segments, 1e-23, rng))
        # The phase model's interpolation nodes are computed once, however many samples there are.
        band.phase_model.tau(series[-1].gps, sampling.detector)
    return read_slice(Data.from_series(series), band, sum(len(each.gps) for each in series) / samples)


def benchmark_chunk(timed: TimedSlice, layout: Layout, statistic: Coherent) -> float:
    """The seconds of one task, from a run with the same fraction of its frequencies and of its samples."""
    whole = layout.chunk((0, 0, 0))
    lambdas, bins = whole.lambda_offset[:_LAMBDAS], whole.frequency.count
    most = _KEPT_TEMPLATES if layout.keep_grid else _TEMPLATES
    wanted = min(1.0, most / (bins * len(lambdas)))
    stride = max(1, round(timed.fraction / min(wanted, 2 * _SAMPLES / timed.samples)))
    # A chunk of a merged slice costs the same however many samples there were.
    fraction = wanted if layout.merges_slices else timed.fraction / stride
    streams = tuple(
        replace(
            each, tau=each.tau[::stride], samples=each.samples[::stride], patterns=each.patterns[:, ::stride]
        )
        for each in timed.observation.streams
    )

    fewer = max(1, round(bins * fraction))
    sub_band = min(layout.sub_band, fewer)
    size = math.ceil(fewer / sub_band) * sub_band
    grid = replace(whole, frequency=whole.frequency[:fewer], lambda_offset=lambdas)
    small = Layout(grid, layout.keep_grid, sub_band, size, size, len(lambdas))
    shared = grid.band if layout.merges_slices else None
    prepared: Any = statistic.prepare(replace(timed.observation, streams=streams), shared)
    prepared = statistic.cut(prepared, shared) if shared else prepared
    with TemporaryDirectory(prefix="nbdask-plan-") as folder:
        (store,) = create_store(folder, [small], statistic.name, {})
        # The first run loads code and takes fresh memory, which must not be scaled up.
        for _ in range(1 + (layout.grid.templates > 2 * grid.templates)):
            start = time.perf_counter()
            store.write(statistic.scan(prepared, grid, sub_band, small.keep_grid), (0, 0, 0))
            seconds = time.perf_counter() - start
    return seconds / fraction * whole.lambda_offset.count / len(lambdas)


def benchmark_atoms(timed: TimedSlice) -> float:
    """The seconds of one sum over a slice's samples, which is most of the work of the follow-up."""
    start = time.perf_counter()
    compute_atoms(timed.observation, Template(timed.observation.centre), bins=64)
    return (time.perf_counter() - start) / timed.fraction


def benchmark_resampling(timed: TimedSlice, layout: Layout) -> float:
    """The seconds to resample a whole slice, which is most of the work of merging and of the limit."""
    filtered, axis = apply_filter(timed.observation, np.eye(2)), layout.grid.frequency[: layout.slice_bins]
    start = time.perf_counter()
    filtered.spectra(Template(axis.centre), axis.first, axis.step, len(axis))
    return time.perf_counter() - start
