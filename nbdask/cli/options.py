"""The options that several commands share, and the objects that they stand for."""

import argparse
from typing import TYPE_CHECKING, Any

from nbdask.errors import InputError

if TYPE_CHECKING:
    from nbdask.io.sources.data import Data
    from nbdask.timing.pulsar import Pulsar

_RANGE: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LO", "HI")}


def add_source(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the source").add_argument
    add("--par", metavar="FILE", help="the pulsar's timing solution")
    add(
        "--par-units",
        choices=("TDB", "TCB"),
        type=str.upper,
        help="the par file's time scale, if it names none",
    )
    add("--ra", help="a directed search's right ascension: h:m:s, or degrees")
    add("--dec", help="its declination: d:m:s, or degrees")


def add_data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the data").add_argument
    many: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add("--data", **many, metavar="PATH", help="a file, folder or quoted glob; H1:PATH names the detector")
    add("--heterodyne-par", metavar="FILE", help="the solution that heterodyned text was made with (--par)")
    add("--channel", **many, help="the strain channel in frame files")
    add(
        "--sft-window",
        metavar="X",
        help="for SFTs that record none: rectangular, hann, tukey:0.001 (measured)",
    )
    add("--quality", **many, metavar="FLAG", help="GWOSC flags that must pass (data present, category 1)")
    add("--segments", **many, metavar="FILE", help="use only these times; H1:FILE for one detector")
    add("--exclude", **many, metavar="FILE", help="leave out these times; H1:FILE for one detector")
    add("--start", type=float, metavar="GPS", help="use only data after this")
    add("--end", type=float, metavar="GPS", help="use only data before this")
    add("--skip-bad-files", action="store_true", help="list unreadable files and go on without them")


def add_settings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the search").add_argument
    add("--band", type=float, metavar="HZ", help="full width around the par file's frequency (0.02)")
    add("--delta", type=float, metavar="X", help="the paper's δ, in place of --band")
    add("--frequency", **_RANGE, help="an absolute range, Hz")
    add("--spindown", **_RANGE, help="an absolute range, Hz/s (the paper's 2·|ḟ₀|·δ wide)")
    add("--second-spindown", **_RANGE, help="an absolute range, Hz/s² (the paper's 2·|f̈₀|·δ wide)")
    add("--harmonic", type=float, metavar="K", help="wave frequency over rotation frequency (2)")
    add("--grid", choices=("fine", "paper"), help="fine (default), or the paper's steps exactly")
    add("--mismatch", type=float, metavar="X", help="the fine grid's greatest loss between λ values (0.05)")
    add("--statistic", choices=("S", "2F"), type=str.upper, help="S (default), the paper's, or 2F")
    add("--p-threshold", type=float, metavar="P", help="overall false-alarm probability (0.01)")
    add("--keep", choices=("auto", "grid", "peaks"), help="what to store; auto keeps a grid of up to 2 GB")
    add("--sub-band", type=float, metavar="HZ", help="the width over which each peak is the maximum (1e-4)")
    add("--confidence", type=float, metavar="C", help="the upper limit's confidence (0.95)")
    add("--distance", type=float, metavar="KPC", help="for ellipticity and the spin-down limit (DIST or PX)")


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where to run").add_argument
    add(
        "--scheduler",
        default="local",
        metavar="X",
        help="local (default), threads, an address or a cluster file",
    )
    add("--workers", type=int, metavar="N", help="cores to use (all)")


def read_source(args: argparse.Namespace) -> "Pulsar":
    from nbdask.timing.angles import parse_dec, parse_ra
    from nbdask.timing.parfile import read_par
    from nbdask.timing.pulsar import Pulsar

    position = [value for value in (args.ra, args.dec) if value is not None]
    if args.par is not None and not position:
        return read_par(args.par, units=args.par_units)
    if args.par is None and len(position) == 2:
        return Pulsar.directed(parse_ra(args.ra), parse_dec(args.dec))
    raise InputError("Name the source in one way: either --par FILE, or both --ra and --dec.")


def read_data(args: argparse.Namespace, pulsar: "Pulsar | None") -> "Data":
    """``pulsar`` is that of ``--par``, which heterodyned text is taken to have been made with."""
    from nbdask.io.opening import open_data
    from nbdask.timing.parfile import read_par

    if not args.data:
        raise InputError("There are no data. Give --data PATH, once for each file, folder or quoted glob.")
    if args.heterodyne_par is not None:
        pulsar = read_par(args.heterodyne_par, units=args.par_units)
    return open_data(
        args.data,
        heterodyne_par=pulsar,
        harmonic=getattr(args, "harmonic", None) or 2.0,
        channel=tuple(args.channel),
        sft_window=args.sft_window,
        quality=tuple(args.quality),
        segments=tuple(args.segments),
        exclude=tuple(args.exclude),
        start=args.start,
        end=args.end,
        skip_bad_files=args.skip_bad_files,
    )


def read_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given, checked before any slow reading starts."""
    from dataclasses import fields

    from nbdask.search.settings import Settings

    given = {each.name: value for each in fields(Settings) if (value := getattr(args, each.name)) is not None}
    Settings(**given)
    return given
