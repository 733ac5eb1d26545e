"""Measure the effect of unlisted lines on searches near the ecliptic pole.

python -m workflows.measure_lines [--small]
"""

import sys
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from workflows.manual import publish, table
from workflows.scenes import ECLIPTIC_POLE, Scene, each_seed, options, too_many

NETWORKS = ({"H1": 1e-23}, {"H1": 1e-23, "L1": 1e-23})
#: The range of the rms variation of a line's frequency, in Hz.
WANDERS = {"steady": None, "wandering by 0.1 to 30 µHz": (1e-7, 3e-5)}
LINE_SNRS, SIGNAL_SNR = (20, 3000), 12
FALSE_ALARMS = 0.01


def trial(noise: dict[str, float], wander: tuple[float, float] | None, seed: int) -> tuple[bool, bool]:
    """Whether the line alone is a detection, and whether a weak signal 2 to 4 mHz from it is found."""
    rng = np.random.default_rng(seed)
    position = ECLIPTIC_POLE[0], ECLIPTIC_POLE[1] + rng.choice([0, 0.003, -0.03])
    scene = Scene(position, noise, rng.choice([10, 30]), frequency=rng.choice([20.0, 60.0, 200.0]), band=8e-3)
    noise_only, offset = scene.observe(seed), rng.uniform(-3.9e-3, -0.1e-3)
    snr, wandering = (np.exp(rng.uniform(*np.log(ends))) if ends else 0.0 for ends in (LINE_SNRS, wander))
    data = scene.with_line(noise_only, snr, offset, wandering, seed)
    signal = scene.random_signal(noise_only, SIGNAL_SNR, rng, offset + rng.uniform(2e-3, 4e-3))
    both = scene.search(scene.with_signal(data, signal))
    found = both["detected"] and abs(both["loudest"]["frequency"] - signal.frequency) < 1e-4
    return scene.search(data)["detected"], found


def blocks(numbers: dict) -> dict[str, str]:
    keys = ["detectors", "line", "trials", "false_alarms", "signals_found"]
    header = ["detectors", "line in H1", "trials", "detections with the line alone", "weak signal found"]
    return {"lines": table(header, [[case[key] for key in keys] for case in numbers["cases"]])}


def main(arguments: Sequence[str] | None = None) -> int:
    args = options(__doc__).parse_args(arguments)
    trials, cases, passed = args.trials or (2 if args.small else 75), [], True
    for number, (noise, kind) in enumerate(product(NETWORKS, WANDERS)):
        seeds = range(number * trials, (number + 1) * trials)
        alarms, found = np.sum(each_seed(partial(trial, noise, WANDERS[kind]), seeds), axis=0)
        passed &= not too_many(alarms, trials, FALSE_ALARMS) and not too_many(trials - found, trials, 0.02)
        counts = {"trials": trials, "false_alarms": alarms, "signals_found": found}
        cases.append({"detectors": ", ".join(noise), "line": kind, **counts})
    print(blocks({"cases": cases})["lines"])
    if not args.small:
        publish("measure_lines", {"cases": cases}, args.page)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
