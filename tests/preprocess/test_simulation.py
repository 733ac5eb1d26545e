from dataclasses import replace

import numpy as np
import pytest

from nbdask.errors import InputError
from nbdask.io.opening import open_data
from nbdask.physics.polarisation import Amplitude
from nbdask.preprocess.signal import Signal, inject
from nbdask.preprocess.simulation import add_signal, simulate
from nbdask.timing.pulsar import Pulsar
from tests.io import makers as make


def lalsuite_strain(signal, detector, start, seconds, rate):
    lal, lalpulsar = pytest.importorskip("lal"), pytest.importorskip("lalpulsar")
    from tests.timing.lal_oracle import lal_ephemeris

    sources, amplitude = lalpulsar.CreatePulsarParamsVector(1), signal.amplitude
    size, motion = sources.data[0].Amp, sources.data[0].Doppler
    size.aPlus, size.aCross = (
        amplitude.h0 * (1 + amplitude.cos_iota**2) / 2,
        amplitude.h0 * amplitude.cos_iota,
    )
    size.psi, size.phi0 = amplitude.psi, amplitude.phase
    motion.Alpha, motion.Delta = signal.pulsar.ra, signal.pulsar.dec
    motion.refTime = lal.LIGOTimeGPS(signal.reference_gps)
    motion.fkdot[:2] = signal.frequency, signal.spindown
    site, epoch = lal.cached_detector_by_prefix[detector], lal.LIGOTimeGPS(start)
    strain = lalpulsar.GenerateCWSignalTS(
        sources.data[0], site, epoch, seconds, rate, 0, lal_ephemeris("DE440"), 0
    )
    return strain.data.data.astype(float)


@pytest.mark.parametrize("detector", ["H1", "V1"])
def test_a_signal_is_lalsuites_strain_heterodyned_and_averaged(detector):
    signal = Signal(
        Pulsar.directed(1.2, -0.4), Amplitude(1e-24, 0.4, 0.3, 1.1), 8.007, -3e-10, make.START + 2e5
    )
    strain = lalsuite_strain(signal, detector, make.START, 43_200, 32)
    # A sample's interval starts half a strain sample before the first that it averages.
    expected = (
        (strain * np.exp(-2j * np.pi * 8 * np.arange(len(strain)) / 32)).reshape(-1, 60 * 32).mean(axis=1)
    )
    gps = make.START + 60 * np.arange(len(expected)) + 30 - 1 / 64
    empty = replace(make.fixed(60.0, detector, 8.0), averaged=True).series(gps, np.zeros_like(expected))
    assert make.amplitude_error(inject(empty, signal).samples, expected) < 3e-3


def test_noise_has_its_density_and_duty_cycle():
    data = simulate(make.PULSAR, days=20, duty_cycle=0.6, noise={"H1": 1e-23, "L1": 3e-23}, seed=1)
    for series, level in zip(data.read(make.band_around(100, 0.02)), (1e-23, 3e-23), strict=True):
        density = 2 * series.step * np.mean(np.abs(series.samples.astype(complex)) ** 2)
        assert density / level**2 == pytest.approx(1, abs=0.02)
        assert len(series.gps) * series.step / (20 * make.DAY) == pytest.approx(0.6, abs=0.002)


def test_the_seed_fixes_the_noise():
    prints = [simulate(make.PULSAR, days=1, seed=seed).fingerprint for seed in (1, 1, 2, None, None)]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 4


@pytest.mark.parametrize("pulsar", [make.PULSAR, make.BINARY])
@pytest.mark.parametrize("band", [0.001, 0.3])
def test_a_simulation_holds_its_band_and_its_signal(pulsar, band):
    signal = make.wave(pulsar=pulsar)
    data = simulate(signal, days=2, noise=0.0, band=band)
    amplitudes = make.measure(map(make.known_weights, data.read(signal.band(band))), signal)[1]
    assert make.amplitude_error(amplitudes, signal.amplitude.complex_amplitudes) < 1e-4


def test_a_signal_is_added_to_data_only_where_they_hold_it(tmp_path):
    series = make.noise(make.heterodyned(), 5)
    data = open_data(
        make.write_cwinpy(tmp_path / "f", series),
    )
    signal = make.wave(3e-23, frequency=100.008)
    (added,) = add_signal(data, signal).read(signal.band())
    amplitudes = make.measure([make.known_weights(added)], signal)[1]
    assert make.amplitude_error(amplitudes, signal.amplitude.complex_amplitudes) < 0.02
    with pytest.raises(InputError, match=r"the data hold 99\.99"):
        add_signal(data, make.wave(frequency=100.009))
    with pytest.raises(InputError, match="strays"):
        inject(series, make.wave(frequency=100.009))


@pytest.mark.parametrize(
    "options",
    [
        {"days": 0},
        {"days": 3000, "band": 50},
        {"days": 1e-6},
        {"noise": -1},
        {"noise": {"H1": 1e-23}},
        {"band": float("nan")},
        {"duty_cycle": 1.5},
        {"detectors": "X1"},
        {"start": 5.0e10},
        {"seed": -1},
    ],
)
def test_impossible_requests_are_refused(options):
    with pytest.raises(InputError):
        simulate(make.PULSAR, **options)
