import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings

from nbdask.cli.main import main
from nbdask.errors import InputError, InputWarning
from nbdask.io.formats import heterodyned_text
from nbdask.io.formats.heterodyned_names import names_pulsar
from nbdask.io.opening import open_data
from nbdask.timing.parfile import parse_par
from tests.io import makers as make
from tests.io.mutation import mutated, refusal_allowed

SERIES = make.noise(make.heterodyned(), 0.02)
TEXT = make.as_text(SERIES)
ROWS = TEXT.splitlines()


def read(tmp_path, content, name="H1.txt", prefix=""):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    data = open_data(f"{prefix}{tmp_path / name}", heterodyne_par=make.PULSAR)
    return data.sources[0].series[0]


FORMS = {
    "plain": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "no last line end": TEXT.rstrip(),
    "comments": f"%% made today\n# é\n\n{ROWS[0]} # first\n\n" + "\n".join(ROWS[1:]),
    "csv": "2019-04-01 export\ntime,re,im\n" + TEXT.replace("\t", ",") + ",,\n",
    "quoted": re.sub(r"(\S+)", r'"\1"', TEXT).replace("\t", ","),
    "decimal commas": TEXT.replace(".", ",").replace("\t", ";"),
    "quoted decimal commas": re.sub(r"(\S+)", r'"\1"', TEXT.replace(".", ",")).replace("\t", ","),
    "some decimal commas": TEXT.replace(".0000", ",0000"),
    "notes": "im,re,gps,note\n" + "".join(",".join([*row.split()[::-1], "all well\n"]) for row in ROWS),
    "fortran": TEXT.replace("e", "D"),
    "deviations": TEXT.replace("\n", "\t1e-24\n"),
    "data frame": ",0,1,2\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS)).replace("\t", ","),
    "named columns": "Imag\tReal\tGPS time\n" + "\n".join("\t".join(row.split()[::-1]) for row in ROWS),
    "backwards": "\n".join(ROWS[::-1]),
    "twice": f"gps real imag\n{TEXT}" * 2,
}


@pytest.mark.parametrize("form", FORMS)
def test_text_gives_the_same_series_however_it_was_saved(tmp_path, form):
    series = read(tmp_path, FORMS[form])
    assert (series.detector, series.step, series.averaged) == ("H1", 60, True)
    assert np.array_equal(series.gps, SERIES.gps)
    assert np.array_equal(series.samples, SERIES.samples)


FAULTS = {
    "line 3: 2 columns": "\n".join([*ROWS[:2], ROWS[2].rsplit("\t", 1)[0], *ROWS[3:]]),
    "line 2: 'x.*' is not a number": f"# header\n{ROWS[0][:18]}x{TEXT[18:]}",
    f"line {len(ROWS)}: the file is cut": TEXT[:-2],
    "line 1: 58574 is not a GPS time": "58574 1e-24 1e-24\n58575 1e-24 1e-24\n",
    "different samples overlap": TEXT + f"{SERIES.gps[3]} 1e-24 1e-24\n",
    "line 1: 'n/a' is not a number": "n/a" + TEXT[17:],
    f"line {len(ROWS) + 1}: '#N/A' is not a number": TEXT + "#N/A 1e-24 1e-24\n",
    "5 columns": TEXT.replace("\n", " 1 2\n"),
    "every sample is zero": "1238166018 0.00 0.00\n1238166078 0.00 0.00\n",
    "coarse heterodyne": "%% program --heterodyne-flag 0\n" + TEXT,
    "holds data of L1": "%% program --ifo L1\n" + TEXT,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, FAULTS[message], prefix="H1:")


def test_the_detector_comes_from_the_prefix_the_header_or_the_name(tmp_path):
    assert read(tmp_path, TEXT, prefix="V1:").detector == "V1"
    assert read(tmp_path, "%% program --ifo L1\n" + TEXT, "data.txt").detector == "L1"
    assert read(tmp_path, TEXT, "fine-K1-123.txt").detector == "K1"
    for name in ("data.txt", "H1-L1.txt", "RUNH10.txt"):
        with pytest.raises(InputError, match="which detector"):
            read(tmp_path, TEXT, name)


def test_the_header_is_believed(tmp_path):
    assert read(tmp_path, "%% program --freq-factor 1.0\n" + TEXT).heterodyne.harmonic == 1
    with pytest.warns(InputWarning, match="J0534"):
        read(tmp_path, "%% program --pulsar J0534+2200\n" + TEXT)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("%% program --pulsar J0534+2200", "heterodyned for J0534"),
        ("%% program --param-file /pars/B0531+21.par", "heterodyned for B0531"),
        ("%% File created\n%% program -p J0101+2021", "heterodyned for J0101"),
        ("# pulsar: J0534+2200", "heterodyned for J0534"),
        ("%% program --pulsar J0101+2020 --freq-factor 1.0", "Give --harmonic 1"),
    ],
)
def test_a_header_that_contradicts_par_needs_heterodyne_par(tmp_path, capsys, header, message):
    (tmp_path / "H1.txt").write_text(f"{header}\n{TEXT}")
    (tmp_path / "star.par").write_text(make.PAR)
    par = str(tmp_path / "star.par")
    command = ["simulate", "--par", par, "--data", str(tmp_path / "H1.txt"), "--out", str(tmp_path / "out")]
    command += ["--h0", "1e-25"]
    assert main(command) == 2
    assert message in capsys.readouterr().err
    harmonic = ["--harmonic", "1"] if "harmonic" in message else []
    assert main([*command, "--heterodyne-par", par, *harmonic]) == 0


def test_a_folder_may_hold_both_harmonics(tmp_path):
    for factor in (1, 2):
        (tmp_path / f"H1-{factor}f.txt").write_text(f"%% program --freq-factor {factor}\n{TEXT}")
    assert len(open_data(tmp_path, heterodyne_par=make.PULSAR, heterodyne_is_assumed=True).coverage) == 2


@pytest.mark.parametrize(
    ("own", "named", "expected"),
    [
        ("J0101+2020", "PSR_J0101+20", True),
        ("J0101+2020", "0101+2020", True),
        ("J0101+2020", "B0058+20", True),
        ("J0101+2020", "B0058-20", False),
        ("J0101+2020A", "J0101+2020", True),
        ("J0101+2020A", "J0101+2020B", False),
        ("mine", "J0101+2020", True),
        ("mine", "J0534+2200", False),
        ("JPULSAR03", "pulsar03", True),
        ("JPULSAR03", "PULSAR05", False),
        ("J0101+2020", "Crab", None),
    ],
)
def test_a_pulsar_is_known_by_any_of_its_names(own, named, expected):
    assert names_pulsar(named, parse_par(make.PAR.replace("J0101+2020", own), "star")) is expected


def test_text_needs_a_par_file(tmp_path):
    (tmp_path / "H1.txt").write_text(TEXT)
    with pytest.raises(InputError, match="--heterodyne-par"):
        open_data(tmp_path)


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(heterodyned_text, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, gzip.compress(TEXT.encode() * 1000))


@settings(max_examples=400)
@given(mutated(("%% --freq-factor 2.0\ngps re im\n" + "\n".join(ROWS[:5])).encode()) | mutated(FORMS["gzip"]))
def test_damaged_text_gives_a_series_or_an_input_error(tmp_path, content):
    with refusal_allowed():
        series = read(tmp_path, content)
        assert np.isfinite(series.samples).all()
        assert np.all(np.diff(series.gps) > 0)


def read_at(tmp_path, path, header="", **options):
    (tmp_path / path).parent.mkdir(exist_ok=True)
    (tmp_path / path).write_text(header + TEXT)
    data = open_data(tmp_path / path, heterodyne_par=make.PULSAR, heterodyne_is_assumed=True, **options)
    return data.sources[0].series[0]


@pytest.mark.parametrize(
    ("path", "detector"),
    [("H1/fine_v1.txt", "H1"), ("v1/l1-fine-v1.txt", "L1"), ("H1L1/L1.txt", "L1"), ("a/v1.txt", "V1")],
)
def test_a_version_is_not_taken_for_virgo(tmp_path, path, detector):
    assert read_at(tmp_path, path).detector == detector


@pytest.mark.parametrize(
    ("path", "header", "message"),
    [
        ("a/fine_v1.txt", "", "which detector"),
        ("H1/fine_V1.txt", "", "name says V1, but its folder says H1"),
        ("a/H1.txt", "# Data of L1\n", "name says H1, but its header says L1"),
        ("a/SplInter_J0534+2200_H1", "", "name says that it was heterodyned for J0534"),
        ("a/finehet_B0531+21_H1.gz", "", "name says that it was heterodyned for B0531"),
        ("a/H1-J0534+2200.txt", "", "name says that it was heterodyned for J0534"),
        ("a/heterodyne_J0534+2200_H1_2_1238166018-1238598018.txt", "", "heterodyned for J0534"),
        ("a/heterodyne_J0101+2020_H1_1_1238166018-1238598018.txt", "", "Give --harmonic 1"),
        ("a/H1_1f.txt", "", "Give --harmonic 1"),
        ("a/coarsehet_J0101+2020_H1_1238166018-1238598018", "", "coarse heterodyne"),
        ("a/H1.txt", "unix_time real imag\n", "Unix time"),
    ],
)
def test_what_a_name_says_is_held_against_the_search(tmp_path, path, header, message):
    with pytest.raises(InputError, match=message):
        read_at(tmp_path, path, header)


@pytest.mark.parametrize("harmonic", [1, 4 / 3])
def test_cwinpys_name_gives_the_whole_part_of_the_harmonic(tmp_path, harmonic):
    name = "heterodyne_J0101+2020_H1_1_1238166018-1238598018.txt"
    assert read_at(tmp_path, name, harmonic=harmonic).heterodyne.harmonic == harmonic
    assert read(tmp_path, TEXT, name).heterodyne.harmonic == 1


@pytest.mark.parametrize(
    ("path", "header", "message"),
    [
        ("a/L1.txt", "%% program --ifo H1\n", "header says H1, but its name says L1"),
        ("V1/H1.txt", "", "name says H1, but its folder says V1"),
        ("a/H1_1f.txt", "# harmonic: 2\n", "header says the harmonic 2, but its name says 1"),
        ("a/finehet_J0534+2200_H1", "# pulsar: J0101+2020\n", "says J0101.2020, but its name says J0534"),
    ],
)
def test_a_weaker_clue_that_disagrees_is_named_too(tmp_path, path, header, message):
    with pytest.warns(InputWarning, match=message):
        series = read_at(tmp_path, path, header)
    assert (series.detector, series.heterodyne.harmonic) == ("H1", 2)
