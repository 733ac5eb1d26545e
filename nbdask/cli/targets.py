"""``nbdask targets``: rank pulsars for a run, and write the campaign of the best."""

import argparse
import os
from typing import Any

from nbdask.campaign.file import READING
from nbdask.campaign.targets import DEFAULT_TOP, targets
from nbdask.campaign.writing import simulated_data
from nbdask.cli import options, plan
from nbdask.cli.options import Outcome
from nbdask.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the pulsars").add_argument
    options.add_catalogue(add)
    add("--pulsar", **options.MANY, default=[], metavar="NAME", help="only these pulsars of the catalogue")
    replacing = "par files or folders; with --catalogue, they replace its entries"
    add("--par", **options.MANY, default=[], metavar="PATH", help=replacing)
    add("--par-units", **options.TIME_SCALE, help="the time scale of a par file that does not state one")
    options.add_data(parser)
    plan.add_observation(parser)
    add = parser.add_argument_group("the campaign").add_argument
    add("--top", type=int, default=DEFAULT_TOP, metavar="N", help="how many to show and write (default: 20)")
    add("--band", type=float, metavar="HZ", help="the least full width of each search (default: 0.02)")
    harmonics: dict[str, Any] = {"help": "the harmonics to search (default: 2)"}
    add("--harmonic", **options.HARMONIC | options.MANY | harmonics)
    add("--out", metavar="FILE.toml", help="write the campaign of these targets to this new file")


def run(args: argparse.Namespace) -> Outcome:
    if args.top < 1:
        raise InputError(f"--top is {args.top}. Give a number from 1 up.")
    if args.out and os.path.lexists(args.out):
        raise InputError(f"{args.out} already exists. Remove it, or give another --out.")
    data = (
        options.read_data(argparse.Namespace(**vars(args) | {"harmonic": None}), None) if args.data else None
    )
    sources = {key: getattr(args, key) for key in ("catalogue", "par", "pulsar", "par_units", "band")}
    ranking = targets(data, **sources, **plan.observation(args), harmonics=args.harmonic or (2.0,))
    text = ranking.text(args.top)
    if args.out:
        ranking.write(args.out, args.top, **{key: getattr(args, key) for key in ("data", *READING) if data})
        text += f"\nWrote {args.out}. "
        if not data:
            command = f"nbdask simulate --campaign {args.out} --out {simulated_data(args.out)}"
            command += f" --duty-cycle {args.duty_cycle}" * bool(args.duty_cycle)
            text += f"Name its data in it, or make them with: {command}\n"
        text += f"Run it with: nbdask run {args.out}"
    return Outcome(dict(ranking), text)
