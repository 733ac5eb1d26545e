import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, InputWarning, from_strain, open_data
from tests.io.mutation import mutated, refusal_allowed
from tests.io.wideband import makers as make

gwframe = pytest.importorskip("gwframe")
pytestmark = pytest.mark.filterwarnings("ignore:.*no quality mask or state vector")
RATE, SECONDS = 64, 300
BAND = make.band(20, 20.5)
NOISE = {"H1:STRAIN": make.white(SECONDS, RATE), "L1:STRAIN": make.white(SECONDS, RATE, seed=1)}


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    folder, paths = tmp_path_factory.mktemp("my frames"), []
    for first in range(0, SECONDS, 100):
        channels = {name: strain[first * RATE :][: 100 * RATE] for name, strain in NOISE.items()}
        paths.append(
            make.write_frame(
                folder / f"HL-T-{make.START + first}-100.gwf", channels, RATE, make.START + first
            )
        )
    return paths


def read(paths, channel="H1:STRAIN", **options):
    return open_data(paths, channel=channel, **options).read(BAND)


def assert_same(found, strain):
    for series, expected in zip(
        found, from_strain(strain, start=make.START, sample_rate=RATE).read(BAND), strict=True
    ):
        assert series.detector == expected.detector
        np.testing.assert_allclose(series.samples, expected.samples, rtol=1e-3)


def write_frames(path, pieces):
    """Frames of 100 s, written by LALSuite. None makes an empty one."""
    lalframe, lal = pytest.importorskip("lalframe"), pytest.importorskip("lal")
    stream = lalframe.FrameUFrFileOpen(str(path), "w")
    for index, piece in enumerate(pieces):
        start = make.START + 100 * index
        frame = lalframe.FrameNew(lal.LIGOTimeGPS(start), 100, "test", 0, index, 0)
        if piece is not None:
            series = make.lal_series(piece, RATE, "V1:Hrec_hoft_16384Hz", start)
            lalframe.FrameAddREAL8TimeSeriesProcData(frame, series)
        lalframe.FrameUFrameHWrite(stream, frame)
    del stream  # This closes the file.
    return path


def cache_text(paths):
    return "".join(f"HL T {path.name[5:15]} 100 file://localhost{path}\n" for path in paths)


def test_the_real_frame_file_is_read_as_lalsuite_reads_it(reference_data):
    lalframe, path = (
        pytest.importorskip("lalframe"),
        reference_data / "strain" / "HLV-HW100916-968654552-1.gwf",
    )
    channels = ["H1:LDAS-STRAIN", "L1:LDAS-STRAIN", "V1:h_16384Hz"]
    data = open_data(path, channel=channels)
    assert (data.detectors, data.start, data.end) == (("H1", "L1", "V1"), 968654552, 968654553)
    for channel, strain in zip(channels, data.sources[0]._strains, strict=True):
        theirs = lalframe.FrFileReadREAL8TimeSeries(lalframe.FrFileOpenURL(str(path)), channel, 0)
        assert np.array_equal(next(strain.read(0, 16384))[1], theirs.data.data)


def test_each_channel_gives_its_detectors_strain(frames):
    assert_same(read(frames, list(NOISE)), NOISE)
    assert_same(read([f"L1:{path}" for path in frames], list(NOISE)), {"L1": NOISE["L1:STRAIN"]})


@pytest.mark.parametrize("channel", [None, "H1:STRIAN", ["H1:STRAIN", "V1:STRAIN"]])
def test_a_missing_or_wrong_channel_lists_those_there_are(frames, channel):
    with pytest.raises(InputError, match="--channel one of: H1:STRAIN, L1:STRAIN"):
        read(frames, channel, skip_bad_files=True)


def test_a_file_may_hold_many_frames_and_a_quality_mask(tmp_path):
    mask, strain = np.full(SECONDS, 127, np.int32), NOISE["H1:STRAIN"].copy()
    mask[120:170] = 1
    with gwframe.FrameWriter(path := tmp_path / "a.gwf") as writer:
        for first in range(0, SECONDS, 20):
            channels = {
                "H1:GWOSC_STRAIN": strain[first * RATE :][: 20 * RATE],
                "H1:GWOSC_DQMASK": mask[first:][:20],
            }
            writer.write(
                channels, start=make.START + first, sample_rate=dict(zip(channels, (RATE, 1), strict=True))
            )
    assert_same(read(path, "H1:GWOSC_STRAIN", quality=["DATA"]), {"H1": strain})
    strain[120 * RATE : 170 * RATE] = np.nan
    with pytest.warns(InputWarning, match="H1 loses 16.7% of its data: 50 s fail CBC_CAT1"):
        assert_same(read(path, "H1:GWOSC_STRAIN"), {"H1": strain})


@pytest.mark.parametrize("empty", [[0], [1], [2], [0, 2]])
def test_an_empty_frame_is_a_gap_wherever_it_is(tmp_path, empty):
    strain = NOISE["H1:STRAIN"].reshape(3, -1).copy()
    path = write_frames(tmp_path / "a.gwf", [None if index in empty else strain[index] for index in range(3)])
    strain[empty] = np.nan
    data = open_data(path, channel="V1:Hrec_hoft_16384Hz")
    assert data.summary()["bands"][0]["seconds"] == 300 - 100 * len(empty)
    (series,) = data.read(BAND)
    assert np.isfinite(strain.ravel()[((series.gps - make.START) * RATE).astype(int)]).all()
    assert make.seconds(series) > 0.85 * (300 - 100 * len(empty))


def test_a_file_of_empty_frames_is_a_gap(tmp_path, frames):
    with gwframe.FrameWriter(path := tmp_path / "a.gwf") as writer:
        writer.write_frame(gwframe.Frame(make.START - 100, 100))
    with pytest.warns(InputWarning, match="every frame is empty|no quality mask") as caught:
        assert_same(read([path, *frames]), {"H1": NOISE["H1:STRAIN"]})
    assert "a.gwf: every frame is empty" in str(caught[0].message)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: (
            ("# found today\n\n" + text.replace(" 100 ", "\t100\t")).replace("\n", "\r\n").encode("utf-8-sig")
        ),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("my frames", "my%20frames").replace("localhost", "").encode(),
        lambda text: text.replace("file://localhost", "").encode(),
    ],
)
def test_a_cache_stands_for_its_files_however_it_was_saved(tmp_path, frames, save):
    (cache := tmp_path / "list.txt").write_bytes(save(cache_text(frames)))
    assert_same(read(cache), {"H1": NOISE["H1:STRAIN"]})


def test_a_frame_file_list_may_name_files_beside_it(tmp_path, frames):
    (tmp_path / "a.gwf").symlink_to(frames[0])
    (listing := tmp_path / "a.ffl").write_text(f"a.gwf {make.START}.000000 100.000000 0 0\n")
    assert_same(read(listing), {"H1": NOISE["H1:STRAIN"][: 100 * RATE]})


def test_a_caches_faults_are_named(tmp_path, frames):
    cache, text = tmp_path / "a.lcf", cache_text(frames)
    for line, message in [("H T 12", "line 4"), ("H T 1238166018 4 osdf:///a.gwf", "downloads nothing")]:
        cache.write_text(text + line)
        with pytest.raises(InputError, match=message):
            read(cache)
    cache.write_text(f"{text}H T 1238166018 4 file://{tmp_path}/gone.gwf")
    with pytest.raises(InputError, match=r"gone\.gwf"):
        read(cache)
    with pytest.warns(InputWarning, match=r"left out .*gone\.gwf"):
        assert_same(read(cache, skip_bad_files=True), {"H1": NOISE["H1:STRAIN"]})


def test_without_the_extra_the_message_names_it(frames, monkeypatch):
    monkeypatch.setitem(sys.modules, "gwframe", None)
    with pytest.raises(InputError, match="extra 'frames'"):
        read(frames, skip_bad_files=True)


@given(st.data())
def test_any_damage_to_a_frame_file_is_refused(tmp_path, frames, data):
    content = frames[0].read_bytes()
    (path := tmp_path / "a.gwf").write_bytes(data.draw(mutated(content).filter(content.__ne__)))
    with pytest.raises(InputError, match=r"a\.gwf"):
        read(path)


@given(st.data())
def test_a_mutated_cache_gives_data_or_an_input_error(tmp_path, frames, data):
    (cache := tmp_path / "a.lcf").write_bytes(data.draw(mutated(cache_text(frames[:2]).encode())))
    with refusal_allowed():
        assert open_data(cache, channel="H1:STRAIN").detectors == ("H1",)
