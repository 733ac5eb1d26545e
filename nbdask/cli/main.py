"""``nbdask COMMAND``: parse the options, run the command, print its result and set the exit status."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

from nbdask.cli import cluster, demo, extract, inspect, plan, report, run, search, simulate, targets
from nbdask.cli.options import Outcome
from nbdask.errors import InputError, InputWarning
from nbdask.pipeline.provenance import COMMAND
from nbdask.version import __version__


class _Command(Protocol):
    """The module of a command."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None: ...

    def run(self, args: argparse.Namespace) -> Outcome: ...


class _Parser(argparse.ArgumentParser):
    """A parser that reads ``-2e-13`` and ``-33:26:11`` as values. Plain argparse treats them as options."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"^-\.?\d")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="nbdask", description="Narrow-band searches for continuous gravitational waves.")
    parser.add_argument("--version", action="version", version=f"nbdask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, module: _Command, purpose: str) -> None:
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print only the result, as JSON")
        command.set_defaults(run=module.run)

    add("demo", demo, "simulate data from two detectors with an injected signal, and search them")
    add("search", search, "search data for a continuous gravitational-wave signal from a pulsar")
    add("plan", plan, "estimate the size, cost and sensitivity of a search without running it")
    add("targets", targets, "rank pulsars by what a run could say of them, and write their campaign")
    add("extract", extract, "extract the narrow bands of many pulsars from wide-band data in one pass")
    add("simulate", simulate, "write simulated noise and signals as data for the search command")
    add("cluster", cluster, "print a template of a cluster file, or show what a cluster file would submit")
    add("inspect", inspect, "show what nbdask reads in a par file, a data file or a results folder")
    add("run", run, "run a campaign: many pulsars from one TOML file")
    add("report", report, "write the report, tables and plots of a results folder again")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 for success, 2 for bad input, and otherwise 1."""
    args = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        command = COMMAND.set(("nbdask", *(sys.argv[1:] if argv is None else argv)))
        try:
            outcome: Outcome = args.run(args)
        except InputError as error:
            print(f"nbdask {args.command}: {error}", file=sys.stderr)
            return 2
        finally:
            COMMAND.reset(command)
    print(json.dumps(outcome.data, indent=2) if args.json else outcome.text)
    return outcome.status
