"""nbdask beside LALSuite's resampling F-statistic, in alternation. Writes the table in docs/performance.md.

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

from workflows.measuring import DOCS, Measured, hardware, measure, table, write_section
from workflows.speed import peers
from workflows.speed.inputs import Case, par_file, sfts

LARGE = Case(band=0.1, spindowns=2000)
CORE = [min(os.sched_getaffinity(0))]


def ours(case: Case, work: Path, *options: object, cores: Sequence[int] = ()) -> Measured:
    shutil.rmtree(work / "out", ignore_errors=True)
    command = [sys.executable, "-m", "nbdask", "search", "--quick", "--json", "--band", case.band]
    files = ["--par", par_file(case, work), "--data", sfts(case, work), "--out", work / "out"]
    return measure([*command, *files, *options], cores)


def same_region(case: Case) -> list[object]:
    """The peer's rectangle takes a few more λ values than it has spin-downs. They are not counted."""
    half = case.spindowns * case.spindown_step / 2
    return ["--spindown", case.spindown - half, case.spindown + half]


def against_loop(case: Case, work: Path, repeats: int, *options: str) -> tuple[str, str, str]:
    loop, mine, theirs = peers.fastest_loop(replace(case, spindowns=LARGE.spindowns), work), [], []
    for _ in range(repeats):
        theirs.append(loop())
        mine.append(ours(case, work, *same_region(case), "--workers", 1, *options, cores=CORE))
    each, peer = median(run.seconds for run in mine) / case.templates, median(theirs)
    peak = max(run.peak_bytes for run in mine)
    return f"{each * 1e9:.2f} ns, {peak / 1e9:.1f} GB", f"{peer * 1e9:.0f} ns", f"**{peer / each:.0f}**"


def against_program(case: Case, work: Path, repeats: int) -> tuple[str, str, str]:
    mine, theirs = [], {True: [], False: []}
    for _ in range(repeats):
        for power_of_two, runs in theirs.items():
            runs.append(measure(peers.whole_program(case, work, power_of_two)))
            mine.append(ours(case, work, *same_region(case)))
    sides = mine, min(theirs.values(), key=lambda runs: median(run.seconds for run in runs))
    seconds = [median(run.seconds for run in runs) for runs in sides]
    first, second = (
        f"{time:.1f} s, {max(run.peak_bytes for run in runs) / 1e9:.2f} GB"
        for time, runs in zip(seconds, sides, strict=True)
    )
    return first, second, f"**{seconds[1] / seconds[0]:.1f}**"


def a_year(work: Path, segments: Path | None) -> tuple[str, str, str]:
    if segments is None:
        return "not run: needs --segments", "", ""
    run = ours(Case(0.4, 0, ("H1", "L1", "V1"), days=361, segments=segments), work, "--workers", 2)
    result = json.loads(run.output)
    size = f"{result['lambda_bins']:,} λ, {result['templates']:.1e} templates"
    return f"{run.seconds:.0f} s, {run.peak_bytes / 1e9:.1f} GB for both cores ({size})", "", ""


def the_limit(work: Path, repeats: int) -> tuple[str, str, str]:
    mine, theirs = [], []
    for _ in range(repeats):
        theirs.append(peers.bare_ffts())
        mine.append(
            ours(LARGE, work, *same_region(LARGE), "--workers", 1, cores=CORE).seconds / LARGE.templates
        )
    each, bare = median(mine), median(theirs)
    return (
        f"{each * 1e9:.2f} ns",
        f"{bare * 1e9:.2f} ns (FFTW)",
        f"ours takes {each / bare:.2f} times as long",
    )


def rows(work: Path, repeats: int, segments: Path | None) -> dict[str, tuple[str, str, Callable[[], tuple]]]:
    """Each row's description, its target, and how to measure it."""

    def large(case: Case, *options: str) -> Callable[[], tuple]:
        return lambda: against_loop(case, work, repeats, *options)

    three, kept = replace(LARGE, detectors=("H1", "L1", "V1")), replace(LARGE, spindowns=322)
    return {
        "large": ("Large: 0.1 Hz, 3.1e9 templates, peaks, S, one core", "50", large(LARGE)),
        "2F": ("The same with 2F", "50", large(LARGE, "--statistic", "2F")),
        "three": ("The same with three detectors", "50", large(three)),
        "deep": ("The same with 1.2e10 templates", "50", large(replace(LARGE, spindowns=8000))),
        "kept": ("The whole grid kept, 5e8 templates, one core", "10", large(kept, "--keep", "grid")),
        "crab": (
            "The paper's Crab search: 0.02 Hz, 33 spin-downs", "2",
            lambda: against_program(Case(0.02, 33), work, repeats),
        ),
        "wide": (
            "Wide and shallow: 2 Hz, 10 spin-downs", "3, in less memory",
            lambda: against_program(Case(2, 10, spindown=0), work, 1),
        ),
        "year": (
            "A year of O3, three detectors, the Crab, 0.4 Hz", "under 4 GB a worker",
            lambda: a_year(work, segments),
        ),
        "limit": ("The large case against two bare FFTs a template", "", lambda: the_limit(work, repeats)),
    }  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--work", type=Path, required=True, help="where the SFTs and each row's figures are kept"
    )
    parser.add_argument("--segments", type=Path, help="a folder with o3a_H1_times.dat and the like")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", help="measure just these rows, and keep the others' figures")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    ours(Case(0.02, 1), args.work)  # This fills the caches that every later run finds.
    lines = []
    for name, (description, target, run) in rows(args.work, args.repeats, args.segments).items():
        figures = args.work / f"{name}.json"
        if args.only is None or name in args.only:
            figures.write_text(json.dumps(run()))
            print(name, *json.loads(figures.read_text()), sep=" | ", flush=True)
        if figures.exists():
            lines.append((description, *json.loads(figures.read_text()), target))
    header = "case", "nbdask", "peer", "times faster", "target"
    about = f"Measured on {hardware()}, with LALSuite {version('lalsuite')}."
    write_section(DOCS / "performance.md", "speed", f"{table(header, lines)}\n\n{about}")


if __name__ == "__main__":
    main()
