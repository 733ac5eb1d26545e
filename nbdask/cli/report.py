"""``nbdask report``: write the report of a finished search again."""

import argparse

from nbdask.campaign.result import PAGE, SUMMARY, open_campaign
from nbdask.cli.options import Outcome
from nbdask.errors import InputError
from nbdask.pipeline.folder import RESULT, ResultsFolder
from nbdask.pipeline.result_files import open_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="DIR", help="a search's or a campaign's results folder; the data are not needed"
    )
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="the columns of a campaign's tables")


def run(args: argparse.Namespace) -> Outcome:
    folder = ResultsFolder.at(args.folder)
    if folder.exists(SUMMARY) and not folder.exists(RESULT):
        campaign = open_campaign(args.folder).write_report(args.columns)
        return Outcome({**campaign.to_json(), "report": folder / PAGE}, f"{campaign!r}\nOpen {folder / PAGE}")
    if args.columns:
        raise InputError(f"--columns is for a campaign, and {folder.url} holds none. Leave it out.")
    result = open_result(args.folder)
    report = result.write_report()
    return Outcome({**result, "report": report}, f"{result!r}\nThe report is {report}")
