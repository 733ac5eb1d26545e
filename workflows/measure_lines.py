"""Measure the effect of unlisted lines on searches near the ecliptic pole.

python -m workflows.measure_lines [--small]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

import nbdask
from workflows.manual import publish, table
from workflows.scenes import DAY, ECLIPTIC_POLE, Scene, each_seed, options, too_many

#: The detectors that are searched, and those that hold a line.
NETWORKS = ((("H1",), ("H1",)), (("H1", "L1"), ("H1",)), (("H1", "L1"), ("H1", "L1")))
#: The ranges of a line's SNR, of its coherence time in days (up to the run), and of its wandering in Hz rms.
LINE_SNRS, SHORTEST_COHERENCE, WANDERS = (4, 3000), 1 / 24, (1e-7, 3e-5)
KINDS = ("steady", "Lorentzian", "Lorentzian", "wandering")
SIGNAL_SNR, FALSE_ALARMS, MOST_OUTLIERS, SMALLEST_P = 12, 0.01, 0.1, 1e-5


def observe(seed: int) -> tuple[Scene, nbdask.Data, nbdask.Signal]:
    """Data with lines, and a weak signal that could be added 2 to 4 mHz from them."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    detectors, disturbed = NETWORKS[seed % len(NETWORKS)]
    position = ECLIPTIC_POLE[0], ECLIPTIC_POLE[1] + rng.choice([0, 0.003, -0.03])
    frequency, days = rng.choice([20.0, 60.0, 200.0]), rng.choice([10, 20])
    scene = Scene(position, dict.fromkeys(detectors, 1e-23), days, frequency, band=8e-3)
    # Half the lines are below an SNR of 40, where they are hardest to tell from a signal.
    snr, wander, coherence_days = (
        np.exp(rng.uniform(*np.log(ends)))
        for ends in ((LINE_SNRS[0], rng.choice([40, LINE_SNRS[1]])), WANDERS, (SHORTEST_COHERENCE, days))
    )
    data, offset = scene.observe(seed), rng.uniform(-3.9e-3, -0.1e-3)
    signal = scene.random_signal(data, SIGNAL_SNR, rng, offset + rng.uniform(2e-3, 4e-3))
    for number, detector in enumerate(disturbed):
        shape = wander * (kind == "wandering"), 2 * seed + number, detector
        data = scene.with_line(data, snr, offset, *shape, coherence_days * DAY * (kind == "Lorentzian"))
    return scene, data, signal


def trial(seed: int) -> dict[str, bool]:
    """The verdict on the lines alone. In one trial of five, also whether the weak signal is then found."""
    scene, data, signal = observe(seed)
    with warnings.catch_warnings(action="ignore", category=nbdask.InputWarning):
        result = scene.search(data)
        both = scene.search(scene.with_signal(data, signal)) if seed % 5 == 0 else None
    found = both and both["detected"] and abs(both["loudest"]["frequency"] - signal.frequency) < 1e-4
    return {
        "searches": True,
        result["verdict"]: True,
        "small p": bool(result["detected"] and result["loudest"]["p_overall"] < SMALLEST_P),
        "signals": bool(both),
        "found": bool(found),
    }


def blocks(numbers: dict) -> dict[str, str]:
    header = [
        "detectors",
        "lines in",
        "searches",
        "`detection`",
        "with p < 1e-5",
        "`outlier`",
        "weak signal found",
    ]
    rows = []
    for (detectors, disturbed), counts in zip(NETWORKS, map(Counter, numbers["cases"]), strict=True):
        detections, outliers = (
            f"{counts[key]} ({counts[key] / counts['searches']:.1%})" for key in ("detection", "outlier")
        )
        names, found = (
            (", ".join(detectors), ", ".join(disturbed)),
            f"{counts['found']} of {counts['signals']}",
        )
        rows.append([*names, counts["searches"], detections, counts["small p"], outliers, found])
    return {"lines": table(header, rows)}


def main(arguments: Sequence[str] | None = None) -> int:
    args = options(__doc__).parse_args(arguments)
    found = each_seed(trial, range(len(NETWORKS) * (args.trials or (4 if args.small else 340))))
    cases = [sum(map(Counter, found[n :: len(NETWORKS)]), Counter()) for n in range(len(NETWORKS))]
    print(blocks({"cases": cases})["lines"])
    if not args.small:
        publish("measure_lines", {"cases": cases}, args.page)
    total, networks = sum(cases, Counter()), cases[1] + cases[2]
    return int(
        total["small p"] > 0
        or too_many(total["detection"], total["searches"], FALSE_ALARMS)
        or too_many(networks["outlier"], networks["searches"], MOST_OUTLIERS)
        or too_many(total["signals"] - total["found"], total["signals"], 0.02)
    )


if __name__ == "__main__":
    sys.exit(main())
