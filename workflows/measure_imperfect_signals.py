"""Measure the verdicts on signals that are real but not ideal.

python -m workflows.measure_imperfect_signals [--small]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

import nbdask
from workflows.manual import publish, table
from workflows.scenes import DAY, ECLIPTIC_POLE, START, Scene, each_seed, isotropic, options, too_many

NETWORKS = ({"H1": 1e-23, "L1": 1e-23}, {"H1": 1e-23, "L1": 1e-23, "V1": 1.5e-23})
#: The range of the SNR that the signal would have if it were ideal.
SNRS = (12, 200)
#: A named frequency is the true one within half the spacing of the sidereal sidelobes, in Hz.
TOLERANCE = 0.5 / 86_164
MOST_LOST, MOST_MISNAMED = 0.01, 0.05


def transient(scene: Scene, rng: np.random.Generator) -> Callable:
    length = rng.uniform(0.25, 0.75)
    first = START + scene.days * DAY * rng.choice([0, rng.uniform(0, 1 - length), 1 - length])
    return lambda series: (series.gps >= first) & (series.gps < first + length * scene.days * DAY)


def wandering(scene: Scene, rng: np.random.Generator) -> Callable:
    """A random walk of the phase, or of the frequency, without its best straight line."""
    times = np.linspace(START, START + scene.days * DAY, 500)
    phase = np.cumsum(rng.standard_normal(len(times)))
    phase = np.cumsum(phase) if rng.random() < 0.5 else phase
    phase -= np.polynomial.Polynomial.fit(times, phase, 1)(times)
    phase *= rng.uniform(0.5, 2) / phase.std()
    return lambda series: np.exp(1j * np.interp(series.gps, times, phase))


def phase_jump(scene: Scene, rng: np.random.Generator) -> Callable:
    time, jump = START + scene.days * DAY * rng.uniform(0.2, 0.8), rng.uniform(1, 2 * np.pi - 1)
    return lambda series: np.exp(1j * jump * (series.gps > time))


def miscalibrated(*gains: float) -> Callable:
    def draw(scene: Scene, rng: np.random.Generator) -> Callable:
        detector, gain = rng.choice(list(scene.noise)), rng.choice(gains)
        return lambda series: gain if series.detector == detector else 1

    return draw


FAULTS = {
    "on for a quarter to three quarters of the run": transient,
    "phase wandering by 0.5 to 2 rad rms": wandering,
    "a phase jump of 1 rad or more": phase_jump,
    "one detector's sign reversed": miscalibrated(-1),
    "one detector's amplitude 30% off": miscalibrated(0.7, 1.3),
}


def search(seed: int) -> tuple[nbdask.Signal, nbdask.Result]:
    rng = np.random.default_rng(seed)
    # One source in ten is at the ecliptic pole, where a signal looks most like a line.
    position = ECLIPTIC_POLE if rng.random() < 0.1 else isotropic(rng)
    scene = Scene(position, NETWORKS[seed % 2], rng.choice([10, 20]), rng.choice([20.0, 60.0, 200.0]))
    noise = scene.observe(seed)
    signal = scene.random_signal(noise, np.exp(rng.uniform(*np.log(SNRS))), rng)
    change = list(FAULTS.values())[seed % len(FAULTS)](scene, rng)
    with warnings.catch_warnings(action="ignore", category=nbdask.InputWarning):
        return signal, scene.search(scene.with_changed_signal(noise, signal, change), quick=False)


def trial(seed: int) -> dict[str, bool] | None:
    """None if no template of the signal passes the threshold."""
    signal, result = search(seed)
    if not any(abs(each["frequency"] - signal.frequency) < 1e-4 for each in result["candidates"]):
        return None
    wanted = "signal" if result["detected"] else "outlier"
    named = [each["frequency"] for each in result["candidates"] if each["status"] == wanted]
    limit = result["upper_limit"]
    covered = limit and not any(low <= signal.frequency <= high for low, high in limit["excluded_ranges"])
    return {
        "signals": True,
        result["verdict"]: True,
        "true frequency": bool(named and abs(named[0] - signal.frequency) < TOLERANCE),
        "covered by a limit": bool(covered),
    }


def blocks(numbers: dict) -> dict[str, str]:
    keys = ["signals", "detection", "outlier", "no_signal", "true frequency", "covered by a limit"]
    total = sum(map(Counter, numbers["faults"].values()), Counter())
    rows = [
        [name, *(int(each.get(key, 0)) for key in keys)]
        for name, each in (numbers["faults"] | {"all": total}).items()
    ]
    header = ["the signal's fault", "above threshold", *(f"`{key}`" for key in keys[1:4]), *keys[4:]]
    return {"imperfect signals": table(header, rows)}


def main(arguments: Sequence[str] | None = None) -> int:
    args = options(__doc__).parse_args(arguments)
    found = each_seed(trial, range(len(FAULTS) * (args.trials or (2 if args.small else 80))))
    faults = {name: sum(map(Counter, found[n :: len(FAULTS)]), Counter()) for n, name in enumerate(FAULTS)}
    total = sum(faults.values(), Counter())
    print(blocks({"faults": faults})["imperfect signals"])
    if not args.small:
        publish("measure_imperfect_signals", {"faults": faults}, args.page)
    misnamed = total["signals"] - total["true frequency"]
    wrong = too_many(total["no_signal"], total["signals"], MOST_LOST) or total["covered by a limit"]
    return int(bool(wrong) or too_many(misnamed, total["signals"], MOST_MISNAMED))


if __name__ == "__main__":
    sys.exit(main())
