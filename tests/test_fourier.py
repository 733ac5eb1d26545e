import numpy as np
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from nbdask import fourier


@given(st.integers(0, 10**9), st.booleans())
def test_the_fast_lengths_are_those_of_scipy(length, real):
    assert fourier.next_fast_len(length, real) == scipy.fft.next_fast_len(length, real)


@given(
    name=st.sampled_from(["fft", "ifft"]),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    n=st.sampled_from([None, 1, 7, 30, 64]),
    norm=st.sampled_from(["backward", "forward"]),
    overwrite=st.booleans(),
)
def test_the_transforms_are_those_of_scipy_for_strains(name, dtype, n, norm, overwrite):
    parts = np.random.default_rng(0).normal(0, 1e-25, (2, 5, 60))
    values = (parts[0] + 1j * parts[1] if dtype[0] == "c" else parts[0]).astype(dtype)[:, ::2]
    before, expected = values.copy(), getattr(scipy.fft, name)(values, n, norm=norm)
    found = getattr(fourier, name)(values, n, norm=norm, overwrite_x=overwrite)
    assert found.dtype == expected.dtype
    assert np.abs(found - expected).max() < 10 * np.finfo(dtype).eps * np.abs(expected).max()
    assert overwrite or np.array_equal(values, before)


@given(st.integers(131_000, 131_100) | st.integers(1, 400_000))
def test_a_long_transform_is_that_of_scipy(least):
    length = fourier.long_length(least)
    values = np.random.default_rng(0).standard_normal(2 * length, np.float32).view(np.complex64)
    expected = scipy.fft.fft(values.astype(complex), norm="forward")
    assert least <= length <= 1.125 * least + 1
    assert np.linalg.norm(fourier.long_fft(values) - expected) < 5e-7 * np.linalg.norm(expected)
