import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, InputWarning, open_data
from tests.io.mutation import mutated, refusal_allowed
from tests.io.wideband import makers as make

RATE, LENGTH, SECONDS, TONE = 16, 1024, 20_480, 5.0123
BAND = make.band(5.0, 5.02)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return make.write_sfdb(tmp_path_factory.mktemp("sfdb") / "a.SFDB09", make.white(256, RATE), RATE, 128)


@pytest.mark.parametrize("short_bins", [16, 0])
def test_bins_are_those_that_lalsuite_reads(tmp_path, short_bins):
    _, lalpulsar = make.lalsuite()
    path = make.write_sfdb(
        tmp_path / "a.SFDB09", make.white(SECONDS, RATE), RATE, LENGTH, short_bins=short_bins
    )
    both = lalpulsar.ReadSFDB(5.0, 5.5, str(path), None, None)
    theirs = both.data[0].data
    catalogue = open_data(path).sources[0].sets[0].catalogue
    assert catalogue.gps.tolist() == [float(each.epoch) for each in theirs]
    ours = catalogue.bins(catalogue.gps, 5 * LENGTH, theirs[0].data.length)
    np.testing.assert_allclose(ours, [each.data.data for each in theirs], rtol=1e-5)


@pytest.mark.parametrize(("wink", "order"), [(0, "<"), (1, "<"), (2, "<"), (4, "<"), (5, "<"), (5, ">")])
def test_a_wave_keeps_its_amplitude_and_each_instant_counts_once(tmp_path, wink, order):
    path = make.write_sfdb(tmp_path / "a", make.tone(SECONDS, RATE, TONE, 1e-22), RATE, LENGTH, wink, order)
    (series,) = open_data(path).read(BAND)
    assert abs(make.gain(series, TONE, 1e-22) - 1) < 0.005
    np.testing.assert_allclose(np.diff(series.gps), series.step, rtol=1e-6)
    assert SECONDS - LENGTH / 2 < make.seconds(series) <= SECONDS + 1e-6


def test_times_outside_science_segments_are_gaps(tmp_path):
    strain = make.white(SECONDS, RATE)
    strain[3000 * RATE : 9000 * RATE] = 0
    (series,) = open_data(make.write_sfdb(tmp_path / "a", strain, RATE, LENGTH)).read(make.band(4.9, 5.1))
    assert not np.any(np.abs(series.gps - make.START - 6000) < 3000)
    assert make.seconds(series) > SECONDS - 6000 - 300
    assert make.powers(series).mean() == pytest.approx(1, abs=4 / np.sqrt(len(series.gps)))


def test_a_transform_of_nan_is_a_gap(tmp_path):
    strain = make.white(SECONDS, RATE)
    strain[5000 * RATE] = np.nan
    with pytest.warns(InputWarning, match="2 of its 39 FFTs hold NaN"):
        data = open_data(make.write_sfdb(tmp_path / "a", strain, RATE, LENGTH))
    (series,) = data.read(make.band(4.9, 5.1))
    assert not np.any(np.abs(series.gps - make.START - 4864) < 256)
    assert make.seconds(series) == pytest.approx(SECONDS - 512, abs=250)
    assert data.summary()["bands"][0]["seconds"] == pytest.approx(make.seconds(series), abs=30)
    assert make.powers(series).mean() == pytest.approx(1, abs=4 / np.sqrt(len(series.gps)))


def test_a_cut_file_is_named(tmp_path, small):
    (path := tmp_path / "cut.SFDB09").write_bytes(small.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"cut\.SFDB09: FFT 3.*cut short"):
        open_data(path)


@given(st.data())
def test_a_mutated_file_gives_data_or_an_input_error(tmp_path, small, data):
    content = small.read_bytes()
    place, word = 4 * data.draw(st.integers(0, 52)), data.draw(st.binary(min_size=4, max_size=4))
    for damaged in (data.draw(mutated(content)), content[:place] + word + content[place + 4 :]):
        (path := tmp_path / "a.SFDB09").write_bytes(damaged)
        with refusal_allowed():
            assert all(np.isfinite(series.samples).all() for series in open_data(path).read(BAND))
