"""A signal for each kind of axis and of emission, away from the middle of the ranges that are searched."""

from dataclasses import dataclass, field, replace

import numpy as np

import nbdask
from nbdask.preprocess.signal import random_walk
from nbdask.timing.angles import format_ra
from tests.sources import pulsar
from workflows.scenes import DAY, START

DAYS, WIDTH = 4, 4e-4
MIDDLE = START + DAYS * DAY / 2
#: Each signal model's options for these data.
OPTIONS = {
    "continuous": {},
    "semicoherent": {"coherence_time": "12h"},
    "transient": {
        "transient": "rect",
        "onset": (START + 0.3 * DAY, START + 0.5 * DAY),
        "duration": ("3d", "3.4d"),
    },
    "tracked": {"coherence_time": "12h", "track": True},
}
#: Its SNR is about 40.
AMPLITUDE = nbdask.Amplitude(1.4e-24, 0.3, 0.4, 1.0)


@dataclass(frozen=True)
class Case:
    """``signal`` follows its own pulsar, and ``searched`` is the one that the search is given."""

    signal: nbdask.Signal
    searched: nbdask.Pulsar
    settings: dict
    #: The keys of the result that count the values on the case's axes.
    axes: tuple[str, ...] = ()
    #: The true values of the keys that are varied.
    timing: dict = field(default_factory=dict)
    #: The width of the data that hold every template, in Hz.
    data_band: float = 0.004
    #: The signals in other bands.
    others: tuple[nbdask.Signal, ...] = ()

    def search(self, model: str) -> nbdask.Search:
        """The signal is one of the model's own kind."""
        changes = {
            "transient": {"transient": "rect", "onset_gps": START + 0.4 * DAY, "duration": 3.2 * DAY},
            "tracked": {
                "wandering": random_walk(START, START + DAYS * DAY, MIDDLE, DAY / 2, np.random.default_rng(0))
            },
        }
        signals = [replace(self.signal, **changes.get(model, {})), *self.others]
        data = nbdask.simulate(signals, start=START, days=DAYS, band=self.data_band, seed=0)
        band = self.signal.frequency + WIDTH * np.array([-0.6, 0.4])
        return nbdask.Search(data, self.searched, frequency=tuple(band), **self.settings, **OPTIONS[model])


def _signal(source, frequency, spindown=0.0, second_spindown=None, emission="mountain"):
    amplitude = replace(AMPLITUDE, h0=AMPLITUDE.h0 * (1 + 0.5 * (emission == "m1")), emission=emission)
    return nbdask.Signal(source, amplitude, frequency, spindown, MIDDLE, second_spindown=second_spindown)


def _star(frequency, **keys):
    return pulsar(F0=frequency, PEPOCH=44_244 + MIDDLE / DAY, **{"F1": 0} | keys)


def _orbit(a1):
    return _star(30, BINARY="BT", A1=a1, PB=0.4, T0=58570, ECC=0, OM=0)


_STEADY, _YOUNG, _SKY = _star(30), _star(30, F1=-6e-8, F2=6e-15), nbdask.Pulsar.directed(1.46, 0.38)
_RA = _STEADY.ra + 0.014
CASES = {
    "λ and μ at 1f, keeping maxima": Case(
        _signal(_STEADY, 30, -3.3e-10, 1.6e-15, "m1"),
        _STEADY,
        {"harmonic": 1, "spindown": (-4e-10, 4e-10), "second_spindown": (-2e-15, 2e-15), "keep": "maxima"},
        ("lambda_bins", "mu_bins"),
    ),
    "position": Case(
        _signal(_star(200, RAJ=format_ra(_RA)), 400),
        _star(200),
        {"vary": {"RAJ": [format_ra(_STEADY.ra + each) for each in (-0.02, 0.02)]}},
        ("timing_solutions",),
        {"RAJ": _RA},
        0.01,
    ),
    "orbit, keeping maxima": Case(
        _signal(_orbit(0.104), 60),
        _orbit(0.1),
        {"vary": {"A1": (0.095, 0.105)}, "keep": "maxima"},
        ("timing_solutions",),
        {"A1": 0.104},
        0.01,
    ),
    "r-mode region": Case(
        _signal(_YOUNG, 45, -6e-8 * (1.5 - 1e-3), 2e-15, "r-mode"), _YOUNG, {"r_mode": True}, ("mu_bins",)
    ),
    "age region": Case(_signal(_SKY, 60, -1.5e-9, 1.5e-19), _SKY, {"age": "1000yr"}, ("lambda_bins",)),
    "dual harmonic": Case(
        _signal(_STEADY, 60), _STEADY, {"dual_harmonic": True}, others=(_signal(_STEADY, 30, emission="m1"),)
    ),
}
