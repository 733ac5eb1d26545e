import json

import lalpulsar
import numpy as np
import pytest

from nbdask.cli.main import main
from nbdask.io.opening import open_data
from nbdask.physics.polarisation import Amplitude
from nbdask.preprocess.signal import Signal
from nbdask.timing.parfile import read_par
from tests.io import makers as make

WAVE = ["--h0", "2e-23", "--cos-iota", "-0.3", "--psi", "0.2", "--phase", "1"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "star.par").write_text(make.PAR)


def simulate(capsys, *options, out="out"):
    assert main(["simulate", "--out", out, "--json", *options]) == 0
    return json.loads(capsys.readouterr().out)


def recovery_error(result):
    given = result["signal"]
    amplitude = Amplitude(2e-23, -0.3, 0.2, 1.0)
    signal = Signal(make.PULSAR, amplitude, given["frequency"], given["spindown"], given["reference_gps"])
    found = make.measure(map(make.known_weights, open_data("out").read(signal.band())), signal)[1]
    return make.amplitude_error(found, amplitude.complex_amplitudes)


def test_the_store_holds_the_signal_that_was_asked_for(capsys):
    options = [
        "--par",
        "star.par",
        "--days",
        "3",
        "--frequency",
        "100.003",
        "--spindown",
        "-3e-12",
        "--seed",
        "1",
    ]
    result = simulate(capsys, *options, *WAVE)
    assert (result["signal"]["frequency"], result["signal"]["spindown"]) == (100.003, -3e-12)
    assert result["signal"]["reference_gps"] == make.START + 1.5 * make.DAY
    assert recovery_error(result) < 0.02
    assert open_data("out").summary()["provenance"][0]["signal"] == result["signal"]


def test_a_signal_is_added_to_given_data(capsys, tmp_path):
    (tmp_path / "real.txt").write_text(make.as_text(make.noise(make.heterodyned(), 4)))
    result = simulate(capsys, "--par", "star.par", "--data", "L1:real.txt", *WAVE)
    assert result["detectors"] == ["L1"]
    assert recovery_error(result) < 0.03


def test_each_detector_has_its_own_segments_and_noise(capsys, tmp_path):
    (tmp_path / "h1").write_text("1240000000 1240006000\n")
    (tmp_path / "v1").write_text("1240003000 1240006000\n1240009000 1240012000\n")
    source = ["--ra", "05:34:32", "--dec", "-22:00:52", "--frequency", "60"]
    times = ["--detector", "H1", "--detector", "V1", "--segments", "H1:h1", "--segments", "V1:v1"]
    result = simulate(capsys, *source, *times, "--noise", "V1:3e-23")
    assert [(band["detector"], band["segments"]) for band in result["bands"]] == [("H1", 1), ("V1", 2)]
    assert result["noise"] == {"H1": 1e-23, "V1": 3e-23}


def test_the_times_are_given_as_for_a_search(capsys):
    times = "--start 2019-04-02 --end 2019-04-02T06:00:00 --reference-gps 2019-04-02T01:00:00"
    result = simulate(capsys, "--par", "star.par", *times.split())
    assert result["signal"]["reference_gps"] - result["start_gps"] == 3600
    assert result["days"] == pytest.approx(0.25, rel=0.003)


def test_the_printed_seed_repeats_the_noise(capsys):
    assert main(["simulate", "--par", "star.par", "--days", "1", "--out", "first"]) == 0
    simulate(capsys, "--par", "star.par", "--days", "1", "--seed", capsys.readouterr().out.split()[-1])
    assert open_data("first").fingerprint == open_data("out").fingerprint


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--par star.par --out star.par", "exists already"),
        ("--ra 1 --dec 2", "--frequency"),
        ("--par star.par --h0 1e-24 --cos-iota 2", "cos ι"),
        ("--par star.par --noise loud", "loud: cannot read the noise curve"),
        ("--par star.par --noise V1:1e-23", "not simulated"),
        ("--par star.par --data x --noise 1e-23", "for Gaussian noise"),
        ("--par star.par --exclude times.txt", "for given data"),
    ],
)
def test_bad_options_exit_2_and_write_nothing(capsys, tmp_path, options, message):
    assert main(["simulate", "--out", "out", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == [make.PAR]


WINDOW = "H0 2e-23\nTRANSIENTWINDOWTYPE {}\nTRANSIENTSTARTTIME 58575.25\nTRANSIENTTAU 0.5\n"


@pytest.mark.parametrize(("units", "shape"), [("TDB", "RECT"), ("TCB", "exp")])
def test_the_par_files_window_is_injected_as_lalsuite_reads_it(capsys, tmp_path, units, shape):
    (tmp_path / "star.par").write_text(make.PAR.replace("TDB", units) + WINDOW.format(shape))
    theirs = lalpulsar.ReadTEMPOParFile("star.par")
    onset, tau = (lalpulsar.PulsarGetREAL8Param(theirs, f"TRANSIENT{key}") for key in ("STARTTIME", "TAU"))
    common = ["--par", "star.par", "--days", "2", "--noise", "1e-30", "--detector", "H1"]
    signal = simulate(capsys, *common)["signal"]
    assert (signal["transient"], signal["duration"]) == (shape.lower(), tau)
    assert signal["onset_gps"] == pytest.approx(onset, rel=0, abs=1e-5)
    from_python = Signal.from_par(read_par("star.par"), signal["reference_gps"])
    assert (from_python.onset_gps, from_python.duration) == (signal["onset_gps"], tau)
    (series,) = open_data("out").read(from_python.band())
    assert np.abs(series.samples[series.gps < onset - 7200]).max() < 0.01 * np.abs(series.samples).max()
    changed = simulate(capsys, *common, "--duration", "3h", out="other")["signal"]
    assert (changed["onset_gps"], changed["duration"]) == (signal["onset_gps"], 10_800)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [("RECT", "HANN", "WINDOWTYPE"), ("58575.25", "1238166018", "STARTTIME"), ("TRANSIENTTAU", "#", "TAU")],
)
def test_a_window_that_is_not_whole_is_refused(capsys, tmp_path, old, new, key):
    (tmp_path / "star.par").write_text(make.PAR + WINDOW.format("RECT").replace(old, new))
    assert main(["simulate", "--par", "star.par", "--out", "out"]) == 2
    assert f"needs a TRANSIENT{key}" in capsys.readouterr().err
