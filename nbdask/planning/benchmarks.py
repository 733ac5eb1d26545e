"""The time and the memory of a search's tasks: from small runs of the real code, and from their arrays."""

import math
import time
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory

import numpy as np

from nbdask.atoms import compute_atoms
from nbdask.io import intervals
from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import Sampling
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.data import Data
from nbdask.io.sources.heterodyne import FixedFrequency
from nbdask.planning.schedule import Schedule
from nbdask.preprocess.simulation import gaussian_noise
from nbdask.search.filtered import apply_filter, bins_needed
from nbdask.search.graph import Scanner, each_solution, scan_chunk
from nbdask.search.labels import stored_fields
from nbdask.search.layout import SOLUTIONS_APART, Layout, frequencies_worth_searching
from nbdask.search.observation import Observation, Stream, observe
from nbdask.search.parameters import FREQUENCY, LAMBDA, MU, TIMING
from nbdask.search.retiming import retimed
from nbdask.store.search_zarr import create_store
from nbdask.timing.template import Template

# A benchmark is as large as this, or as the real task if that is smaller.
_SAMPLES, _TEMPLATES, _KEPT_TEMPLATES, _LAMBDAS, _SOLUTIONS = 400_000, 2e8, 1.6e7, 1024, 256
#: Simulated data have this many segments, spread over the whole span.
_SEGMENTS = 50
#: Bytes for each sample of a `Filtered`: its τ and two complex64 values.
FILTERED_BYTES = 24
#: Bytes that `Filtered.spectra` takes for each frequency: two complex64 results, their grids of 1.5 points
#: for each frequency, the FFT of one grid, and the deconvolution.
_RESAMPLING_BYTES = 56
#: The kernel's tables and workspace.
_KERNEL_BYTES = 10e6
#: The limit's 2,000 injection points on up to 440 templates each, and the samples that it cleans again.
_INJECTION_BYTES = 60e6


@dataclass(frozen=True, eq=False)
class TimedSlice:
    """A slice's data, or this ``fraction`` of them, and the time that it took to read and weight them."""

    observation: Observation
    seconds: float
    fraction: float = 1.0

    @property
    def samples(self) -> float:
        """The number of samples in the whole slice."""
        return self.observation.samples / self.fraction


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


def benchmark_chunk(timed: TimedSlice, layout: Layout, model: Scanner) -> float:
    """The seconds of one task, from a run with the same fraction of its frequencies and of its samples."""
    whole = layout.first_chunk
    lambdas, bins = whole[LAMBDA][:_LAMBDAS], whole.frequency.count
    most = _KEPT_TEMPLATES if layout.keep_grid else _TEMPLATES
    wanted = min(1.0, most / (bins * len(lambdas) * len(whole[MU])))
    stride = max(1, round(timed.fraction / min(wanted, 2 * _SAMPLES / timed.samples)))
    # A chunk of a merged slice costs the same however many samples there were.
    fraction = wanted if layout.merges_slices else timed.fraction / stride
    streams = tuple(_thinned(each, stride) for each in timed.observation.streams)

    fewer = max(1, round(bins * fraction))
    sub_band = min(layout.sub_band, fewer)
    size = math.ceil(fewer / sub_band) * sub_band
    grid = whole.with_axes({FREQUENCY: whole.frequency[:fewer], LAMBDA: lambdas})
    dimensions = {**layout.dimensions, LAMBDA: len(lambdas)}
    small = Layout(grid, layout.keep_grid, sub_band, size, size, dimensions, pooled=layout.pooled)
    prepared = model.prepare(
        replace(timed.observation, streams=streams), grid.band, layout.merges_slices
    ).cut(grid.band)
    index = next(small.chunk_indices())
    with TemporaryDirectory(prefix="nbdask-plan-") as folder:
        (store,) = create_store(folder, [small], model.labels, {})
        # The first run loads code and takes fresh memory, which must not be scaled up.
        for _ in range(1 + (layout.grid.templates > 2 * grid.templates)):
            start = time.perf_counter()
            store.write(scan_chunk(prepared, small, index), index)
            seconds = time.perf_counter() - start
    return seconds / fraction * whole[LAMBDA].count / len(lambdas)


def _thinned(stream: Stream, stride: int) -> Stream:
    kept, weighted = np.arange(len(stream.tau)) % stride == 0, stream.weighted
    return replace(
        stream,
        weighted=replace(weighted, series=weighted.series.select(kept), variance=weighted.variance[kept]),
        tau=stream.tau[kept],
        samples=stream.samples[kept],
        patterns=stream.patterns[:, kept],
    )


def benchmark_solutions(timed: TimedSlice, layout: Layout, model: Scanner) -> float:
    """The seconds of one task that has many timing solutions, from a run with a few of them.

    The run has all the task's frequencies, because much of its time does not depend on their number.
    """
    whole = layout.first_chunk
    solutions = len(whole[TIMING])
    count = min(solutions, _SOLUTIONS, max(4, int(_TEMPLATES / whole.templates * solutions)))
    prepared = model.prepare_grid(timed.observation, whole, False)

    def seconds(solutions: int) -> float:
        start = time.perf_counter()
        prepared.scan(whole.cut({TIMING: slice(solutions)}), layout.sub_band, False)
        return time.perf_counter() - start

    # The first run loads code. The time of two solutions is mostly that of the work that many of them share.
    _, shared, several = map(seconds, (2, 2, count))
    each = max(several - shared, several / 4) / max(count - 2, 1)
    # The samples that were left out must be resampled too: once, or else for each solution.
    solution = next(each_solution(timed.observation, whole))[1].phase_model
    # Its interpolation nodes are now known, and their cost does not grow with the samples.
    start = time.perf_counter()
    data = retimed(timed.observation, solution)
    apply_filter(data, np.eye(2)).spectra(Template(data.centre), data.centre, whole.frequency.step, 1)
    left_out = (time.perf_counter() - start) * (1 / timed.fraction - 1)
    return (
        shared + each * max(solutions - 2, 0) + left_out * (1 if solutions > SOLUTIONS_APART else solutions)
    )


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


@dataclass(frozen=True)
class TaskMemory:
    """The peak bytes of each kind of task on the largest slice, apart from that slice's `Observation`."""

    #: `Scanner.prepare` while it runs, and its result.
    preparing: float
    prepared: float
    #: `Prepared.cut` and `Prepared.scan` of one chunk, with the chunk itself.
    scanning: float
    #: `Injector.limit_slice`.
    injecting: float
    #: Searching the slice again without a candidate, if that takes more than the vetoes do.
    rescanning: float = 0.0


def resampling_bytes(frequencies: float) -> float:
    """The peak bytes of `Filtered.spectra`, with its result."""
    return _RESAMPLING_BYTES * frequencies


def chunk_bytes(layout: Layout) -> float:
    """The bytes of a block's results. Those of a block at the edge of the grid are copied when written."""
    stored = stored_fields(replace(layout, pooled={}))
    return sum(each.chunk_bytes for each in stored) * (2 if stored[0].shape[1] % stored[0].chunks[1] else 1)


def coherent_memory(layout: Layout, samples: float) -> TaskMemory:
    """The memory of a statistic that resamples a whole slice of this many samples."""
    grid = layout.grid
    chunk, part = replace(layout, pooled={}).first_chunk, layout.slice_at(0)
    # The kernel's spectra have two bins for each 1/T, whatever the grid's step.
    density = max(1.0, 2 * grid.span * grid.frequency.step)
    bins = density * len(chunk.frequency)
    # Its maxima take 16 bytes for each peak before they are copied into the chunk.
    results = chunk_bytes(layout) + 16 * chunk.templates / layout.sub_band + _KERNEL_BYTES
    filtered = FILTERED_BYTES * samples
    injecting = filtered + resampling_bytes(len(part.frequency)) + _INJECTION_BYTES
    again = min(len(part.frequency), frequencies_worth_searching(layout, samples))
    peaks = 28 * again / layout.sub_band * layout.dimensions[LAMBDA] * layout.dimensions.get(MU, 1)
    rescanning = filtered + resampling_bytes(again * density) + peaks + _KERNEL_BYTES
    if not layout.merges_slices:
        return TaskMemory(filtered, filtered, resampling_bytes(bins) + results, injecting, rescanning)
    merged, cut = (bins_needed(each.band, -grid.span / 2, grid.span) for each in (part, chunk))
    scanning = FILTERED_BYTES * cut + resampling_bytes(bins) + results
    return TaskMemory(filtered + resampling_bytes(merged), 16 * merged, scanning, injecting, rescanning)
