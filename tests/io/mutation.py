"""Damage for valid files."""

import contextlib
import warnings

from hypothesis import strategies as st

from nbdask.errors import InputError, InputWarning

_INSERTS = [
    b"",
    b"\n",
    b" ",
    b",",
    b";",
    b"-",
    b"e999",
    b"nan",
    b"#",
    b'"',
    b"\0",
    b"\xff" * 8,
    b"9" * 400,
    b"_",
]


@st.composite
def mutated(draw, content):
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(0, len(content)))
        insert = draw(st.sampled_from(_INSERTS) | st.binary(max_size=4))
        dropped = draw(st.sampled_from([len(insert), len(insert), 0, 1, 20, len(content)]))
        content = content[:place] + insert + content[place + dropped :]
    return content


@contextlib.contextmanager
def refusal_allowed():
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)
        yield
