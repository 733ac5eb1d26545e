"""``nbdask demo``: search simulated data, and compare the recovered signal with the injected one."""

import argparse
from dataclasses import asdict

from nbdask.cli import options
from nbdask.cli.options import Outcome
from nbdask.demo import demo_search

#: The label and the number format of each parameter that is compared.
_ROWS = {
    "frequency": ("frequency, Hz", ".9f"),
    "spindown": ("spin-down, Hz/s", ".5e"),
    "h0": ("h0", ".2e"),
    "cos_iota": ("cos ι", ".2f"),
    "psi": ("ψ", ".2f"),
}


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
