import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.segments import TimeCuts, read_segments
from tests.io.mutation import mutated, refusal_allowed

A, B, C, D = 1238166018, 1238167018, 1238168000, 1238168500
ROWS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6)


def read(tmp_path, content):
    (tmp_path / "list").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_segments(tmp_path / "list").tolist()


@given(ROWS, ROWS)
def test_interval_arithmetic_is_that_of_sets(first, second):
    def seconds(rows):
        return {second for start, end in rows for second in range(int(start), int(end))}

    left, right = intervals.merge(first), intervals.merge(second)
    assert np.all(np.diff(left.ravel()) > 0)
    assert seconds(intervals.union([left, right])) == seconds(first) | seconds(second)
    assert seconds(intervals.intersect(left, right)) == seconds(first) & seconds(second)
    assert seconds(intervals.subtract(left, right)) == seconds(first) - seconds(second)
    assert set(np.flatnonzero(intervals.contains(left, np.arange(30) + 0.5, 1.0))) == seconds(first)


@pytest.mark.parametrize(
    "content",
    [
        f"{A} {B}\n{C} {D}",
        f"{C} {D} 500\n{A} {B} 1000\n{A} {A + 5} 5\n",
        f"# seg\tstart\tstop\tduration\n0\t{A}\t{B}\t1000\n1\t{C}\t{D}\t500\n",
        f"From {A} to {D}\n{A} {B} locked\n{C} {D}\n",
        f"0 {A} {B}\n1 {C} {D}\n",
        f"O3 segments\r\nstart,end\r\n{A},{B}\r\n,\r\n{C},{D}\r\n".encode("utf-16"),
        f"{A},0;{B},0\n{C},0;{D},0\n",
        f"duration,end,start\n1000,{B},{A}\n500,{D},{C}\n",
    ],
)
def test_a_list_gives_the_same_segments_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == [[A, B], [C, D]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no segments"),
        (f"{A} {B}\n\n{D} {C}\n", "line 3: the segment ends before"),
        (f"{A} 1000\n", "line 1: these are not GPS times"),
        (f"{A} {B}\n{C} 12381", "line 2: these are not GPS times"),
        (f"{A} {B} 7\n", "line 1: the duration"),
        (f"{A} {B}\n{C}\n", "line 2: 1 columns"),
        (f"{A} oops\n{C} {D}\n", "line 1: 'oops'"),
        (f"start,end\nnan,{B}\n{C},{D}\n", "line 2: these are not GPS times"),
        (f"ca. {A},{B}\n{C},{D}\n", "line 1: 'ca.'"),
        (f"1 2 {A} {B} 1000\n", "5 columns"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_list_with_only_its_header_has_no_segments(tmp_path):
    assert read(tmp_path, "# seg start stop duration\n") == []


def test_a_prefix_limits_a_list_to_one_detector(tmp_path):
    (tmp_path / "first").write_text(f"{A} {B}\n")
    (tmp_path / "second").write_text(f"{C} {D}\n")
    cuts = TimeCuts.read(A, None, [f"H1:{tmp_path}/first", f"H1:{tmp_path}/second"], [(A, A + 10)])
    assert cuts.allowed("H1").tolist() == [[A + 10, B], [C, D]]
    assert cuts.allowed("L1").tolist() == [[A + 10, np.inf]]


@settings(max_examples=400)
@given(mutated(f"# seg start stop duration\n0 {A} {B} 1000\n1 {C} {D} 500\n".encode()))
def test_a_damaged_list_gives_segments_or_an_input_error(tmp_path, content):
    with refusal_allowed():
        assert np.all(np.diff(np.ravel(read(tmp_path, content))) > 0)
