import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, InputWarning, from_strain, open_data
from tests.io.mutation import mutated, refusal_allowed
from tests.io.wideband import makers as make

gwpy = pytest.importorskip("gwpy.timeseries")
RATE, START = 64, make.START + 0.25
BAND, NOISE = make.band(20, 20.5), make.white(200, RATE)


def series(name="H1:STRAIN", samples=NOISE, **options):
    return gwpy.TimeSeries(samples, **{"t0": START, "sample_rate": RATE, "name": name, **options})


def assert_noise(data, detector="H1"):
    (found,) = data.read(BAND)
    (expected,) = from_strain(NOISE, detector=detector, start=START, sample_rate=RATE).read(BAND)
    assert (found.detector, found.gps.tolist()) == (detector, expected.gps.tolist())
    np.testing.assert_allclose(found.samples, expected.samples, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "file"),
    [
        ("H1:STRAIN", {}, "a.hdf5"),
        ("H1:STRAIN", {"path": "strain", "compression": None}, "a.hdf5"),
        ("H1:STRAIN", {"path": "strain/Strain"}, "a.h5"),
        ("Strain", {}, "H-H1_fetched.hdf5"),
        (None, {"path": "deep/in/the file"}, "H1.hdf5"),
    ],
)
def test_a_series_is_read_whatever_its_dataset_is_called(tmp_path, name, options, file):
    series(name).write(tmp_path / file, **options)
    with pytest.warns(InputWarning, match="no quality mask"):
        assert_noise(open_data(tmp_path))


def test_channel_chooses_among_several_series(tmp_path):
    names = {"H1:OTHER": NOISE[::-1].copy(), "H1:STRAIN": NOISE, "L1:STRAIN": NOISE}
    gwpy.TimeSeriesDict({name: series(name, each) for name, each in names.items()}).write(tmp_path / "a.h5")
    assert_noise(open_data(tmp_path, channel="H1:STRAIN", quality="DATA"))
    assert_noise(open_data(f"L1:{tmp_path}", quality="DATA"), "L1")
    for channel in (None, "H1:STRIAN"):
        with pytest.raises(InputError, match="--channel one of: H1:OTHER, H1:STRAIN, L1:STRAIN"):
            open_data(tmp_path, channel=channel)


@pytest.mark.parametrize(
    ("make_series", "message"),
    [
        (lambda: series("Strain"), "which detector"),
        (lambda: series(unit="m"), "is in 'm'"),
        (lambda: series().asd(4), "against 'Hz'"),
        (lambda: series(t0=0), "not a GPS time"),
    ],
)
def test_a_series_that_is_not_a_detectors_strain_is_refused(tmp_path, make_series, message):
    make_series().write(tmp_path / "a.hdf5")
    with pytest.raises(InputError, match=message):
        open_data(tmp_path / "a.hdf5")


@given(st.data())
def test_a_mutated_file_gives_data_or_an_input_error(tmp_path, data):
    series(samples=NOISE[:640]).write(path := tmp_path / "a.hdf5", overwrite=True)
    path.write_bytes(data.draw(mutated(path.read_bytes())))
    with refusal_allowed():
        assert all(np.isfinite(each.samples).all() for each in open_data(path).read(BAND))
    path.unlink()
