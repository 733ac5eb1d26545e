from dataclasses import replace

import numpy as np
import pytest

from nbdask.preprocess.cleaning import weigh
from nbdask.preprocess.signal import inject
from tests.io import makers as make

VARIANCE = make.NOISE**2 / 120


def quiet(seed=0):
    return make.noise(make.heterodyned(), 4, seed, duty_cycle=1)


def tone(series, snr, count, first=1000, frequency=0.13, decay=np.inf):
    places = np.arange(len(series.gps)) - first
    values = ((places >= 0) & (places < count)) * np.exp(
        2j * np.pi * frequency * places - abs(places) / decay
    )
    return values * snr * np.sqrt(VARIANCE / 2) / np.linalg.norm(values)


def plus(series, *added):
    return replace(series, samples=(series.samples + sum(added)).astype(np.complex64))


def kept(series, signal, weighted):
    """The fraction of the signal's SNR² that the weights leave it."""
    left = signal[np.searchsorted(series.gps, weighted.series.gps)]
    true = make.NOISE**2 / (2 * series.step)
    return np.sum(abs(left) ** 2 / weighted.variance) / np.sum(abs(signal) ** 2 / true)


@pytest.mark.parametrize("snr", [20, 100, 1000])
@pytest.mark.parametrize(("count", "decay"), [(5, np.inf), (10, np.inf), (40, np.inf), (30, 10), (150, 50)])
def test_a_short_tone_keeps_its_weight(snr, count, decay):
    for seed in range(3):
        series = quiet(seed)
        signal = tone(series, snr, count, 1000 + 7 * seed, 0.3 - 0.29 * seed, decay)
        # The variance of a block of 200 to 400 samples scatters by up to 7%.
        assert kept(series, signal, weigh(plus(series, signal), for_transients=True)) == pytest.approx(
            1, abs=0.3
        )


def test_a_tone_is_kept_and_a_glitch_within_it_is_gated():
    series = quiet()
    signal = tone(series, 100, 20)
    weighted = weigh(plus(series, signal, tone(series, 1e4, 1, 1012)), for_transients=True)
    assert weighted.removed_gps.tolist() == [series.gps[1012]]
    assert kept(series, signal, weighted) > 0.75


@pytest.mark.parametrize("other", ["a longer tone", "a steady line", "loud noise"])
def test_a_tone_is_kept_on_top_of_something_else(other):
    series = quiet()
    signal, during = tone(series, 300, 10), abs(np.arange(len(series.gps)) - 1000) < 100
    added, level = {
        "a longer tone": (tone(series, 300, 200, 900, -0.2), 1),
        "a steady line": (tone(series, 3000, len(series.gps), 0, -0.2), 1),
        "loud noise": (3 * during * quiet(1).samples, 10),
    }[other]
    assert level * kept(series, signal, weigh(plus(series, signal, added), for_transients=True)) > 0.6


def test_a_short_signal_that_an_orbit_sweeps_is_kept():
    series = make.noise(make.fixed(2.0), 1, duty_cycle=1)
    wave = replace(
        make.wave(3e-22, pulsar=make.BINARY), transient="rect", onset_gps=make.START + 2e4, duration=3e3
    )
    signal = inject(replace(series, samples=0 * series.samples), wave).samples.astype(complex)
    assert kept(series, signal, weigh(plus(series, signal), wave.band(0.01), for_transients=True)) > 0.8


@pytest.mark.parametrize("length", [1, 3, 6, 20])
def test_bursts_of_noise_are_cleaned_as_for_a_continuous_search(length):
    series = make.noise(make.heterodyned(), 40, duty_cycle=1)
    bursts = np.arange(len(series.gps)) % 577 < length
    series = replace(series, samples=np.where(bursts, 100, 1).astype("f4") * series.samples)
    weighted, usual = weigh(series, for_transients=True), weigh(series)
    # Of the 100 bursts, one may pass for a tone.
    assert len(np.setdiff1d(usual.removed_gps, weighted.removed_gps)) <= length
    assert len(weighted.removed_gps) > 0.7 * bursts.sum() * (length < 20)


def test_the_ringing_of_a_glitch_at_the_edge_of_a_band_is_no_tone():
    series = make.noise(make.fixed(60.0), 4, duty_cycle=1)
    series = plus(series, 1e4 * np.sqrt(VARIANCE) * np.sinc(np.arange(len(series.gps)) - 1000.5))
    assert np.array_equal(weigh(series, for_transients=True).variance, weigh(series).variance)


def test_a_continuous_search_counts_a_short_tone_as_noise_and_says_so():
    series = quiet()
    signal = tone(series, 100, 10)
    weighted = weigh(plus(series, signal))
    assert kept(series, signal, weighted) < 0.01
    found = weighted.suppressed
    assert (found.start, found.end) == (series.gps[1000] - 30, series.gps[1009] + 30)
    heterodyne = series.heterodyne.frequency_at(series.gps[[1005]], "H1")[0]
    assert found.frequency - heterodyne == pytest.approx(0.13 / 60, abs=5e-5)
    assert found.snr == pytest.approx(100, rel=0.15)
