"""LALSuite's signals, written in each format and searched from end to end."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nbdask
from nbdask.timing.parfile import parse_par
from tests.io.wideband import makers as make

lal, lalpulsar = make.lalsuite()
from tests.timing.lal_oracle import FILES, lal_ephemeris  # noqa: E402

RA, DEC = 1.2, -0.4
AMPLITUDE = {"cos_iota": 0.4, "psi": 0.3, "phase": 1.1}
DAY = 86_400
LEVELS = {"H1": 1e-23, "L1": 0.7e-23, "V1": 2e-23}
ORBIT = {
    "orbitasini": 1.4,
    "orbitPeriod": 5.0 * DAY,
    "orbitEcc": 0.1,
    "orbitArgp": 0.8,
    "orbitTp": make.START + 1000,
}


def mjd(gps):
    """Of a barycentric time on the GPS scale."""
    return f"{44244 + (gps + 51.184) / DAY:.13f}"


def pulsar(frequency, spindown, reference, extra=""):
    position = f"RAJD {np.degrees(RA):.14f}\nDECJD {np.degrees(DEC):.14f}\nUNITS TDB\nEPHEM DE440\n"
    return parse_par(
        f"{position}F0 {frequency / 2}\nF1 {spindown / 2}\nPEPOCH {mjd(reference)}\n{extra}", "a test"
    )


def source(h0, frequency, spindown, reference, **more):
    """A signal, as LALSuite's options describe it."""
    keys = {"Alpha": RA, "Delta": DEC, "Freq": frequency, "f1dot": spindown, "refTime": reference, "h0": h0}
    keys |= {"cosi": AMPLITUDE["cos_iota"], "psi": AMPLITUDE["psi"], "phi0": AMPLITUDE["phase"], **more}
    return "{" + ";".join(f"{key}={value}" for key, value in keys.items()) + "}"


def run_lalsuite(program, **options):
    ephemerides = {
        f"ephem{body.title()}": FILES / body / f"{body}00-40-DE440.dat.gz" for body in ("earth", "sun")
    }
    arguments = [f"--{key}={value}" for key, value in (options | ephemerides).items()]
    return subprocess.run(
        [Path(sys.executable).parent / f"lalpulsar_{program}", *arguments],
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def loudest(data, star, **settings):
    return nbdask.Search(data, star, **{"band": 2e-4, "statistic": "2F"} | settings).run(quick=True)[
        "loudest"
    ]


class TestOneSignalInEveryFormat:
    RATE, SECONDS, H0, FREQUENCY, SPINDOWN = 32, 40 * 4096, 5e-24, 10.01234, -2e-10
    MIDDLE = make.START + SECONDS // 2

    @pytest.fixture(scope="class")
    @classmethod
    def strain(cls):
        described = lal.CreateStringVector(source(cls.H0, cls.FREQUENCY, cls.SPINDOWN, cls.MIDDLE))
        signals = lalpulsar.PulsarParamsFromUserInput(described, None)
        site, epoch = lal.cached_detector_by_prefix["H1"], lal.LIGOTimeGPS(make.START)
        wave = lalpulsar.GenerateCWSignalTS(
            signals.data[0], site, epoch, cls.SECONDS, cls.RATE, 0, lal_ephemeris("DE440"), 0
        )
        return wave.data.data + make.white(cls.SECONDS, cls.RATE)

    @pytest.fixture(scope="class")
    @classmethod
    def from_array(cls, strain):
        return cls.search(nbdask.from_strain(strain, detector="H1", start=make.START, sample_rate=cls.RATE))

    @classmethod
    def search(cls, data):
        star = pulsar(cls.FREQUENCY + 3e-5, cls.SPINDOWN + 1e-10, cls.MIDDLE)
        assert (data.start + data.end) / 2 == pytest.approx(cls.MIDDLE, abs=1e-3)
        return loudest(data, star, spindown=(-5e-10, 1e-10))

    def test_the_array_gives_the_injected_parameters(self, from_array):
        error = 4 / from_array["snr"]
        assert from_array["snr"] > 50
        assert from_array["frequency"] == pytest.approx(self.FREQUENCY, abs=error / self.SECONDS)
        assert from_array["spindown"] == pytest.approx(self.SPINDOWN, abs=8 * error / self.SECONDS**2)
        assert from_array["h0"] == pytest.approx(self.H0, rel=2 * error)
        for name, value in AMPLITUDE.items():
            assert from_array[name] == pytest.approx(value, abs=3 * error)

    @pytest.mark.parametrize("form", ["hdf5", "frames", "sft", "tukey", "overlapping hann", "sfdb", "store"])
    def test_each_format_gives_the_same_parameters(self, tmp_path, strain, from_array, form):
        rate, path = self.RATE, tmp_path / "data"
        if form in ("hdf5", "store"):
            make.write_hdf5_files(tmp_path, strain, rate, 4096, compression=None)
        elif form == "frames":
            for first in range(0, self.SECONDS, 8192):
                channels = {"H1:STRAIN": strain[first * rate :][: 8192 * rate]}
                make.write_frame(
                    tmp_path / f"H-T-{make.START + first}-8192.gwf", channels, rate, make.START + first
                )
        elif form == "sfdb":
            make.write_sfdb(path, strain, rate, 1024)
        else:
            window = {"sft": (), "tukey": ("tukey", 0.001), "overlapping hann": ("hann", 0.0, 1024)}[form]
            make.write_lal_sfts(path, strain, rate, 2048, *window, between=(9.5, 10.5))
        data = nbdask.open_data(tmp_path, channel="H1:STRAIN", quality="DATA")
        if form == "store":
            (made,) = nbdask.extract(
                data, pulsar(self.FREQUENCY, self.SPINDOWN, self.MIDDLE), tmp_path / "out"
            )
            data = nbdask.open_data(made.path, start=make.START + 60, end=make.START + self.SECONDS - 60)
        # The noise is the same in all, so they must agree to well within the error of one.
        found, error = self.search(data), 1 / from_array["snr"]
        assert found["frequency"] == pytest.approx(from_array["frequency"], abs=error / self.SECONDS / 2)
        assert found["spindown"] == pytest.approx(from_array["spindown"], abs=4 * error / self.SECONDS**2)
        assert found["twoF"] == pytest.approx(from_array["twoF"], rel=0.03)
        assert found["h0"] == pytest.approx(from_array["h0"], rel=error)
        for name in AMPLITUDE:
            assert found[name] == pytest.approx(from_array[name], abs=error)


def with_o3_gaps(reference_data, folder, days):
    """LALSuite's options for three unequal detectors, with an SFT wherever O3 had room for one."""
    for detector in LEVELS:
        segments = np.loadtxt(reference_data / "segments" / f"o3a_{detector}_times.dat", dtype=int)
        starts = np.concatenate([np.arange(start, end - 1799, 1800) for start, end, _ in segments])
        np.savetxt(folder / detector, starts[starts < make.START + days * DAY], "%d 0")
    stamps = ",".join(str(folder / detector) for detector in LEVELS)
    return {
        "IFOs": ",".join(LEVELS),
        "sqrtSX": ",".join(map(str, LEVELS.values())),
        "timestampsFiles": stamps,
    }


@pytest.mark.parametrize("orbit", [{}, ORBIT], ids=["isolated", "binary"])
def test_two_f_is_lalsuites_with_o3s_gaps_and_unequal_detectors(reference_data, tmp_path, orbit):
    reference, frequency, spindown = make.START + 10 * DAY, 100.0123, -1e-10
    signal = source(8e-25, frequency, spindown, reference, **orbit)
    detectors = with_o3_gaps(reference_data, tmp_path, 20)
    run_lalsuite(
        "Makefakedata_v5",
        **detectors,
        fmin=99.85,
        Band=0.3,
        outSFTdir=tmp_path,
        injectionSources=signal,
        randSeed=1,
    )
    point = {"Alpha": RA, "Delta": DEC, "Freq": frequency, "f1dot": spindown, "refTime": reference, **orbit}
    method = {"FstatMethod": "DemodGeneric", "Dterms": 40, "assumeSqrtSX": detectors["sqrtSX"]}
    run_lalsuite(
        "ComputeFstatistic_v2", **point, **method, DataFiles=tmp_path / "*.sft", outputFstat=tmp_path / "2F"
    )
    theirs = np.loadtxt(tmp_path / "2F", comments="%")[6]

    binary = f"BINARY BT\nA1 1.4\nPB 5\nECC 0.1\nOM {np.degrees(0.8)}\nT0 {mjd(make.START + 1000)}\n"
    star = pulsar(frequency, spindown, reference, binary if orbit else "")
    found = loudest(nbdask.open_data(tmp_path / "*.sft"), star)
    assert theirs > 1000
    assert found["twoF"] == pytest.approx(theirs, rel=0.03)


def test_a_glitching_source_comes_back_with_its_predicted_snr(reference_data, tmp_path):
    h0, frequency, spindown, jump, steepening = 1e-24, 100.0123, -1e-10, 2e-5, -1e-12
    glitch = make.START + 8 * DAY
    before = {"transientWindowType": "rect", "transientStartTime": make.START - DAY, "transientTau": 9 * DAY}
    after = {"transientWindowType": "rect", "transientStartTime": glitch, "transientTau": 20 * DAY}
    signals = [
        source(h0, frequency, spindown, glitch, **before),
        source(h0, frequency + jump, spindown + steepening, glitch, **after),
    ]
    detectors = with_o3_gaps(reference_data, tmp_path, 20)
    run_lalsuite(
        "Makefakedata_v5",
        **detectors,
        fmin=99.85,
        Band=0.3,
        outSFTdir=tmp_path,
        injectionSources=",".join(signals),
        randSeed=1,
    )
    wave = {"Alpha": RA, "Delta": DEC, "Freq": frequency, "h0": h0, "cosi": 0.4, "psi": 0.3}
    printed = run_lalsuite(
        "PredictFstat", **wave, DataFiles=tmp_path / "*.sft", assumeSqrtSX=detectors["sqrtSX"]
    )
    predicted = np.sqrt(float(printed.split()[-1]) - 4)

    data = nbdask.open_data(tmp_path / "*.sft")
    terms = f"GLEP_1 {mjd(glitch)}\nGLF0_1 {jump / 2}\nGLF1_1 {steepening / 2}\n"
    assert loudest(data, pulsar(frequency, spindown, glitch, terms))["snr"] == pytest.approx(predicted, abs=4)
    # Without the glitch in the par file, the later spin-down lies outside the search.
    with pytest.warns(nbdask.InputWarning, match="outside the searched region"):
        unaware = loudest(data, pulsar(frequency, spindown, glitch))
    assert unaware["snr"] < 0.8 * predicted
