from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import nbdask
from nbdask.models.coherent.model import CoherentSettings
from nbdask.problem import define_problem
from nbdask.search.graph import make_scan
from nbdask.search.kernel import chirps
from nbdask.search.parameters import LAMBDA
from nbdask.statistics.noise import p_value
from tests.sources import START, pulsar

CRAB = pulsar()
RANGES = {"band": 0.002, "spindown": (-7.47e-10, -7.33e-10)}


@pytest.fixture(scope="module")
def data():
    signal = nbdask.Signal(
        CRAB, nbdask.Amplitude(2e-24, 0.3, 0.2, 1), 59.2008, -7.41e-10, START + 20 * 86_400
    )
    noise = {"H1": 1e-23, "L1": 1.5e-23, "V1": 3e-23}
    return nbdask.simulate(
        signal, detectors=list(noise), days=40, duty_cycle=0.7, noise=noise, band=0.006, seed=1
    )


def assert_equals_reference(search, grid, rows, columns, **others):
    points = grid.isel(frequency=xr.DataArray(rows), lambda_=xr.DataArray(columns), **others)
    expected = search.reference(points.frequency.values, points.lambda_.values, points.mu.values)
    assert np.all(np.abs(points.values - expected) < 1e-3 * np.maximum(expected, 1))


@pytest.mark.parametrize("statistic", ["S", "2F"])
@pytest.mark.parametrize("kind", ["fine", "paper"])
def test_the_fast_path_equals_the_slow_reference_at_the_edges_and_the_peak(data, kind, statistic):
    search = nbdask.Search(data, CRAB, grid=kind, statistic=statistic, **RANGES)
    lazy = search.dataset()["statistic"]
    grid = lazy.compute()
    row, column = np.unravel_index(grid.values.argmax(), grid.shape)
    assert grid.max() > 1000
    seam = lazy.chunksizes["lambda_"][0] % grid.shape[1]
    rng = np.random.default_rng(0)
    rows = [0, 0, -1, -1, row, row + 1, row, row, *rng.integers(grid.shape[0], size=30)]
    columns = [0, -1, 0, -1, column, column, seam - 1, seam, *rng.integers(grid.shape[1], size=30)]
    assert_equals_reference(search, grid, rows, columns)


def test_a_second_order_axis_equals_the_reference(data):
    search = nbdask.Search(data, CRAB, band=0.001, second_spindown=(-4e-19, 4e-19))
    grid = search.dataset()["statistic"].compute()
    assert grid.dims == ("frequency", "lambda_", "mu")
    assert grid.sizes["mu"] > 3
    assert_equals_reference(search, grid, [0, 99, -1], [0, 0, -1], mu=xr.DataArray([0, 1, -1]))


def test_a_directed_search_of_several_slices_equals_the_reference_at_their_seam():
    source = nbdask.Pulsar.directed(2.0, -1.0)
    signal = nbdask.Signal(source, nbdask.Amplitude(0, 0, 0, 0), 100.15, -2e-9, START)
    data = nbdask.simulate(signal, days=2, band=0.35, duty_cycle=0.8, seed=2)
    search = nbdask.Search(data, source, frequency=(100, 100.3), spindown=(-4e-9, 0))
    dataset = search.dataset()
    assert dataset.sizes["slice"] == 2
    seam = dataset.chunksizes["frequency"][0]
    assert_equals_reference(search, dataset["statistic"].compute(), [0, seam - 1, seam, -1], [0, -1, 0, -1])


def test_the_result_does_not_depend_on_the_chunks(data):
    model = define_problem(data, CRAB, CoherentSettings(**RANGES)).model
    (layout,) = model.layouts
    whole = make_scan(data, layout, model).dataset().compute()
    small = replace(layout, chunk_bins=7 * layout.sub_band, dimensions={**layout.dimensions, LAMBDA: 37})
    assert small.chunk_counts[:2] == (3, 3)
    cut = make_scan(data, small, model).dataset().compute()
    for name in ("statistic", "peak"):
        np.testing.assert_allclose(cut[name], whole[name], rtol=1e-3, atol=1e-3)


def test_worker_processes_give_the_threaded_schedulers_result(data, tmp_path):
    search = nbdask.Search(data, CRAB, grid="paper", band=0.002, spindown=(-8e-10, -7e-10))
    threaded = search.run(tmp_path / "threads", scheduler="threads", quick=True)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster):
        distributed = search.run(tmp_path / "cluster", quick=True)
    assert distributed["chunks"]["total"] > 1
    assert distributed["loudest"] == threaded["loudest"]
    xr.testing.assert_equal(distributed.dataset(), threaded.dataset())


def test_the_kernels_cached_fit_does_not_depend_on_the_number_of_threads():
    """A fit made for a lazy Dataset, with all cores, is reused by later searches in the same process."""
    fits = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(chirps._fit.__wrapped__(512, 30)[1])
    np.testing.assert_array_equal(*fits)


def test_building_the_dataset_and_its_reductions_computes_nothing(data, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("something was computed")

    monkeypatch.setattr(nbdask.Data, "read", refuse)
    with dask.config.set(scheduler=refuse):
        dataset = nbdask.Search(data, CRAB, **RANGES).dataset()
        lazy = [
            dataset,
            nbdask.sub_band_maxima(dataset),
            nbdask.loudest_event(dataset),
            nbdask.threshold(dataset),
        ]
        for each in lazy:
            assert dask.is_dask_collection(each)
            with pytest.raises(RuntimeError, match="something was computed"):
                each.compute()


def test_the_reductions_agree_with_the_grid_whether_it_is_kept_or_not(data):
    grid = nbdask.Search(data, CRAB, grid="paper", keep="grid", **RANGES).dataset().compute()
    peaks = nbdask.Search(data, CRAB, grid="paper", keep="peaks", **RANGES).dataset()
    assert "statistic" not in peaks
    loudest, maxima, threshold = dask.compute(
        nbdask.loudest_event(peaks), nbdask.sub_band_maxima(peaks), nbdask.threshold(peaks, 0.01)
    )
    at = grid["statistic"].isel(grid["statistic"].argmax(...))
    assert (loudest["frequency"], loudest["lambda_"]) == (at["frequency"], at["lambda_"])
    np.testing.assert_allclose(maxima["statistic"], grid["peak"].max("lambda_"), rtol=1e-3)
    single = p_value(float(threshold), grid["noise_scales"].values[0])
    assert single * grid["statistic"].size == pytest.approx(-np.log(0.99), rel=1e-6)


@pytest.mark.parametrize("statistic", ["S", "2F"])
def test_gaussian_noise_with_real_gaps_follows_the_distribution_into_its_tail(reference_data, statistic):
    segments = [f"{name}:{reference_data}/segments/o1_{name}_times.dat" for name in ("H1", "L1")]
    source = pulsar(DECJ="-10:00:00", F1=0)
    data = nbdask.simulate(source, segments=segments, noise={"H1": 1e-23, "L1": 2e-23}, band=0.03, seed=3)
    # Spin-downs this far apart, on the paper's frequencies, are nearly independent.
    search = nbdask.Search(
        data, source, band=0.028, spindown=(-4e-12, 4e-12), statistic=statistic, mismatch=0.49
    )
    dataset = search.dataset().isel(frequency=slice(None, None, 2), lambda_=slice(None, None, 2)).compute()
    values, scales = dataset["statistic"].values, dataset["noise_scales"].values[0]
    assert values.mean() == pytest.approx(4, rel=0.005)
    for level in (2, 10, 20, 27, 33):
        expected = values.size * p_value(level, scales)
        # A 0.4% error in the noise level, and Poisson's error with room for neighbours that rise together.
        allowed = expected * 0.004 * level / 2 + 5 * np.sqrt(expected)
        assert expected > 20
        assert abs(np.count_nonzero(values > level) - expected) < allowed


def test_a_detector_of_zeros_is_left_out_and_not_taken_for_a_quiet_one():
    def grid(**noise):
        data = nbdask.simulate(pulsar(), detectors=list(noise), noise=noise, days=2, band=0.004, seed=0)
        return nbdask.Search(data, pulsar(), band=0.002).dataset()["statistic"].values

    with pytest.warns(nbdask.InputWarning, match="L1 has only zeros"):
        both = grid(H1=1e-23, L1=0)
    np.testing.assert_array_equal(both, grid(H1=1e-23))
