"""Run the second tutorial as it is written, and put its depths beside the published ones of O3.

    python -m workflows.measure_tutorial --reference FOLDER --out FOLDER [--part tutorial|whole-run] [--write]

The tutorial has only O3a and narrow bands. So the part ``whole-run`` also simulates all of O3, and searches
the bands of the published 5-vector searches. The reference folder has ``catalogue/``, ``segments/`` and
``noise/``, as CONTRIBUTING.md describes.
"""

import argparse
import csv
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import nbdask
from workflows import manual

PAPER = "10.3847/1538-4357/ac6ad0"
#: The tutorial's pulsars that the paper searched coherently through all of O3, by their published names.
PULSARS = {
    "J0711-6830": "PSR J0711-6830",
    "J0835-4510": "Vela",
    "J1913+1011": "PSR J1913+1011",
    "J1952+3252": "PSR J1952+3252",
}
DETECTORS = ("H1", "L1")


def commands() -> str:
    text = (manual.ROOT / "docs/start/paper.md").read_text("utf-8")
    return "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))


def run_tutorial(reference: Path, folder: Path) -> dict:
    for path in (
        each for part in ("catalogue", "segments", "noise") for each in (reference / part).iterdir()
    ):
        (folder / path.name).symlink_to(path.resolve())
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["bash", "-euc", commands()], cwd=folder, env=os.environ | {"PATH": path}, check=True)
    rows = nbdask.open_campaign(folder / "o3a-results").rows
    return {row.name: row.depth for row in rows if row.name in PULSARS and row.harmonic == 2}


def copy_pictures(results: Path) -> None:
    """Put the document's first page, and its first figure, into the manual."""
    images = manual.ROOT / "docs/images"
    shutil.copy(results / "plots/limits.png", images / "campaign-limits.png")
    options = ["-png", "-gray", "-r", "110", "-singlefile"]
    subprocess.run(
        ["pdftoppm", *options, results / "campaign-paper.pdf", images / "tutorial-tables"], check=True
    )


def published(reference: Path) -> dict:
    """For each pulsar, the width of the band of the 5-vector search, and the depth with each statistic."""
    with open(reference / "catalogue/published-depths.csv", newline="", encoding="utf-8") as file:
        rows = {(row["target"], row["statistic"]): row for row in csv.DictReader(file) if row["doi"] == PAPER}
    found = {}
    for name, target in PULSARS.items():
        own = rows[target, "5-vector"]
        found[name] = {"band": round(float(own["frequency_high"]) - float(own["frequency_low"]), 3)}
        found[name] |= {each: float(rows[target, each]["depth"]) for each in ("5-vector", "F-statistic")}
    return found


def search_whole_run(reference: Path, folder: Path) -> dict:
    """The ranges of ḟ are the default ones for these bands. In noise alone, the old timing does no harm."""
    keys = {
        "data": "o3-data",
        "catalogue": f"{reference}/catalogue",
        "segments": [
            f"{reference}/segments/o3{half}_{each}_times.dat" for each in DETECTORS for half in "ab"
        ],
        "noise": [f"{each}:{reference}/noise/O3a-{each}.txt.gz" for each in DETECTORS],
        "keep": "peaks",
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    for name, each in published(reference).items():
        lines += ["[[pulsar]]", f'pulsar = "{name}"', f"band = {each['band']}"]
    (path := folder / "o3.toml").write_text("\n".join(lines), "utf-8")
    nbdask.simulate_campaign(path, folder / "o3-data", seed=1)
    campaign = nbdask.run_campaign(path, scheduler="threads", workers=1)
    limits = {
        row.name: nbdask.open_result(f"{campaign.out}/{row.folder}")["upper_limit"] for row in campaign.rows
    }
    return {name: [each["depth"], each["median_sub_band_depth"]] for name, each in limits.items()}


def blocks(numbers: dict) -> dict[str, str]:
    header = ["pulsar", "O3a, as above", "band (Hz)", "O3, whole band", "O3, median sub-band"]
    header += ["published, F-statistic", "published, 5-vector"]
    rows, ratios = [], []
    for name, paper in numbers["published"].items():
        whole, median = numbers["whole_run"][name]
        depths = whole, median, paper["F-statistic"], paper["5-vector"]
        own = f"{numbers['tutorial'][name]:.0f}", paper["band"], *(f"{each:.0f}" for each in depths)
        rows.append([name.replace("-", "−"), *own])
        ratios.append((whole / paper["F-statistic"], median / paper["5-vector"]))
    first, second = (f"{min(each):.2f} to {max(each):.2f}" for each in zip(*ratios, strict=True))
    text = f"The whole bands reach {first} of the F-statistic's depths, "
    text += f"and the median sub-bands {second} of the 5-vector's."
    return {"depths": f"{manual.table(header, rows)}\n\n{text}"}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reference", type=Path, required=True, metavar="FOLDER", help="the reference data")
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="a new folder to work in")
    parser.add_argument("--part", choices=("tutorial", "whole-run"), help="run only this part")
    parser.add_argument("--write", action="store_true", help="write the results into the manual")
    args = parser.parse_args(arguments)
    args.out.mkdir(parents=True)
    reference = args.reference.resolve()
    numbers = {"published": published(reference)}
    if args.part != "whole-run":
        numbers["tutorial"] = run_tutorial(reference, args.out)
        if args.write:
            copy_pictures(args.out / "o3a-results")
    if args.part != "tutorial":
        numbers["whole_run"] = search_whole_run(reference, args.out)
    print(json.dumps(numbers, indent=1))
    if args.write:
        manual.publish("measure_tutorial", numbers)


if __name__ == "__main__":
    main()
