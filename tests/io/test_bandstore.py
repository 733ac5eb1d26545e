import contextlib
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from nbdask.errors import InputError
from nbdask.io.bands import store as bandstore
from nbdask.io.location import Location
from nbdask.io.opening import open_data
from tests.io import makers as make

BAND = make.band_around(100.0, 0.005)


@pytest.fixture
def store(tmp_path):
    series = [make.noise(make.heterodyned(), 1), make.noise(make.fixed(4.0, "L1"), 0.3)]
    bandstore.write_band_store(tmp_path / "store", series, {"made_by": "test"})
    return tmp_path / "store"


def edit_manifest(store, change):
    metadata = json.loads((store / "zarr.json").read_text())
    change(metadata["attributes"])
    (store / "zarr.json").write_text(json.dumps(metadata))


def test_a_series_comes_back_with_its_heterodyne_and_provenance(store):
    data, written = open_data(store), make.noise(make.heterodyned(), 1)
    read = data.read(BAND)[0]
    assert (read.heterodyne, read.averaged, read.step) == (written.heterodyne, True, 60)
    assert np.array_equal(read.gps, written.gps)
    assert np.array_equal(read.samples, written.samples)
    assert data.summary()["provenance"] == [{"made_by": "test"}]


def test_zarr_reads_the_store_without_a_warning(store):
    root = zarr.open_group(store, mode="r")
    assert root.attrs["format_version"] == 1
    assert np.array_equal(root["series/0"][0], make.noise(make.heterodyned(), 1).samples)
    assert np.isfinite(root["series/1"][:]).all()
    assert len(list(root.members(max_depth=None))) == 3


def test_a_slice_reads_only_its_share_of_a_wide_store(tmp_path, monkeypatch):
    wide = bandstore.write_band_store(tmp_path / "wide", [make.noise(make.fixed(0.25), 3)], {})
    sizes, read = [], Location.read
    monkeypatch.setattr(Location, "read", lambda *given: sizes.append(len(read(*given))) or read(*given))
    assert len(wide.read(make.band_around(101.0, 0.1))) == 1
    assert sum(sizes) < 0.1 * sum(path.stat().st_size for path in (tmp_path / "wide").rglob("*"))


def test_pieces_are_written_in_parallel_resumed_and_joined(tmp_path):
    series, url = make.noise(make.fixed(2.0), 2, duty_cycle=1), tmp_path / "store"
    pieces = {f"part{n}": [series.select(np.arange(len(series.gps)) // 30_000 == n)] for n in range(4)}
    assert not bandstore.begin_band_store(url, {"run": 1})
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: bandstore.write_piece(url, name, pieces[name]), list(pieces)[1:]))
    with pytest.raises(InputError, match="unfinished"):
        open_data(url)
    with pytest.raises(InputError, match="part0 was not written"):
        bandstore.finish_band_store(url, pieces)
    with pytest.raises(InputError, match="something else"):
        bandstore.begin_band_store(url, {"run": 2})
    assert not bandstore.begin_band_store(url, {"run": 1})
    assert bandstore.finished_pieces(url) == {"part1", "part2", "part3"}
    bandstore.write_piece(url, "part0", pieces["part0"])
    bandstore.finish_band_store(url, pieces)
    (read,) = open_data(url).read(make.band_around(100.0, 0.4))
    assert np.array_equal(read.gps, series.gps)
    assert bandstore.begin_band_store(url, {"run": 1})


def test_a_store_is_read_from_a_url(store):
    url = f"memory://{store.parent.name}/copy"
    bandstore.BandStore.open(store).copy(url)
    remote, local = pickle.loads(pickle.dumps(open_data(url))), open_data(store)
    assert remote.fingerprint == local.fingerprint
    assert np.array_equal(remote.read(BAND)[1].samples, local.read(BAND)[1].samples)
    with pytest.raises(InputError, match="not a band store"):
        open_data(f"{url}-absent")
    with pytest.raises(InputError, match="cannot use this URL"):
        open_data("no-such-protocol://store")


def test_nothing_is_overwritten(store, tmp_path):
    (tmp_path / "file").write_text("mine")
    for place in (store, tmp_path, tmp_path / "file"):
        with pytest.raises(InputError, match="Choose another path"):
            bandstore.write_band_store(place, [make.noise(make.heterodyned(), 1)], {"made_by": "test"})
    assert (tmp_path / "file").read_text() == "mine"


@pytest.mark.parametrize("damage", [lambda _: None, lambda old: old[:-8], lambda old: b"12345678" + old[8:]])
def test_a_missing_cut_or_changed_chunk_is_refused(store, damage):
    chunk = store / "series/0/c/0/0"
    content = damage(chunk.read_bytes())
    chunk.unlink() if content is None else chunk.write_bytes(content)
    with pytest.raises(InputError, match="series/0/c/0/0"):
        open_data(store).read(BAND)


ODD = st.sampled_from(
    [None, -1, 0, 1, 2.5, 1e300, 10**400, float("nan"), "", "../..", [], [0], [1e9], {}, True]
)


@settings(max_examples=300)
@given(st.data())
def test_a_changed_manifest_gives_data_or_an_input_error(store, draws):
    def change(node):
        while True:
            key = draws.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
            if not (node[key] and isinstance(node[key], dict | list) and draws.draw(st.integers(0, 4))):
                break
            node = node[key]
        node[key] = draws.draw(ODD)

    original = (store / "zarr.json").read_bytes()
    try:
        edit_manifest(
            store, lambda manifest: change(manifest if draws.draw(st.booleans()) else manifest["series"])
        )
        with contextlib.suppress(InputError):
            assert all(np.isfinite(series.samples).all() for series in open_data(store).read(BAND))
    finally:
        (store / "zarr.json").write_bytes(original)
