"""Compare the memory that `nbdask plan` gives with the peak resident memory of real searches.

    python -m workflows.measure_memory

It needs Linux, 4 GB of memory and 2 GB of temporary disk, and takes about five minutes of one core. It exits
with 1 unless every estimate is from 1 to 1.5 times the measurement, or to 1.75 with several workers.
"""

import argparse
import contextlib
import io
import json
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from nbdask.cli.main import main as nbdask
from workflows.manual import publish, table
from workflows.measuring import hardware, measure

SOURCE = f"--par {Path(__file__).parent / 'paper' / 'pulsars' / 'crab.par'}"
START = 990_000_000
#: Memory hardly depends on the number of chunks, so most cases have few spin-downs, to save time.
FEW = "--spindown -7.42e-10 -7.4199e-10"
WINDOWS = f"--onset {START} {START + 86_400} --duration 2d 30d"
#: For one worker, and for several. The estimate lets all tasks peak together, which they seldom do.
MOST_RATIOS = (1.5, 1.75)
LOUD = "--h0 2e-24"


@dataclass(frozen=True)
class Case:
    days: float
    band: float
    detectors: str
    workers: int
    options: str = ""
    signal: str = ""


CASES = {
    "least": Case(10, 0.02, "H1", 1, "--quick --scheduler threads"),
    "least-signal": Case(
        10, 0.02, "H1 L1", 1, "--quick", f"{LOUD} --transient rect --onset {START} --duration 4d"
    ),
    "default": Case(90, 0.02, "H1 L1", 2),
    "default-signal": Case(90, 0.02, "H1 L1", 2, signal=LOUD),
    "one-detector": Case(120, 0.1, "H1", 1, f"--quick {FEW}"),
    "one-detector-signal": Case(120, 0.1, "H1", 1, f"--quick {FEW}", LOUD),
    "one-slice": Case(120, 0.1, "H1 L1", 4, FEW),
    "three-detectors": Case(360, 0.02, "H1 L1 V1", 2, f"--statistic 2F {FEW}"),
    "kept-grid": Case(120, 0.1, "H1 L1", 4, "--quick --keep grid --spindown -7.425e-10 -7.415e-10"),
    "paper-grid": Case(120, 0.1, "H1 L1", 2, f"--grid paper {FEW}"),
    "many-slices": Case(60, 1.2, "H1 L1", 2, f"--quick {FEW}"),
    "many-workers": Case(20, 2.4, "H1 L1", 8, FEW),
    "many-sub-bands": Case(1, 8, "H1 L1", 2, f"--sub-band 4e-5 {FEW}"),
    "semi-coherent": Case(90, 0.1, "H1 L1", 2, f"--coherence-time 5d {FEW}"),
    "semi-coherent-quick": Case(90, 0.1, "H1 L1", 1, f"--quick --coherence-time 1d {FEW}"),
    "transient": Case(30, 0.05, "H1 L1", 2, f"--transient rect {WINDOWS} {FEW}"),
    "transient-quick": Case(60, 0.1, "H1 L1", 1, f"--quick --transient exp {WINDOWS} {FEW}"),
    "maxima": Case(90, 0.1, "H1 L1", 2, "--quick --keep maxima --second-spindown 0 3e-19"),
    "tracked": Case(90, 0.1, "H1 L1", 2, f"--coherence-time 1d --track {FEW}"),
    "positions": Case(30, 0.05, "H1 L1", 2, f"--vary RAJ 05:34:00 05:35:00 {FEW}"),
    "year": Case(360, 0.1, "H1 L1", 2, f"--keep peaks {FEW}"),
}


def output_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        if nbdask([*command.split(), "--json"]):
            raise RuntimeError(f"nbdask {command} failed")
    return json.loads(output.getvalue())


def compare(case, work):
    times = f"--days {case.days} --start {START} --duty-cycle 0.8 --detector {case.detectors}"
    data, out = work / "data", work / "out"
    output_of(f"simulate {SOURCE} {times} --band {case.band + 0.002} --seed 0 {case.signal} --out {data}")
    search = f"{SOURCE} --band {case.band} --workers {case.workers} {case.options}"
    plans = [output_of(f"plan {search} {given}") for given in (f"--data {data}", times)]
    real = measure([sys.executable, "-m", "nbdask", *f"search {search} --data {data} --out {out}".split()])
    shutil.rmtree(data)
    shutil.rmtree(out)
    return {
        **vars(case),
        "measured_bytes": real.peak_bytes,
        "estimated_bytes": [each["cost"]["memory_bytes"] for each in plans],
    }


def ratios(case):
    return [each / case["measured_bytes"] for each in case["estimated_bytes"]]


def table_row(case):
    options = " ".join(case["options"].replace(FEW, "").replace(WINDOWS, "").split())
    notes = [f"`{options}`"] * bool(options) + ["a loud signal"] * bool(case["signal"])
    search = [case[key] for key in ("days", "band", "detectors", "workers")]
    return [
        *search,
        ", ".join(notes),
        f"{case['measured_bytes'] / 1e6:,.0f}",
        *(f"{each:.2f}" for each in ratios(case)),
    ]


def blocks(numbers):
    header = ["days", "band, Hz", "detectors", "workers", "search", "peak, MB", "with data", "with `--days`"]
    rows = [table_row(numbers[name]) for name in CASES if name in numbers]
    return {"memory": f"{table(header, rows)}\n\nMeasured on {numbers['hardware']}."}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=CASES, nargs="+", help="measure only these, and keep the others")
    only = parser.parse_args().only
    cases = {}
    with tempfile.TemporaryDirectory() as work:
        for name in only or CASES:
            cases[name] = compare(CASES[name], Path(work))
            print(name, *table_row(cases[name]), sep=" | ", flush=True)
            publish("measure_memory", {name: cases[name], "hardware": hardware()})
    is_held = (
        1 <= ratio <= MOST_RATIOS[case["workers"] > 1] for case in cases.values() for ratio in ratios(case)
    )
    return int(not all(is_held))


if __name__ == "__main__":
    sys.exit(main())
