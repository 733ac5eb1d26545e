import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, InputWarning, open_data
from nbdask.cli.main import main
from nbdask.io.formats.quality import flag_segments
from tests.io.wideband import makers as make

RATE, SECONDS, O4 = 16, 100, 1_371_312_000
NOISE = make.white(SECONDS, RATE)
O4_FLAGS = [*make.FLAGS, b"STOCH_CAT1", b"CW_CAT1"]


def words(usual, rate=1, dtype=np.int32, **cleared):
    """Words in which ``bit3=(10, 20)`` clears that bit for those seconds."""
    values = np.full(SECONDS * rate, usual)
    for bit, (start, end) in cleared.items():
        values[start * rate : end * rate] &= ~(1 << int(bit[3:]))
    return values.astype(dtype)


def write_frame(path, strain_name, others, start=O4, unit=""):
    gwframe = pytest.importorskip("gwframe")
    frame = gwframe.Frame(start, SECONDS)
    frame.add_channel(strain_name, NOISE, RATE)
    for name, values in others.items():
        frame.add_channel(name, values, len(values) / SECONDS, unit=unit)
    frame.write(path)
    return path


def kept(path, *quality, channel=None, start=O4):
    data = open_data(path, channel=channel, quality=quality)
    return (data.segments(data.detectors[0]) - start).ravel().tolist()


@given(st.lists(st.integers(0, 7), max_size=12))
def test_a_flag_passes_where_its_bit_is_set(values):
    found = flag_segments(np.array(values, int), 10, 0.5, {1: "B"})["B"]
    halves = [half for start, end in found for half in range(round(2 * start), round(2 * end))]
    assert halves == [20 + index for index, value in enumerate(values) if value & 2]


@pytest.mark.parametrize("form", ["hdf5", "frame"])
def test_frames_and_hdf5_get_the_same_cuts(tmp_path, form):
    mask, injections = words(511, bit1=(10, 20), bit8=(30, 40)), words(0b10111, bit0=(60, 70))
    channel = "H1:GWOSC-4KHZ_R1_STRAIN"
    if form == "frame":
        others = {"H1:GWOSC-4KHZ_R1_DQMASK": mask, "H1:GWOSC-4KHZ_R1_INJMASK": injections}
        path = write_frame(tmp_path / "a", channel, others)
    else:
        with h5py.File(path := make.write_hdf5(tmp_path / "a", NOISE, RATE, O4, mask, O4_FLAGS), "a") as file:
            file["quality/injections/Injmask"] = injections
    assert kept(path, "DATA", channel=channel) == [0, 100]
    for quality, expected, message in [
        ((), [0, 30, 40, 100], "H1 loses 10% of its data: 10 s fail CW_CAT1.*--quality"),
        (("cbc_cat1",), [0, 10, 20, 100], "10 s fail CBC_CAT1"),
        (("NO_CBC_HW_INJ",), [0, 30, 40, 60, 70, 100], "20% .* CW_CAT1 and 10 s fail NO_CBC_HW_INJ"),
    ]:
        with pytest.warns(InputWarning, match=message):
            assert kept(path, *quality, channel=channel) == expected
    with pytest.raises(InputError, match=r"no flag 'NONSENSE'.*CW_CAT1, NO_CBC_HW_INJ"):
        kept(path, "NONSENSE", channel=channel)
    with pytest.warns(InputWarning), pytest.raises(InputError, match=r"no usable data.*fail NO_CW_HW_INJ"):
        kept(path, "NO_CW_HW_INJ", channel=channel)


def test_a_frames_mask_has_the_names_in_its_unit_or_else_those_of_its_run(tmp_path):
    mask = {"H1:LOSC-DQMASK": words(127, bit1=(10, 20), bit2=(50, 60))}
    for unit, expected in (("", [0, 10, 20, 100]), ("0:DATA 1:CBC_CAT1 2:CW_CAT1", [0, 50, 60, 100])):
        path = write_frame(tmp_path / "a", "H1:LOSC-STRAIN", mask, make.START, unit)
        with pytest.warns(InputWarning, match="10 s fail"):
            assert kept(path, channel="H1:LOSC-STRAIN", start=make.START) == expected


@pytest.mark.parametrize(
    ("channel", "state", "values", "expected"),
    [
        ("L1:GDS-CALIB_STRAIN_CLEAN", "L1:GDS-CALIB_STATE_VECTOR", (511, 16, np.uint32), [10, 90]),
        ("H1:DCS-CALIB_STRAIN_C01", "H1:DCS-CALIB_STATE_VECTOR_C01", (511, 16, np.uint32), [10, 90]),
        ("V1:Hrec_hoft_16384Hz", "V1:DQ_ANALYSIS_STATE_VECTOR", (4095, 1, np.float32), [10, 20, 30, 90]),
        ("V1:Hrec_hoft_16384Hz", "V1:DQ_ANALYSIS_STATE_VECTOR", (511, 1, np.float32), [10, 90]),
    ],
)
def test_a_state_vector_keeps_the_observing_time(tmp_path, channel, state, values, expected):
    vector = words(*values, bit0=(0, 10), bit1=(90, 100), bit10=(20, 30), bit7=(50, 60))
    path = write_frame(tmp_path / "a", channel, {state: vector})
    with pytest.warns(InputWarning, match="10 s fail HOFT_OK and 10 s fail OBSERVATION_INTENT"):
        assert kept(path, channel=channel) == expected
    with pytest.warns(InputWarning, match="10 s fail NO_BURST_HW_INJ"):
        assert kept(path, "NO_BURST_HW_INJ", channel=channel) == sorted([*expected, 50, 60])


def test_frames_without_flags_get_a_warning_and_take_no_flag(tmp_path):
    path = write_frame(tmp_path / "a", "H1:STRAIN", {"L1:GDS-CALIB_STATE_VECTOR": words(0)})
    with pytest.warns(InputWarning, match="no quality mask or state vector for H1"):
        assert kept(path, channel="H1:STRAIN") == [0, 100]
    assert kept(path, "DATA", channel="H1:STRAIN") == [0, 100]
    with pytest.raises(InputError, match="no flag 'NONSENSE'"):
        kept(path, "NONSENSE", channel="H1:STRAIN")


def test_inspect_names_a_detector_that_fails_and_takes_other_flags(tmp_path, capsys):
    make.write_hdf5(tmp_path / "H1.hdf5", NOISE, RATE, O4, words(255), O4_FLAGS)
    with h5py.File(make.write_hdf5(tmp_path / "L1.hdf5", NOISE, RATE, O4, words(511), O4_FLAGS), "a") as file:
        file["meta/Detector"][()] = "L1"
    assert main(["inspect", str(tmp_path), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["detectors"] == ["L1"]
    assert "H1 is left out, because it loses all its data: 100 s fail CW_CAT1" in err
    assert main(["inspect", str(tmp_path), "--quality", "CBC_CAT1"]) == 0
    out, err = capsys.readouterr()
    assert ("H1, L1" in out, err) == (True, "")
    assert "1371312000 (2023-06-20 15:59:42 UTC)" in out


def test_flags_for_data_that_have_none_are_not_ignored_in_silence(tmp_path):
    path = make.write_sfdb(tmp_path / "a", make.white(256, RATE), RATE, 128)
    with pytest.warns(InputWarning, match="--quality has no effect"):
        open_data(path, quality="CW_CAT1")
