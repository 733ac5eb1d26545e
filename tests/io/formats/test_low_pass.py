import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from scipy import signal

from nbdask import InputError, InputWarning, Search, open_data
from nbdask.io.formats.low_pass import LowPass, measure_low_pass
from nbdask.io.sources.heterodyne import PulsarPhase
from nbdask.io.sources.series import Series
from nbdask.timing.parfile import parse_par
from tests.io import makers as make
from tests.io.wideband import makers as wide

RATE, SECONDS = 16, 20_000
TIMES = (np.arange(SECONDS * RATE) + 0.5) / RATE


def as_cwinpy_makes(samples, knee, step=1, order=9):
    """Filtered forwards and backwards, and averaged over each step. There is a gap in the middle."""
    filtered = signal.sosfiltfilt(signal.butter(order, knee, fs=RATE, output="sos"), samples)
    gps = make.START + step * (np.arange(SECONDS // step) + 0.5)
    averages = filtered.reshape(len(gps), -1).mean(axis=1)
    series = Series("H1", gps, averages, step, PulsarPhase(make.PULSAR), 0.5 / step, averaged=True)
    return series.select((np.abs(gps - make.START - 9000) > 500) & (np.abs(gps - gps.mean()) < 9500))


def white(seed=0):
    return (
        np.random.default_rng(seed).standard_normal((len(TIMES), 2))
        @ [1, 1j]
        * make.NOISE
        * np.sqrt(RATE / 4)
    )


def write(path, series, **arguments):
    with h5py.File(make.write_cwinpy(path, series), "a") as file:
        file["HeterodynedDataHeterodyneArguments"] = [str({"crop": 60, **arguments}).encode()]
    return path


def gain(series, offset):
    expected = 1e-24 * np.exp(2j * np.pi * offset * (series.gps - make.START)) * series.response(offset)
    return np.vdot(expected, series.samples) / np.vdot(expected, expected)


@pytest.mark.parametrize(("knee", "step", "order"), [(0.1, 1, 9), (0.1, 1, 4), (0.5, 1, 9), (0.024, 20, 9)])
@pytest.mark.parametrize("fraction", [0.1, -0.9, 0.99])
def test_a_signal_within_the_knee_keeps_its_amplitude_and_phase(tmp_path, knee, step, order, fraction):
    made = as_cwinpy_makes(1e-24 * np.exp(2j * np.pi * fraction * knee * TIMES), knee, step, order)
    path = write(tmp_path / "a", made, filterknee=np.float64(knee), filterorder=order)
    (series,) = open_data(path).sources[0].series
    assert series.half_band == knee
    assert abs(gain(series, fraction * knee) - 1) < 0.02


def test_the_noise_within_the_knee_is_white_and_has_its_level(tmp_path):
    path = write(tmp_path / "a", as_cwinpy_makes(white(), 0.1), filterknee=0.1, filterorder=9)
    (series,) = open_data(path).sources[0].series
    _, density = signal.welch(
        series.samples / make.NOISE, 1 / series.step, nperseg=16, return_onesided=False, detrend=False
    )
    np.testing.assert_allclose(density, 0.5, rtol=4 / np.sqrt(len(series.gps) / 16))


def test_a_band_that_the_filter_has_removed_is_refused(tmp_path):
    data = open_data(write(tmp_path / "a", as_cwinpy_makes(white(), 0.1), filterknee=0.1, filterorder=9))
    with pytest.raises(InputError, match=r"filter .*knee 0.1 Hz.* has removed"):
        Search(data, make.PULSAR, frequency=(100.13, 100.15))


def test_one_minute_samples_are_left_as_they_are(tmp_path):
    made = make.noise(make.heterodyned(), 0.05)
    (series,) = open_data(write(tmp_path / "a", made, filterknee=0.1, filterorder=9)).sources[0].series
    assert np.array_equal(series.samples, made.samples)


@pytest.mark.parametrize("knee", [0.05, 0.1, 0.25, 0.4])
def test_a_filter_that_is_not_recorded_is_found_in_the_spectrum(tmp_path, knee):
    made = as_cwinpy_makes(white() + 1e-22 * np.exp(2j * np.pi * 0.3 * knee * TIMES), knee)
    found = measure_low_pass(made)
    assert (found.knee, found.order) == (pytest.approx(knee, rel=0.02), 9)
    (tmp_path / "H1.txt").write_text(make.as_text(made))
    with pytest.warns(InputWarning, match="its spectrum shows one"):
        data = open_data(tmp_path, heterodyne_par=make.PULSAR)
    assert data.coverage[0].half_band == pytest.approx(0.85 * knee, rel=0.02)


@pytest.mark.parametrize("noise", [0, 1e-3, 1])
@pytest.mark.parametrize("offset", [0, 0.004, 0.02])
def test_a_signal_is_not_taken_for_a_filter(noise, offset):
    made = as_cwinpy_makes(noise * white() + 1e-22 * np.exp(2j * np.pi * offset * TIMES), 7)
    assert measure_low_pass(made) is None


def test_the_filter_of_lalsuites_program_is_undone(tmp_path):
    _, ephemerides = wide.lalsuite(), pytest.importorskip("solar_system_ephemerides")
    rate, seconds, start, offset = 32, 400, wide.START, 0.08
    par = make.PAR.replace("F0 50", "F0 5").replace("F1 -1e-12\n", "")
    heterodyne = PulsarPhase(parse_par(par, "star"))
    times = np.arange(rate * seconds) / rate
    strain = 2e-24 * np.cos(2 * np.pi * (heterodyne.turns(start + times, "H1") + offset * times))
    frame = wide.write_frame(tmp_path / f"H-T-{start}-{seconds}.gwf", {"H1:STRAIN": strain}, rate)
    inputs = {
        "param-file": par,
        "data-file": f"H T {start} {seconds} file://localhost{frame}\n",
        "seg-file": f"{start} {start + seconds}\n",
    }
    options = {"ifo": "H1", "pulsar": "J0101+2020", "heterodyne-flag": 3, "channel": "H1:STRAIN"}
    options |= {"sample-rate": rate, "resample-rate": 1, "filter-knee": 0.1, "output-file": tmp_path / "out"}
    for body in ("earth", "sun"):
        options[f"ephem-{body}-file"] = ephemerides.body_ephemeris_path(body, "DE405")
    for name, text in inputs.items():
        options[name] = tmp_path / name
        options[name].write_text(text)
    program = shutil.which("lalpulsar_heterodyne", path=os.path.dirname(sys.executable))
    subprocess.run([program, *(f"--{name}={value}" for name, value in options.items())], check=True)
    (series,) = open_data(tmp_path / "out", heterodyne_par=heterodyne.pulsar).sources[0].series
    assert LowPass.of_lalsuite(0.1).response(offset) < 0.75
    assert abs(gain(series.select(np.abs(series.gps - start - 200) < 110), offset)) == pytest.approx(
        1, abs=0.01
    )
