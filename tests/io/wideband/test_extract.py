import json
import shutil

import numpy as np
import pytest

from nbdask import InputError, InputWarning, extract, open_data
from nbdask.cli.main import main
from nbdask.io.formats import gwosc
from nbdask.io.wideband import strain_source
from tests.io.wideband import makers as make
from tests.sources import par_text, pulsar

RATE, SECONDS = 64, 5 * 4096
TONES = {"J1": 11.3, "J2": 17.0, "J3": 26.6}
PULSARS = [pulsar(PSRJ=name, F0=frequency / 2, F1=-1e-12) for name, frequency in TONES.items()]
STRAIN = make.white(SECONDS, RATE) + sum(make.tone(SECONDS, RATE, each, 1e-22) for each in TONES.values())


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return make.write_hdf5_files(tmp_path_factory.mktemp("strain"), STRAIN, RATE, 4096)[0].parent


@pytest.fixture
def files(original, tmp_path):
    return sorted(
        shutil.copytree(original, tmp_path / "strain").iterdir(), key=lambda path: int(path.stem[3:])
    )


@pytest.fixture
def reads(monkeypatch):
    paths, read = [], gwosc.read_samples
    monkeypatch.setattr(gwosc, "read_samples", lambda path, *rest: paths.append(path) or read(path, *rest))
    return paths


def corrupt(path):
    content = path.read_bytes()
    path.write_bytes(content[:500_000] + bytes(8) + content[500_008:])
    return content


def stored(path, frequency):
    (series,) = open_data(path).read(make.band(frequency - 0.05, frequency + 0.05))
    return series


def test_many_bands_come_from_one_pass(original, tmp_path, reads):
    made = extract(open_data(original), PULSARS, tmp_path)
    assert len(reads) == len(set(reads)) == 5
    for each, (name, frequency) in zip(made, TONES.items(), strict=True):
        assert each.path == str(tmp_path / f"{name}.zarr")
        assert each.frequency_range[0] < frequency - 0.059 < frequency + 0.059 < each.frequency_range[1]
        assert abs(make.gain(series := stored(each.path, frequency), frequency, 1e-22) - 1) < 0.005
        assert make.seconds(series) > SECONDS - 15
        assert open_data(each.path).summary()["provenance"][0]["source"] == name


def test_the_wings_of_an_orbit_and_a_spin_down_range_are_worked_out(original, tmp_path):
    binary = pulsar(F0=8.5, BINARY="BT", A1=30, PB=0.2, T0=58574, ECC=0, OM=0)
    made = extract(open_data(original), [binary, (PULSARS[1], {"spindown": (-2e-5, 0)})], tmp_path)
    for each, wing in zip(made, [17 * 2 * np.pi * 30 / 17_280, 1e-5 * SECONDS], strict=True):
        (row,) = open_data(each.path).summary()["bands"]
        assert wing + 0.05 < (row["high"] - row["low"]) / 2 < wing + 0.15


def test_a_killed_run_resumes_to_the_same_store(original, tmp_path, monkeypatch, reads):
    whole = extract(open_data(original), PULSARS, tmp_path / "whole")
    saved, save = [], strain_source.save_piece

    def save_until_killed(*arguments):
        if len(saved) == 10:
            raise KeyboardInterrupt
        saved.append(save(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(strain_source, "save_piece", save_until_killed)
        with pytest.raises(KeyboardInterrupt):
            extract(open_data(original), PULSARS, tmp_path / "killed", workers=1)
    with pytest.raises(InputError, match="unfinished"):
        open_data(tmp_path / "killed" / "J1.zarr")
    resumed = extract(open_data(original), PULSARS, tmp_path / "killed")
    assert sum(each.reused for each in resumed) == 10
    assert [open_data(each.path).fingerprint for each in resumed] == [
        open_data(each.path).fingerprint for each in whole
    ]
    reads.clear()
    assert all(
        each.reused == each.pieces for each in extract(open_data(original), PULSARS, tmp_path / "killed")
    )
    assert not reads


def test_work_is_kept_when_a_bad_file_stops_the_run_and_is_mended(files, tmp_path):
    # Dask's order depends on the folder's name, and a run that reads its bad file first finishes nothing.
    for bad in files:
        content = corrupt(bad)
        with pytest.raises(InputError, match=bad.name):
            extract(open_data(files), PULSARS[0], tmp_path / "out", workers=1)
        bad.write_bytes(content)
    (made,) = extract(open_data(files), PULSARS[0], tmp_path / "out")
    assert made.reused > 0
    assert make.seconds(stored(made.path, 11.3)) > SECONDS - 15


def test_bad_files_can_be_skipped_and_are_listed(files, tmp_path, capsys):
    corrupt(files[1])
    files[3].write_bytes(b"")
    (par := tmp_path / "a.par").write_text(par_text(PSRJ="J1", F0=11.3 / 2))
    command = ["extract", "--par", str(par), "--data", str(files[0].parent), "--out", str(tmp_path / "out")]
    assert main([*command, "--scheduler", "threads"]) == 2
    assert files[3].name in capsys.readouterr().err
    for _ in range(2):
        assert main([*command, "--scheduler", "threads", "--skip-bad-files", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert [message.split(":")[0] for message in result["left_out"]] == [str(files[3]), str(files[1])]
    series = stored(result["stores"][0]["path"], 11.3)
    assert 3 * 4096 - 40 < make.seconds(series) <= 3 * 4096


def test_a_store_of_other_data_or_another_band_is_not_touched(files, tmp_path):
    (made,) = extract(open_data(files), PULSARS[0], tmp_path / "out")
    before = open_data(made.path).fingerprint
    with pytest.raises(InputError, match="other data"):
        extract(open_data(files[::2]), PULSARS[0], tmp_path / "out")
    with pytest.raises(InputError, match="something else"):
        extract(open_data(files), PULSARS[0], tmp_path / "out", band=0.5)
    assert open_data(made.path).fingerprint == before


def test_names_stay_text_and_never_collide(original, tmp_path):
    names = ["../x", "X", "J1", "J1"]
    pulsars = [pulsar(PSRJ=name, F0=5 + min(number, 2)) for number, name in enumerate(names)]
    made = extract(open_data(original, end=make.START + 500), pulsars, tmp_path / "out")
    assert [each.source for each in made] == names
    assert sorted({each.path for each in made}) == sorted(map(str, (tmp_path / "out").iterdir()))
    assert len({each.path.lower() for each in made}) == 3


def test_a_band_that_the_data_lack_is_refused_before_any_work(original, tmp_path):
    with pytest.raises(InputError, match="J9: The data do not hold"):
        extract(open_data(original), [PULSARS[0], pulsar(PSRJ="J9", F0=300)], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_directed_ranges_are_extracted_from_sfts_and_from_a_store(tmp_path):
    sfts = make.write_lal_sfts(tmp_path / "a.sft", STRAIN, RATE, 1024, "hann", stride=512)
    source = ["extract", "--ra", "10", "--dec", "-5", "--spindown", "-1e-9", "0", "--scheduler", "threads"]
    ranges = ["--frequency", "11.2", "11.4", "--frequency", "16", "18"]
    assert main([*source, *ranges, "--data", str(sfts), "--out", str(tmp_path / "out")]) == 0
    first, second = sorted((tmp_path / "out").iterdir())
    assert (
        main(
            [*source, "--frequency", "16.9", "17.1", "--data", str(second), "--out", str(tmp_path / "again")]
        )
        == 0
    )
    for path, frequency in [(first, 11.3), (second, 17.0), (tmp_path / "again", 17.0)]:
        assert abs(make.gain(stored(path, frequency), frequency, 1e-22) - 1) < 0.005


def test_a_search_stages_strain_once(files, tmp_path, reads):
    corrupt(files[2])
    data, band = open_data(files, skip_bad_files=True), make.band(16.99, 17.01)
    for _ in range(2):
        with pytest.warns(InputWarning, match=f"left out .*{files[2].name}"):
            staged = data.stage(band, tmp_path / "staged")
    assert len(reads) == 5
    assert abs(make.gain(staged.read(band)[0], 17.0, 1e-22) - 1) < 0.005
