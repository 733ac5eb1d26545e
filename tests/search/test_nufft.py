import finufft
import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from nbdask.search.kernel.nufft import long_fft, long_length, nufft


def samples(count, rows, seed):
    rng = np.random.default_rng(seed)
    series = rng.normal(size=(rows, count, 2)).astype(np.float32).view(np.complex64)[..., 0]
    return rng.uniform(-1, 1, count), series


@given(
    count=st.integers(1, 300),
    length=st.integers(0, 200),
    rows=st.integers(1, 3),
    step=st.sampled_from([1e-20, 0.25, 0.5, 7.3]),
    seed=st.integers(0, 99),
)
def test_it_equals_the_direct_sum(count, length, rows, step, seed):
    times, series = samples(length, rows, seed)
    cycles, position = (1e4, -30.0, 2.0), (step, step / 10, -step / 100)
    phase, place = (np.polyval([*each[::-1], 0], times) for each in (cycles, position))
    expected = series @ np.exp(2j * np.pi * (phase - np.outer(np.arange(count) - count // 2, place))).T
    errors = np.abs(nufft(times, series, cycles, position, count) - expected)
    # At the two outermost frequencies, aliasing gives an error of 5e-6 rms. The largest of many is greater.
    assert np.all(errors <= 3e-5 * np.linalg.norm(series, axis=1, keepdims=True))


def test_a_million_frequencies_agree_with_finufft_in_double_precision():
    times, series = samples(100_000, 1, 0)
    expected = finufft.nufft1d1(np.pi * times, series.astype(complex), 10**6, eps=1e-9, isign=-1, nthreads=1)
    errors = nufft(times, series, (0, 0, 0), (0.5, 0, 0), 10**6) - expected
    assert np.linalg.norm(errors) < 2e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_time_that_is_not_finite_is_refused(bad):
    with pytest.raises(ValueError, match="finite"):
        nufft(np.array([0.0, bad]), np.ones((1, 2), np.complex64), (0, 0, 0), (1, 1, 1), 10)


@given(st.integers(131_000, 131_100) | st.integers(1, 400_000))
def test_a_long_transform_is_that_of_scipy(least):
    length = long_length(least)
    values = np.random.default_rng(0).standard_normal(2 * length, np.float32).view(np.complex64)
    expected = scipy.fft.fft(values.astype(complex), norm="forward")
    assert least <= length <= 1.125 * least + 1
    assert np.linalg.norm(long_fft(values) - expected) < 5e-7 * np.linalg.norm(expected)
