import gzip
import tracemalloc

import pytest

from nbdask.errors import InputError
from nbdask.io.table import parse_table
from nbdask.textfile import read_text, read_toml


def test_a_gzip_file_that_unpacks_to_far_too_much_is_refused_in_little_memory(tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(b"1238166018 1e-24 1e-24\n" * 500_000) * 30)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"30 times its size.*gunzip"):
            read_text(path, "file", 400_000_000)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("piece", "count"), [("1\n", 10_000_001), ("1 ", 100_000)])
def test_a_table_that_is_too_long_or_too_wide_is_refused(piece, count):
    with pytest.raises(InputError, match="over the limit"):
        parse_table(piece * count, "table")


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "a = {{ b = 1, {} = 1 }}"])
@pytest.mark.parametrize("part", ["a.", '"a,=" . ', "'#'."])
def test_a_long_dotted_key_is_refused(tmp_path, form, part):
    (path := tmp_path / "a.toml").write_text('text = """\n\'"""\n' + form.format(part * 50_000 + "z"))
    with pytest.raises(InputError, match="line 3: a key is over the limit of 16"):
        read_toml(str(path), "file", 10**6)


def test_dots_in_values_and_comments_are_not_keys(tmp_path):
    dots = "a." * 40
    (path := tmp_path / "a.toml").write_text(f'a.b = "{dots}" # {dots}\nc = {[0.5] * 40}\n')
    assert read_toml(str(path), "file", 10**6) == {"a": {"b": dots}, "c": [0.5] * 40}
