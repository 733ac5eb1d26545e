import numpy as np
import pytest

from nbdask import InputWarning, from_strain, open_data
from nbdask.cli.main import main
from nbdask.io.wideband import strain_source
from tests.io.wideband import makers as make

RATE, SECONDS = 16, 8192
BAND = make.band(5, 5.1)
STRAIN = make.white(SECONDS, RATE)
STRAIN[1000 * RATE : 2500 * RATE], STRAIN[4000 * RATE : 5000 * RATE] = np.nan, 0
LIVE = [0, 1000, 2500, 4000, 5000, SECONDS]


def live(data):
    assert data.summary()["bands"][0]["seconds"] == np.ptp(data.segments("H1"), axis=1).sum()
    return (data.segments("H1") - make.START).ravel().tolist()


def test_nan_and_zeros_are_not_live_time(tmp_path):
    assert live(open_data(make.write_hdf5(tmp_path / "a", STRAIN, RATE))) == LIVE
    assert live(from_strain(STRAIN, detector="H1", start=make.START, sample_rate=RATE)) == LIVE


def test_an_extraction_finds_the_gaps_of_strain_that_is_too_long_to_read_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(strain_source, "_SCANNED_SAMPLES", 0)
    path = make.write_hdf5(tmp_path / "a", STRAIN, RATE)
    for extract in [lambda data: data.stage(BAND, tmp_path / "staged")] * 2 + [lambda data: data.read(BAND)]:
        data = open_data(path)
        assert live(data) == [0, SECONDS]
        extract(data)
        assert live(data) == LIVE
        assert data.fingerprint == open_data(path).fingerprint


def test_a_detector_of_nothing_but_nan_is_named():
    data = from_strain({"H1": STRAIN, "L1": STRAIN * np.nan}, start=make.START, sample_rate=RATE)
    with pytest.warns(InputWarning, match="L1 is left out: its strain is all NaN or zero"):
        assert [each["seconds"] for each in data.summary()["bands"]] == [SECONDS - 2500, 0]


def test_zeros_within_transforms_are_not_live_time(tmp_path):
    path = make.write_lal_sfts(tmp_path / "a.sft", np.nan_to_num(STRAIN), RATE, 512)
    assert live(open_data(path)) == pytest.approx(LIVE, abs=25)


@pytest.mark.parametrize("value", [np.nan, 0.0])
@pytest.mark.parametrize("command", ["search", "plan", "simulate"])
def test_strain_without_one_valid_sample_is_refused_by_name(tmp_path, capsys, command, value):
    make.write_hdf5(tmp_path / "empty.hdf5", np.full(1024 * 64, value), 64)
    words = [command, "--data", str(tmp_path / "empty.hdf5"), "--ra", "10", "--dec", "20"]
    words += ["--frequency", "20"]
    words += ["--spindown", "0"] if command == "simulate" else ["20.01", "--spindown", "0", "0"]
    words += [] if command == "plan" else ["--out", str(tmp_path / "out")]
    assert main(words + ["--scheduler", "threads"] * (command == "search")) == 2
    assert "empty.hdf5: there are no valid data" in capsys.readouterr().err
