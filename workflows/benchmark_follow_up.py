"""Time the upper limits and the report against a whole ``--quick`` search.

    python -m workflows.benchmark_follow_up --o1-crab FOLDER [--write]

The vetoes run in both searches, so the difference is the time of the limits and the report.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from workflows.manual import publish, table
from workflows.measure_limit_coverage import PAR
from workflows.measuring import hardware, measure

NBDASK = (sys.executable, "-m", "nbdask")
#: The benchmark fails if the limits and the report take longer than this many quick searches.
MAX_RATIO = 2.0


def crab_search(folder: Path) -> list[object]:
    data = sorted(folder.glob("*.txt.gz"))
    return ["--par", folder / "J0534+2200.par", "--data", *data, "--band", 0.016, "--statistic", "2F"]


def small_search(scratch: Path) -> list[object]:
    par, data = scratch / "star.par", scratch / "data.zarr"
    par.write_text(PAR + "EPHEM DE440\n")
    measure([*NBDASK, "simulate", "--par", par, "--days", 5, "--seed", 1, "--out", data])
    return ["--par", par, "--data", data, "--scheduler", "threads"]


def blocks(numbers: dict) -> dict[str, str]:
    header = "with `--quick`", "full search", "extra time / time with `--quick`"
    row = f"{numbers['quick_seconds']:.1f} s", f"{numbers['full_seconds']:.1f} s", f"{numbers['ratio']:.2f}"
    return {"time": f"{table(header, [row])}\n\nMeasured on {numbers['hardware']}."}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--o1-crab", type=Path, metavar="FOLDER", help="the Crab's O1 data and par file")
    source.add_argument("--small", action="store_true", help="one round on a short simulation")
    parser.add_argument("--write", action="store_true", help="store the numbers, and update the manual")
    args = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        options = small_search(Path(scratch)) if args.small else crab_search(args.o1_crab)
        search = [*NBDASK, "search", *options, "--out", Path(scratch, "out"), "--overwrite"]
        rounds = [
            [measure(command).seconds for command in ([*search, "--quick"], search)]
            for _ in range(1 if args.small else 5)
        ]
    quick, whole = map(statistics.median, zip(*rounds, strict=True))
    ratio = (whole - quick) / quick
    numbers = {"quick_seconds": quick, "full_seconds": whole, "ratio": ratio, "hardware": hardware()}
    print(blocks(numbers)["time"])
    if args.write:
        publish("benchmark_follow_up", numbers)
    return int(ratio > MAX_RATIO and not args.small)


if __name__ == "__main__":
    raise SystemExit(main())
