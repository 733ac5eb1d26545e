"""Measure the false-alarm rate: python -m workflows.measure_false_alarms [--small]."""

import re
import sys
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

import nbdask
from workflows.manual import publish, table
from workflows.scenes import Scene, each_seed, isotropic, options, too_few, too_many

#: Each search runs at the first false-alarm probability. Its `p_overall` says whether it passes the second.
LEVELS = (0.1, 0.01)
CASES = list(product(("fine", "paper"), ("S", "2F")))
#: The distance from the Crab, in radians. Nearer positions see the same noise peaks.
OFFSET_RANGE = (0.01, 0.04)


def alarms(result: nbdask.Result) -> list[bool]:
    """Whether there is a detection or an outlier at each level, and whether the threshold was empirical."""
    found = [each["p_overall"] for each in result["candidates"] if each["status"] in ("signal", "outlier")]
    detections = [min(found, default=1) < level for level in LEVELS]
    return [*detections, result["thresholds"]["decided_by"] == "empirical"]


def gaussian(trials: int, segments: Path | None) -> dict[str, np.ndarray]:
    """Search each data set in four ways. They have one to three detectors, and twenty sky positions."""
    positions = [isotropic(np.random.default_rng(seed)) for seed in range(20)]

    def trial(seed: int) -> list[list[bool]]:
        noise = dict(list({"H1": 1e-23, "L1": 0.8e-23, "V1": 2e-23}.items())[: 1 + seed % 3])
        lists = tuple(f"{name}:{segments}/o3a_{name}_times.dat" for name in noise) if segments else ()
        scene = Scene(positions[seed * len(positions) // trials], noise, days=10, band=4e-3, segments=lists)
        data = scene.observe(seed)
        return [
            alarms(scene.search(data, grid=grid, statistic=name, p_threshold=LEVELS[0]))
            for grid, name in CASES
        ]

    found = np.array(each_seed(trial, range(trials)))
    gaps = "O3a's gaps" if segments else "random gaps"
    return {f"Gaussian, {gaps}, {grid} grid, {name}": found[:, n] for n, (grid, name) in enumerate(CASES)}


def moved_pulsar(pulsar: nbdask.Pulsar, rng: np.random.Generator) -> nbdask.Pulsar:
    """The same timing solution at a wrong sky position."""
    shift = np.sqrt(rng.uniform(*np.square(OFFSET_RANGE))) * np.exp(2j * np.pi * rng.random())
    ra, dec = np.degrees([pulsar.ra + shift.real / np.cos(pulsar.dec), pulsar.dec + shift.imag])
    timing = re.sub(r"(?m)^(RAJ|DECJ)\s.*\n", "", pulsar.text)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "moved.par").write_text(f"RAJD {ra}\nDECJD {dec}\n{timing}")
        return nbdask.read_par(Path(scratch, "moved.par"))


def crab(trials: int, folder: Path) -> dict[str, np.ndarray]:
    """Search the real data at offset sky positions, with each grid and statistic in turn."""
    pulsar = nbdask.read_par(folder / "J0534+2200.par")
    data = nbdask.open_data(sorted(folder.glob("*.txt.gz")), heterodyne_par=pulsar)

    def trial(seed: int) -> list[bool]:
        moved = moved_pulsar(pulsar, np.random.default_rng(seed))
        grid, name = CASES[seed % len(CASES)]
        settings = {"grid": grid, "statistic": name, "p_threshold": LEVELS[0], "keep": "peaks"}
        return alarms(nbdask.Search(data, moved, band=0.015, **settings).run(quick=True))

    return {"O1 Crab data at wrong positions": np.array(each_seed(trial, range(trials)))}


def rate_table(counts: dict[str, dict]) -> str:
    levels = (f"alarms at {level:.0%}" for level in LEVELS)
    rows = []
    for name, case in counts.items():
        total, found = case["searches"], [*case["detections"], case["empirical_threshold"]]
        rows.append([name, f"{total:,}", *(f"{count} ({count / total:.1%})" for count in found)])
    return table(["noise", "searches", *levels, "empirical threshold used"], rows)


def blocks(numbers: dict) -> dict[str, str]:
    simulated, (real,) = numbers["simulated"].values(), numbers["real"].values()
    rates = [case["detections"][1] / case["searches"] for case in simulated]
    data_sets, level = next(iter(simulated))["searches"], LEVELS[1]
    error = np.sqrt(level * (1 - level) / data_sets)
    return {
        "false alarms": f"{rate_table(numbers['simulated'])}\n\nAll rows use the same {data_sets:,} data "
        f"sets, so they are not independent. At {level:.0%}, the standard error of a row is {error:.1%}.",
        "real noise": rate_table(numbers["real"]),
        "false alarm headline": f"At a stated {level:.0%}, the measured rate is {min(rates):.1%} to "
        f"{max(rates):.1%} (±{error:.1%}) in {data_sets:,} simulated data sets,\n  each searched in "
        f"{len(rates)} ways. It is {real['detections'][1] / real['searches']:.1%} in {real['searches']:,} "
        "searches of one set of real data at offset sky positions.",
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = options(__doc__)
    parser.add_argument("--segments", type=Path, help="a folder with o3a_H1_times.dat and the like")
    parser.add_argument(
        "--o1-crab", type=Path, help="search this folder of real data, in place of simulations"
    )
    args = parser.parse_args(arguments)
    trials = args.trials or ((4 if args.o1_crab else 20) if args.small else 1000)
    found = crab(trials, args.o1_crab) if args.o1_crab else gaussian(trials, args.segments)
    counts, passed = {}, True
    for name, flags in found.items():
        *detections, empirical = flags.sum(axis=0)
        for count, level in zip(detections, LEVELS, strict=True):
            passed &= not too_many(count, trials, level) and not too_few(count, trials, level / 2)
        counts[name] = {"searches": trials, "detections": detections, "empirical_threshold": empirical}
    print(rate_table(counts))
    if not args.small:
        publish("measure_false_alarms", {"real" if args.o1_crab else "simulated": counts}, args.page)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
