"""Compare the time, memory and disk that `nbdask plan` estimates with those of real searches.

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


def table_row(case):
    cells = [case["search"], scientific(case["templates"])]
    for key, unit in UNITS.items():
        value, (with_data, with_days) = case["measured"][key] / unit, case["ratios"][key]
        cells.append(f"{value:.{int(value < 100)}f} (×{with_data:.2f}, ×{with_days:.2f})")
    return [*cells, ", ".join(f"{seconds:.1f}" for seconds in case["plan_seconds"])]


def blocks(numbers):
    header = ["search", "templates", "time, s", "memory, MB", "disk, MB", "time of `plan` itself, s"]
    rows = map(table_row, numbers["cases"])
    return {"cost": f"{table(header, rows)}\n\nMeasured on {numbers['hardware']}."}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=CASES, nargs="+", help="print these cases, and write nothing")
    only = parser.parse_args().only
    cases = []
    with tempfile.TemporaryDirectory() as work:
        for name in only or CASES:
            cases.append(compare(*CASES[name], Path(work)))
            print(*table_row(cases[-1]), sep=" | ", flush=True)
    if not only:
        publish("benchmark_plan", {"cases": cases, "hardware": hardware()})
    ratios = [ratio for case in cases for pair in case["ratios"].values() for ratio in pair]
    return int(not all(0.5 <= ratio <= 2 for ratio in ratios))


if __name__ == "__main__":
    sys.exit(main())
