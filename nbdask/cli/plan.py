"""``nbdask plan``."""

import argparse
import time
import warnings
from typing import Any

from nbdask.cli import options
from nbdask.cli.outcome import Outcome
from nbdask.errors import InputError, InputWarning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_data(parser)
    add = parser.add_argument_group("in place of data").add_argument
    many: dict[str, Any] = {"action": "extend", "nargs": "+"}
    add("--days", type=float, metavar="D", help="the span, from --start or else around the par file's epoch")
    add("--detector", **many, type=str.upper, metavar="NAME", help="(those that --noise names, or H1 and L1)")
    add("--duty-cycle", type=float, metavar="X", help="the share of the time that each one observes (1)")
    add("--noise", **many, metavar="ASD", help="a level in 1/√Hz or a curve's file; H1:ASD for one detector")
    options.add_settings(parser)
    options.add_scheduler(parser)
    add = parser.add_argument_group("as for search").add_argument
    add("--out", metavar="DIR", help="accepted, and left alone")
    add("--overwrite", action="store_true", help="accepted; nothing is replaced")
    add("--lines", **many, metavar="FILE", help="accepted; line lists change no part of a plan")
    add("--split-at-glitches", action="store_true", help="accepted; the plan is that of the unsplit search")
    add("--quick", action="store_true", help="plan a search without the upper limit and the report")


def run(args: argparse.Namespace) -> Outcome:
    from nbdask.planning.plan import plan

    settings, pulsar = options.read_settings(args), options.read_source(args)
    if args.split_at_glitches:
        message = "this is the plan of the unsplit search. For one stretch, give its --start and --end."
        warnings.warn(message, InputWarning, stacklevel=2)
    given = _stand_ins(args)
    if not args.data:
        given |= _times(args)
    data = options.read_data(args, pulsar if args.par else None) if args.data else None
    # A search, too, has to start up and open its data.
    start_up = time.process_time()
    made = plan(
        pulsar, data, **given, scheduler=args.scheduler, workers=args.workers, quick=args.quick, **settings
    )
    made["cost"]["seconds"] += start_up
    return Outcome(dict(made), repr(made))


def _stand_ins(args: argparse.Namespace) -> dict[str, Any]:
    from nbdask.io.files import split_detector
    from nbdask.planning.schedule import DEFAULT_DETECTORS

    detectors = args.detector and [name for given in args.detector for name in given.split(",")]
    levels = dict(map(split_detector, args.noise or []))
    if len(levels) < len(args.noise or []):
        raise InputError("--noise gives one detector two levels. Name each one's detector, as in H1:1e-23.")
    noise: Any = levels.pop(None, None)
    if levels:
        others = {} if noise is None else dict.fromkeys(detectors or DEFAULT_DETECTORS, noise)
        noise = others | levels
    return {"days": args.days, "detectors": detectors, "duty_cycle": args.duty_cycle, "noise": noise}


def _times(args: argparse.Namespace) -> dict[str, Any]:
    from nbdask.physics.constants import DAY

    start, days = args.start, args.days
    if args.end is not None:
        if (start is None) == (days is None) or (start is not None and not start < args.end):
            raise InputError(
                "Without data, --end needs either an earlier --start or --days. Give one of them."
            )
        start, days = (args.end - days * DAY, days) if start is None else (start, (args.end - start) / DAY)
    return {"start": start, "days": days, "segments": args.segments, "exclude": args.exclude}
