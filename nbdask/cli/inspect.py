"""``nbdask inspect``: show what nbdask reads from a par file, from data or from a results folder."""

import argparse
import os
import re
from collections.abc import Iterator
from typing import Any

from nbdask.cli import options
from nbdask.cli.outcome import Outcome
from nbdask.errors import InputError

_PAR_KEY = re.compile(
    r"^\s*(PSR[JB]?|F0|P0|RAJ|DECJ|ELONG|LAMBDA|PEPOCH)[\s,;=]", re.IGNORECASE | re.MULTILINE
)
_UNKNOWN = "an-unknown-pulsar"
_NO_PAR = f"PSRJ {_UNKNOWN}\nRAJD 0\nDECJD 0\nF0 1\nUNITS TDB\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", nargs="+", metavar="PATH", help="a par file, data, or a results folder")
    add("--par", "--heterodyne-par", metavar="FILE", help="the par file used to heterodyne text data")
    add("--par-units", **options.TIME_SCALE, help="the time scale of a par file that does not state one")
    add("--channel", action="append", default=[], help="the strain channel in frame files")
    add("--sft-window", metavar="X", help="the window of SFTs that do not record one")
    options.add_gwosc_host(add)


def run(args: argparse.Namespace) -> Outcome:
    from nbdask.store.folder import RESULT, STORE, ResultsFolder
    from nbdask.timing.parfile import read_par

    if len(args.path) == 1:
        path = re.sub(rf"(^|/)({RESULT}|{STORE})/?$", r"\1.", args.path[0])
        folder = ResultsFolder.at(path)
        if folder.exists(RESULT) or folder.exists(STORE):
            from nbdask.pipeline.result import open_result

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
    from nbdask.io.opening import open_data
    from nbdask.timing.parfile import parse_par, read_par

    pulsar = read_par(args.par, units=args.par_units) if args.par else parse_par(_NO_PAR, "no par file")
    data = open_data(
        args.path,
        heterodyne_par=pulsar,
        channel=args.channel,
        sft_window=args.sft_window,
        gwosc_host=args.gwosc_host,
    )
    summary = data.summary()
    for band in summary["bands"]:
        if band["heterodyne"].endswith(_UNKNOWN):
            band |= {"low": None, "high": None, "width": band["high"] - band["low"]}
            band["heterodyne"], summary["fingerprint"] = "not recorded: --heterodyne-par gives it", None
    return summary


def _is_par_file(path: str) -> bool:
    from nbdask.textfile import read_text

    if not os.path.isfile(path):
        return False
    try:
        return path.lower().endswith(".par") or bool(_PAR_KEY.search(read_text(path, "par file", 10**6)))
    except InputError:
        return False


def _listing(summary: dict[str, Any]) -> Outcome:
    return Outcome(summary, "\n".join(_lines(summary, "")))


def _lines(summary: dict[str, Any], indent: str) -> Iterator[str]:
    width = max(map(len, summary), default=0)
    for key, value in summary.items():
        name = key.replace("_", " ")
        parts = value if isinstance(value, list) else [value]
        if value is None or value in ([], {}):
            continue
        if all(isinstance(part, dict) for part in parts):
            for part in parts:
                yield f"{indent}{name}"
                yield from _lines(part, indent + "  ")
        else:
            yield f"{indent}{name:<{width}}  {', '.join(map(str, parts))}"
