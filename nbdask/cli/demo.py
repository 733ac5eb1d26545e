"""``nbdask demo``: search simulated data, and compare the recovered signal with the injected one."""

import argparse
from dataclasses import asdict

from nbdask.cli import options
from nbdask.cli.options import Outcome
from nbdask.physics.constants import DAY
from nbdask.physics.polarisation import Amplitude
from nbdask.pipeline.search import Search
from nbdask.preprocess.signal import Signal
from nbdask.preprocess.simulation import DEFAULT_START, simulate
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel

#: The label and the number format of each parameter that is compared.
_ROWS = {
    "frequency": ("frequency, Hz", ".9f"),
    "spindown": ("spin-down, Hz/s", ".5e"),
    "h0": ("h0", ".2e"),
    "cos_iota": ("cos ι", ".2f"),
    "psi": ("ψ", ".2f"),
}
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", default="nbdask-demo", metavar="DIR", help="the results folder (default: nbdask-demo)")
    add("--overwrite", action="store_true", help="replace any search that is in the folder")
    options.add_scheduler(parser)


def run(args: argparse.Namespace) -> Outcome:
    signal, search = demo_search()
    result = search.run(
        args.out, scheduler=args.scheduler, workers=args.workers, overwrite=args.overwrite, progress=True
    )
    frequency = signal.frequency + signal.spindown * (result["reference_gps"] - signal.reference_gps)
    injected = {"frequency": frequency, "spindown": signal.spindown, **asdict(signal.amplitude)}
    table = [f"  {'':<16}{'injected':>16}{'recovered':>16}"] + [
        f"  {name:<16}{injected[key]:>16{form}}{result['loudest'][key]:>16{form}}"
        for key, (name, form) in _ROWS.items()
    ]
    return Outcome(
        {**result, "injected": injected},
        "\n".join([repr(result), "", *table, "", f"Open the report: {args.out.rstrip('/')}/report.html"]),
    )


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
