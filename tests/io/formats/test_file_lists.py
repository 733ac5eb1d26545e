import gzip
from pathlib import Path

import lalpulsar
import pytest

import nbdask
from nbdask.campaign.file import read_campaign
from tests.io import makers as make

FILES = ["data/H1.txt", "data/L1 copy.txt"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Files of three detectors. The lists leave out V1."""
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    for seed, name in enumerate([*FILES, "data/V1.txt"]):
        Path(name).write_text(make.as_text(make.noise(make.heterodyned(), 0.02, seed)))


def read(given):
    return nbdask.open_data(given, heterodyne_par=make.PULSAR)


@pytest.mark.parametrize("prefix", ["", "list:"])
@pytest.mark.parametrize(
    "save",
    [
        lambda: "\n".join(FILES).encode(),
        lambda: "".join(f"{Path(each).absolute().as_uri()}\n" for each in FILES).encode(),
        lambda: ("# é\r\n\r\n" + "".join(f'"{each}"\r\n' for each in FILES)).encode("utf-16"),
        lambda: gzip.compress("\n".join(FILES).encode()),
    ],
    ids=["paths", "URLs", "Windows", "gzip"],
)
def test_a_list_stands_for_its_files(prefix, save):
    Path("files").write_bytes(save())
    assert read(f"{prefix}files").fingerprint == read(FILES).fingerprint


@pytest.mark.parametrize("given", ["list:lists/a", "data/H*;data/L*", "list:lists/b;data/L*"])
def test_lalsuites_patterns_give_the_files_that_it_finds(given):
    Path("lists/data").mkdir(parents=True)
    Path("lists/data/H1.txt").write_text("LALSuite looks in the working folder, and not beside the list.")
    Path("lists/a").write_text(f"% Two files\n{FILES[0]}\nfile://localhost{Path(FILES[1]).absolute()}\n")
    Path("lists/b").write_text(f"{FILES[0]}\n")
    assert len(found := lalpulsar.FindFiles(given).data) == 2
    assert read(given).fingerprint == read(found).fingerprint


def test_prefixes_reach_the_listed_files_and_a_list_may_name_a_store():
    read(FILES[1]).save("store.zarr")
    Path(FILES[0]).rename("a;b")
    Path("files").write_text(f"K1:a;b\nlocal://{Path('store.zarr').absolute()}\n")
    assert read("files").detectors == ("K1", "L1")
    assert read("G1:a;b").detectors == ("G1",)
    assert read(f"G1:data/V1.txt;L1:{FILES[1]}").detectors == ("G1", "L1")


def test_a_list_that_only_lies_in_a_folder_of_data_is_not_followed():
    Path("data/old.txt").write_text("gone.sft\n")
    assert read("data").detectors == ("H1", "L1", "V1")


def test_a_campaign_counts_the_paths_from_its_own_folder():
    Path("data/a.toml").write_text('[[pulsar]]\npar = "a.par"\ndata = "list:files;L*"\n')
    Path("data/a.par").write_text(make.PAR)
    Path("data/files").write_text("H1.txt\n")
    assert read(read_campaign("data/a.toml").entries[0]["data"]).fingerprint == read(FILES).fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "files: a list must name from 1"),
        (f"{FILES[0]}\ngone.sft\n", "gone.sft: cannot read"),
        (f"{FILES[0]}\nhttp://127.0.0.1:1/a.gwf\n", "files, line 2: nbdask downloads nothing"),
        ("data\n", "files, line 1: this names no ordinary file"),
    ],
)
def test_a_fault_in_a_list_is_named(text, message):
    Path("files").write_text(text)
    with pytest.raises(nbdask.InputError, match=message):
        read("list:files")
