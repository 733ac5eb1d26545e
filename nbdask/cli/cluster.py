"""``nbdask cluster``: print a template of a cluster file, or what a cluster file would submit."""

import argparse

from nbdask.cli.options import Outcome
from nbdask.cluster.clusterfile import SYSTEMS, cluster_file
from nbdask.cluster.submission import describe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "what",
        metavar="SYSTEM|FILE",
        help="slurm, htcondor or kubernetes prints a template; a cluster file prints what it would submit",
    )


def run(args: argparse.Namespace) -> Outcome:
    text = cluster_file(args.what.lower()) if args.what.lower() in SYSTEMS else describe(args.what)
    return Outcome({"text": text}, text.rstrip("\n"))
