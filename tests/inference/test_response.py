"""Averaging over 60 s lowers a signal 5 mHz from the heterodyne by sinc(0.3). Results must allow for that."""

import numpy as np
import pytest

import nbdask
from nbdask.timing.phase_model import PhaseModel
from tests.sources import START, pulsar

STAR, FREQUENCY, OFFSET, STEP = pulsar(F1=0), 59.2, 0.005, 60


def search(h0, averaged):
    """Search two days of a circularly polarised signal and noise, made each second and then averaged."""
    gps = START + np.arange(2 * 86_400) + 0.5
    plus, cross = nbdask.antenna_patterns("H1", STAR.ra, STAR.dec, gps)
    cycles = OFFSET * PhaseModel(STAR, START).tau(gps, "H1")
    noise = 1e-23 * np.random.default_rng(0).standard_normal((len(gps), 2)) @ [0.5, 0.5j]
    samples = h0 / 2 * (plus + 1j * cross) * np.exp(2j * np.pi * cycles) + noise
    means = (each.reshape(-1, STEP).mean(axis=1) for each in (samples, gps))
    data = nbdask.from_heterodyned(*means, detector="H1", heterodyne=STAR, step=STEP, averaged=averaged)
    return nbdask.Search(data, STAR, frequency=FREQUENCY + OFFSET + np.array([-1e-4, 1e-4])).run(quick=h0 > 0)


def test_the_estimated_amplitude_is_that_before_averaging():
    # The SNR is about 100.
    assert search(4e-24, averaged=True)["loudest"]["H0"] == pytest.approx(4e-24 * np.sqrt(2), rel=0.04)


def test_the_limits_are_weaker_by_the_loss_in_averaging():
    averaged, sampled = (search(0, averaged)["upper_limit"] for averaged in (True, False))
    for name in ("h0", "median_sub_band_h0"):
        assert sampled[name] / averaged[name] == pytest.approx(np.sinc(OFFSET * STEP), rel=0.01)
