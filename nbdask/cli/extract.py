"""``nbdask extract``."""

import argparse
import glob
import os
import warnings
from typing import TYPE_CHECKING

from nbdask.cli import options
from nbdask.cli.outcome import Outcome
from nbdask.errors import InputError

if TYPE_CHECKING:
    from nbdask.io.sources.data import Data
    from nbdask.timing.pulsar import Pulsar

_LEFT_OUT = "left out "


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the sources").add_argument
    add("--par", action="extend", nargs="+", default=[], metavar="PATH", help="par files, or folders of them")
    add("--par-units", choices=("TDB", "TCB"), type=str.upper, help="the time scale of those that name none")
    add("--ra", help="a directed search's right ascension: h:m:s, or degrees")
    add("--dec", help="its declination: d:m:s, or degrees")
    options.add_data(parser)
    add = parser.add_argument_group(
        "the bands, as for search; 0.05 Hz more is kept on each side"
    ).add_argument
    pair = {"nargs": 2, "type": float, "metavar": ("LO", "HI")}
    add("--band", type=float, metavar="HZ", help="full width around each par file's frequency (0.02)")
    add("--delta", type=float, metavar="X", help="the paper's δ, in place of --band")
    add("--frequency", **pair, action="append", help="an absolute range, Hz; repeat it for more")  # type: ignore[arg-type]
    add("--spindown", **pair, help="an absolute range, Hz/s")  # type: ignore[arg-type]
    add("--second-spindown", **pair, help="an absolute range, Hz/s²")  # type: ignore[arg-type]
    add("--harmonic", type=float, metavar="K", help="wave frequency over rotation frequency (2)")
    options.add_scheduler(parser)
    add = parser.add_argument_group("the results").add_argument
    add(
        "--out",
        required=True,
        metavar="DIR",
        help="the folder for the band stores; a killed run resumes in it",
    )


def run(args: argparse.Namespace) -> Outcome:
    from dataclasses import asdict

    from nbdask.pipeline.extraction import BAND_SETTINGS, extract

    settings = {name: value for name in BAND_SETTINGS if (value := getattr(args, name)) is not None}
    ranges = [{"frequency": tuple(each)} for each in settings.pop("frequency", [])] or [{}]
    pulsars = _read_pulsars(args)
    data, left_out = _read_data(args, pulsars[0] if len(pulsars) == 1 and args.par else None)
    sources = [(pulsar, each) for pulsar in pulsars for each in ranges]
    made = extract(
        data, sources, args.out, scheduler=args.scheduler, workers=args.workers, progress=True, **settings
    )
    stores = list(dict.fromkeys(made))
    left_out += sorted({message for store in stores for message in store.left_out})
    lines = [
        f"{each.source}: {each.frequency_range[0]:.4f} to {each.frequency_range[1]:.4f} Hz, in {each.path}"
        for each in stores
    ]
    lines += [f"Left out {message}" for message in left_out]
    return Outcome({"stores": [asdict(store) for store in stores], "left_out": left_out}, "\n".join(lines))


def _read_pulsars(args: argparse.Namespace) -> list["Pulsar"]:
    if not args.par or args.ra is not None or args.dec is not None:
        paths = [args.par[0] if args.par else None]
    else:
        paths = [path for given in args.par for path in _par_files(given)]
    return [options.read_source(argparse.Namespace(**vars(args) | {"par": path})) for path in paths]


def _par_files(given: str) -> list[str]:
    if not os.path.isdir(given):
        return [given] if os.path.exists(given) else sorted(glob.glob(given)) or [given]
    if paths := sorted(glob.glob(os.path.join(glob.escape(given), "*.[pP][aA][rR]"))):
        return paths
    raise InputError(f"{given}: there is no file ending in .par in this folder. Name the par files.")


def _read_data(args: argparse.Namespace, pulsar: "Pulsar | None") -> tuple["Data", list[str]]:
    """The data, and why files were left out as they were opened."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            data = options.read_data(args, pulsar)
    finally:
        for each in caught:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    messages = [str(each.message) for each in caught]
    return data, [message.removeprefix(_LEFT_OUT) for message in messages if message.startswith(_LEFT_OUT)]
