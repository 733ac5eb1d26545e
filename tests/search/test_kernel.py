from functools import partial

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask.io.sources.band import Band
from nbdask.models.coherent.scanning import resample_and_filter
from nbdask.search.filtered import Filtered, merge
from nbdask.search.grid import Axis, Grid
from nbdask.search.kernel import deep, nufft, segment_program, shallow
from nbdask.search.kernel.native import compile_object
from nbdask.search.kernel.preselection import Maxima
from nbdask.search.kernel.run import Run
from nbdask.search.kernel.scan import longest_run, scan
from nbdask.search.parameters import FREQUENCY, LAMBDA, PHASE
from nbdask.timing.template import Template


def noise(span, seed, offset=0.0, count=300):
    rng = np.random.default_rng(seed)
    tau = offset + np.sort(np.r_[-0.5, 0.5, rng.uniform(-0.5, 0.5, count - 2)]) * span
    series = (rng.normal(size=(2, count)) + 1j * rng.normal(size=(2, count))) / np.sqrt(count)
    return tau, series.astype(np.complex64)


def direct(filtered, frequency, lambda_offset, mu_offset=0.0):
    tau, frequency = filtered.tau, frequency[:, None]
    cycles = (frequency - filtered.centre) * tau + frequency * (
        lambda_offset[:, None] + mu_offset * tau
    ) * tau**2
    return np.sum(np.abs(np.exp(-2j * np.pi * cycles) @ filtered.series.T) ** 2, axis=1)


@given(
    span=st.sampled_from([600.0, 2e4, 2e5, 8e6, 6e7]),
    frequency=st.sampled_from([10.0, 60.0, 1900.0]),
    bins=st.integers(1, 9000),
    lambdas=st.sampled_from([1, 2, 3, 15, 17, 33, 66, 130, 600]),
    bins_per_resolution=st.sampled_from([1, 2]),
    spindown_step=st.sampled_from([0.5, 1.9, 6.0]),
    far=st.sampled_from([0.0, -3e-4]),
    sub_band=st.sampled_from([1, 17, 1555]),
    seed=st.integers(0, 99),
)
def test_a_chunk_equals_direct_sums_at_its_edges_and_within(
    span, frequency, bins, lambdas, bins_per_resolution, spindown_step, far, sub_band, seed
):
    lambdas = min(lambdas, 17) if span < 1e6 else lambdas
    filtered = Filtered(frequency, *noise(span, seed, offset=450.0))
    axes = (
        Axis(frequency, 1 / (bins_per_resolution * span), range(-3, bins - 3)),
        Axis(far / span, spindown_step / span**2 / (2 * frequency), range(lambdas)),
        Axis(far / span**2, 1.0, range(1)),
    )
    grid = Grid(None, span, dict(zip(PHASE, axes, strict=True)))
    chunk = resample_and_filter(filtered, grid, sub_band, keep_grid=True)

    rng = np.random.default_rng(seed)
    rows = np.r_[0, 0, bins - 1, bins - 1, rng.integers(bins, size=400)]
    columns = np.r_[0, lambdas - 1, 0, lambdas - 1, rng.integers(lambdas, size=400)]
    expected = direct(filtered, grid.frequency.values[rows], grid[LAMBDA].values[columns], far / span**2)
    assert np.all(np.abs(chunk.statistic[rows, columns] - expected) < 1e-3 * np.maximum(expected, 1))

    maxima = np.maximum.reduceat(chunk.statistic, np.arange(0, bins, sub_band))
    np.testing.assert_array_equal(chunk.peak, maxima)
    indices = np.rint((chunk.located[FREQUENCY] - grid.frequency.first) / grid.frequency.step).astype(int)
    np.testing.assert_array_equal(np.take_along_axis(chunk.statistic, indices, 0), maxima)
    assert np.all(indices // sub_band == np.arange(len(indices))[:, None])


@given(
    span=st.sampled_from([2e5, 8e6, 6e7]),
    frequency=st.sampled_from([10.0, 1900.0]),
    bins=st.integers(1, 5000),
    shape=st.sampled_from([(1, 2), (1, 70), (4, 9), (7, 3), (33, 4), (80, 8), (20, 200)]),
    steps=st.sampled_from([(0.5, 1.0), (1.9, 9.0), (6.0, 28.0)]),
    far=st.sampled_from([0.0, -3e-4]),
    seed=st.integers(0, 99),
)
def test_a_chunk_with_several_mu_values_equals_direct_sums(span, frequency, bins, shape, steps, far, seed):
    """A sub-band is one frequency, so every template is a peak."""
    filtered, bins = (
        Filtered(frequency, *noise(span, seed, offset=450.0)),
        min(bins, 400_000 // np.prod(shape)),
    )
    axes = (
        Axis(frequency, 0.5 / span, range(-3, bins - 3)),
        Axis(far / span, steps[0] / span**2 / (2 * frequency), range(shape[0])),
        Axis(far / span**2, steps[1] / span**3 / (6 * frequency), range(shape[1])),
    )
    chunk = resample_and_filter(filtered, Grid(None, span, dict(zip(PHASE, axes, strict=True))), 1, False)
    corners = np.array(list(np.ndindex(2, 2, 2))) * (bins - 1, *np.subtract(shape, 1))
    at = np.r_[corners, np.random.default_rng(seed).integers((bins, *shape), size=(400, 3))].T
    frequencies, lambdas, mus = (axis.values[each] for axis, each in zip(axes, at, strict=True))
    expected = direct(filtered, frequencies, lambdas, mus[:, None])
    assert np.all(np.abs(chunk.peak[tuple(at)] - expected) < 1e-3 * np.maximum(expected, 1))
    np.testing.assert_array_equal(chunk.located[FREQUENCY][tuple(at)], frequencies)


@pytest.mark.parametrize("lanes", [4, 8, 16])
@pytest.mark.parametrize("lambdas", [33, 200])
def test_every_vector_width_gives_the_same_statistic(lambdas, lanes):
    span = 8e6
    filtered = Filtered(60.0, *noise(span, 1))
    run = Run(60.0, 0.5 / span, 5000, 1.9 / span**2 / 120, lambdas, span / 2, 100)
    assert longest_run(run, lanes) == lambdas

    def transform(first, step, count):
        return filtered.series @ np.exp(
            -2j * np.pi * np.outer(filtered.tau, first - 60 + step * np.arange(count))
        )

    grid = np.empty((5000, lambdas), np.float32)
    scan(run, transform, np.square, grid=grid, lanes=lanes)
    rows, columns = np.arange(5000), np.arange(5000) * 7 % lambdas
    expected = direct(
        filtered, 60 + rows * run.frequency_step, (columns - (lambdas - 1) / 2) * run.lambda_step
    )
    np.testing.assert_allclose(grid[rows, columns], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("triple", "processor", "machine"),
    [("aarch64-unknown-linux-gnu", "generic", 183), ("x86_64-unknown-linux-gnu", "x86-64", 62)],
)
def test_the_kernel_compiles_for_plain_arm_and_x86_processors(triple, processor, machine):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    for source in (
        deep.write_source(4),
        deep.write_source(4, True),
        shallow.write_source(4),
        nufft.write_source(),
        segment_program.write_source(4, 2),
    ):
        code = compile_object(source, (triple, processor, ""))
        assert code[:4] == b"\x7fELF"
        assert int.from_bytes(code[18:20], "little") == machine


def test_condensed_series_keep_their_statistic_with_a_loud_line_just_outside():
    span = 4e6
    tau, series = noise(span, 2, count=40_000)
    filtered = Filtered(60.0, tau, series + 300 / len(tau) * np.exp(2j * np.pi * 0.0012 * tau))
    offsets = (-3e-13, 1e-13)
    condensed = merge(filtered, Band(None, 59.997, 60.001, offsets)).cut(Band(None, 59.999, 60.001, offsets))
    assert len(condensed.tau) < len(tau) / 2
    frequency, lambdas = np.repeat(np.linspace(59.999, 60.001, 40), 2), np.tile(offsets, 40)
    np.testing.assert_allclose(
        direct(condensed, frequency, lambdas), direct(filtered, frequency, lambdas), rtol=1e-4, atol=1e-4
    )


def plain_grid(span, bins, lambdas, mus=1, spindown_step=1.9):
    steps = 0.5 / span, spindown_step / span**2 / 120, 9 / span**3 / 360
    axes = map(Axis, (60.0, 0, 0), steps, map(range, (bins, lambdas, mus)))
    return Grid(None, span, dict(zip(PHASE, axes, strict=True)))


@given(
    shape=st.sampled_from([(3, 1), (81, 1), (203, 1), (600, 1), (33, 9), (80, 8)]),
    spindown_step=st.sampled_from([0.5, 1.9, 6.0]),
    sub_band=st.sampled_from([300, 1555]),
    gap=st.sampled_from([0.0, 0.2]),
    seed=st.integers(0, 99),
)
def test_the_first_pass_keeps_each_sub_bands_maximum(shape, spindown_step, sub_band, gap, seed):
    tau, series = noise(8e6, seed, count=6000)
    filtered = Filtered(60.0, tau, series * (np.abs(tau / 8e6 - 0.1) >= gap))
    grid = plain_grid(8e6, 4000, *shape, spindown_step)
    whole = resample_and_filter(filtered, grid, sub_band, False)
    chunk = resample_and_filter(filtered, grid, sub_band, False, np.zeros(len(whole.peak), np.float32))
    best = whole.peak.reshape(len(whole.peak), -1).argmax(axis=1)[:, None]
    for name, values in whole.arrays.items():
        found, expected = (
            np.take_along_axis(x.reshape(len(x), -1), best, 1) for x in (chunk.arrays[name], values)
        )
        np.testing.assert_array_equal(found, expected)
    assert np.all(chunk.peak <= whole.peak)


@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_the_first_pass_spares_most_filters_and_ignores_templates_that_are_not_searched(lanes):
    span, searched = 8e6, np.arange(200)[:, None] >= 70
    filtered, run = (
        Filtered(60.0, *noise(span, 1, count=6000)),
        Run(60.0, 0.5 / span, 6000, 1.9 / span**2 / 120, 200, span / 2, 1500),
    )
    filtered.series[:] += np.exp(2j * np.pi * 60 * (20 - 99.5) * run.lambda_step * filtered.tau**2) / 20
    scanned = partial(scan, run, partial(filtered.spectra, Template(60.0)), np.square, lanes=lanes)
    whole, found = scanned().peaks, scanned(maxima=Maxima(np.zeros(4, np.float32), searched)).peaks
    assert whole[0, :70].max() > 3 * whole[0, 70:].max()
    np.testing.assert_array_equal(found[:, 70:].max(axis=1), whole[:, 70:].max(axis=1))
    assert np.mean(found[1:] < whole[1:]) > 0.1
