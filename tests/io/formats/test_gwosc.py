import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch

from nbdask import InputError, open_data
from tests.io.mutation import mutated, refusal_allowed
from tests.io.wideband import makers as make

RATE, SECONDS = 64, 600
BAND = make.band(20, 20.5)
NOISE = make.white(SECONDS, RATE)


def read(paths, **options):
    (series,) = open_data(paths, **options).read(BAND)
    return series


@pytest.mark.parametrize("name", ["H-H1_LOSC_4_V2-1126259446-32.hdf5", "L-L1_LOSC_4_V2-1126259446-32.hdf5"])
@pytest.mark.parametrize(("low", "high"), [(22, 30), (90, 110), (200, 220), (700, 720)])
def test_the_noise_of_real_strain_is_that_of_a_welch_estimate(reference_data, name, low, high):
    with h5py.File(path := reference_data / "strain" / name) as file:
        frequencies, density = welch(file["strain/Strain"][()], 4096, nperseg=4 * 4096)
    (series,) = open_data(path).read(make.band(low, high))
    expected = density[np.abs(frequencies - series.heterodyne.frequency) < 0.5 / series.step].mean()
    assert series.detector == name[2:4]
    assert make.powers(series).mean() * make.NOISE**2 / expected == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "storage",
    [
        {"compression": None, "fletcher32": False, "chunks": None},
        {"compression": "lzf"},
        {"shuffle": True, "chunks": (1000,)},
        {"fletcher32": False, "dtype": ">f8"},
        {"dtype": "f4"},
    ],
)
def test_however_the_strain_is_stored_it_reads_the_same(tmp_path, storage):
    found, expected = (read(make.write_hdf5(tmp_path / "a", NOISE, RATE, **each)) for each in (storage, {}))
    np.testing.assert_allclose(found.samples, expected.samples, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:H1 loses")
def test_the_quality_mask_asks_for_data_and_category_1_unless_told_otherwise(tmp_path):
    mask = np.full(SECONDS, 127, np.uint32)
    mask[100:150], mask[200:300], mask[400:420] = 126, 1, 3
    path = make.write_hdf5(tmp_path / "a.hdf5", NOISE, RATE, mask=mask)

    def segments(*flags):
        return (open_data(path, quality=flags).segments("H1") - make.START).ravel().tolist()

    assert segments() == [0, 100, 150, 200, 300, 600]
    assert segments("DATA") == [0, 100, 150, 600]
    assert segments("cbc_cat2") == [0, 100, 150, 200, 300, 400, 420, 600]
    assert np.all(mask[(read(path).gps - make.START).astype(int)] & 3 == 3)
    with pytest.raises(InputError, match="some of DATA, CBC_CAT1"):
        segments("CAT9")
    make.write_hdf5(path, NOISE, RATE, mask=mask, flags=[b"DATA", b"CBC_CAT1", b"CW_CAT1"])
    assert segments() == segments("CW_CAT1") != segments("CBC_CAT1")


def test_files_may_be_missing_repeated_and_in_any_order(tmp_path):
    paths = make.write_hdf5_files(tmp_path / "parts", NOISE, RATE, 150)
    overlapping = make.write_hdf5(
        tmp_path / "again.hdf5", NOISE[100 * RATE : 250 * RATE], RATE, make.START + 100
    )
    expected = read([paths[0], paths[1], paths[3]])
    assert 435 < make.seconds(expected) <= 450
    np.testing.assert_allclose(
        read([paths[3], overlapping, *paths[1::-1]]).samples, expected.samples, rtol=1e-3
    )


def test_chunks_that_were_never_written_are_gaps(tmp_path):
    with h5py.File(path := make.write_hdf5(tmp_path / "a.hdf5", NOISE, RATE, maxshape=(None,)), "a") as file:
        file["strain/Strain"].resize((300 * RATE,))
        file["strain/Strain"].resize((SECONDS * RATE,))
    assert 290 < make.seconds(read(path)) <= 300


def test_a_chunk_that_unpacks_to_too_much_is_refused(tmp_path):
    with h5py.File(path := make.write_hdf5(tmp_path / "a.hdf5", NOISE, RATE, fletcher32=False), "a") as file:
        file["strain/Strain"].id.write_direct_chunk((2048,), zlib.compress(bytes(10**7)))
    with pytest.raises(InputError, match=r"a\.hdf5.*unpacks to more"):
        read(path)


@pytest.mark.parametrize(("size", "chunk"), [(2**31, 2048), (2**26, 2**26)])
def test_a_header_that_claims_a_huge_size_is_refused(tmp_path, size, chunk):
    with h5py.File(path := make.write_hdf5(tmp_path / "a.hdf5", NOISE, RATE), "a") as file:
        del file["strain/Strain"]
        file.create_dataset("strain/Strain", (size,), "f8", chunks=(chunk,), compression=1)
    with pytest.raises(InputError, match=r"a\.hdf5.*(far more|over the limit)"):
        open_data(path)


def test_a_cut_or_corrupt_file_is_named(tmp_path):
    content = make.write_hdf5(path := tmp_path / "a.hdf5", NOISE, RATE).read_bytes()
    for damaged in (content[:-1000], content[:100_000] + bytes(8) + content[100_008:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.hdf5.*cut or corrupt"):
            read(path)


def test_damage_that_would_hang_the_hdf5_library_is_refused(tmp_path):
    with h5py.File(path := make.write_hdf5(tmp_path / "a.hdf5", NOISE, RATE), "a") as file:
        del file["meta/Detector"]
        file["meta/Detector"] = "H1"
    assert open_data(path).detectors == ("H1",)
    content = bytearray(path.read_bytes())
    first_object = content.rindex(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.hdf5.*heap"):
        open_data(path)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return make.write_hdf5(tmp_path_factory.mktemp("gwosc") / "a.hdf5", NOISE[: 20 * RATE], RATE).read_bytes()


@given(st.data())
def test_a_mutated_file_gives_data_or_an_input_error(tmp_path, small, data):
    (path := tmp_path / "a.hdf5").write_bytes(data.draw(mutated(small)))
    with refusal_allowed():
        assert np.isfinite(read(path).samples).all()
