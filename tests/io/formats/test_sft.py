import pickle
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, InputWarning, open_data
from nbdask.io.formats import sft
from tests.io.mutation import mutated, refusal_allowed
from tests.io.wideband import makers as make

RATE, SECONDS, TONE = 16, 72_000, 5.0123
BAND = make.band(5.0, 5.02)
WINDOWS = [
    ("rectangular", 0.0, 1800, 1.0),
    ("rectangular", 0.0, 1500, 0.98),
    ("tukey", 0.001, 1800, 1.0),
    ("tukey", 0.5, 900, 0.99),
    ("hann", 0.0, 900, 0.99),
    ("hann", 0.0, 1800, 0.78),
]


@pytest.fixture(scope="module")
def noise():
    return make.white(SECONDS, RATE)


@pytest.fixture(scope="module")
def merged(noise, tmp_path_factory):
    return make.write_lal_sfts(
        tmp_path_factory.mktemp("sft") / "all.sft", noise, RATE, 1800, between=(4.5, 5.5)
    )


def read(paths, band=BAND, **options):
    (series,) = open_data(paths, **options).read(band)
    return series


def same(one, other):
    return np.array_equal(one.gps, other.gps) and np.array_equal(one.samples, other.samples)


def test_every_valid_conformance_file_is_read_and_every_bad_one_refused(reference_data):
    paths = sorted((reference_data / "sft-format").iterdir())
    assert len(paths) == 22
    for path in paths:
        if "bad" in path.name:
            with pytest.raises(InputError, match=path.name):
                open_data(path)
        else:
            seconds, nanoseconds = struct.unpack("<8xii", path.read_bytes()[:16])
            assert open_data(path).start == pytest.approx(seconds + 1e-9 * nanoseconds, abs=1e-10)


@pytest.mark.parametrize(("window", "beta", "stride", "share"), WINDOWS)
def test_a_wave_keeps_its_amplitude_and_phase_under_any_window(tmp_path, window, beta, stride, share):
    path = make.write_lal_sfts(
        tmp_path / "a.sft", make.tone(SECONDS, RATE, TONE, 1e-22), RATE, 1800, window, beta, stride
    )
    series = read(path)
    assert abs(make.gain(series, TONE, 1e-22) - 1) < 0.005
    assert share <= make.seconds(series) / (open_data(path).end - open_data(path).start) + 1e-9 <= 1.001
    assert np.diff(series.gps).min() > 0.999 * series.step


@pytest.mark.parametrize(("window", "beta", "stride", "_"), WINDOWS)
def test_noise_is_white_and_at_its_level_under_any_window(tmp_path, noise, window, beta, stride, _):
    series = read(
        make.write_lal_sfts(tmp_path / "a.sft", noise, RATE, 1800, window, beta, stride), make.band(4.9, 5.1)
    )
    error = 4 / np.sqrt(len(series.gps))
    assert make.powers(series).mean() == pytest.approx(1, abs=error)
    samples = series.samples.astype(complex) / series.samples.astype(complex).std()
    correlations = np.fft.ifft(np.abs(np.fft.fft(samples)) ** 2)[1:2000] / len(samples)
    assert np.abs(correlations).max() < error


@pytest.mark.parametrize("length", [4, 60, 7200])
def test_sfts_may_have_any_length(tmp_path, length):
    series = read(
        make.write_lal_sfts(tmp_path / "a.sft", make.tone(14_400, 64, 15.0123, 1e-22), 64, length),
        make.band(15, 15.02),
    )
    assert abs(make.gain(series, 15.0123, 1e-22) - 1) < 0.005
    assert series.step > 1


def test_a_band_with_few_spare_bins_loses_under_one_percent(tmp_path):
    frequency = 5 + 8.5 / 1800
    path = make.write_lal_sfts(
        tmp_path / "a.sft", make.tone(SECONDS, RATE, frequency, 1e-22), RATE, 1800, between=(5, 5.03)
    )
    low, _ = open_data(path).held_range(BAND)
    assert low < frequency + 5e-4
    assert abs(make.gain(read(path, make.band(low, low + 0.01)), frequency, 1e-22) - 1) < 0.01
    with pytest.raises(InputError, match="they hold"):
        read(path, make.band(5.0, 5.01))


def test_single_files_byte_order_and_repeats_change_nothing(tmp_path, merged):
    for number, content in enumerate(make.rewritten_sfts(merged.read_bytes(), ">")):
        (tmp_path / f"{number * 7 % 40}.sft").write_bytes(content)
    assert same(read(tmp_path), read(merged))
    assert same(read([tmp_path, merged]), read(merged))


def test_files_split_by_frequency_are_joined(tmp_path, noise, merged):
    for low, high in [(4.5, 5.0), (5.0, 5.1), (5.05, 5.5)]:
        make.write_lal_sfts(tmp_path / f"{low}.sft", noise, RATE, 1800, between=(low, high))
    assert same(read(tmp_path, make.band(4.95, 5.15)), read(merged, make.band(4.95, 5.15)))


def test_different_sfts_of_the_same_time_are_refused(tmp_path, merged):
    other = make.write_lal_sfts(tmp_path / "other.sft", make.white(3600, RATE, seed=1), RATE, 1800)
    with pytest.raises(InputError, match="different data of H1"):
        open_data([merged, other])


def test_the_fingerprint_follows_the_content_and_not_the_place(tmp_path, merged):
    (copy := tmp_path / "copy").write_bytes(merged.read_bytes())
    assert open_data(copy).fingerprint == open_data(merged).fingerprint
    copy.write_bytes(
        b"".join(make.rewritten_sfts(merged.read_bytes(), change=lambda _, bins: bins.put(9, 0)))
    )
    assert open_data(copy).fingerprint != open_data(merged).fingerprint


def test_the_source_pickles_without_its_bins(merged):
    content = pickle.dumps(open_data(merged))
    assert len(content) < merged.stat().st_size / 100
    assert same(pickle.loads(content).read(BAND)[0], read(merged))


@pytest.mark.parametrize(
    ("window", "beta", "shown"),
    [("hann", 0, "hann"), ("tukey", 0.5, "tukey:0.[45]"), ("tukey", 0.1, "tukey:0.[01]")],
)
def test_an_unrecorded_window_is_measured_and_named(tmp_path, noise, window, beta, shown):
    strain = noise + make.tone(SECONDS, RATE, TONE, 1e-22)
    path = make.as_version_2(make.write_lal_sfts(tmp_path / "a.sft", strain, RATE, 1800, window, beta, 900))
    with pytest.warns(InputWarning, match=f"their data show {shown}"):
        assert abs(make.gain(read(path), TONE, 1e-22) - 1) < 0.01


@pytest.mark.parametrize(("window", "beta"), [("rectangular", 0), ("tukey", 0.001)])
def test_version_2_files_with_the_usual_windows_are_read_in_silence(tmp_path, noise, window, beta):
    strain = noise.copy()
    strain[:: 5000 * RATE + 1] += 1e-19
    path = make.write_lal_sfts(tmp_path / "a.sft", strain, RATE, 1800, window, beta)
    expected = read(path, sft_window="hann")
    assert np.allclose(read(make.as_version_2(path)).samples, expected.samples, rtol=0.05, atol=0)


def test_a_window_can_be_named_and_must_be_where_none_fits(tmp_path, noise):
    half = len(noise) // 2
    plain = make.write_lal_sfts(tmp_path / "a.sft", noise, RATE, 1800)
    hann = make.write_lal_sfts(tmp_path / "b.sft", noise, RATE, 1800, "hann")
    expected = read(hann)
    assert same(read(make.as_version_2(hann), sft_window="Hann"), expected)
    sfts = [make.rewritten_sfts(make.as_version_2(path).read_bytes()) for path in (plain, hann)]
    plain.write_bytes(b"".join(sfts[0][: half // RATE // 1800] + sfts[1][half // RATE // 1800 :]))
    with pytest.raises(InputError, match="no one window fits"):
        open_data(plain)
    with pytest.raises(InputError, match="--sft-window is 'kaiser'"):
        read(hann, sft_window="kaiser")


def test_zeroed_stretches_are_gaps_and_not_quiet_data(tmp_path, noise):
    strain = noise.copy()
    for first, stop in [(2000, 2300), (5400, 7200), (9100, 10_750)]:
        strain[first * RATE : stop * RATE] = 0
    series = read(make.write_lal_sfts(tmp_path / "a.sft", strain, RATE, 1800))
    assert np.all(strain[((series.gps - make.START) * RATE).astype(int)] != 0)
    assert make.seconds(series) > SECONDS - 3750 - 600


def test_bad_files_are_named_or_skipped(tmp_path, merged):
    content = merged.read_bytes()
    faults = {
        "is cut short": content[:-5],
        "fails its checksum": content[:900] + bytes([content[900] ^ 1]) + content[901:],
        "version 1": struct.pack("<d", 1) + content[8:],
        "cut short": content[:28] + struct.pack("<i", 2**31 - 1) + content[32:],
    }
    for fault, damaged in faults.items():
        (path := tmp_path / "bad.sft").write_bytes(damaged)
        with pytest.raises(InputError, match=f"bad.sft.*{fault}"):
            open_data([merged, path])
        with pytest.warns(InputWarning, match="left out .*bad.sft"):
            assert same(read([merged, path], skip_bad_files=True), read(merged))


def test_bins_that_are_not_numbers_are_refused(tmp_path, merged):
    sfts = make.rewritten_sfts(merged.read_bytes(), change=lambda _, bins: bins.put(910, np.nan))
    (path := tmp_path / "nan.sft").write_bytes(b"".join(sfts))
    with pytest.raises(InputError, match=r"nan\.sft.*not numbers"):
        read(path)


def test_past_the_limit_some_checksums_go_unverified_with_a_warning(merged, monkeypatch):
    expected = read(merged)
    monkeypatch.setattr(sft, "checking_stride", lambda _: 3)
    with pytest.warns(InputWarning, match="one checksum in 3"):
        assert same(read(merged), expected)


@given(st.data())
def test_a_mutated_file_gives_data_or_an_input_error(tmp_path, merged, data):
    place, value = (
        data.draw(st.sampled_from([1, 2, 3, 4, 8])),
        data.draw(st.integers(0, 2**16 - 1) | st.just(0)),
    )
    sfts = make.rewritten_sfts(
        merged.read_bytes()[: merged.stat().st_size // 20], change=lambda h, _: h.__setitem__(place, value)
    )
    for content in (
        b"".join(sfts),
        data.draw(mutated(sfts[0][:64])) + sfts[0][64:],
        data.draw(mutated(sfts[0])),
    ):
        (path := tmp_path / "a.sft").write_bytes(content)
        with refusal_allowed():
            assert open_data(path).summary()["detectors"] == ["H1"]
            assert np.isfinite(read(path).samples).all()
