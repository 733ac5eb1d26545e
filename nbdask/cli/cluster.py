"""``nbdask cluster``."""

import argparse

from nbdask.cli.outcome import Outcome

_SYSTEMS = ("slurm", "htcondor", "kubernetes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "what",
        metavar="SYSTEM|FILE",
        help="slurm, htcondor or kubernetes, for a file to edit; or your file, to see what it would submit",
    )


def run(args: argparse.Namespace) -> Outcome:
    from nbdask.cluster.clusterfile import template
    from nbdask.cluster.submission import describe

    text = template(f"{args.what.lower()}.toml") if args.what.lower() in _SYSTEMS else describe(args.what)
    return Outcome({"text": text}, text.rstrip("\n"))
