import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from nbdask.report.pooling import grid_map


def grid(first, shape, lambda_step, seed):
    peak = np.random.default_rng(seed).random(shape, np.float32)
    axes = {"sub_band": first + 1e-4 * np.arange(shape[0]), "lambda_": lambda_step * np.arange(shape[1])}
    steps = {"frequency_step": 1e-7, "lambda_step": lambda_step}
    return xr.Dataset({"peak": (("sub_band", "lambda_", "mu"), peak)}, axes, steps).chunk(
        sub_band=333, lambda_=77, mu=1
    )


@given(st.integers(1, 1500), st.integers(1, 400), st.integers(0, 99))
def test_each_pixel_holds_the_loudest_template_in_it(sub_bands, lambdas, seed):
    grids = [grid(50.0, (sub_bands, lambdas, 2), 1e-16, seed)]
    grids.append(grid(50.0 + 1e-4 * sub_bands, (3, lambdas, 1), 0.9e-16, seed))
    image = grid_map(grids).compute()
    expected = np.full(image.statistic.shape, np.nan, np.float32)
    for each in grids:
        rows = np.searchsorted(image.frequency_edges, each["sub_band"]) - 1
        columns = np.searchsorted(image.lambda_edges, each["lambda_"]) - 1
        np.fmax.at(expected, np.ix_(rows, columns), each["peak"].values.max(axis=2))
    np.testing.assert_array_equal(image.statistic, expected)
    assert expected.size <= 600 * 160
    assert not np.isnan(expected[0]).any()
