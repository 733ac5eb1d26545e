"""Time nbdask and LALSuite's resampling F-statistic in alternation, for docs/measured/benchmarks.md.

    python -m workflows.benchmark_speed --work /tmp/nbdask-speed --segments FOLDER_OF_O3_SEGMENT_LISTS

It needs Linux, the extra ``dev``, 4 GB of disk and an otherwise idle machine.
"""

import argparse
import json
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from statistics import median

from workflows.manual import publish, scientific, table
from workflows.measuring import Measured, hardware, measure
from workflows.speed.inputs import Case, par_file, sfts

#: Its spin-downs cover ±2,500/T².
LARGE = Case(band=0.1, spindowns=2618)
HELD_TO_AVX2 = ("env", "NBDASK_INSTRUCTIONS=avx2", "OPENBLAS_CORETYPE=Haswell")
DESCRIPTIONS = {
    "2F": "Large: 0.1 Hz, ḟ ± 2,500/T², 4.1e9 templates, peaks, 2F, one core",
    "large": "S in place of 2F",
    "three": "S, with three detectors",
    "deep": "S, with 1.2e10 templates",
    "kept": "The whole grid kept, 5e8 templates, one core",
    "crab": "The paper's Crab search: 0.02 Hz, 33 spin-downs",
    "wide": "Wide and shallow: 2 Hz, 10 spin-downs",
}
#: The first row is also kept for each kind of processor, since no one machine can measure them all.
PROCESSORS = {
    "with AVX-512": "AVX-512",
    "held to AVX2": "AVX-512, with nbdask held to AVX2",
    "without AVX-512": "AVX2 only",
}


def one_core() -> list[int]:
    return [min(os.sched_getaffinity(0))]


def ours(
    case: Case, work: Path, *options: object, cores: Sequence[int] = (), prefix: Sequence[str] = ()
) -> Measured:
    shutil.rmtree(work / "out", ignore_errors=True)
    command = [*prefix, sys.executable, "-m", "nbdask", "search", "--quick", "--json", "--band", case.band]
    files = ["--par", par_file(case, work), "--data", sfts(case, work), "--out", work / "out"]
    return measure([*command, *files, *options], cores)


def same_region(case: Case) -> list[object]:
    """Covering LALSuite's rectangle takes more λ values than it has spin-downs. These are not counted."""
    half = case.spindowns * case.spindown_step / 2
    return ["--spindown", case.spindown - half, case.spindown + half]


def against_loop(case: Case, work: Path, repeats: int, *options: str, prefix: Sequence[str] = ()) -> dict:
    from workflows.speed import peers  # Writing the manual from stored numbers must not need LALSuite.

    loop, mine, theirs = peers.fastest_loop(replace(case, spindowns=LARGE.spindowns), work), [], []
    for _ in range(repeats):
        theirs.append(loop())
        mine.append(
            ours(case, work, *same_region(case), "--workers", 1, *options, cores=one_core(), prefix=prefix)
        )
    each, peer = median(run.seconds for run in mine) / case.templates, median(theirs)
    peak = max(run.peak_bytes for run in mine)
    return {"ns": each * 1e9, "peak_bytes": peak, "peer_ns": peer * 1e9, "speedup": peer / each}


def against_program(case: Case, work: Path, repeats: int) -> dict:
    from workflows.speed import peers

    mine, theirs = [], {True: [], False: []}
    for _ in range(repeats):
        for power_of_two, runs in theirs.items():
            runs.append(measure(peers.whole_program(case, work, power_of_two)))
            mine.append(ours(case, work, *same_region(case)))
    faster = min(theirs.values(), key=lambda runs: median(run.seconds for run in runs))
    numbers = {}
    for prefix, runs in (("", mine), ("peer_", faster)):
        numbers[f"{prefix}seconds"] = median(run.seconds for run in runs)
        numbers[f"{prefix}peak_bytes"] = max(run.peak_bytes for run in runs)
    return numbers | {"speedup": numbers["peer_seconds"] / numbers["seconds"]}


def one_year(work: Path, segments: Path) -> dict:
    run = ours(Case(0.4, 0, ("H1", "L1", "V1"), days=361, segments=segments), work, "--workers", 2)
    size = {key: json.loads(run.output)[key] for key in ("lambda_bins", "templates")}
    return {"seconds": run.seconds, "peak_bytes": run.peak_bytes, **size}


def against_ffts(work: Path, repeats: int) -> dict:
    from workflows.speed import peers

    mine, theirs = [], []
    for _ in range(repeats):
        theirs.append(peers.bare_ffts())
        run = ours(LARGE, work, *same_region(LARGE), "--workers", 1, cores=one_core())
        mine.append(run.seconds / LARGE.templates)
    return {"ns": median(mine) * 1e9, "peer_ns": median(theirs) * 1e9}


def benchmarks(work: Path, repeats: int, segments: Path | None) -> dict[str, Callable[[], dict]]:
    """For each row, the function that measures it. The year needs the segment lists."""

    def large(case: Case, *options: str) -> Callable[[], dict]:
        return lambda: against_loop(case, work, repeats, *options)

    def held() -> dict:
        return against_loop(LARGE, work, repeats, "--statistic", "2F", prefix=HELD_TO_AVX2)

    return {
        "large": large(LARGE),
        "2F": large(LARGE, "--statistic", "2F"),
        **({"held": held} if "AVX-512" in hardware() else {}),
        "three": large(replace(LARGE, detectors=("H1", "L1", "V1"))),
        "deep": large(replace(LARGE, spindowns=8000)),
        "kept": large(replace(LARGE, spindowns=322), "--keep", "grid"),
        "crab": lambda: against_program(Case(0.02, 33), work, repeats),
        "wide": lambda: against_program(Case(2, 10, spindown=0), work, repeats),
        **({"year": lambda: one_year(work, segments)} if segments else {}),
        "ffts": lambda: against_ffts(work, repeats),
    }


def cells(row: dict) -> list[str]:
    if "ns" in row:
        own = f"{row['ns']:.2f} ns, {row['peak_bytes'] / 1e9:.1f} GB"
        return [own, f"{row['peer_ns']:.0f} ns", f"**{row['speedup']:.0f}**"]
    sides = (f"{row[f'{x}seconds']:.1f} s, {row[f'{x}peak_bytes'] / 1e9:.2f} GB" for x in ("", "peer_"))
    return [*sides, f"**{row['speedup']:.1f}**"]


def blocks(numbers: dict) -> dict[str, str]:
    rows = [[description, *cells(numbers[name])] for name, description in DESCRIPTIONS.items()]
    year, ffts = numbers["year"], numbers["ffts"]
    by_processor = [
        [kind, numbers[key]["hardware"], *cells(numbers[key])] for key, kind in PROCESSORS.items()
    ]
    wide, held, narrow = (numbers[key]["speedup"] for key in PROCESSORS)
    paragraphs = [
        table(("case", "nbdask", "LALSuite", "speed-up"), rows),
        f"A Crab search of 0.4 Hz in a year of three detectors, with the gaps of O3, has "
        f"{year['lambda_bins']:,} λ values and {scientific(year['templates'])} templates.\nIt takes "
        f"{year['seconds']:.0f} s and {year['peak_bytes'] / 1e9:.1f} GB on two cores.",
        f"In a separate run, the large case takes {ffts['ns']:.2f} ns per template. That is "
        f"{ffts['ns'] / ffts['peer_ns']:.2f} times as long as two FFTs alone ({ffts['peer_ns']:.2f} ns).",
        f"Measured on {numbers['hardware']}, with LALSuite {numbers['lalsuite']}.",
        "The first row depends on the processor:",
        table(("instructions", "machine", "nbdask", "LALSuite", "speed-up"), by_processor),
    ]
    headline = (
        f"A search of {scientific(LARGE.templates)} templates on one core, start-up included, is "
        f"{wide:.0f} times faster per template than\n  LALSuite's resampling F-statistic with AVX-512. It is "
        f"{held:.0f} times faster when held to AVX2, and {narrow:.0f} times on a\n  processor that has only "
        f"AVX2. On two cores with {'AVX-512' if 'AVX-512' in numbers['hardware'] else 'AVX2'}, a small "
        f"search, which is mostly start-up, is {numbers['crab']['speedup']:.1f} times faster,\n"
        f"  and a year of three detectors with {scientific(year['templates'])} templates takes "
        f"{year['seconds']:.0f} s."
    )
    return {"speed": "\n\n".join(paragraphs), "speed headline": headline}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, required=True, help="the folder in which the SFTs are kept")
    parser.add_argument("--segments", type=Path, help="a folder with o3a_H1_times.dat and the like")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", help="measure only these rows, and keep the stored others")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    for prefix in ((), HELD_TO_AVX2):  # These fill the caches that every later run finds.
        ours(Case(0.02, 1), args.work, prefix=prefix)
    for name, run in benchmarks(args.work, args.repeats, args.segments).items():
        if args.only is None or name in args.only:
            print(name, row := run(), flush=True)
            stored = {} if name == "held" else {name: row, "hardware": hardware()}
            if name in ("2F", "held"):
                kind = "with AVX-512" if "AVX-512" in hardware() else "without AVX-512"
                stored["held to AVX2" if name == "held" else kind] = row | {"hardware": hardware()}
            publish("benchmark_speed", stored | {"lalsuite": version("lalsuite")})


if __name__ == "__main__":
    main()
