"""Small transient searches for tests."""

import nbdask
from nbdask.models.table import make_settings
from nbdask.problem import define_problem
from tests.sources import START

HOUR, DAY = 3600.0, 86_400.0
SOURCE = nbdask.Pulsar.directed(1.46, 0.38)
REGION = {
    "frequency": (59.998, 60.002),
    "spindown": (-2e-11, 2e-11),
    "transient": "rect",
    "onset": (START + DAY, START + 2 * DAY),
    "duration": ("2h", "4d"),
}


def signal(h0, onset=1.4 * DAY, duration=DAY, shape="rect", frequency=60.0004, spindown=5e-12):
    """``onset`` is counted from the start of the data. Without a ``shape`` the signal is continuous."""
    window = (shape, START + onset, duration) if shape else ()
    amplitude = nbdask.Amplitude(h0, 0.4, 0.3, 1.0)
    return nbdask.Signal(SOURCE, amplitude, frequency, spindown, START + 4 * DAY, *window)


def observe(*signals, seed=1, **options):
    """Eight days of H1 and L1."""
    first, *others = signals or [signal(0, shape=None)]
    data = nbdask.simulate(first, **{"start": START, "days": 8, "band": 0.008, "seed": seed} | options)
    for each in others:
        data = nbdask.add_signal(data, each, band=0.02)
    return data


def search(data, **changes):
    return nbdask.Search(data, SOURCE, **REGION | changes)


def problem(data, **changes):
    return define_problem(data, SOURCE, make_settings(REGION | changes))
