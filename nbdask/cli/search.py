"""``nbdask search``: run or resume one search."""

import argparse

from nbdask.cli import options
from nbdask.cli.options import Outcome
from nbdask.cluster.notices import announce
from nbdask.io.named import named_pulsar
from nbdask.models.table import sections_of
from nbdask.pipeline.provenance import COMMAND
from nbdask.pipeline.search import Search
from nbdask.report.outliers import next_command


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_data(parser)
    options.add_settings(parser)
    options.add_scheduler(parser)
    add = parser.add_argument_group("glitches").add_argument
    add("--split-at-glitches", action="store_true", help="search the segments between glitches separately")
    add = parser.add_argument_group("the results").add_argument
    add("--out", required=True, metavar="DIR", help="the results folder; the same search resumes in it")
    add("--overwrite", action="store_true", help="replace any search that is in the folder")
    add("--lines", **options.MANY, metavar="FILE", help="known lines; H1:FILE for one detector")
    add("--hardware-injections", **options.MANY, metavar="PATH", help="their par files, or a folder of those")
    add("--quick", action="store_true", help="skip the upper limit and the report")


def run(args: argparse.Namespace) -> Outcome:
    settings, pulsar = options.read_settings(args), named_pulsar(vars(args))
    with announce("Opening the data"):
        data = options.read_data(args, pulsar)
    result = Search(data, pulsar, **settings).run(
        args.out,
        scheduler=args.scheduler,
        workers=args.workers,
        quick=args.quick,
        split_at_glitches=args.split_at_glitches,
        overwrite=args.overwrite,
        progress=True,
        lines=args.lines,
        hardware_injections=args.hardware_injections,
    )
    report = "" if args.quick else f". Open {args.out.rstrip('/')}/report.html"
    text = f"{result!r}\nResults are in {args.out}{report}"
    if command := next_command(sections_of(result), COMMAND.get()):
        text += f"\nTo follow up the outlier: {command}"
    return Outcome(dict(result), text)
