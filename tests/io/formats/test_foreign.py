import bz2
import gzip
import lzma
import pickle
import shutil

import h5py
import numpy as np
import pytest
from scipy import io
from scipy.io import wavfile

from nbdask import InputError, open_data
from tests.io.wideband import makers as make

NOISE = make.white(4, 16)


def pycbc(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=NOISE).attrs.update(start_time=make.START, delta_t=1 / 16)


def gwpy_text(path):
    series = pytest.importorskip("gwpy.timeseries").TimeSeries(NOISE, t0=make.START, sample_rate=16)
    series.write(path, format="csv")


def archive(kind):
    def write(path):
        shutil.move(shutil.make_archive(f"{path}-", kind, path.parent / "empty", "."), path)

    return write


def opened(write):
    def write_to(path):
        with open(path, "wb") as file:
            write(file)

    return write_to


WRITERS = {
    "NumPy array.*from_strain": opened(lambda file: np.save(file, NOISE)),
    "NumPy archive": opened(lambda file: np.savez(file, NOISE)),
    "MATLAB file.*loadmat": opened(lambda file: io.savemat(file, {"y": NOISE})),
    "pickle": opened(lambda file: pickle.dump(NOISE, file)),
    "WAV file": lambda path: wavfile.write(path, 16, NOISE),
    "bunzip2": lambda path: path.write_bytes(bz2.compress(b"1238166018 1 1")),
    "unxz": lambda path: path.write_bytes(lzma.compress(b"1238166018 1 1")),
    "zip archive": archive("zip"),
    "tar archive": archive("gztar"),
    "within gzip.*gunzip": lambda path: path.write_bytes(
        gzip.compress(make.write_hdf5(path, NOISE, 16).read_bytes())
    ),
    "HDF5 file that holds 'data'.*TimeSeries.write": pycbc,
    "as GWpy writes it.*TimeSeries.write": gwpy_text,
    "text of strain": lambda path: np.savetxt(path, NOISE),
    "noise curve": lambda path: path.write_text("10 1e-22\n20 1e-23\n"),
    "segment list.*--segments": lambda path: path.write_text("1238166018 1238167018 1000\n"),
    "web page": lambda path: path.write_text("<!DOCTYPE html>\n<title>404</title>\n"),
    "git lfs pull": lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\nsize 12\n"),
    "--binary-output": lambda path: path.write_bytes(b"%% File created on".ljust(2048) + NOISE.tobytes()),
}


@pytest.mark.parametrize("message", WRITERS)
def test_a_refused_file_is_told_by_its_format_with_the_cure(tmp_path, message):
    (tmp_path / "empty" / "inner").mkdir(parents=True)
    WRITERS[message](tmp_path / "H1")
    with pytest.raises(InputError, match=f"H1: this is .*{message}"):
        open_data(tmp_path / "H1")
