"""Measure the transient search for the manual: against LALSuite, by injections, and on noise alone.

    python -m workflows.measure_transients --segments DIR --o1-crab DIR [--only PART ...]

The part ``lalsuite`` needs the extra ``dev``. The parts ``crab`` and ``crab_limit`` need ``--o1-crab``.
"""

import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import dask
import numpy as np

import nbdask
from workflows.manual import publish, scientific, table
from workflows.measure_false_alarms import LEVELS
from workflows.scenes import DAY, options, too_few, too_many
from workflows.transients import false_alarms, injections

SHAPES = ("rect", "exp")
#: The trials of each part: in a full run, and in a small one.
TRIALS = {
    "gaussian": (1000, 20),
    "crab": (171, 2),
    "loss": (150, 8),
    "coverage": (300, 10),
    "candidates": (60, 2),
}
PARTS = ("lalsuite", "crab_limit", *TRIALS)
#: The greatest difference from LALSuite, and the greatest mean loss of SNR², that pass.
AGREEMENT, GREATEST_LOSS = 0.03, 0.16


def against_lalsuite() -> dict:
    from workflows.transients.lalsuite import compare

    with tempfile.TemporaryDirectory() as work:
        return {shape: compare(shape, Path(work)) for shape in SHAPES}


def crab_limit(folder: Path) -> dict:
    pulsar = nbdask.read_par(folder / "J0534+2200.par")
    data = nbdask.open_data(sorted(folder.glob("*.txt.gz")), heterodyne_par=pulsar)
    ranges = {"band": 0.004, "onset": (1_130_000_000, 1_130_172_800), "duration": ("1d", "64d")}
    result = nbdask.Search(data, pulsar, transient="rect", **ranges).run()
    rows = [(each["duration"], each["h0"]) for each in result["upper_limit"]["by_duration"]]
    return {"verdict": result["verdict"], "limits": rows, "exponent": np.polyfit(*np.log(rows).T, 1)[0]}


def measure(part: str, trials: int, segments: Path | None, crab: Path | None) -> object:
    return {
        "lalsuite": against_lalsuite,
        "crab_limit": lambda: crab_limit(crab),
        "gaussian": lambda: false_alarms.gaussian(trials, segments),
        "crab": lambda: false_alarms.crab(trials, crab),
        "loss": lambda: {shape: injections.loss(trials, segments, shape) for shape in SHAPES},
        "coverage": lambda: injections.coverage(trials, segments, max(1, trials // 50)),
        "candidates": lambda: injections.candidates(trials, segments),
    }[part]()


def passes(part: str, found: dict) -> bool:
    if part == "lalsuite":
        ratios = [
            each["nbdask"][key] / value for each in found.values() for key, value in each["lalsuite"].items()
        ]
        return (
            all(each["detected"] for each in found.values())
            and np.abs(np.array(ratios) - 1).max() < AGREEMENT
        )
    if part == "crab_limit":
        return found["verdict"] == "no_signal" and abs(found["exponent"] + 0.5) < 0.1
    if part == "loss":
        return all(0 < each["mean"] < GREATEST_LOSS + 2 * each["error"] for each in found.values())
    if part == "coverage":
        return not any(too_few(each["found"], each["signals"], 0.95) for each in found)
    if part == "candidates":
        return not too_few(found.get("detection", 0), found["signals"], 0.98)
    counts = [(found.get(f"{level:g}", 0), found["searches"], level) for level in LEVELS]
    return not any(too_many(*each) or too_few(*each[:2], each[2] / 2) for each in counts)


def _fraction(count: int, total: int) -> str:
    return f"{count:,} ({count / total:.1%})"


def _days(seconds: float) -> str:
    return f"{seconds / DAY:.3g} d" if seconds >= DAY else f"{seconds / 3600:.3g} h"


def blocks(numbers: dict) -> dict[str, str]:
    made = {}
    if found := numbers.get("lalsuite"):
        keys = ("twoF", "ln_bayes_factor")
        rows = [
            [f"`{shape}`", *(f"{each[code][key]:.1f}" for key in keys for code in ("nbdask", "lalsuite"))]
            for shape, each in found.items()
        ]
        header = ["window", "2F, nbdask", "2F, LALSuite", "ln B, nbdask", "ln B, LALSuite"]
        made["transients against lalsuite"] = table(header, rows)
    if found := numbers.get("loss"):
        rows = [
            [f"`{shape}`", each["signals"], f"{each['mean']:.1%} ± {each['error']:.1%}", f"{each['p90']:.0%}"]
            for shape, each in found.items()
        ]
        made["transient loss"] = table(["window", "signals", "mean loss of SNR²", "90% lose less than"], rows)
    noises = {"gaussian": "Gaussian, with O3a's gaps", "crab": "O1 Crab data at wrong positions"}
    rows = [
        [
            name,
            f"{each['searches']:,}",
            *(
                _fraction(each.get(key, 0), each["searches"])
                for key in (*map("{:g}".format, LEVELS), "outliers")
            ),
        ]
        for part, name in noises.items()
        if (each := numbers.get(part))
    ]
    if rows:
        levels = [f"detections at {level:.0%}" for level in LEVELS]
        made["transient false alarms"] = table(
            ["noise", "searches", *levels, f"outliers at {LEVELS[0]:.0%}"], rows
        )
    if found := numbers.get("coverage"):
        rows = [
            [_days(each["duration"]), each["signals"], _fraction(each["found"], each["signals"])]
            for each in found
        ]
        made["transient coverage"] = table(
            ["τ", "signals at the 95% limit", "louder than the loudest event"], rows
        )
    if found := numbers.get("candidates"):
        total, detections = found["signals"], found["detection"]
        held = [f"{found.get(name, 0) / detections:.0%}" for name in injections.PARAMETERS]
        made["transient candidates"] = (
            f"Of {total} signals with an SNR from 12 to 40, {detections} are detections, "
            f"{found.get('outlier', 0)} are outliers and {found.get('no_signal', 0)} end as no signal.\n"
            f"In {found['one_candidate']} there is exactly one candidate. The 90% intervals hold the true "
            f"frequency in {held[0]} of the detections,\nthe onset in {held[1]}, the duration in {held[2]} "
            f"and h₀ in {held[3]}."
        )
    if found := numbers.get("crab_limit"):
        durations, limits = zip(*found["limits"], strict=True)
        made["transient crab"] = (
            table(
                ["τ", *map(_days, durations)],
                [["95% limit on h₀", *(scientific(each, 3) for each in limits)]],
            )
            + f"\n\nThe verdict is `{found['verdict']}`, "
            f"and the limit goes as τ to the power {found['exponent']:.2f}."
        )
    return made


def main(arguments: Sequence[str] | None = None) -> int:
    parser = options(__doc__.splitlines()[0])
    parser.add_argument("--segments", type=Path, help="a folder with o3a_H1_times.dat and the like")
    parser.add_argument("--o1-crab", type=Path, help="the folder of the real data")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="measure only these parts")
    args, passed = parser.parse_args(arguments), True
    parts = args.only or [each for each in PARTS if args.o1_crab or not each.startswith("crab")]
    if not args.o1_crab and any(each.startswith("crab") for each in parts):
        parser.error("the parts crab and crab_limit need --o1-crab")
    if not (args.small or args.segments) and set(parts) & (TRIALS.keys() - {"crab"}):
        parser.error("the manual's figures are for real gaps: give --segments, or --small")
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        # Random gaps may shorten the data, and a random signal may fall in a gap.
        warnings.simplefilter("ignore", nbdask.InputWarning)
        for part in parts:
            found = measure(
                part, args.trials or TRIALS.get(part, (1, 1))[args.small], args.segments, args.o1_crab
            )
            print(part, found, flush=True)
            passed &= passes(part, found)
            if not args.small:
                publish("measure_transients", {part: found}, args.page)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
