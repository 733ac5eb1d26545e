"""Data whose searches end in each kind of verdict."""

from dataclasses import replace

import numpy as np

import nbdask
from tests.sources import START, pulsar

#: At the ecliptic pole, where the Doppler shift does least to spread a line.
PULSAR = pulsar(RAJ="18:00:00", DECJ="+66:33:38.5", F1=-1e-15, DIST=1.0)


def with_line(size, days=20):
    """Noise, and in H1 a line of this amplitude, 0.7 mHz above twice the rotation frequency."""
    noise = nbdask.simulate(PULSAR, days=days, duty_cycle=0.8, band=0.005, seed=5)
    made = []
    for series in noise.sources[0].series:
        cycles = 59.2007 * (series.gps - START) - series.heterodyne.turns(series.gps, series.detector)
        line = (series.detector == "H1") * size / 2 * np.exp(2j * np.pi * cycles)
        made.append(replace(series, samples=(series.samples + line).astype(np.complex64)))
    return nbdask.Data.from_series(made)


def with_signal(h0=1e-24, source=PULSAR, **options):
    signal = nbdask.Signal(source, nbdask.Amplitude(h0, 0.3, 0.2, 1.0), 59.2004, -2e-15, START)
    return nbdask.simulate(signal, **{"days": 5, "band": 0.005, "seed": 6} | options)
