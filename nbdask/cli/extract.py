"""``nbdask extract``: write the narrow bands of many sources to band stores."""

import argparse
import warnings
from dataclasses import asdict

from nbdask.cli import options
from nbdask.cli.options import Outcome
from nbdask.io.named import named_pulsar, par_files
from nbdask.io.sources.data import Data
from nbdask.pipeline.extraction import BAND_SETTINGS, extract
from nbdask.timing.pulsar import Pulsar

_LEFT_OUT = "left out "


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser, **options.MANY, default=[], metavar="PATH", help="par files, or their folders")
    options.add_data(parser)
    bands = parser.add_argument_group("the bands (as for search; an extra 0.05 Hz is kept on each side)")
    options.add_ranges(bands, action="append", help="an absolute range in Hz; repeat it for several bands")
    options.add_scheduler(parser)
    add = parser.add_argument_group("the results").add_argument
    add("--out", required=True, metavar="DIR", help="the folder for the band stores; a run resumes in it")


def run(args: argparse.Namespace) -> Outcome:
    settings = {name: value for name in BAND_SETTINGS if (value := getattr(args, name)) is not None}
    ranges = [{"frequency": tuple(each)} for each in settings.pop("frequency", [])] or [{}]
    pulsars = _read_pulsars(args)
    data, left_out = _read_data(args, pulsars[0] if len(pulsars) == 1 else None)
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


def _read_pulsars(args: argparse.Namespace) -> list[Pulsar]:
    named = [{"par": path} for path in par_files(args.par)]
    named += [{"pulsar": name} for name in args.pulsar or ()]
    return [named_pulsar(vars(args) | {"par": None, "pulsar": None} | each) for each in named or [{}]]


def _read_data(args: argparse.Namespace, pulsar: Pulsar | None) -> tuple[Data, list[str]]:
    """Return the data, and the reason for each file that was left out while they were opened."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            data = options.read_data(args, pulsar)
    finally:
        for each in caught:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    messages = [str(each.message) for each in caught]
    return data, [message.removeprefix(_LEFT_OUT) for message in messages if message.startswith(_LEFT_OUT)]
