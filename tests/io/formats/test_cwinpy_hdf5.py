import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbdask.errors import InputError, InputWarning
from nbdask.io.opening import open_data
from tests.io import makers as make
from tests.io.mutation import mutated, refusal_allowed

SERIES = make.noise(make.heterodyned(), 0.05)


def read(path, **options):
    return open_data(path, **options).sources[0].series[0]


@pytest.mark.parametrize("layout", ["segments", "times", "x0"])
def test_each_layout_gives_the_series(tmp_path, layout):
    written = make.noise(make.heterodyned(), 0.05, duty_cycle=1 if layout == "x0" else 0.7)
    with h5py.File(make.write_cwinpy(tmp_path / "f", written, x0=written.gps[0]), "a") as file:
        if layout == "times":
            file["HeterodynedData"].attrs["times"] = file["HeterodynedDataTimeSegments"][()]
        if layout != "segments":
            del file["HeterodynedDataTimeSegments"]
    series = read(tmp_path / "f")
    assert np.array_equal(series.gps, written.gps)
    assert np.array_equal(series.samples, written.samples)
    assert (series.heterodyne, series.averaged) == (SERIES.heterodyne, True)


def test_a_recent_file_that_lost_its_segments_is_not_read_as_one_run(tmp_path):
    path = make.write_cwinpy(tmp_path / "f", SERIES, x0=SERIES.gps[0], cwinpy_version="1.5.0")
    with h5py.File(path, "a") as file:
        del file["HeterodynedDataTimeSegments"]
    with pytest.raises(InputError, match="segments are missing"):
        read(path)


def test_the_real_file_has_its_runs(reference_data):
    series = read(reference_data / "o1-pulsar03" / "H1.hdf5")
    assert (len(series.gps), len(series.run_starts()), series.gps[0]) == (74_396, 247, 1129136826)


@pytest.mark.parametrize(
    ("flag", "lines"),
    [
        ("include_bsb", make.ORBIT),
        ("include_glitch", "GLEP_1 58570\nGLF0_1 1e-6\n"),
        ("include_fitwaves", "WAVE_OM 0.01\nWAVEEPOCH 58570\nWAVE1 0.1 0.2\n"),
    ],
)
def test_an_effect_that_was_left_in_is_no_part_of_the_heterodyne(tmp_path, flag, lines):
    for included in (True, False):
        path = make.write_cwinpy(tmp_path / "f", SERIES, par=make.PAR + lines, **{flag: included})
        assert (read(path).heterodyne.pulsar == make.PULSAR) is not included


def test_data_without_barycentring_are_refused_unless_they_were_only_converted(tmp_path):
    with pytest.raises(InputError, match="second stage"):
        read(make.write_cwinpy(tmp_path / "f", SERIES, include_ssb=False, filter_history=np.zeros(3)))
    with pytest.warns(InputWarning, match="simulated or converted"):
        read(make.write_cwinpy(tmp_path / "f", SERIES, include_ssb=False))


@pytest.mark.parametrize("include_ssb", [True, False])
def test_tempo2_removed_the_whole_phase_whatever_the_flags_say(tmp_path, include_ssb):
    path = make.write_cwinpy(
        tmp_path / "f", SERIES, par=make.PAR + make.ORBIT, include_ssb=include_ssb, include_bsb=False
    )
    with h5py.File(path, "a") as file:
        file["HeterodynedDataHeterodyneArguments"] = [str({"usetempo2": True, "filterknee": None}).encode()]
    assert read(path).heterodyne.pulsar == make.BINARY


def test_terms_that_lalsuite_does_not_model_were_not_removed(tmp_path):
    par = make.PAR + "SIFUNC 2 0\nIFUNC1 58570 0.01 0\nIFUNC2 58590 0.02 0\n"
    assert read(make.write_cwinpy(tmp_path / "f", SERIES, par=par)).heterodyne.pulsar == make.PULSAR


def test_a_file_that_the_user_has_open_is_read(tmp_path):
    with h5py.File(path := make.write_cwinpy(tmp_path / "f", SERIES)):
        assert np.array_equal(read(path).samples, SERIES.samples)


def test_the_embedded_par_file_has_lalsuites_defaults(tmp_path):
    par = make.PAR.replace("UNITS TDB\nEPHEM DE405\n", "")
    pulsar = read(make.write_cwinpy(tmp_path / "f", SERIES, par=par)).heterodyne.pulsar
    assert (pulsar.units, pulsar.ephemeris) == ("TCB", "DE405")


def test_what_the_file_lacks_is_asked_for(tmp_path):
    path = make.write_cwinpy(tmp_path / "f", SERIES, par="None", detector=None)
    with pytest.raises(InputError, match="which detector"):
        read(path)
    with pytest.raises(InputError, match="--heterodyne-par"):
        read(f"L1:{path}")
    assert read(f"L1:{path}", heterodyne_par=make.BINARY).heterodyne.pulsar == make.BINARY


@pytest.mark.parametrize(("size", "message"), [(10**12, "over the limit"), (10**7, "far more values")])
def test_a_huge_claim_is_refused_unread(tmp_path, size, message):
    with h5py.File(tmp_path / "f", "w") as file:
        file.create_dataset("HeterodynedData", (size,), complex, chunks=(1000,))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "f")


def test_times_that_do_not_fit_the_samples_are_refused(tmp_path):
    with pytest.raises(InputError, match="do not fit"):
        read(make.write_cwinpy(tmp_path / "f", SERIES, dt=30.0))


@pytest.mark.parametrize(("mark", "offset", "value"), [(b"GCOL", 25, 1), (b"par\0\0\0\0\0\x19", 9, 7)])
def test_damage_that_would_hang_or_crash_the_hdf5_library_is_refused(tmp_path, mark, offset, value):
    path = make.write_cwinpy(tmp_path / "f", SERIES)
    content = bytearray(path.read_bytes())
    content[content.index(mark) + offset] = value
    path.write_bytes(content)
    with pytest.raises(InputError, match="corrupt"):
        read(path)


@settings(max_examples=200)
@given(st.data())
def test_a_damaged_file_gives_a_series_or_an_input_error(tmp_path, draws):
    path = make.write_cwinpy(tmp_path / "f", SERIES)
    path.write_bytes(draws.draw(mutated(path.read_bytes())))
    with refusal_allowed():
        assert np.isfinite(read(path).samples).all()
