"""``nbdask report``: write the report of a finished search again."""

import argparse

from nbdask.cli.outcome import Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a search's results folder; the data are not needed")


def run(args: argparse.Namespace) -> Outcome:
    from nbdask.pipeline.result import open_result

    result = open_result(args.folder)
    report = result.write_report()
    return Outcome({**result, "report": report}, f"{result!r}\nThe report is {report}")
