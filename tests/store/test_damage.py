import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.cli.main import main
from nbdask.io.location import Location
from nbdask.store.chunk_files import CODECS, chunk_file
from tests.sources import pulsar


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "lengthened": lambda path: path.write_bytes(path.read_bytes() * 2),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": flip,
}


def test_a_finished_search_reuses_every_chunk_and_rewrites_none(case, finished):
    chunk = finished / "search.zarr/statistic/c/0/0"
    written = chunk.stat().st_ino, chunk.stat().st_mtime_ns
    assert main(case.line(finished)) == 0
    assert case.reused(finished) == case.chunks
    assert (chunk.stat().st_ino, chunk.stat().st_mtime_ns) == written


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_of_any_field_has_its_chunk_searched_again(case, finished, damage):
    for key in ("statistic/c/0/0", "peak/c/0/1", "peak_frequency/c/0/2", "progress/finished/c/0/3"):
        DAMAGE[damage](finished / "search.zarr" / key)
    assert main(case.line(finished)) == 0
    assert case.reused(finished) == case.chunks - 4


def test_a_sound_chunk_in_the_wrong_place_is_not_reused(case, finished):
    for array in ("statistic", "peak", "peak_frequency"):
        shutil.copy(finished / f"search.zarr/{array}/c/0/0", finished / f"search.zarr/{array}/c/0/1")
    marks = finished / "search.zarr/progress/finished/c/0"
    shutil.copy(marks / "0", marks / "1")
    assert main(case.line(finished)) == 0
    assert case.reused(finished) == case.chunks - 1


def test_sound_chunks_of_another_search_are_not_reused(case, finished, tmp_path):
    assert main(case.line(tmp_path / "other", "--statistic", "2F")) == 0
    for array in ("statistic", "peak", "peak_frequency", "progress/finished"):
        key = f"search.zarr/{array}/c"
        shutil.copytree(tmp_path / "other" / key, finished / key, dirs_exist_ok=True)
    assert main(case.line(finished)) == 0
    assert case.reused(finished) == 0


def test_damaged_labels_and_metadata_are_repaired_at_no_cost(case, finished):
    for key in ("zarr.json", "peak/zarr.json", "frequency/c/0", "noise_scales/c/0/0", "../result.json"):
        DAMAGE["cut"](finished / "search.zarr" / key)
    shutil.rmtree(finished / "search.zarr/lambda_")
    assert main(case.line(finished)) == 0
    assert case.reused(finished) == case.chunks


def test_a_damaged_copy_of_the_data_is_made_again(case, tmp_path):
    case.search().run(tmp_path, quick=True)
    flip(tmp_path / "staged.zarr/series/0/c/0/0")
    case.search().run(tmp_path, quick=True)
    assert case.reused(tmp_path) == case.chunks


def test_plain_xarray_shows_a_missing_chunk_as_nan_and_refuses_a_corrupt_one(finished):
    (finished / "search.zarr/statistic/c/0/0").unlink()
    statistic = xr.open_zarr(finished / "search.zarr")["statistic"]
    width = statistic.chunks[1][0]
    assert statistic[:, :width].isnull().all()
    assert (statistic[:, width:] > 0).all()
    flip(finished / "search.zarr/statistic/c/0/1")
    with pytest.raises(ValueError, match="checksum"):
        statistic.compute()


def test_a_result_never_reads_a_chunk_that_was_damaged_after_the_search(case, finished):
    grid = case.search().run(finished, quick=True, overwrite=True).dataset()
    (finished / "search.zarr/peak/c/0/1").unlink()
    with pytest.raises(nbdask.InputError, match="peak/c/0/1"):
        grid["peak"].compute()


@pytest.mark.parametrize(
    "change",
    [
        {"codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "numcodecs.zlib"}]},
        {"zarr_format": 2, "dtype": "<f8", "chunks": [1], "order": "C", "compressor": {"id": "zlib"}},
    ],
)
def test_a_store_that_names_a_strange_codec_is_not_opened(finished, change):
    path = finished / "search.zarr/zarr.json"
    root = json.loads(path.read_text())
    root["consolidated_metadata"]["metadata"]["lambda_"] |= change
    path.write_text(json.dumps(root))
    with pytest.raises(nbdask.InputError, match="damaged"):
        nbdask.open_result(finished).dataset()


@pytest.mark.parametrize("consolidated", [None, False])
def test_zarr_reads_the_grid_that_was_searched_with_all_three_axes(case, tmp_path, consolidated):
    settings = {"band": 0.001, "spindown": (-1e-9, 0), "second_spindown": (-1e-15, 1e-15)}
    search = nbdask.Search(case.data, pulsar(), **settings)
    own = search.run(tmp_path, quick=True).dataset()
    stored = xr.open_zarr(tmp_path / "search.zarr", consolidated=consolidated)
    assert stored.sizes["mu"] > 1
    xr.testing.assert_equal(stored, own)
    xr.testing.assert_allclose(stored, search.dataset(), atol=1e-3)
    assert stored["frequency"].attrs["units"] == "Hz"
    assert zarr.open_array(tmp_path / "search.zarr/progress/finished", mode="r")[...].all()


@given(shape=st.tuples(*[st.integers(1, 5)] * 2), padding=st.tuples(*[st.integers(0, 3)] * 2))
def test_zarr_reads_a_chunk_of_any_shape(tmp_path, shape, padding):
    values, chunks = np.random.default_rng(0).random(shape, np.float32), np.add(shape, padding).tolist()
    zarr.create_array(tmp_path, shape=shape, chunks=chunks, dtype="f4", overwrite=True, **CODECS)
    Location.of(tmp_path).write("c/0/0", *chunk_file(np.asfortranarray(values), chunks))
    assert np.array_equal(zarr.open_array(tmp_path, mode="r")[...], values)
