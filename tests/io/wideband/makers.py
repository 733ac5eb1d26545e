"""Wide-band files. LALSuite writes the SFTs and the frames; HDF5 and SFDB files follow their specs."""

import struct

import anycrc
import h5py
import numpy as np
import pytest
from scipy.signal import get_window

from nbdask.io.sources.band import Band
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar

START = 1_238_166_018
NOISE = 1e-23
SKY = Pulsar.directed(1.2, -0.4)
FLAGS = [b"DATA", b"CBC_CAT1", b"CBC_CAT2", b"CBC_CAT3", b"BURST_CAT1", b"BURST_CAT2", b"BURST_CAT3"]


def lalsuite():
    return pytest.importorskip("lal"), pytest.importorskip("lalpulsar")


def band(low, high):
    return Band(PhaseModel(SKY, START), low, high)


def white(seconds, rate, seed=0):
    return np.random.default_rng(seed).standard_normal(round(seconds * rate)) * NOISE * np.sqrt(rate / 2)


def tone(seconds, rate, frequency, amplitude):
    return amplitude * np.cos(2 * np.pi * frequency * np.arange(round(seconds * rate)) / rate + 0.7)


def tone_in(series, frequency, amplitude):
    """What `tone` must become."""
    cycles = frequency * (series.gps - START) - series.heterodyne.turns(series.gps, series.detector)
    return amplitude / 2 * np.exp(2j * np.pi * cycles + 0.7j)


def gain(series, frequency, amplitude):
    expected = tone_in(series, frequency, amplitude)
    return np.vdot(expected, series.samples) / np.vdot(expected, expected)


def powers(series):
    """Each sample's power over that of `white` noise."""
    return np.abs(series.samples.astype(complex)) ** 2 * 2 * series.step / NOISE**2


def seconds(series):
    return len(series.gps) * series.step


def write_hdf5(path, strain, rate, start=START, mask=None, flags=FLAGS, **storage):
    storage = {"chunks": (min(2048, len(strain)),), "compression": 1, "fletcher32": True} | storage
    duration = round(len(strain) / rate)
    with h5py.File(path, "w") as file:
        file["meta/Detector"], file["meta/GPSstart"], file["meta/Duration"] = "H1", start, duration
        file["quality/simple/DQmask"] = np.full(duration, 127, np.uint32) if mask is None else mask
        file["quality/simple/DQShortnames"] = np.array(flags)
        dataset = file.create_dataset("strain/Strain", data=strain, **storage)
        dataset.attrs.update(Xstart=start, Xspacing=1 / rate, Npoints=len(strain))
    return path


def write_hdf5_files(folder, strain, rate, each, **storage):
    folder.mkdir(exist_ok=True)
    return [
        write_hdf5(
            folder / f"H1-{first}.hdf5", strain[first * rate :][: each * rate], rate, START + first, **storage
        )
        for first in range(0, len(strain) // rate, each)
    ]


def lal_series(strain, rate, name, start=START):
    lal, _ = lalsuite()
    series = lal.CreateREAL8TimeSeries(name, lal.LIGOTimeGPS(start), 0, 1 / rate, lal.StrainUnit, len(strain))
    series.data.data = strain
    return series


def write_frame(path, channels, rate, start=START):
    lalframe, (lal, _) = pytest.importorskip("lalframe"), lalsuite()
    pytest.importorskip("gwframe")
    duration = len(next(iter(channels.values()))) / rate
    frame = lalframe.FrameNew(lal.LIGOTimeGPS(start), duration, "test", 0, 0, 0)
    for name, strain in channels.items():
        lalframe.FrameAddREAL8TimeSeriesProcData(frame, lal_series(strain, rate, name, start))
    lalframe.FrameWrite(frame, str(path))
    return path


def write_lal_sfts(path, strain, rate, length, window="rectangular", beta=0.0, stride=None, between=None):
    lal, lalpulsar = lalsuite()
    starts = range(START, START + len(strain) // rate - length + 1, stride or length)
    stamps = lalpulsar.CreateTimestampVector(len(starts))
    stamps.deltaT = length
    for number, start in enumerate(starts):
        stamps.data[number] = lal.LIGOTimeGPS(start)
    sfts = lalpulsar.MakeSFTsFromREAL8TimeSeries(lal_series(strain, rate, "H1"), stamps, window, beta)
    if between:
        sfts = lalpulsar.ExtractStrictBandFromSFTVector(sfts, between[0], between[1] - between[0])
    lalpulsar.WriteSFTVector2NamedFile(sfts, str(path), window, beta, "made for a test")
    return path


def rewritten_sfts(content, order="<", change=lambda header, bins: None):
    """Each SFT of a little-endian file, changed in place by ``change`` and given a new checksum."""
    crc, layout = (
        anycrc.CRC(width=64, poly=0x1B, init=2**64 - 1, refin=True, refout=True, xorout=0),
        "diidiiQ2sHi",
    )
    sfts, place = [], 0
    while place < len(content):
        header = list(struct.unpack_from("<" + layout, content, place))
        comment = content[place + 48 : place + 48 + header[9]]
        bins = np.frombuffer(content, "<c8", header[5], place + 48 + header[9]).copy()
        place += 48 + len(comment) + bins.nbytes
        change(header, bins)
        rest, header[6] = comment + bins.astype(order + "c8").tobytes(), 0
        header[6] = crc.calc(struct.pack(order + layout, *header) + rest)
        sfts.append(struct.pack(order + layout, *header) + rest)
    return sfts


def as_version_2(path):
    def forget_window(header, _):
        header[0], header[8] = 2.0, 0

    path.write_bytes(b"".join(rewritten_sfts(path.read_bytes(), change=forget_window)))
    return path


def write_sfdb(path, strain, rate, length, wink=5, order="<", short_bins=16):
    """Half-overlapping FFTs, with the header's fields in the order that PSS writes them."""
    count = length * rate
    window = get_window({0: "boxcar", 1: "hann", 2: "hamming", 4: "blackman", 5: ("tukey", 0.5)}[wink], count)
    normw = 1 / np.sqrt(np.mean(window**2))
    with open(path, "wb") as file:
        for number, first in enumerate(range(0, len(strain) - count + 1, count // 2)):
            times = struct.pack(order + "d3id", 1.0, 2, START + first // rate, 0, length)
            sizes = struct.pack(order + "4i2fd2i", 0, count // 2, 8, 2, 0, 1e-20, 58574.6, number + 1, wink)
            scales = struct.pack(order + "2f3d", (rate * count) ** -0.5, normw, 0, 1 / rate, 1 / length)
            rest = struct.pack(order + "6di4d3f3i", *[0] * 14, short_bins, 0, 0)
            spectra = np.ones(2 * short_bins or 8 + count // 16, order + "f4")
            bins = np.fft.rfft(strain[first : first + count] * window / 1e-20)[:-1].astype(order + "c8")
            file.write(times + sizes + scales + rest + spectra.tobytes() + bins.tobytes())
    return path
