"""``nbdask COMMAND``: parse, run, print, and turn errors into exit statuses."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from nbdask.errors import InputError, InputWarning
from nbdask.report.invocation import COMMAND
from nbdask.version import __version__

#: Each is a module here with ``add_arguments(parser)`` and ``run(args)``. Only ``run`` imports what is heavy.
COMMANDS = {
    "demo": "simulate two detectors with a hidden signal, and find it",
    "search": "search data for a pulsar's continuous wave",
    "plan": "give a search's size, cost and sensitivity without running it",
    "extract": "cut the narrow bands of many pulsars out of wide-band data in one pass",
    "simulate": "write noise and signals as data that search reads",
    "cluster": "print a cluster file to edit, or what your own would submit",
    "inspect": "show what nbdask reads in a par file, a data file or a results folder",
    "run": "run a campaign: many pulsars from one TOML file",
    "report": "write the report, tables and plots of a results folder again",
}


class _Parser(argparse.ArgumentParser):
    """Reads ``-2e-13`` and ``-33:26:11`` as values, where argparse would take them for options."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"^-\.?\d")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="nbdask", description="Narrow-band searches for continuous gravitational waves.")
    parser.add_argument("--version", action="version", version=f"nbdask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, job in COMMANDS.items():
        command = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
        import_module(f"nbdask.cli.{name}").add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON, alone")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        command = COMMAND.set(("nbdask", *(sys.argv[1:] if argv is None else argv)))
        try:
            outcome = import_module(f"nbdask.cli.{args.command}").run(args)
        except InputError as error:
            print(f"nbdask {args.command}: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print(f"\nnbdask {args.command}: interrupted. Finished work is kept.", file=sys.stderr)
            return 1
        finally:
            COMMAND.reset(command)
    print(json.dumps(outcome.data, indent=2) if args.json else outcome.text)
    return int(outcome.status)
