"""Compare the time, memory and disk that `nbdask plan` estimates with those of real searches.

    python -m workflows.benchmark_plan --o1-crab FOLDER

FOLDER holds the O1 Crab data, on which `plan` is timed against the quick search itself.
It needs Linux, 2 GB of temporary disk and an otherwise idle machine. It exits with 1 if an estimate
is wrong by more than a factor of 2.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median

from workflows.manual import publish, scientific, table
from workflows.measuring import hardware, measure

NBDASK = [sys.executable, "-m", "nbdask"]
SOURCE = ["--par", Path(__file__).parent / "paper" / "pulsars" / "crab.par"]
#: Days, the band in hertz, and the search's other options.
CASES = {
    "default": (90, 0.02, ""),
    "kept": (180, 0.1, "--keep grid --quick --spindown -7.425e-10 -7.415e-10 --scheduler threads"),
    "spin-downs": (120, 0.1, "--quick --spindown -7.8e-10 -7.0e-10 --workers 1"),
    "wide": (120, 0.8, "--keep peaks"),
}
#: The estimated quantities, and the unit of each in the table.
UNITS = {"seconds": 1, "memory_bytes": 1e6, "disk_bytes": 1e6}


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
    measured = {"seconds": real.seconds, "memory_bytes": real.peak_bytes, "disk_bytes": disk}
    return {
        "search": f"{days} days, `{f'--band {band} {options}'.strip()}`",
        "templates": json.loads(real.output)["templates"],
        "measured": measured,
        "ratios": {key: [cost[key] / measured[key] for cost in costs] for key in UNITS},
        "plan_seconds": [each.seconds for each in planned],
    }


def against_quick_search(folder, work, repeats=9):
    """The median seconds of `plan` and of `search --quick`, which run in turn."""
    files = [folder / f"O1_Crab_{name}.txt.gz" for name in ("H1", "L1")]
    search = ["--par", folder / "J0534+2200.par", "--data", *files, "--band", 0.016, "--out", work / "out"]
    runs = {"plan": [], "search": []}
    for _ in range(repeats):
        runs["plan"].append(measure([*NBDASK, "plan", *search]).seconds)
        runs["search"].append(measure([*NBDASK, "search", *search, "--quick"]).seconds)
        shutil.rmtree(work / "out")
    return {name: median(seconds) for name, seconds in runs.items()}


def table_row(case):
    cells = [case["search"], scientific(case["templates"])]
    for key, unit in UNITS.items():
        value, (with_data, with_days) = case["measured"][key] / unit, case["ratios"][key]
        cells.append(f"{value:.{int(value < 100)}f} (×{with_data:.2f}, ×{with_days:.2f})")
    return [*cells, ", ".join(f"{seconds:.1f}" for seconds in case["plan_seconds"])]


def blocks(numbers):
    header = ["search", "templates", "time, s", "memory, MB", "disk, MB", "time of `plan` itself, s"]
    rows = map(table_row, numbers["cases"])
    plan, search = (numbers["o1_crab"][name] for name in ("plan", "search"))
    crab = (
        f"For the O1 Crab, `plan` takes {plan:.2f} s. That is {plan / search:.2f} of the time of the "
        "`--quick` search (medians of nine runs)."
    )
    return {"cost": f"{table(header, rows)}\n\n{crab}\n\nMeasured on {numbers['hardware']}."}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=CASES, nargs="+", help="print these cases, and write nothing")
    parser.add_argument("--o1-crab", type=Path, metavar="FOLDER", help="without it, the stored time is kept")
    args = parser.parse_args()
    cases, only = [], args.only
    with tempfile.TemporaryDirectory() as work:
        if args.o1_crab:
            print(crab := against_quick_search(args.o1_crab, Path(work)), flush=True)
            publish("benchmark_plan", {"o1_crab": crab})
        for name in only or CASES:
            cases.append(compare(*CASES[name], Path(work)))
            print(*table_row(cases[-1]), sep=" | ", flush=True)
    if not only:
        publish("benchmark_plan", {"cases": cases, "hardware": hardware()})
    ratios = [ratio for case in cases for pair in case["ratios"].values() for ratio in pair]
    return int(not all(0.5 <= ratio <= 2 for ratio in ratios))


if __name__ == "__main__":
    sys.exit(main())
