import codecs
from pathlib import Path

import pytest

from nbdask import InputError
from nbdask.campaign.file import read_campaign
from nbdask.cli.main import build_parser
from nbdask.io.options import ReadOptions
from nbdask.models.transient.model import TransientSettings

PLAIN = """# Café
out = "results"
[defaults]
data = ["H1:frames/*.gwf", "s3://bucket/band"]
band = 0.04
p-threshold = 0.001
[[pulsar]]
par = "a.par"
[[pulsar]]
par = "b.par"
delta = 1e-3
segments = "L1:good.txt"
"""
ONE = 'data = "d"\n[[pulsar]]\npar = "a.par"\n'


def read(folder, text):
    (folder / "c.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    return read_campaign(folder / "c.toml")


def test_paths_start_from_the_file_and_a_pulsar_s_keys_replace_the_defaults(tmp_path):
    campaign = read(tmp_path, PLAIN)
    first, second = campaign.entries
    assert campaign.out == f"{tmp_path}/results"
    assert first == {
        "data": [f"H1:{tmp_path}/frames/*.gwf", "s3://bucket/band"],
        "band": 0.04,
        "p_threshold": 0.001,
        "par": f"{tmp_path}/a.par",
    }
    assert (second["delta"], second["segments"]) == (1e-3, [f"L1:{tmp_path}/good.txt"])
    assert "band" not in second


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + PLAIN.encode(),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
    ],
    ids=["mark", "crlf", "utf-16", "cp1252"],
)
def test_how_the_file_was_saved_makes_no_difference(tmp_path, saved):
    assert read(tmp_path, saved) == read(tmp_path, PLAIN)


def test_a_name_in_a_legacy_code_page_is_refused_and_not_garbled(tmp_path):
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        read(tmp_path, '[[pulsar]]\nname = "Краб"\npar = "a.par"\ndata = "d"'.encode("cp1251"))


@pytest.mark.parametrize("pattern", ["par/*.par", "par"])
def test_a_pattern_passes_over_files_with_a_table_of_their_own(tmp_path, pattern):
    folder = tmp_path / "run [1]"
    (folder / "par").mkdir(parents=True)
    for name in "cab":
        (folder / "par" / f"{name}.par").touch()
    text = f'data = "d"\n[[pulsar]]\npar = "{pattern}"\n[[pulsar]]\npar = "par/b.par"\nband = 1\n'
    found = [(Path(each["par"]).stem, each.get("band")) for each in read(folder, text).entries]
    assert found == [("a", None), ("c", None), ("b", 1)]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (ONE + "spindwon = [0, 1]", "number 1: unknown key 'spindwon'. Did you mean spindown?"),
        (ONE.replace("pulsar", "pulsars"), "Did you mean pulsar?"),
        (ONE + "[default]\nband = 1", "Did you mean defaults?"),
        (ONE + "BAND = 1", "Did you mean band?"),
        (ONE + "workers = 2", "top of the file"),
        ('par = "a.par"\n' + ONE, "into a [[pulsar]]"),
        (ONE.replace("[[pulsar]]", "[pulsar]"), "[[pulsar]]"),
        (ONE + "band = -1", "number 1: band is -1"),
        (ONE + "band = 1\ndelta = 0.1", "only one"),
        (ONE + 'quick = "no"', "true or false"),
        (ONE + 'start = "1 April"', "a UTC date"),
        (ONE + "exclude = [1, 2]", "a text"),
        (ONE + "sub-band = 0.1\nsub_band = 0.2", "twice"),
        (ONE + '[defaults]\ndata = "e"', "both at the top"),
        (ONE + "ra = 1", "one way"),
        (ONE.replace('data = "d"', ""), "no data"),
        (ONE + "band = ", "not valid TOML"),
        ("", "no pulsars"),
        ('data = "d"\n' + '[[pulsar]]\npar = "a"\n' * 10_001, "over the limit"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_fault_is_refused_with_its_place_and_its_cure(tmp_path, text, named):
    with pytest.raises(InputError, match=r"c\.toml") as caught:
        read(tmp_path, text)
    assert named in str(caught.value)


def test_every_option_of_search_is_a_key(tmp_path):
    options = vars(build_parser().parse_args(["search", "--out", "x"]))
    for key in options.keys() - {"command", "run", "json", "overwrite", "out", "scheduler", "workers", "par"}:
        # No key takes a table of tables, so each is refused, but for its value.
        with pytest.raises(InputError) as caught:
            read(tmp_path, f"{ONE}{key} = {{ a = {{}} }}")
        assert "unknown key" not in str(caught.value)


@pytest.mark.parametrize("name", ["campaign.toml", "campaign-crab.toml"])
def test_the_examples_are_valid(name):
    assert read_campaign(Path(__file__).parents[2] / "workflows" / name).entries


def test_times_may_be_toml_dates_or_texts(tmp_path):
    times = 'start = 2019-04-03\nend = "2019-04-04T00:00:00"\n'
    times += "onset = [2019-04-03T02:00:00+02:00, 2019-04-03T01:00:00]"
    (entry,) = read(tmp_path, f'{ONE}transient = "rect"\n{times}').entries
    cuts = ReadOptions(start=entry["start"], end=entry["end"]).cuts
    onset = TransientSettings(transient="rect", onset=entry["onset"]).onset
    assert [each - 1_238_284_818 for each in (cuts.start, cuts.end, *onset)] == [0, 86_400, 0, 3600]
    with pytest.raises(InputError, match=r"c\.toml, \[\[pulsar\]\] number 1: start is '12:00:00'\. Give GPS"):
        read(tmp_path, f"{ONE}start = 12:00:00")
