"""What extraction does to strain, whatever file it came from."""

import numpy as np
import pytest
from scipy import signal

from nbdask import InputError, InputWarning, from_heterodyned, from_strain, open_data
from tests.io.wideband import makers as make

RATE, SECONDS, TONE = 256, 9000, 59.2123
BAND = make.band(59.1, 59.3)


def read(strain, rate=RATE, band=BAND):
    (series,) = from_strain(strain, detector="H1", start=make.START, sample_rate=rate).read(band)
    return series


def excess(series, clean):
    """The power of the difference at each shared time, over that of the noise."""
    _, mine, theirs = np.intersect1d(series.gps, clean.gps, return_indices=True)
    return (
        np.abs(series.samples[mine] - clean.samples[theirs]).astype(float) ** 2
        * 2
        * series.step
        / make.NOISE**2
    )


@pytest.fixture(scope="module")
def noise():
    return make.white(SECONDS, RATE)


@pytest.fixture(scope="module")
def rumble():
    """Noise that is 10⁵ times louder below 10 Hz, and the mains."""
    low = signal.sosfilt(
        signal.butter(24, 10, fs=RATE, output="sos"), make.white(SECONDS + 100, RATE, seed=1)
    )
    return 1e5 * low[100 * RATE :] + make.tone(SECONDS, RATE, 60.0, 100 * make.NOISE)


def with_glitches(strain, every=100):
    rng, strain = np.random.default_rng(2), strain.copy()
    places = rng.integers(RATE, len(strain) - RATE, SECONDS // every)
    blip = np.exp(-((np.arange(-16, 16) / 1.5) ** 2))
    for place in places:
        strain[place - 16 : place + 16] += blip * make.NOISE * RATE * 10 ** rng.uniform(0.5, 4)
    return strain


@pytest.mark.parametrize("rate", [128, 250, 1000 / 3, 4096])
def test_a_wave_comes_through_sample_for_sample_at_any_rate(rate):
    seconds = 600 if rate > 1000 else SECONDS
    series = read(make.tone(seconds, rate, TONE, 1e-22) + make.white(seconds, rate) / 1e3, rate)
    errors = np.abs(series.samples / make.tone_in(series, TONE, 1e-22) - 1)
    assert errors[15:-15].max() < 2e-3
    np.testing.assert_allclose(np.diff(series.gps), series.step, rtol=1e-6)
    assert make.seconds(series) > seconds - 10


def test_the_band_is_flat_to_its_edges(noise):
    plain = read(noise)
    for offset in (-plain.half_band, plain.half_band):
        frequency = plain.heterodyne.frequency + offset
        assert (
            abs(make.gain(read(noise + make.tone(SECONDS, RATE, frequency, 1e-21)), frequency, 1e-21) - 1)
            < 2e-3
        )


def test_noise_is_white_and_at_its_level(noise):
    series = read(noise, band=make.band(58, 60))
    error = 4 / np.sqrt(len(series.gps))
    assert make.powers(series).mean() == pytest.approx(1, abs=error)
    samples = series.samples.astype(complex) / series.samples.astype(complex).std()
    assert np.abs(np.fft.ifft(np.abs(np.fft.fft(samples)) ** 2)[1:1000]).max() / len(samples) < error


@pytest.mark.parametrize("band", [BAND, make.band(19.9, 20.1)])
def test_loud_noise_elsewhere_leaks_in_neither_at_file_ends_nor_at_gaps(tmp_path, noise, rumble, band):
    gaps = np.zeros(len(noise))
    for first, stop in [(1000, 1200.3), (4090, 4096), (6000, 6000.004)]:
        gaps[int(first * RATE) : int(stop * RATE)] = np.nan
    make.write_hdf5_files(tmp_path, noise + rumble + gaps, RATE, 1024, compression=None)
    (series,) = open_data(tmp_path).read(band)
    leaked = excess(series, read(noise + gaps, band=band))
    assert make.seconds(series) > SECONDS - 206 - 50
    assert np.median(leaked) < 1e-4
    assert leaked.max() < 4
    assert leaked.mean() < 0.005


def test_files_join_without_a_seam(tmp_path, noise, rumble):
    make.write_hdf5_files(tmp_path, noise + rumble, RATE, 777, compression=None)
    (series,), whole = open_data(tmp_path).read(BAND), read(noise + rumble)
    assert np.array_equal(series.gps, whole.gps)
    assert excess(series, whole).max() < 1e-4


@pytest.mark.parametrize(
    ("band", "cost"), [(make.band(99.9, 100.1), 2), (make.band(17.9, 18.1), 5), (BAND, 12)]
)
def test_glitches_are_gated_for_a_few_seconds_and_longer_beside_loud_noise(noise, rumble, band, cost):
    series = read(with_glitches(noise + rumble), band=band)
    assert make.powers(series).mean() == pytest.approx(make.powers(read(noise, band=band)).mean(), rel=0.05)
    assert make.powers(series).max() < 20
    assert make.seconds(series) > SECONDS - cost * SECONDS / 100


def test_gates_do_not_lower_a_waves_amplitude(noise):
    loud = read(with_glitches(noise + make.tone(SECONDS, RATE, TONE, 5e-23), every=30))
    assert abs(make.gain(loud, TONE, 5e-23) - 1) < 0.01


def test_a_loud_stretch_is_left_for_the_weights(noise):
    strain = noise.copy()
    strain[2000 * RATE : 3000 * RATE] *= 10
    assert make.seconds(read(strain)) > SECONDS - 70


def test_zeros_and_masked_samples_are_gaps(noise):
    strain = np.ma.array(noise.copy())
    strain[100 * RATE : 5000 * RATE] = 0
    strain[6000 * RATE : 7000 * RATE] = np.ma.masked
    assert SECONDS - 5900 - 25 < make.seconds(read(strain)) <= SECONDS - 5900


def test_excluded_times_are_not_even_read(tmp_path, noise):
    strain = noise.copy()
    strain[2000 * RATE : 2600 * RATE] *= 1e6
    path = make.write_hdf5(tmp_path / "a.hdf5", strain, RATE, compression=None)
    (series,) = open_data(path, exclude=[[make.START + 2000, make.START + 2600]]).read(BAND)
    assert make.powers(series).max() < 20
    assert make.seconds(series) > SECONDS - 620


def test_a_gwpy_series_is_read_like_its_array(noise):
    timeseries = pytest.importorskip("gwpy.timeseries")
    series = timeseries.TimeSeries(noise, t0=make.START, sample_rate=RATE, name="H1:STRAIN")
    expected = read(noise)
    for given in (
        series,
        {"H1": series},
        timeseries.TimeSeriesList(series[100 * RATE :], series[: 200 * RATE]),
    ):
        (found,) = from_strain(given).read(BAND)
        assert np.array_equal(found.gps, expected.gps)
        assert excess(found, expected).max() < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": None}, "needs start"),
        ({"start": 0}, "not a GPS time"),
        ({"sample_rate": 1 / 256}, "outside the limits"),
        ({"detector": None}, "which detector"),
        ({"detector": "X9"}, "unknown detector"),
        ({"strain": np.ones(9, complex)}, "from_heterodyned"),
    ],
)
def test_arrays_that_say_too_little_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        from_strain(
            **{"strain": np.ones(9), "detector": "H1", "start": make.START, "sample_rate": RATE} | changes
        )


def test_heterodyned_arrays_keep_their_phase():
    gps = make.START + 10.0 * np.arange(1000)
    samples = 0.5e-22 * np.exp(2j * np.pi * (TONE - 59.2) * (gps - gps[0]) + 0.7j)
    data = from_heterodyned(samples, gps, detector="H1", heterodyne=59.2, step=10, averaged=False)
    assert abs(make.gain(data.read(make.band(59.2, 59.22))[0], TONE, 1e-22) - 1) < 1e-3


def test_a_band_in_the_anti_aliasing_filters_reach_gets_a_warning():
    with pytest.warns(InputWarning, match="anti-aliasing"):
        read(make.white(64, 4096), 4096, make.band(1900, 1901))
