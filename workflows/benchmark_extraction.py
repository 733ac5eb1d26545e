"""Time ``nbdask extract`` against only reading the same files with h5py, for docs/measured/benchmarks.md.

    python -m workflows.benchmark_extraction FOLDER

Strain files with GWOSC's layout and compression (2.7 GB a day) are written to FOLDER. Later runs reuse them.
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

from workflows.manual import publish, table
from workflows.measuring import hardware, measure

START, RATE, FILE_SECONDS = 1_238_163_456, 4096, 4096
READ = "import sys, h5py\nfor path in sys.argv[1:]:\n with h5py.File(path) as f: f['strain/Strain'][()]"


def write_strain(path: Path, start: int, seconds: int, detector: str = "H1") -> None:
    """White noise under a 60 Hz line and a far louder one at 9 Hz, with a glitch every two minutes."""
    rng = np.random.default_rng([start, *detector.encode()])
    strain = rng.standard_normal((seconds, RATE)) * 4e-24 * np.sqrt(RATE / 2)
    phase = 2 * np.pi * np.arange(RATE) / RATE
    strain += 2e-19 * np.sin(9 * phase) + 3e-22 * np.sin(60 * phase)
    strain[rng.integers(seconds, size=seconds // 120), RATE // 2] += 1e-18
    packed = {"compression": "gzip", "compression_opts": 1}
    with h5py.File(draft := path.with_suffix(".draft"), "w") as file:
        file["meta/Detector"], file["meta/GPSstart"], file["meta/Duration"] = detector, start, seconds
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


def blocks(numbers: dict) -> dict[str, str]:
    header = f"{numbers['hours']:g} hours of strain", "time", "ratio to the row above", "peak memory"
    rows = [
        (
            name,
            f"{case['seconds']:.1f} s",
            f"**{case['ratio']:.2f}**" if case["ratio"] else "",
            f"{case['peak_bytes'] / 1e9:.2f} GB",
        )
        for name, case in numbers["cases"].items()
    ]
    return {"extraction": f"{table(header, rows)}\n\nMeasured on {numbers['hardware']}."}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--hours", type=float, default=24, help="the manual is updated only for 24")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each row; the median is reported")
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
    ratios = [None, seconds[1] / seconds[0], seconds[2] / seconds[1], None]
    cases = {
        name: {"seconds": time, "ratio": ratio, "peak_bytes": max(run.peak_bytes for run in runs[name])}
        for name, time, ratio in zip(runs, seconds, ratios, strict=True)
    }
    numbers = {"hours": args.hours, "cases": cases, "hardware": hardware()}
    print(blocks(numbers)["extraction"])
    if args.hours == 24:
        publish("benchmark_extraction", numbers)


if __name__ == "__main__":
    main()
