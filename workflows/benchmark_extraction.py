"""Time ``nbdask extract`` against just reading the same files with h5py.

    python workflows/benchmark_extraction.py FOLDER [--hours 24]

FOLDER gets strain files laid out and compressed as GWOSC's are (2.7 GB a day), which later runs use again.
Every row is a whole process on one core, start-up included, with the files in the page cache.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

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


def measure(command: list[str]) -> tuple[float, float]:
    """Seconds of wall time, and the peak resident memory in MB."""
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(command)}")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--repeats", type=int, default=1, help="rounds, of which each row's fastest counts")
    parser.add_argument("--prepare", action="store_true", help="only write the files")
    args = parser.parse_args()
    if not args.prepare:
        # A child's peak memory starts from its parent's, so the parent must never hold the strain.
        subprocess.run([sys.executable, *sys.argv, "--prepare"], check=True)
    files, pars = prepare(args.folder, round(3600 * args.hours))
    if args.prepare:
        return
    for path in files:
        with open(path, "rb") as file:
            while file.read(2**22):
                pass
    out = args.folder / "bands"
    extract = [
        sys.executable,
        "-m",
        "nbdask",
        "extract",
        "--workers",
        "1",
        "--out",
        str(out),
        "--data",
        *files,
    ]
    commands = {
        "read with h5py": [sys.executable, "-c", READ, *files],
        "extract 1 band": [*extract, "--par", pars[0]],
        "extract 30 bands": [*extract, "--par", *pars],
    }
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    for _ in range(args.repeats):
        for name, command in commands.items():
            shutil.rmtree(out, ignore_errors=True)
            results[name].append(measure(command))
    print(
        f"| {args.hours:g} h of strain | seconds | over the row above | peak MB |\n| --- | --- | --- | --- |"
    )
    above = None
    for name, (seconds, memory) in ((name, min(rounds)) for name, rounds in results.items()):
        print(f"| {name} | {seconds:.1f} | {f'{seconds / above:.2f}' if above else ''} | {memory:.0f} |")
        above = seconds


if __name__ == "__main__":
    main()
