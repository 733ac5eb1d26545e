import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, from_strain, open_data
from nbdask.io.formats import gwosc_text
from tests.io.mutation import mutated, refusal_allowed
from tests.io.wideband import makers as make

RATE, SECONDS = 16, 200
BAND, NOISE = make.band(5, 5.5), make.white(SECONDS, RATE)
NOISE[80 * RATE : 100 * RATE] = np.nan
TEXT = (
    "# Gravitational wave strain for GW150914_V1 for L1 (see http://losc.ligo.org)\n"
    f"# This file has {RATE} samples per second\n# starting GPS {make.START} duration {SECONDS}\n"
) + "".join(f"{sample:.16e}\n" for sample in NOISE)


def read(tmp_path, content):
    (tmp_path / "a.txt").write_bytes(content)
    return open_data(tmp_path, quality="DATA").read(BAND)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        TEXT.rstrip().encode(),
        TEXT.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
    ],
    ids=["gzip", "no last line end", "windows", "utf-16"],
)
def test_the_text_is_the_strain_however_it_was_saved(tmp_path, monkeypatch, content):
    monkeypatch.setattr(gwosc_text, "_CHARACTERS_AT_ONCE", 5000)
    (found,) = read(tmp_path, content)
    (expected,) = from_strain(NOISE, detector="L1", start=make.START, sample_rate=RATE).read(BAND)
    assert (found.detector, found.gps.tolist()) == ("L1", expected.gps.tolist())
    np.testing.assert_allclose(found.samples, expected.samples, rtol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("nan\n", "", 1), "promises 3,200 samples, but it has 3,199"),
        (TEXT + "1e-22\n", "it has more"),
        (TEXT[:-2], "lost its exponent"),
        (TEXT.replace("nan", "oops"), "cut or corrupt.*oops"),
    ],
    ids=range(4),
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.txt: .*{message}"):
        read(tmp_path, text.encode())


@given(st.data())
def test_a_mutated_file_gives_data_or_an_input_error(tmp_path, data):
    with refusal_allowed():
        content = data.draw(mutated(TEXT[:200].encode())) + TEXT[200:].encode()
        assert all(np.isfinite(each.samples).all() for each in read(tmp_path, content))
