import csv
import io
import os
import shutil
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.line_lists import Comb, read_line_lists
from tests.io.wideband import makers as wide

VETTED = """# git tag: made-up
Frequency or frequency spacing [Hz],Type (0:line; 1:comb; 2:comb with scaling width),Frequency offset [Hz],\
First visible harmonic, Last visible harmonic, Left width [Hz], Right width [Hz], Comments
17.1,0,0,1,1,0.01,0.02,"Calibration, end X"
1.0,1,0.5,20,22,0.001,0.001,1 Hz comb
60.0,2,0,1,3,0.1,0.1,Mains
"""
BANDS = [17.09, 17.12, 20.499, 20.501, 21.499, 21.501, 22.499, 22.501, 59.9, 60.1, 119.8, 120.2, 179.7, 180.3]


def read(tmp_path, text, name="lines.csv", prefix=""):
    (tmp_path / name).write_text(text, "utf-8")
    return read_line_lists(f"{prefix}{tmp_path / name}")[0]


def ends(listed):
    return [end for low, high, _ in listed.between(0, 1000) for end in (low, high)]


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", "  "])
def test_lines_and_both_kinds_of_comb_are_read(tmp_path, separator):
    assert ends(read(tmp_path, VETTED.replace(",", separator))) == pytest.approx(BANDS)


def test_bare_frequencies_and_ranges_are_read(tmp_path):
    bare = read(tmp_path, "Frequency [Hz], Comments\n10.1,Unidentified\n30.2,1 Hz sideband\n")
    assert ends(bare) == pytest.approx([10.1, 10.1, 30.2, 30.2], abs=1.4e-4)
    assert "1 Hz sideband" in bare.between(30, 31)[0][2]
    assert ends(read(tmp_path, "% low high\n49.5 50.5 mains\n")) == [49.5, 50.5]


@pytest.mark.parametrize(
    ("name", "prefix", "detector"),
    [
        ("O3H1lines.csv", "", "H1"),
        ("O3H1lines.csv", "L1:", "L1"),
        ("O1_V1.txt", "", "V1"),
        ("a.csv", "", None),
    ],
)
def test_the_detector_comes_from_the_prefix_or_else_the_name(tmp_path, name, prefix, detector):
    assert read(tmp_path, VETTED, name, prefix).detector == detector


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("30,3,0,1,1,0.1,0.1", "type is 3"),
        ("30,1,0,5,1,0.1,0.1", "harmonics run"),
        ("30,0,0,1,1,-0.1,0.1", "negative"),
        ("0,1,0,1,9,0.1,0.1", "must lie between"),
        ("#VALUE!,0,0,1,1,0.1,0.1", "0 numbers"),
        ("30,0,0,1", "4 numbers"),
        ("30,0,0,1,1,nan,0.1", "5 numbers"),
        ("thirty,0,0,1,1,0.1,0.1", "0 numbers"),
        ("30,5;0;0;1;1;0,1;0,1", "decimal points"),
    ],
)
def test_a_bad_row_is_refused_with_its_place(tmp_path, row, fault):
    with pytest.raises(InputError, match=f"lines.csv, line 6: .*{fault}"):
        read(tmp_path, VETTED + row)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "Frequency\n",
        "Frequency,Comment\nn/a,x\n10.1,y",
        "60.0 0.1\n",
        "low,high,comment\nn/a,50.5,mains\n17.1,17.2,calibration\n",
        "nan 50.5 mains\n17.1 17.2\n",
        "60,5\n",
        "10,25\n11,5\n",
        "x,0,0,1,1,1,1\n30,0,0,1,1,1,1",
    ],
)
def test_an_empty_or_ambiguous_list_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"lines\.csv"):
        read(tmp_path, text)


@given(st.floats(0.1, 10), st.floats(0, 0.3), st.booleans(), st.floats(0, 200), st.floats(0, 5))
def test_a_comb_gives_just_the_teeth_in_a_range(spacing, width, scaling, low, length):
    comb = Comb(spacing, 0.123, range(3, 40), width, width / 2, scaling, "")
    teeth = [(0.123 + n * spacing, n if scaling else 1) for n in range(3, 40)]
    bands = [(centre - k * width, centre + k * (width / 2)) for centre, k in teeth]
    expected = [(a, b) for a, b in bands if a <= low + length and b >= low]
    assert [line[:2] for line in comb.between(low, low + length)] == expected


def test_lalsuites_five_columns_are_the_lines_that_lalsuite_cleans(tmp_path):
    text = "10.0 0.5 3 0.01 0.02 /*comb*/\n12.3 0.0 1 0.05 0.1 /*line*/\n"
    listed = read(tmp_path, text, "H1_lines.txt")
    assert "(comb)" in listed.between(10, 10.1)[0][2]
    lalpulsar = wide.lalsuite()[1]
    program = shutil.which("lalpulsar_SFTclean", path=os.path.dirname(sys.executable))
    path = wide.write_lal_sfts(tmp_path / "in.sft", wide.white(512, 32), 32, 512, between=(8, 15))
    (out := tmp_path / "out").mkdir()
    options = {"sftDir": path, "outDir": out, "fMin": 9, "fMax": 14, "maxBins": 100}
    arguments = [f"--{name}={value}" for name, value in options.items()]
    subprocess.run([program, *arguments, f"--linefiles={tmp_path}/H1_lines.txt"], check=True)
    before, after = (
        lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(str(each), None), 9.5, 13.5) for each in (path, out / "*")
    )
    changed = intervals.where(before.data[0].data.data != after.data[0].data.data)
    assert ends(listed) == pytest.approx((9.5 + changed.ravel() / 512).tolist(), abs=2 / 512)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@given(st.permutations(range(8)), st.sampled_from(["", "# "]))
def test_a_header_may_name_the_columns_in_any_order(tmp_path, separator, order, mark):
    rows = [[row[index] for index in order] for row in csv.reader(VETTED.splitlines()[1:])]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
    listed = read(tmp_path, mark + text.getvalue())
    assert ends(listed) == pytest.approx(BANDS)
    assert "Mains" in listed.between(60, 61)[0][2]


@pytest.mark.parametrize(
    "text",
    [
        "# high low\n50.5 49.5\n",
        "name,f_max,f_min\nmains,50.5,49.5\n",
        ",low,high\n0,49.5,50.5\n",
        "rightWing leftWing numHarmonics gapFreq startFreq\n0.25 0.75 1 0 50.25\n",
        "Right width [Hz]  Frequency [Hz]  Left width [Hz]\n0.25  50.25  0.75\n",
        "50.25 0.75 0.25\n",
        "# the highest and lowest frequency of each line\n49.5 50.5\n",
    ],
)
def test_other_lists_follow_their_header_too(tmp_path, text):
    assert ends(read(tmp_path, text)) == [49.5, 50.5]


def test_an_unusual_order_with_an_unknown_name_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 1: the columns are in an unusual order"):
        read(tmp_path, "freq,offset,sort,first,last,right,left\n30,0,0,1,1,0.1,0.2\n")


def by_detector(tmp_path, text, name="lines.csv", prefix=""):
    (tmp_path / name).write_text(text, "utf-8")
    return {
        each.detector: pytest.approx(ends(each)) for each in read_line_lists(f"{prefix}{tmp_path / name}")
    }


def test_a_list_that_is_named_for_two_detectors_is_for_those_two(tmp_path):
    assert by_detector(tmp_path, VETTED, "O3_H1L1_lines.csv") == {"H1": BANDS, "L1": BANDS}


@pytest.mark.parametrize(
    "text",
    [
        "low,high,ifo\n59.9,60.1,H1\n49.9,50.1,V1\n",
        "Detector;High;Low;Comment\nH1;60.1;59.9;mains, US\nV1;50.1;49.9;mains\n",
        "# frequency [Hz]  detector  left width [mHz]  right width [mHz]\n60 h1 100 100\n50 v1 100 100\n",
        "comment,low,high,ifo\nmains,59.9,60.1,H1\ncomment,low,high,ifo\nmains,49.9,50.1,V1\n",
        "H1 59.9 60.1\nV1 49.9 50.1\n",
    ],
)
def test_each_row_is_for_the_detector_in_its_own_column(tmp_path, text):
    expected = {"H1": [59.9, 60.1], "V1": [49.9, 50.1]}
    assert by_detector(tmp_path, text) == expected
    assert by_detector(tmp_path, text, prefix="V1:") == {"V1": expected["V1"]}
    with pytest.warns(InputWarning, match="name says H1, but its rows say H1, V1"):
        assert by_detector(tmp_path, text, "H1.csv") == expected
    with pytest.raises(InputError, match="not L1"):
        by_detector(tmp_path, text, prefix="L1:")


@pytest.mark.parametrize(
    "text",
    [
        "frequency [Hz],left width [mHz],right width [mHz]\n120.0,50,60\n",
        "# frequency (kHz) left (µHz) right (Hz)\n0.12 50000 0.06 mains\n",
        "right_mHz;left_mHz;freq_Hz\n60;50;120\n",
        "Frequency in Hz,Left width in mHz,Right width in mHz\n120.0,50,60\n",
        "low/kHz\thigh/kHz\n0.11995\t0.12006\n",
        "# Lines from spectra of 0.1 mHz resolution\n120 0.05 0.06\n",
        VETTED.splitlines()[1].replace("width [Hz]", "width [mHz]") + "\n60,1,0,2,2,50,60,Mains\n",
    ],
)
def test_the_units_in_the_header_are_followed(tmp_path, text):
    assert ends(read(tmp_path, text)) == pytest.approx([119.95, 120.06], rel=1e-12)


@pytest.mark.parametrize(
    "header",
    [
        "# widths in mHz",
        "Hz,mHz,mHz",
        "frequency,left [bins],right [bins]",
        "frequency,left [MHz],right [MHz]",
    ],
)
def test_a_unit_that_cannot_be_followed_is_refused(tmp_path, header):
    with pytest.raises(InputError, match=r"lines\.csv, line 1: .*unit"):
        read(tmp_path, f"{header}\n120.0,50,50\n")


def test_units_after_the_numbers_do_not_turn_the_widths_into_a_comment(tmp_path):
    with pytest.raises(InputError, match="line 1: the numbers have units"):
        read(tmp_path, "120 Hz,50 mHz,50 mHz\n")
    with pytest.raises(InputError, match="line 2: '120 Hz' is not a plain number"):
        read(tmp_path, "left,right,frequency\n0.05,0.05,120 Hz\n")
