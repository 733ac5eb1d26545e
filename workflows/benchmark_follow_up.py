"""Time what follows the scan (vetoes, limits and report) against a whole ``--quick`` search.

    python -m workflows.benchmark_follow_up --o1-crab FOLDER [--write]

The vetoes run in both searches, so the difference holds the limits and the report, and the vetoes' own time
is at most that of the quick search. The target, twice the quick search, is thus surely met at a ratio of one.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from workflows.measure_limit_coverage import PAR
from workflows.measuring import DOCS, hardware, measure, table, write_section

NBDASK = (sys.executable, "-m", "nbdask")
TARGET = 2.0


def crab_search(folder: Path) -> list[object]:
    data = sorted(folder.glob("*.txt.gz"))
    return ["--par", folder / "J0534+2200.par", "--data", *data, "--band", 0.016, "--statistic", "2F"]


def small_search(scratch: Path) -> list[object]:
    par, data = scratch / "star.par", scratch / "data.zarr"
    par.write_text(PAR + "EPHEM DE440\n")
    measure([*NBDASK, "simulate", "--par", par, "--days", 5, "--seed", 1, "--out", data])
    return ["--par", par, "--data", data, "--scheduler", "threads"]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--o1-crab", type=Path, metavar="FOLDER", help="the Crab's O1 data and par file")
    source.add_argument("--small", action="store_true", help="one round on a short simulation")
    parser.add_argument("--write", action="store_true", help="put the table into docs/upper-limits.md")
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
    row = (f"{quick:.1f} s", f"{whole:.1f} s", f"{ratio:.2f}")
    text = f"{table(('`--quick`', 'in full', 'the difference over `--quick`'), [row])}\n\n{hardware()}."
    print(text)
    if args.write:
        write_section(DOCS / "upper-limits.md", "time", text)
    return int(ratio > TARGET and not args.small)


if __name__ == "__main__":
    raise SystemExit(main())
