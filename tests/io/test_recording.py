import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from nbdask.errors import InputError, InputWarning
from nbdask.io.bands.store import write_band_store
from nbdask.io.location import Location
from nbdask.io.opening import open_data
from nbdask.io.sources.data import Data
from nbdask.preprocess.signal import inject
from tests.io import makers as make

BAND = make.band_around(100.0, 0.005)


def same(first, second):
    pairs = zip(first, second, strict=True)
    return all(np.array_equal(a.gps, b.gps) and np.array_equal(a.samples, b.samples) for a, b in pairs)


def test_start_and_end_are_the_edges_of_the_samples():
    data = Data.from_series(make.noise(make.heterodyned(), 1, duty_cycle=1))
    assert (data.start, data.end, data.detectors) == (make.START, make.START + make.DAY, ("H1",))
    assert json.loads(json.dumps(data.summary()))["bands"][0]["duty_cycle"] == 1


@pytest.mark.parametrize("pulsar", [make.PULSAR, make.BINARY])
def test_the_held_range_is_where_a_signal_just_fits(pulsar):
    series = make.noise(make.fixed(8.0), 10)
    signal = make.wave(pulsar=pulsar)
    band = replace(signal.band(), lambda_offsets=(-1e-11, 2e-11))
    low, high = Data.from_series(series).held_range(band)
    least, greatest = replace(band, low=low, high=high).received(series.gps, "H1")
    assert (least.min(), greatest.max()) == pytest.approx((100 - 1 / 16, 100 + 1 / 16), abs=3e-4)


def test_a_band_that_is_not_held_is_refused_with_the_range_that_is():
    data = Data.from_series(make.noise(make.heterodyned(), 1))
    for band in (make.band_around(100.0, 0.02), make.band_around(120.0, 0.001)):
        with pytest.raises(InputError, match=r"they hold 99\.9916\d+ to 100\.0083"):
            data.read(band)


def test_of_several_bands_the_one_with_the_centre_is_used():
    data = Data.from_series(make.noise(make.fixed(16.0, frequency=f), 1) for f in (100.0, 200.0, 300.0))
    assert data.held_range(make.band_around(200.01, 5)) == pytest.approx((199.97, 200.03), abs=0.01)
    assert data.held_range(make.band_around(290.0, 1)) == pytest.approx((299.97, 300.03), abs=0.01)
    assert [series.heterodyne.frequency for series in data.read(make.band_around(200.0, 0.01))] == [200]


def test_a_detector_without_the_band_is_not_dropped_in_silence():
    data = Data.from_series([make.noise(make.fixed(16.0), 1), make.noise(make.fixed(16.0, "L1", 200.0), 1)])
    with pytest.warns(InputWarning, match="L1 do not hold"):
        data.held_range(BAND)


def test_a_stretch_in_two_forms_counts_once_in_any_order(tmp_path):
    signal = make.wave()
    for name, sampling, days in (("a", make.heterodyned(), 2), ("b", make.fixed(16.0), 3)):
        write_band_store(tmp_path / name, [inject(make.noise(sampling, days, days, level=0.0), signal)], {})
    with pytest.warns(InputWarning, match="count once"):
        first, second = (open_data([tmp_path / name for name in order]) for order in ("ab", "ba"))
    assert first.fingerprint == second.fingerprint
    assert same(first.read(BAND), second.read(BAND))
    seconds = sum(len(series.gps) * series.step for series in first.read(BAND))
    assert 0.99 < seconds / np.diff(first.segments("H1")).sum() <= 1


def test_time_cuts_drop_every_sample_that_they_touch(tmp_path):
    start = make.START
    write_band_store(
        tmp_path / "s", [make.noise(make.heterodyned(d), 1, duty_cycle=1) for d in ("H1", "L1")], {}
    )
    (tmp_path / "veto").write_text(f"{start + 130} {start + 131}\n")
    options = {"start": start + 1, "segments": [(start, start + 300)], "exclude": f"L1:{tmp_path}/veto"}
    data = open_data(tmp_path / "s", **options)
    assert [(series.gps - start).tolist() for series in data.read(BAND)] == [
        [90, 150, 210, 270],
        [90, 210, 270],
    ]
    assert data.fingerprint != open_data(tmp_path / "s").fingerprint
    with pytest.raises(InputError, match="leave no data"):
        open_data(tmp_path / "s", end=start)
    with pytest.raises(InputError, match="not before"):
        open_data(tmp_path / "s", start=start + 5, end=start)


@pytest.mark.parametrize("remote", [False, True])
def test_staged_data_are_small_and_the_same(tmp_path, remote):
    data = Data.from_series([make.noise(make.heterodyned(), 5), make.noise(make.fixed(2.0, "L1"), 1)])
    staged = data.stage(BAND, f"memory://{tmp_path.name}" if remote else tmp_path / "staged")
    assert staged.fingerprint == data.fingerprint
    assert same(pickle.loads(pickle.dumps(staged)).read(BAND), data.read(BAND))
    assert len(pickle.dumps(staged)) < 1000


@pytest.mark.parametrize("writes", range(5))
def test_staging_is_finished_after_a_kill_and_then_writes_nothing(tmp_path, monkeypatch, writes):
    data, write, left = Data.from_series(make.noise(make.heterodyned(), 1)), Location.write, [writes]

    def dying(*arguments):
        if not left[0]:
            raise KeyboardInterrupt
        left[0] -= 1
        write(*arguments)

    monkeypatch.setattr(Location, "write", dying)
    with pytest.raises(KeyboardInterrupt):
        data.stage(BAND, tmp_path / "staged")
    left[0] = 5
    data.stage(BAND, tmp_path / "staged")
    left[0] = 0
    assert same(data.stage(BAND, tmp_path / "staged").read(BAND), data.read(BAND))


def test_a_local_store_is_copied_only_to_a_remote_place(tmp_path):
    write_band_store(tmp_path / "s", [make.noise(make.heterodyned(), 1)], {})
    data = open_data(tmp_path / "s")
    assert data.stage(BAND, tmp_path / "staged").sources == data.sources
    staged = data.stage(BAND, f"memory://{tmp_path.name}")
    assert staged.sources[0].location.is_remote
    assert same(staged.read(BAND), data.read(BAND))


def test_the_fingerprint_follows_the_content():
    series = make.noise(make.heterodyned(), 1)
    changed = replace(series, samples=series.samples.copy())
    changed.samples[77] *= 2
    prints = [Data.from_series(each).fingerprint for each in (series, [series, series], changed)]
    assert prints[0] == prints[1] != prints[2]
