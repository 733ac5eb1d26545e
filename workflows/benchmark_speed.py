"""Time nbdask and LALSuite's resampling F-statistic in alternation, for docs/measured/benchmarks.md.

    python -m workflows.benchmark_speed --work /tmp/nbdask-speed --segments FOLDER_OF_O3_SEGMENT_LISTS

It needs Linux, a git clone, the extra ``dev``, 4 GB of disk and an otherwise idle machine.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from statistics import median

import nbdask
from workflows.manual import ROOT, publish, scientific, table
from workflows.measuring import Measured, hardware, measure
from workflows.speed.inputs import Case, par_file, sfts

#: Its spin-downs cover ±2,500/T².
LARGE = Case(band=0.1, spindowns=2618)
#: These cover ±10,000/T².
DEEPEST = Case(band=0.1, spindowns=10_472)
#: The commit of release 1.1.0, and the least ratio of its time to today's.
RELEASE, LEAST_GAIN = "c73b952", 1.5
HELD_TO_AVX2 = ("env", "NBDASK_INSTRUCTIONS=avx2", "OPENBLAS_CORETYPE=Haswell")
DESCRIPTIONS = {
    "2F": "Large: 0.1 Hz, ḟ ± 2,500/T², 4.1e9 templates, peaks, 2F, one core",
    "large": "S in place of 2F",
    "three": "S, with three detectors",
    "deep": "S, with 1.2e10 templates",
    "maxima": "2F, with ḟ ± 10,000/T², 1.6e10 templates and `--keep maxima`",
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


def against_release(work: Path, repeats: int, prefix: Sequence[str] = ()) -> dict:
    """Today's search for maxima, and the release's for peaks, which is the least that it can keep."""
    (folder := work / RELEASE).mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", RELEASE, "nbdask"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    codes = {"maxima": prefix, "peaks": (*prefix, "env", "PYTHONSAFEPATH=1", f"PYTHONPATH={folder}")}
    runs: dict[str, list[Measured]] = {keep: [] for keep in codes}
    # The first pair is of a narrow band, and only fills the caches.
    for case in (replace(DEEPEST, band=0.002), *[DEEPEST] * repeats):
        for keep, code in codes.items():
            options = *same_region(case), "--workers", 1, "--statistic", "2F", "--keep", keep
            runs[keep].append(ours(case, work, *options, cores=one_core(), prefix=code))
    new, old = (json.loads(each[-1].output) for each in runs.values())
    same = [(each["templates"], round(each["loudest"]["statistic"], 1)) for each in (new, old)]
    if same[0] != same[1]:
        raise RuntimeError(f"The two searches differ in their templates or their loudest event: {same}")
    seconds, release = (median(run.seconds for run in each[1:]) for each in runs.values())
    return {"seconds": seconds, "release_seconds": release, "hardware": hardware()}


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

    is_wide = "AVX-512" in hardware()
    return {
        "large": large(LARGE),
        "2F": large(LARGE, "--statistic", "2F"),
        **({"held": held} if is_wide else {}),
        "three": large(replace(LARGE, detectors=("H1", "L1", "V1"))),
        "deep": large(replace(LARGE, spindowns=8000)),
        "maxima": large(DEEPEST, "--statistic", "2F", "--keep", "maxima"),
        "release": lambda: against_release(work, repeats),
        **({"release, held": lambda: against_release(work, repeats, HELD_TO_AVX2)} if is_wide else {}),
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


def release_cells(row: dict | None) -> list[str]:
    if row is None:
        return ["not measured", "", ""]
    old, new = row["release_seconds"], row["seconds"]
    return [f"{old:.1f} s", f"{new:.1f} s", f"**{old / new:.2f}**"]


def blocks(numbers: dict) -> dict[str, str]:
    rows = [[description, *cells(numbers[name])] for name, description in DESCRIPTIONS.items()]
    year, ffts = numbers["year"], numbers["ffts"]
    by_processor = [[kind, numbers[key]["release"], *cells(numbers[key])] for key, kind in PROCESSORS.items()]
    by_release = [[kind, *release_cells(numbers.get(f"release, {key}"))] for key, kind in PROCESSORS.items()]
    paragraphs = [
        table(("case", "nbdask", "LALSuite", "speed-up"), rows),
        f"A Crab search of 0.4 Hz in a year of three detectors, with the gaps of O3, has "
        f"{year['lambda_bins']:,} λ values and {scientific(year['templates'])} templates.\nIt takes "
        f"{year['seconds']:.0f} s and {year['peak_bytes'] / 1e9:.1f} GB on two cores.",
        f"In a separate run, the large case takes {ffts['ns']:.2f} ns per template. That is "
        f"{ffts['ns'] / ffts['peer_ns']:.2f} times as long as two FFTs alone ({ffts['peer_ns']:.2f} ns).",
        f"Measured on {numbers['hardware']}, with LALSuite {numbers['lalsuite']}.",
        "The first row depends on the processor. These rows are from several machines:",
        table(("instructions", "release", "nbdask", "LALSuite", "speed-up"), by_processor),
    ]
    headline = (
        f"On one core with {'AVX-512' if 'AVX-512' in numbers['hardware'] else 'AVX2'}, start-up included, a "
        f"search of {scientific(DEEPEST.templates)} templates\n  is {numbers['maxima']['speedup']:.0f} times "
        "faster per template than LALSuite's resampling F-statistic. On two cores, a small search,\n"
        f"  which is mostly start-up, is {numbers['crab']['speedup']:.1f} times faster, and a year of three "
        f"detectors with {scientific(year['templates'])} templates takes {year['seconds']:.0f} s."
    )
    return {
        "speed": "\n\n".join(paragraphs),
        "speed against 1.1.0": table(("instructions", "1.1.0", "today", "speed-up"), by_release),
        "speed headline": headline,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, required=True, help="the folder in which the SFTs are kept")
    parser.add_argument("--segments", type=Path, help="a folder with o3a_H1_times.dat and the like")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", help="measure only these rows, and keep the stored others")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    for prefix in ((), HELD_TO_AVX2):  # These fill the caches that every later run finds.
        ours(Case(0.02, 1), args.work, prefix=prefix)
    own, is_slow = "with AVX-512" if "AVX-512" in hardware() else "without AVX-512", False
    for name, run in benchmarks(args.work, args.repeats, args.segments).items():
        if args.only is None or name in args.only:
            print(name, row := run(), flush=True)
            kind = "held to AVX2" if name.endswith("held") else own
            stored = {} if name.startswith(("held", "release")) else {name: row, "hardware": hardware()}
            if name in ("2F", "held"):
                stored[kind] = row | {"hardware": hardware(), "release": nbdask.__version__}
            if name.startswith("release"):
                stored[f"release, {kind}"] = row
                is_slow |= row["release_seconds"] < LEAST_GAIN * row["seconds"]
            publish("benchmark_speed", stored | {"lalsuite": version("lalsuite")})
    return int(is_slow)


if __name__ == "__main__":
    sys.exit(main())
