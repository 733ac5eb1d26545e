"""What the commands have in common: options, the objects that are built from them, and their outcome."""

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

from nbdask.errors import InputError, InputWarning
from nbdask.io.named import named_data
from nbdask.io.sources.data import Data
from nbdask.models.table import make_settings, model_for, model_options, setting_names
from nbdask.physics.units import gps_time
from nbdask.search.settings import checked_harmonic, flag
from nbdask.timing.pulsar import Pulsar


def _time(text: str) -> float:
    try:
        return gps_time(text, "the time")
    except InputError as error:
        raise argparse.ArgumentTypeError(error) from None


def _harmonic(text: str) -> float:
    try:
        return checked_harmonic(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(error) from None


#: Arguments of ``add_argument`` for an option that takes several values and may be repeated.
MANY: dict[str, Any] = {"action": "extend", "nargs": "+"}
#: The same for a GPS time or a UTC date.
TIME: dict[str, Any] = {"type": _time, "metavar": "TIME"}
#: The same for ``--harmonic``.
HARMONIC: dict[str, Any] = {
    "type": _harmonic,
    "metavar": "K",
    "help": "signal frequency / rotation frequency, such as 4/3; 1 has l = 2, m = 1 (default: 2)",
}
#: The same for ``--par-units``.
TIME_SCALE: dict[str, Any] = {"choices": ("TDB", "TCB"), "type": str.upper}
#: The same for ``--quality``.
QUALITY: dict[str, Any] = {
    **MANY,
    "default": [],
    "metavar": "FLAG",
    "help": "quality or injection flags that strain must pass (default: category 1; DATA keeps all)",
}
_RANGE: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LO", "HI")}


@dataclass(frozen=True)
class Outcome:
    """What a command prints, and its exit status."""

    #: Printed with ``--json``.
    data: dict[str, Any]
    #: Printed otherwise.
    text: str
    status: int = 0


def add_source(parser: argparse.ArgumentParser, **par: Any) -> None:
    """Add the options that name the source. ``par`` overrides how ``--par`` is defined."""
    add = parser.add_argument_group("the source").add_argument
    par = {"metavar": "FILE", "help": "the pulsar's timing solution", **par}
    add("--par", **par)
    add("--par-units", **TIME_SCALE, help="the time scale of a par file that does not state one")
    many = {key: par[key] for key in MANY if key in par}
    add("--pulsar", **many, metavar="NAME", help="a pulsar of the ATNF catalogue, in place of --par")
    add_catalogue(add)
    add("--ra", help="the right ascension of a directed search, as h:m:s or in degrees")
    add("--dec", help="the declination of a directed search, as d:m:s or in degrees")


def add_catalogue(add: Any) -> None:
    add("--catalogue", metavar="PATH", help="psrcat.db or its tar file (default: a copy, downloaded once)")


def add_data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the data").add_argument
    many: dict[str, Any] = {**MANY, "default": []}
    add("--data", **many, metavar="PATH", help="a file, folder, quoted glob or gwosc:RUN; H1:PATH for H1")
    add_gwosc_host(add)
    add("--heterodyne-par", metavar="FILE", help="the par file used to heterodyne text data (default: --par)")
    add("--data-1f", **many, metavar="PATH", help="data heterodyned at the rotation frequency")
    add("--channel", **many, help="the strain channel in frame files")
    add("--sft-window", metavar="X", help="rectangular, hann or tukey:0.001 (default: recorded or measured)")
    add("--quality", **QUALITY)
    add("--segments", **many, metavar="FILE", help="use only these times; H1:FILE for one detector")
    add("--exclude", **many, metavar="FILE", help="leave out these times; H1:FILE for one detector")
    add("--start", **TIME, help="use only data after this time: GPS seconds, or UTC as 2019-04-03T00:00:00")
    add("--end", **TIME, help="use only data before this time")
    add("--skip-bad-files", action="store_true", help="list unreadable files and continue without them")


def add_gwosc_host(add: Any) -> None:
    add("--gwosc-host", metavar="URL", help="another server with GWOSC's API, for gwosc:RUN")


def add_ranges(group: argparse._ArgumentGroup, **frequency: Any) -> None:
    """Add the options of the parameter space. ``frequency`` overrides how ``--frequency`` is defined."""
    add = group.add_argument
    add("--band", type=float, metavar="HZ", help="full width around the par file's frequency (default: 0.02)")
    add("--delta", type=float, metavar="X", help="δ of Astone et al. (2014), instead of --band")
    add("--frequency", **dict[str, Any](_RANGE, help="an absolute range in Hz") | frequency)
    add("--spindown", **_RANGE, help="an absolute range in Hz/s (default: 2·|ḟ₀|·δ wide)")
    add("--second-spindown", **_RANGE, help="an absolute range in Hz/s² (default: 2·|f̈₀|·δ wide)")
    add("--harmonic", **HARMONIC)
    add("--r-mode", action="store_true", help="an r-mode's region and polarisation; --frequency narrows it")
    add("--age", metavar="T", help="with --frequency: the ḟ and f̈ of a star of this age, such as 300yr")
    add("--braking-index", **_RANGE, help="the range of that star's braking index (default: 2 7)")
    add("--reference-gps", **TIME, help="the epoch of the ranges and results (default: middle of the data)")
    add(
        "--timing-errors",
        type=float,
        metavar="N",
        help="also search N errors of position, orbit and glitches",
    )
    ends: dict[str, Any] = {"action": "append", "nargs": 3, "metavar": ("KEY", "LO", "HI")}
    add("--vary", **ends, help="search a key of the position or the orbit, written as in a par file")
    add("--dual-harmonic", action="store_true", help="the rotation frequency too, for the targeted result")


def add_settings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the search")
    add_ranges(group)
    add = group.add_argument
    add("--grid", choices=("fine", "paper"), help="fine (default), or the steps of Astone et al. (2014)")
    add("--mismatch", type=float, metavar="X", help="the fine grid's maximum mismatch in λ (default: 0.05)")
    add("--statistic", choices=("S", "2F"), type=str.upper, help="the 5-vector S (default), or 2F")
    add("--p-threshold", type=float, metavar="P", help="overall false-alarm probability (default: 0.01)")
    add("--keep", choices=("auto", "grid", "peaks", "maxima"), help="auto stores the first that fits in 2 GB")
    add("--sub-band", type=float, metavar="HZ", help="one peak is stored for each such width (default: 1e-4)")
    add("--confidence", type=float, metavar="C", help="confidence of the upper limit (default: 0.95)")
    add("--distance", type=float, metavar="KPC", help="the source's distance (default: from DIST or PX)")
    add("--targeted", action="store_true", help="only the result at the par file's own values, with no grid")
    add("--scalar", action="store_true", help="with --targeted --harmonic 1: a scalar dipole's emission")
    add = parser.add_argument_group("priors").add_argument
    angles: dict[str, Any] = {"nargs": 4, "type": float, "metavar": ("IOTA", "SIGMA", "PSI", "SIGMA")}
    add("--orientation", **angles, help="Gaussian priors on ι and ψ, in radians (default: isotropic)")
    add("--h0-max", type=float, metavar="X", help="end of the Bayes factor's prior on h₀ (default: 1e-23)")
    errors = "a detector's 1σ errors, as a fraction and in radians"
    add("--calibration-error", **MANY, metavar="H1:AMPLITUDE,PHASE", help=errors)
    add("--likelihood", choices=("gaussian", "student-t"), help="of the targeted result (default: gaussian)")
    add = parser.add_argument_group("other signal models").add_argument
    for name, arguments in model_options().items():
        add(flag(name), **arguments)


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where to run").add_argument
    choices = "local (default), threads, the address of a scheduler, or a cluster file"
    add("--scheduler", default="local", metavar="X", help=choices)
    add("--workers", type=int, metavar="N", help="the maximum number of cores to use (default: all)")


def read_data(args: argparse.Namespace, pulsar: Pulsar | None) -> Data:
    if not args.data:
        raise InputError("There are no data. Give --data PATH, once for each file, folder or quoted glob.")
    if args.data_1f and not getattr(args, "dual_harmonic", True):
        raise InputError(
            "--data-1f is for --dual-harmonic. Add that, or give them as --data with --harmonic 1."
        )
    return named_data(vars(args), pulsar, args.harmonic or 2.0)


def read_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the settings that were given. They are checked here, before the slow reading of data."""
    given = {name: value for name in setting_names() if (value := getattr(args, name)) is not None}
    used = make_settings(given).statistic
    if (asked := given.get("statistic", used)) != used:
        message = f"a {model_for(given).name} search uses {used}, not --statistic {asked}."
        warnings.warn(message, InputWarning, stacklevel=2)
    return given
