import gzip
import shutil

import numpy as np
import pytest

from nbdask.errors import InputError, InputWarning
from nbdask.io.opening import open_data
from tests.io import makers as make

OPTIONS = {"heterodyne_par": make.PULSAR}
BAND = make.band_around(100.0, 0.005)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "L1").mkdir()
    make.write_cwinpy(tmp_path / "first.txt", make.noise(make.heterodyned(), 1))
    (tmp_path / "L1/second.dat").write_text(make.as_text(make.noise(make.heterodyned("L1"), 1, seed=1)))
    return tmp_path


def test_formats_are_found_from_the_content_and_strays_are_passed_over(folder):
    clean = open_data([folder / "L1/second.dat", folder / "first.txt"], **OPTIONS)
    (folder / "pulsar.par").write_text(make.PAR)
    (folder / "README.md").write_text("# Data\n\n2 detectors, from 2019.\n")
    (folder / "segments.txt").write_text("1238166018 1238167018 1000\n")
    (folder / "plot.png").write_bytes(b"\x89PNG\0\1")
    (folder / ".DS_Store").write_bytes(b"\0\1")
    (folder / "loop").symlink_to(folder)
    clean.stage(BAND, folder / "staged")
    assert clean.detectors == ("H1", "L1")
    for paths in (folder, f"{folder}/*", [folder, folder / "first.txt"]):
        assert open_data(paths, **OPTIONS).fingerprint == clean.fingerprint


def test_a_copy_counts_once(folder):
    before = open_data(folder, **OPTIONS).fingerprint
    shutil.copy(folder / "first.txt", folder / "copy")
    assert open_data(folder, **OPTIONS).fingerprint == before


def test_files_that_disagree_at_the_same_times_are_refused(tmp_path):
    for seed in (1, 2):
        (tmp_path / f"{seed}.txt").write_text(make.as_text(make.noise(make.heterodyned(), 1, seed, 1.0)))
    with pytest.raises(InputError, match=r"1\.txt and .*2\.txt hold different samples"):
        open_data(f"H1:{tmp_path}", **OPTIONS)


def test_files_of_one_detector_are_joined_in_order_of_time(tmp_path):
    series = make.noise(make.heterodyned(), 1)
    index = np.arange(len(series.gps))
    make.write_cwinpy(tmp_path / "a", series.select(index > 400))
    make.write_cwinpy(tmp_path / "b", series.select(index < 500))
    (read,) = open_data(tmp_path).read(BAND)
    assert np.array_equal(read.samples, series.samples)


BAD = {
    "empty": b"",
    "binary": bytes(range(256)) * 9,
    "page.hdf5": b"<html>Not found</html>",
    "cut.hdf5": b"\x89HDF\r\n\x1a\n\0\0\0",
    "cut.txt.gz": gzip.compress(b"1238166018 1e-24 1e-24\n" * 9)[:-9],
    "H1-short-row.txt": b"1238166018 1e-24\n1238166078 1e-24 1e-24\n",
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_named_or_else_skipped_with_a_warning(folder, name):
    (folder / name).write_bytes(BAD[name])
    for path in (folder, folder / name):
        with pytest.raises(InputError, match=name):
            open_data(path, **OPTIONS)
    with pytest.warns(InputWarning, match=f"left out .*{name}"):
        data = open_data(folder, heterodyne_par=make.PULSAR, skip_bad_files=True)
    assert data.detectors == ("H1", "L1")


def test_paths_without_data_are_refused(folder):
    (folder / "nothing").mkdir()
    (folder / "pulsar.par").write_text(make.PAR)
    cases = {
        f"{folder}/absent*": "no such file",
        f"{folder}/nothing": "no data here",
        f"{folder}/pulsar.par": "this is a par file",
        f"X9:{folder}": "unknown detector",
        f"V1:{folder}/first.txt": "holds data of H1",
    }
    for path, message in cases.items():
        with pytest.raises(InputError, match=message):
            open_data(path, **OPTIONS)
