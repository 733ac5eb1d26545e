"""``nbdask inspect``: show what nbdask reads from a par file, from data or from a results folder."""

import argparse
import os
import re
from typing import Any

from nbdask.cli import options
from nbdask.cli.listing import list_summary
from nbdask.cli.options import Outcome
from nbdask.errors import InputError
from nbdask.io.formats.heterodyned_text import UNKNOWN_PULSAR
from nbdask.io.opening import open_data
from nbdask.pipeline.result import open_result
from nbdask.store.folder import RESULT, STORE, ResultsFolder
from nbdask.textfile import read_text
from nbdask.timing.parfile import parse_par, read_par

_PAR_KEY = re.compile(
    r"^\s*(PSR[JB]?|F0|P0|RAJ|DECJ|ELONG|LAMBDA|PEPOCH)[\s,;=]", re.IGNORECASE | re.MULTILINE
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", nargs="+", metavar="PATH", help="a par file, data, or a results folder")
    add("--par", "--heterodyne-par", metavar="FILE", help="the par file used to heterodyne text data")
    add("--par-units", **options.TIME_SCALE, help="the time scale of a par file that does not state one")
    add("--channel", action="append", default=[], help="the strain channel in frames or GWpy's HDF5")
    add("--sft-window", metavar="X", help="the window of SFTs that do not record one")
    add("--quality", **options.QUALITY)
    add("--segments", **options.MANY, default=[], metavar="FILE", help="show only these times")
    add("--exclude", **options.MANY, default=[], metavar="FILE", help="leave out these times")
    options.add_gwosc_host(add)


def run(args: argparse.Namespace) -> Outcome:
    if len(args.path) == 1:
        path = re.sub(rf"(^|/)({RESULT}|{STORE})/?$", r"\1.", args.path[0])
        folder = ResultsFolder.at(path)
        if folder.exists(RESULT) or folder.exists(STORE):
            result = open_result(path)
            return Outcome(dict(result), repr(result))
        if _is_par_file(path):
            return _listing(read_par(path, units=args.par_units).summary())
    return _listing(_data_summary(args))


def _data_summary(args: argparse.Namespace) -> dict[str, Any]:
    """Summarise the data.

    Heterodyned text can be inspected without its par file. A placeholder is then used, and everything that
    depends on it is removed from the summary. The times and the bandwidth remain.
    """
    placeholder = f"PSRJ {UNKNOWN_PULSAR}\nRAJD 0\nDECJD 0\nF0 1\nUNITS TDB\n"
    pulsar = read_par(args.par, units=args.par_units) if args.par else parse_par(placeholder, "no par file")
    data = open_data(
        args.path,
        heterodyne_par=pulsar,
        channel=args.channel,
        sft_window=args.sft_window,
        quality=args.quality,
        segments=args.segments,
        exclude=args.exclude,
        gwosc_host=args.gwosc_host,
    )
    summary = data.summary()
    for band in summary["bands"]:
        if band["heterodyne"].endswith(UNKNOWN_PULSAR):
            band |= {"low": None, "high": None, "width": band["high"] - band["low"]}
            band["heterodyne"], summary["fingerprint"] = "not recorded: --heterodyne-par gives it", None
    return summary


def _is_par_file(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    try:
        return path.lower().endswith(".par") or bool(_PAR_KEY.search(read_text(path, "par file", 10**6)))
    except InputError:
        return False


def _listing(summary: dict[str, Any]) -> Outcome:
    return Outcome(summary, "\n".join(list_summary(summary)))
