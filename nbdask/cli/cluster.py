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
    from nbdask.cluster.clusterfile import cluster_file
    from nbdask.cluster.submission import describe

    text = cluster_file(args.what.lower()) if args.what.lower() in _SYSTEMS else describe(args.what)
    return Outcome({"text": text}, text.rstrip("\n"))
