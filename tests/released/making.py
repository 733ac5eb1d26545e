"""Store what this release writes, which every later one must open.

Set the version, and run ``python -m tests.released.making`` once. It copies the par files and the campaigns
of the last release into a new folder, and runs `COMMANDS` there. The stores of the earlier releases were made
by those of the commands that they had. Never write a released folder again.
"""

import contextlib
import shutil
from pathlib import Path

import nbdask
from nbdask.cli.main import main

_STAR, _BINARY = "--par star.par --data narrow.zarr", "--par binary.par --data binary.zarr"
#: The options of the search that writes each results folder.
SEARCHES = {
    "results": f"{_STAR} --band 0.004",
    "transient": "--par glitch.par --data narrow.zarr --band 0.001 --transient rect --duration 6h 1d",
    "semi-coherent": f"{_STAR} --band 0.004 --coherence-time 12h",
    "tracked": f"{_STAR} --band 0.002 --coherence-time 6h --track",
    "timing": f"{_BINARY} --band 0.0005 --vary A1 0.005 0.015",
    "r-mode": "--par r-mode.par --data narrow.zarr --r-mode --frequency 62.4995 62.5005 --keep maxima",
    "remnant": "--ra 123.75 --dec -25.5 --distance 1.5 --data narrow.zarr --frequency 62.4985 62.4995 "
    "--age 3000yr --keep peaks",
    "targeted": f"{_STAR} --targeted",
    "dual-harmonic": f"{_BINARY} --targeted --dual-harmonic",
}
COMMANDS = [
    "simulate --par star.par --days 2 --duty-cycle 0.8 --band 0.004 --seed 1 --out narrow.zarr",
    "simulate --par star.par --days 0.1 --band 0.2 --h0 1e-23 --seed 2 --out wide.zarr",
    "simulate --par binary.par --dual-harmonic --days 1 --band 0.002 --seed 3 --out binary.zarr",
    *(f"search {options} --scheduler threads --out {name}" for name, options in SEARCHES.items()),
    *(f"run {name}.toml --scheduler threads" for name in ("campaign", "ensemble")),
]
#: What a report writes again from the rest.
_REDRAWN = ("*.html", "*.pdf", "*.svg", "*.png", "*samples.csv")


def store(folder: Path) -> None:
    """The folder may already hold the inputs that are new in this release."""
    last = max(each.parent for each in folder.parent.glob("*/star.par") if each.parent != folder)
    folder.mkdir(exist_ok=True)
    for each in (*last.glob("*.par"), *last.glob("*.toml")):
        shutil.copy(each, folder)
    with contextlib.chdir(folder):
        for command in COMMANDS:
            if main(command.split()):
                raise SystemExit(f"nbdask {command} failed")
    for each in [each for pattern in _REDRAWN for each in folder.rglob(pattern)]:
        each.unlink()
    for each in list(folder.rglob("plots")):
        each.rmdir()
    # A search records the whole path of its data, which would name this machine's folders.
    for each in folder.rglob("*.json"):
        each.write_text(each.read_text("utf-8").replace(f"{folder}/", ""), "utf-8")


if __name__ == "__main__":
    store(Path(__file__).resolve().parent / nbdask.__version__)
