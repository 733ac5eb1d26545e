from dataclasses import replace

import numpy as np
import pytest

from nbdask.io.sources.channels import to_channels
from nbdask.io.sources.data import Data
from nbdask.preprocess.signal import inject
from tests.io import makers as make


def test_channels_lose_nothing():
    series = make.noise(make.fixed(0.5), 1)
    channels = to_channels(series)
    assert channels.count == 256
    assert np.array_equal(channels.whole().gps, series.gps)
    assert np.abs(channels.whole().samples - series.samples).max() < 1e-5 * np.abs(series.samples).mean()


@pytest.mark.parametrize(
    ("sampling", "frequency", "width"),
    [
        (make.fixed(0.5), 100.31, 0.1),
        (make.fixed(0.5), 99.07, 0.1),
        (make.fixed(0.5), 100.9, 0.001),
        (replace(make.heterodyned(), step=0.5, half_band=1.0), 100.03, 0.02),
    ],
)
def test_a_narrowed_series_keeps_amplitudes_out_to_the_edges_of_the_band(sampling, frequency, width):
    for edge in (-0.5, 0.5):
        signal = make.wave(frequency=frequency + edge * width)
        data = Data.from_series(inject(make.noise(sampling, 1, level=0.0), signal))
        (narrow,) = data.read(make.band_around(frequency, width))
        assert narrow.step > 4
        amplitudes = make.measure([make.known_weights(narrow)], signal)[1]
        assert make.amplitude_error(amplitudes, signal.amplitude.complex_amplitudes) < 1e-3


def test_narrowed_noise_is_white_at_the_same_density():
    (narrow,) = Data.from_series(make.noise(make.fixed(1.0), 20)).read(make.band_around(100.2, 0.15))
    samples = narrow.samples.astype(complex) / (make.NOISE / np.sqrt(2 * narrow.step))
    lags = [np.vdot(samples[lag:], samples[: len(samples) - lag]) / len(samples) for lag in range(30)]
    assert lags == pytest.approx([1] + 29 * [0], abs=4 / np.sqrt(len(samples)))


def test_a_glitch_and_a_line_outside_the_band_do_not_spread():
    series = make.noise(make.fixed(0.5), 1, duty_cycle=1)
    series.samples[80_000] = 1e-18
    series.samples[:] += 1e-20 * np.exp(2j * np.pi * 0.7 * (series.gps - make.START))
    (narrow,) = Data.from_series(series).read(make.band_around(100.2, 0.1))
    far = np.abs(narrow.gps[:, None] - series.gps[[0, 80_000, -1]]).min(axis=1) > 2000
    power = np.abs(narrow.samples[far].astype(complex)) ** 2 / (make.NOISE**2 / (2 * narrow.step))
    assert power.mean() == pytest.approx(1, abs=0.04)
