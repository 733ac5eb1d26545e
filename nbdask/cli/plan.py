"""``nbdask plan``: estimate the size, cost and sensitivity of a search without running it."""

import argparse
import time
from typing import Any

from nbdask.cli import options
from nbdask.cli.options import Outcome
from nbdask.errors import InputError
from nbdask.io.files import split_detector
from nbdask.io.named import named_pulsar
from nbdask.io.noise_curve import given_noise
from nbdask.physics.constants import DAY
from nbdask.pipeline.plan import plan
from nbdask.planning.schedule import DEFAULT_DETECTORS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_data(parser)
    add_observation(parser)
    options.add_settings(parser)
    options.add_scheduler(parser)
    add = parser.add_argument_group("options of search that plan also accepts").add_argument
    add("--out", metavar="DIR", help="ignored: nothing is written")
    add("--overwrite", action="store_true", help="ignored: nothing is replaced")
    add("--lines", **options.MANY, metavar="FILE", help="ignored: line lists do not affect a plan")
    add("--hardware-injections", **options.MANY, metavar="PATH", help="ignored: they do not affect a plan")
    add("--split-at-glitches", action="store_true", help="plan the segments between glitches, and their sum")
    add("--quick", action="store_true", help="plan a search without the upper limit and the report")


def add_observation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("planning without data").add_argument
    add("--days", type=float, metavar="D", help="the span, from --start or else around the par file's epoch")
    add("--detector", **options.MANY, type=str.upper, metavar="NAME", help="(default: --noise, or H1 L1)")
    add("--duty-cycle", type=float, metavar="X", help="the fraction of the time with data (default: 1)")
    add("--noise", **options.MANY, metavar="ASD", help="in 1/√Hz, or a noise curve; H1:ASD for one detector")


def run(args: argparse.Namespace) -> Outcome:
    settings, pulsar = options.read_settings(args), named_pulsar(vars(args))
    given = observation(args)
    data = options.read_data(args, pulsar) if args.data else None
    # A search also has to start and open its data, so the time spent so far is added to the estimate.
    start_up = time.process_time()
    given |= {"scheduler": args.scheduler, "workers": args.workers, "quick": args.quick}
    estimate = plan(pulsar, data, split_at_glitches=args.split_at_glitches, **given, **settings)
    estimate["cost"]["seconds"] += start_up
    return Outcome(dict(estimate), repr(estimate))


def observation(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `plan` that describe the detectors, their noise and their times."""
    if args.data:
        return assumed_observation(args)
    start, days = start_and_days(args)
    times = {"start": start, "days": days, "segments": args.segments, "exclude": args.exclude}
    return assumed_observation(args) | times


def assumed_observation(args: argparse.Namespace) -> dict[str, Any]:
    """Return those of its arguments that were given, other than the times of a list or a date."""
    detectors = args.detector and [name for given in args.detector for name in given.split(",")]
    noise: Any = given_noise(args.noise or [], detectors or DEFAULT_DETECTORS) or None
    if noise and not any(split_detector(each)[0] for each in args.noise):
        noise = next(iter(noise.values()))
    given = {"days": args.days, "detectors": detectors, "duty_cycle": args.duty_cycle, "noise": noise}
    return {key: value for key, value in given.items() if value is not None}


def start_and_days(args: argparse.Namespace) -> tuple[float | None, float | None]:
    """Return the span that ``--start``, ``--days`` and ``--end`` give when there are no data."""
    start, days = args.start, args.days
    if args.end is None:
        return start, days
    if (start is None) == (days is None) or (start is not None and not start < args.end):
        raise InputError("Without data, --end needs either an earlier --start or --days. Give one of them.")
    return (args.end - days * DAY, days) if start is None else (start, (args.end - start) / DAY)
