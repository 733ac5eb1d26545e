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


def test_a_long_dotted_key_is_read(tmp_path):
    (path := tmp_path / "a.toml").write_text("a." * 40 + "z = 1")
    content = read_toml(str(path), "file", 10**6)
    for _ in range(40):
        content = content["a"]
    assert content == {"z": 1}
