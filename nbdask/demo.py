"""The demonstration: a made-up pulsar whose wave is hidden in two detectors' noise."""

from nbdask.physics.constants import DAY
from nbdask.physics.polarisation import Amplitude
from nbdask.pipeline.search import Search
from nbdask.preprocess.simulation import DEFAULT_START, Signal, simulate
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel

_DAYS = 60
_PAR = """
PSRJ   DEMO
RAJ    08:15:00
DECJ   -25:30:00
F0     31.25
F1     -4e-10
PEPOCH 58600
DIST   1.5
UNITS  TDB
EPHEM  DE440
"""


def demo_search() -> tuple[Signal, Search]:
    """The hidden signal, 3.1 mHz from twice the spin, and a default search that knows only the par file."""
    pulsar = parse_par(_PAR, "the demonstration's par file")
    phase_model = PhaseModel(pulsar, DEFAULT_START + _DAYS * DAY / 2)
    amplitude = Amplitude(h0=3e-25, cos_iota=0.4, psi=0.3, phase=1.0)
    signal = Signal(
        pulsar,
        amplitude,
        2 * phase_model.frequency + 3.1e-3,
        2 * phase_model.spindown - 8e-14,
        phase_model.reference_gps,
    )
    data = simulate(
        signal, days=_DAYS, duty_cycle=0.75, noise={"H1": 1e-23, "L1": 1.2e-23}, band=0.03, seed=0
    )
    return signal, Search(data, pulsar)
