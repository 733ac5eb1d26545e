"""`nbdask plan`'s time, memory and disk beside the real search's. Writes the table in docs/planning.md.

    python -m workflows.benchmark_plan

It needs Linux, 2 GB of temporary disk and an otherwise idle machine. It exits with 1 if an estimate
is wrong by more than a factor of 2.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

from workflows.measuring import DOCS, hardware, measure, table, write_section

NBDASK = [sys.executable, "-m", "nbdask"]
SOURCE = ["--par", Path(__file__).parent / "paper" / "pulsars" / "crab.par"]
#: Days, the band in hertz, and the search's other options.
CASES = {
    "default": (90, 0.02, ""),
    "kept": (180, 0.1, "--keep grid --quick --spindown -7.425e-10 -7.415e-10 --scheduler threads"),
    "spin-downs": (120, 0.1, "--quick --spindown -7.8e-10 -7.0e-10 --workers 1"),
    "wide": (120, 0.8, "--keep peaks"),
}


def compare(days, band, options, work):
    times = ["--days", days, "--start", 990_000_000, "--duty-cycle", 0.8]
    data, out = work / "data", work / "out"
    measure([*NBDASK, "simulate", *SOURCE, *times, "--band", band + 0.002, "--seed", 0, "--out", data])
    search = [*SOURCE, "--band", band, *options.split(), "--out", out, "--json"]
    planned = [measure([*NBDASK, "plan", *search, *given]) for given in (["--data", data], times)]
    real = measure([*NBDASK, "search", *search, "--data", data])
    disk = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    shutil.rmtree(data)
    shutil.rmtree(out)

    costs = [json.loads(each.output)["cost"] for each in planned]
    cells, ratios = [f"{json.loads(real.output)['templates']:.1e}"], []
    units = {"seconds": (real.seconds, 1), "memory_bytes": (real.peak_bytes, 1e6), "disk_bytes": (disk, 1e6)}
    for key, (true, unit) in units.items():
        ratios += [cost[key] / true for cost in costs]
        cells.append(f"{true / unit:.{int(true < 100 * unit)}f} (×{ratios[-2]:.2f}, ×{ratios[-1]:.2f})")
    return [*cells, f"{planned[0].seconds:.1f}, {planned[1].seconds:.1f}"], ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=CASES, nargs="+", help="print these cases, and write nothing")
    only = parser.parse_args().only
    rows, ratios = [], []
    with tempfile.TemporaryDirectory() as work:
        for name in only or CASES:
            days, band, options = CASES[name]
            cells, more = compare(days, band, options, Path(work))
            rows.append([f"{days} days, `{f'--band {band} {options}'.strip()}`", *cells])
            ratios += more
            print(*rows[-1], sep=" | ", flush=True)
    if not only:
        header = ["search", "templates", "time, s", "memory, MB", "disk, MB", "`plan`'s own time, s"]
        write_section(DOCS / "planning.md", "cost", f"{table(header, rows)}\n\nMeasured on {hardware()}.")
    return int(not all(0.5 <= ratio <= 2 for ratio in ratios))


if __name__ == "__main__":
    sys.exit(main())
