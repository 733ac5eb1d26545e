"""Small data, and a direct-sum 2F to measure them with."""

import h5py
import numpy as np

from nbdask.io.sources.band import Band
from nbdask.io.sources.channels import Sampling
from nbdask.io.sources.heterodyne import FixedFrequency, PulsarPhase
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.response import antenna_patterns
from nbdask.preprocess.signal import Signal
from nbdask.preprocess.simulation import gaussian_noise, random_segments
from nbdask.preprocess.weighted import WeightedSeries
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel

START = 1_238_166_018.0
DAY = 86_400.0
NOISE = 1e-23
PAR = "PSRJ J0101+2020\nRAJ 01:01:00\nDECJ 20:20:00\nF0 50\nF1 -1e-12\nPEPOCH 58580\nUNITS TDB\nEPHEM DE405\n"
ORBIT = "BINARY BT\nA1 1.0\nPB 0.3\nT0 58580\nECC 0.01\nOM 30\n"
PULSAR = parse_par(PAR, "isolated")
BINARY = parse_par(PAR + ORBIT, "binary")


def band_around(frequency, width):
    return Band(PhaseModel(PULSAR, START), frequency - width / 2, frequency + width / 2)


def wave(h0=1e-24, frequency=100.0, pulsar=PULSAR):
    return Signal(pulsar, Amplitude(h0, 0.2, 0.3, 1.0), frequency, -2.1e-12, START + DAY)


def heterodyned(detector="H1"):
    return Sampling(detector, 60.0, PulsarPhase(PULSAR), 1 / 120, averaged=True)


def fixed(step, detector="H1", frequency=100.0):
    return Sampling(detector, step, FixedFrequency(frequency, START), 0.5 / step, averaged=False)


def noise(sampling, days, seed=0, duty_cycle=0.7, level=NOISE):
    rng = np.random.default_rng(seed)
    return gaussian_noise(sampling, random_segments(START, START + days * DAY, duty_cycle, rng), level, rng)


def known_weights(series):
    variance = np.full(len(series.gps), NOISE**2 / (2 * series.step))
    return WeightedSeries(series, variance, np.zeros(0), np.zeros(1), np.ones(1))


def measure(weighted, signal):
    """2F and the amplitudes at the signal's frequency and spin-down."""
    phase_model, products, matrix = signal.phase_model, 0, 0
    for each in weighted:
        gps, detector, heterodyne = each.series.gps, each.series.detector, each.series.heterodyne
        tau = phase_model.tau(gps, detector)
        offset = signal.frequency * phase_model.rate(gps, detector) - heterodyne.frequency_at(gps, detector)
        cycles = signal.frequency * tau * (1 + signal.lambda_offset * tau) - heterodyne.turns(gps, detector)
        patterns = antenna_patterns(detector, *phase_model.position, gps) * each.response(offset) / 2
        products = products + patterns @ (each.series.samples * np.exp(-2j * np.pi * cycles) / each.variance)
        matrix = matrix + (patterns / each.variance) @ patterns.T
    amplitudes = np.linalg.solve(matrix, products)
    return 2 * np.vdot(products, amplitudes).real, amplitudes


def amplitude_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def as_text(series):
    rows = zip(series.gps, series.samples, strict=True)
    return "".join(f"{gps:.6f}\t{sample.real:.8e}\t{sample.imag:.8e}\n" for gps, sample in rows)


def write_cwinpy(path, series, **changes):
    flags = dict.fromkeys(["include_ssb", "include_bsb", "include_glitch", "include_fitwaves"], True)
    attributes = {"par": PAR, "detector": series.detector, "dt": series.step, "freqfactor": 2.0, **flags}
    first, lengths = series.runs()
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("HeterodynedData", data=series.samples.astype(complex))
        dataset.attrs.update({k: v for k, v in {**attributes, **changes}.items() if v is not None})
        file["HeterodynedDataTimeSegments"] = np.column_stack([first, first + (lengths - 1) * series.step])
    return path
