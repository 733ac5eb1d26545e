"""Time ``nbdask extract`` against just reading the same files with h5py, for docs/performance.md.

    python -m workflows.benchmark_extraction FOLDER

FOLDER gets strain files laid out and compressed as GWOSC's are (2.7 GB a day), which later runs use again.
Every row is a whole process on one core, start-up included, with the files in the page cache.
"""

import argparse
import os
import shutil
import sys
from pathlib import Path
from statistics import median

import h5py
import numpy as np

from workflows.measuring import DOCS, hardware, measure, table, write_section

START, RATE, FILE_SECONDS = 1_238_163_456, 4096, 4096
READ = "import sys, h5py\nfor path in sys.argv[1:]:\n with h5py.File(path) as f: f['strain/Strain'][()]"


def write_strain(path: Path, start: int, seconds: int) -> None:
    """White noise under a 60 Hz line and a far louder one at 9 Hz, with a glitch every two minutes."""
    rng = np.random.default_rng(start)
    strain = rng.standard_normal((seconds, RATE)) * 4e-24 * np.sqrt(RATE / 2)
    phase = 2 * np.pi * np.arange(RATE) / RATE
    strain += 2e-19 * np.sin(9 * phase) + 3e-22 * np.sin(60 * phase)
    strain[rng.integers(seconds, size=seconds // 120), RATE // 2] += 1e-18
    packed = {"compression": "gzip", "compression_opts": 1}
    with h5py.File(draft := path.with_suffix(".draft"), "w") as file:
        file["meta/Detector"], file["meta/GPSstart"], file["meta/Duration"] = "H1", start, seconds
        file.create_dataset("quality/simple/DQmask", data=np.full(seconds, 127, np.uint32), **packed)
        dataset = file.create_dataset(
            "strain/Strain", data=strain.ravel(), chunks=(2048,), fletcher32=True, **packed
        )
        dataset.attrs.update(Xstart=start, Xspacing=1 / RATE, Npoints=strain.size)
    draft.rename(path)


def prepare(folder: Path, seconds: int) -> tuple[list[str], list[str]]:
    """The strain files and 30 par files, of which the first is like the Crab's."""
    folder.mkdir(parents=True, exist_ok=True)
    files, pars = [], []
    for start in range(START, START + seconds, FILE_SECONDS):
        length = min(FILE_SECONDS, START + seconds - start)
        files.append(path := folder / f"H-H1_GWOSC_4KHZ-{start}-{length}.hdf5")
        if not path.exists():
            write_strain(path, start, length)
    for number, frequency in enumerate([29.6, *np.geomspace(10, 700, 29)]):
        pars.append(path := folder / f"J{number:02}.par")
        keys = f"RAJ {number % 24}:30:00\nDECJ 22:00:00\nF0 {frequency}\nF1 -1e-12\nPEPOCH 58570\nUNITS TDB\n"
        path.write_text(f"PSRJ J{number:02}\nEPHEM DE440\n{keys}")
    return [str(path) for path in files], [str(path) for path in pars]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--hours", type=float, default=24, help="other than 24, nothing is written")
    parser.add_argument("--repeats", type=int, default=3, help="rounds, of which each row's median counts")
    args = parser.parse_args()
    files, pars = prepare(args.folder, round(3600 * args.hours))
    out = args.folder / "bands"
    extract = [sys.executable, "-m", "nbdask", "extract", "--workers", 1, "--out", out, "--data"]
    commands = {
        "Read with h5py": [sys.executable, "-c", READ, *files],
        "Extract 1 band": [*extract, *files, "--par", pars[0]],
        "Extract 30 bands": [*extract, *files, "--par", *pars],
        "The same, from a quarter of the files": [*extract, *files[: 1 + len(files) // 4], "--par", *pars],
    }
    measure(commands["Read with h5py"])  # This fills the page cache.
    runs = {name: [] for name in commands}
    for _ in range(args.repeats):
        for name, command in commands.items():
            shutil.rmtree(out, ignore_errors=True)
            runs[name].append(measure(command, [min(os.sched_getaffinity(0))]))
    seconds = [median(run.seconds for run in each) for each in runs.values()]
    ratios = ["", f"**{seconds[1] / seconds[0]:.2f}**", f"**{seconds[2] / seconds[1]:.2f}**", ""]
    peaks = [f"{max(run.peak_bytes for run in each) / 1e9:.2f} GB" for each in runs.values()]
    rows = zip(runs, (f"{each:.1f} s" for each in seconds), ratios, ("", 2, 1.5, ""), peaks, strict=True)
    header = f"{args.hours:g} hours of strain", "time", "over the row above", "target", "peak memory"
    print(text := f"{table(header, rows)}\n\nMeasured on {hardware()}.")
    if args.hours == 24:
        write_section(DOCS / "performance.md", "extraction", text)


if __name__ == "__main__":
    main()
