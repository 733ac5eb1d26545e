from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from nbdask.io.opening import open_data
from nbdask.io.segments import TimeCuts
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.response import antenna_patterns
from nbdask.preprocess.cleaning import weigh
from nbdask.preprocess.signal import Signal, inject
from nbdask.preprocess.simulation import gaussian_noise
from nbdask.timing.parfile import read_par
from nbdask.timing.phase_model import PhaseModel
from tests.io import makers as make


def bin_powers(weighted):
    """The weighted sum's power at every frequency, lowest first, in units of what the weights predict."""
    series = weighted.series
    places = ((series.gps - series.gps[0]) / series.step + 0.501).astype(int)
    grid = np.zeros(fft.next_fast_len(places[-1] + 1), complex)
    grid[places] = series.samples / weighted.variance / np.sqrt(np.sum(1 / weighted.variance))
    return fft.fftshift(np.abs(fft.fft(grid)) ** 2)


def band_means(powers, count):
    return np.array([part.mean() for part in np.array_split(powers, count)])


def with_gaps(series):
    """Gaps that keep the times on one grid, which `bin_powers` and `coloured` need."""
    phase = (series.gps - make.START) / make.DAY
    return series.select(np.sin(7.3 * phase) + np.sin(17.1 * phase) > -0.7)


def coloured(series, density):
    gains = np.sqrt(density(fft.fftfreq(len(series.gps))))
    return replace(series, samples=fft.ifft(fft.fft(series.samples) * gains).astype(np.complex64))


def at_snr(series, signal, snr):
    silent = inject(replace(series, samples=0 * series.samples), signal)
    scale = snr / np.sqrt(make.measure([make.known_weights(silent)], signal)[0])
    return replace(signal, amplitude=replace(signal.amplitude, h0=signal.amplitude.h0 * scale))


def test_statistic_follows_its_distribution_in_drifting_noise():
    powers = []
    for seed in range(8):
        series = with_gaps(make.noise(make.fixed(60.0), 300, seed, duty_cycle=1))
        days = (series.gps - make.START) / make.DAY
        level = np.exp(0.5 * np.sin(2 * np.pi * days) + (np.sin(40 * days) > 0.9))
        weighted = weigh(replace(series, samples=series.samples * level))
        assert weighted.gains.tolist() == [1.0]
        powers.append(bin_powers(weighted))
    powers = np.concatenate(powers)
    assert powers.mean() == pytest.approx(1, abs=0.002)
    for level in (4, 7, 10):
        expected = len(powers) * np.exp(-level)
        assert np.sum(powers > level) == pytest.approx(expected, abs=5 * np.sqrt(expected) + 0.01 * expected)


@pytest.mark.parametrize("run", [1, 3, 20])
def test_short_runs_neither_inflate_the_statistic_nor_lose_weight(run):
    series = make.noise(make.fixed(60.0), 100, duty_cycle=1)
    series = series.select(np.arange(len(series.gps)) % (run + 17) < run)
    weighted = weigh(series)
    assert bin_powers(weighted).mean() == pytest.approx(1, abs=0.005)
    weights = 1 / weighted.variance
    kept_snr_squared = weights.mean() ** 2 / np.mean(weights**2)
    assert kept_snr_squared > 0.985


def test_real_gaps_leave_the_statistic_unbiased(reference_data):
    segments = TimeCuts.read(None, None, reference_data / "segments" / "o1_L1_times.dat").allowed("L1")
    weighted = weigh(gaussian_noise(make.heterodyned("L1"), segments, make.NOISE, np.random.default_rng(0)))
    assert bin_powers(weighted).mean() == pytest.approx(1, abs=0.002)
    assert len(weighted.removed_gps) < 1e-4 * len(weighted.variance)
    assert np.mean(make.NOISE**2 / 120 / weighted.variance) == pytest.approx(1, abs=0.02)


def test_noise_that_follows_the_day_does_not_bias_either_polarisation():
    series = make.noise(make.fixed(60.0), 100)
    series = replace(series, samples=series.samples * (1 + 0.2 * np.sin(2 * np.pi * series.gps / 86_164)))
    weighted = weigh(series)
    squares = antenna_patterns("H1", 1.0, 0.3, weighted.series.gps) ** 2
    true = squares @ np.abs(weighted.series.samples / weighted.variance) ** 2
    assert true / (squares @ (1 / weighted.variance)) == pytest.approx([1, 1], abs=0.006)


def test_bad_samples_are_gated_and_a_loud_segment_is_weighted_down():
    series = make.noise(make.heterodyned(), 10, duty_cycle=1)
    samples, spikes = series.samples.copy(), [0, 500, 501, 502, 9000, len(series.gps) - 1]
    samples[spikes] = [1e-20, 1e-22, 1e-5, np.nan, np.inf, 1e20]
    samples[4000:5000] *= 30
    samples[7000:7300] = 0
    weighted = weigh(replace(series, samples=samples))
    assert set(series.gps[[*spikes, *range(7000, 7300)]]) <= set(weighted.removed_gps)
    assert len(weighted.removed_gps) < 340
    levels = np.interp(series.gps[[2000, 4500, 7400]], weighted.series.gps, weighted.variance)
    assert levels / (make.NOISE**2 / 120) == pytest.approx([1, 900, 1], rel=0.3)


@pytest.mark.parametrize("snr", [300, 1000])
@pytest.mark.parametrize(
    ("sampling", "signal"),
    [
        (make.heterodyned(), make.wave(frequency=100.005)),
        (make.fixed(16.0), make.wave()),
        (make.fixed(4.0), make.wave(pulsar=make.BINARY)),
    ],
    ids=["heterodyned", "fixed", "binary"],
)
def test_a_loud_signal_does_not_lower_its_own_statistic(sampling, signal, snr):
    series = make.noise(sampling, 20)
    signal = at_snr(series, signal, snr)
    series = inject(series, signal)
    weighted = weigh(series, signal.band(0.01))
    statistic, amplitudes = make.measure([weighted], signal)
    assert statistic == pytest.approx(snr**2, rel=0.04)
    assert make.amplitude_error(amplitudes, signal.amplitude.complex_amplitudes) < 5 / snr
    assert len(weighted.removed_gps) < 5e-4 * len(series.gps)


def test_a_bad_sample_below_a_dominant_signal_is_found():
    series = make.noise(make.heterodyned(), 10)
    series = inject(series, at_snr(series, make.wave(), 1000))
    series.samples[3000] += 2 * np.abs(series.samples).mean()
    assert series.gps[3000] in weigh(series).removed_gps


def test_a_signal_without_noise_comes_back_exactly():
    signal = make.wave()
    weighted = weigh(inject(make.noise(make.fixed(16.0), 5, level=0.0), signal))
    assert (
        make.amplitude_error(make.measure([weighted], signal)[1], signal.amplitude.complex_amplitudes) < 1e-4
    )
    assert len(weighted.removed_gps) < 0.01 * len(weighted.variance)


SPECTRA = {
    "slope": lambda x: np.exp(3 * x),
    "slight slope": lambda x: 1 + 0.15 * x,
    "bump": lambda x: 1 + 10 * np.exp(-0.5 * ((x - 0.2) / 0.04) ** 2),
    "shoulders": lambda x: 1 + 30 / (1 + ((x + 0.1) / 0.02) ** 2),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_coloured_noise_is_whitened_and_amplitudes_survive(name):
    series = with_gaps(coloured(make.noise(make.fixed(2.0), 15, duty_cycle=1), SPECTRA[name]))
    means = band_means(bin_powers(weigh(series)), 50)
    # The ends of a slope meet at the Nyquist frequency, in a step that no short filter follows.
    assert means[1:-1] == pytest.approx(1, abs=0.05)
    signal = make.wave(3e-24, frequency=100.1)
    with_signal, without = (
        make.measure([weigh(each)], signal)[1] for each in (inject(series, signal), series)
    )
    assert make.amplitude_error(with_signal - without, signal.amplitude.complex_amplitudes) < 0.01


def test_an_empty_edge_of_the_spectrum_does_not_lower_the_noise_level():
    series = coloured(make.noise(make.fixed(2.0), 10, duty_cycle=1), lambda x: 1 / (1 + (x / 0.35) ** 40))
    means = band_means(bin_powers(weigh(replace(series, half_band=0.125))), 20)
    assert means[5:15] == pytest.approx(1, abs=0.03)


def test_a_loud_line_leaves_the_rest_of_the_band_calibrated():
    series = with_gaps(make.noise(make.fixed(2.0), 10, duty_cycle=1))
    line = 2e-23 * np.exp(2j * np.pi * 0.11 * (series.gps - make.START))
    means = band_means(bin_powers(weigh(replace(series, samples=series.samples + line))), 10)
    assert means[:6] == pytest.approx(1, abs=0.03)


@given(
    st.lists(st.sampled_from([0, 1e-24, -3e-24j, 1e-40, 1e20, np.nan, 2e-24 + 1e-24j]), max_size=12),
    st.integers(1, 300),
    st.sampled_from([1.0, 1.37, 500.0]),
)
def test_any_samples_get_finite_positive_variances(values, repeats, spacing):
    samples = np.repeat(np.array(values, np.complex64), repeats)
    gps = make.START + 60 * spacing * np.arange(len(samples))
    weighted = weigh(make.heterodyned().series(gps, samples))
    assert len(weighted.variance) == len(weighted.series.gps) == len(gps) - len(weighted.removed_gps)
    assert np.all(np.isfinite(weighted.series.samples))
    assert np.all((weighted.variance > 0) & np.isfinite(weighted.variance))


def at_par_values(folder, name):
    pulsar = read_par(folder / name)
    data = open_data(folder, heterodyne_par=pulsar)
    phase_model = PhaseModel(pulsar, (data.start + data.end) / 2)
    signal = Signal(
        pulsar,
        Amplitude(0, 0, 0, 0),
        2 * phase_model.frequency,
        2 * phase_model.spindown,
        phase_model.reference_gps,
    )
    return [weigh(series) for series in data.read(signal.band(0.001))], signal


def test_the_hardware_injection_has_its_right_values(reference_data):
    weighted, signal = at_par_values(reference_data / "o1-pulsar03", "PULSAR03.par")
    assert [make.measure([each], signal)[0] for each in weighted] == pytest.approx([2480, 2670], rel=0.03)
    found = Amplitude.from_complex(make.measure(weighted, signal)[1])
    assert found.h0 / 8.86e-25 == pytest.approx(1, abs=0.02)
    assert (found.cos_iota, found.psi) == pytest.approx((-0.092, 0.445), abs=0.01)


def test_the_crab_shows_noise_alone(reference_data):
    weighted, signal = at_par_values(reference_data / "o1-crab", "J0534+2200.par")
    assert make.measure(weighted, signal)[0] == pytest.approx(3.7, abs=1.5)
    assert [bin_powers(each).mean() for each in weighted] == pytest.approx([1, 1], abs=0.005)
