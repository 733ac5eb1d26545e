"""Measure how often the kernel's first pass misses the loudest template of a sub-band.

    python -m workflows.measure_preselection [--trials N]

Each set of data is scanned in full, and again for its maxima alone. The second scan starts from levels just
below the true maxima. That is the worst case, since a search starts from zero.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from nbdask.models.coherent.scanning import resample_and_filter
from nbdask.search.filtered import Filtered
from nbdask.search.grid import Axis, Grid
from nbdask.search.parameters import PHASE
from workflows.manual import publish, table
from workflows.scenes import each_seed

SPAN, FREQUENCY, SUB_BAND, SUB_BANDS, LAMBDAS, SAMPLES = 8e6, 60.0, 200, 100, 160, 16_000
#: The weight of the data against time, which runs from −1 to 1.
WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "no gaps": np.ones_like,
    "many gaps": lambda x: 1.0 * (np.sin(9 * x + 1) + np.sin(50 * x) > -0.3),
    "a gap of 60% in the middle": lambda x: 1.0 * (np.abs(x) > 0.6),
    "noise that falls tenfold": lambda x: 10.0**x,
}
#: The signals' SNR², and the weaker polarisation's power. That of S may be much less than the other's.
CASES = {
    **{name: (name, 40.0, 1.0) for name in WEIGHTS},
    "many gaps, with one polarisation a tenth as strong": ("many gaps", 40.0, 0.1),
    "many gaps, and no signals": ("many gaps", 0.0, 1.0),
    "many gaps, and signals with SNRs up to 300": ("many gaps", np.geomspace(1, 1e5, SUB_BANDS), 1.0),
}
#: No search that uses the first pass has a threshold below this 2F. Above it, this fraction may be missed.
LEAST_THRESHOLD, MOST_MISSED = 30, 1e-3


def trial(weights: str, snr_squared: float | np.ndarray, weaker: float, seed: int) -> np.ndarray:
    """Each sub-band's maximum, and what the first pass finds, in units of 2F."""
    rng, bins = np.random.default_rng(seed), SUB_BAND * SUB_BANDS
    tau = np.linspace(-SPAN / 2, SPAN / 2, SAMPLES)
    weight = WEIGHTS[weights](2 * tau / SPAN)
    weight /= weight.sum()
    steps = 0.5 / SPAN, 6 / np.pi / SPAN**2 / (2 * FREQUENCY), 1.0
    counts = bins, LAMBDAS, 1
    axes = (Axis(a, b, range(n)) for a, b, n in zip((FREQUENCY, 0, 0), steps, counts, strict=True))
    grid = Grid(None, SPAN, dict(zip(PHASE, axes, strict=True)))

    offsets = (np.arange(SUB_BANDS) + rng.random(SUB_BANDS)) * SUB_BAND * steps[0]
    lambdas = rng.uniform(0, LAMBDAS - 1, SUB_BANDS) * steps[1]
    centre = bins / 2 * steps[0]
    cycles = np.outer(offsets - centre, tau) + np.outer((FREQUENCY + offsets) * lambdas, tau**2)
    angles = (2 * np.pi * (cycles % 1)).astype(np.float32)
    amplitudes = rng.normal(size=(2, SUB_BANDS, 2)) @ [1, 1j]
    amplitudes *= np.sqrt(rng.permutation(np.zeros(SUB_BANDS) + snr_squared)) / np.linalg.norm(
        amplitudes, axis=0
    )
    series = np.sqrt(weight) * (rng.normal(size=(2, SAMPLES, 2)) @ [1, 1j])
    series += weight * (amplitudes.astype(np.complex64) @ (np.cos(angles) + 1j * np.sin(angles)))
    series[1] *= np.sqrt(weaker)

    scan = partial(resample_and_filter, Filtered(FREQUENCY + centre, tau, series.astype(np.complex64)), grid)
    exact = scan(SUB_BAND, False).peak.max(axis=1)
    return np.array([exact, scan(SUB_BAND, False, exact * np.float32(0.999)).peak.max(axis=1)])


def measured(case: tuple, trials: int) -> dict[str, int]:
    exact, found = np.hstack(each_seed(partial(trial, *case), range(trials)))
    is_loud, is_missed = exact >= LEAST_THRESHOLD, found != exact
    kinds = {"loud": is_loud, "quiet": ~is_loud}
    counts = {name: int(own.sum()) for name, own in kinds.items()}
    return counts | {f"{name}_missed": int(is_missed[own].sum()) for name, own in kinds.items()}


def blocks(numbers: dict) -> dict[str, str]:
    rows = [
        (name, *(f"{each[f'{kind}_missed']:,} of {each[kind]:,}" for kind in ("loud", "quiet")))
        for name, each in numbers["cases"].items()
    ]
    header = ("data", f"maxima missed, with 2F ≥ {LEAST_THRESHOLD}", "and below that")
    return {"first pass": table(header, rows)}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, help="of 100 sub-bands each; the manual is then not updated")
    trials = parser.parse_args(arguments).trials
    numbers = {"cases": {name: measured(case, trials or 200) for name, case in CASES.items()}}
    print(*blocks(numbers).values())
    if not trials:
        publish("measure_preselection", numbers)
    return int(any(each["loud_missed"] > MOST_MISSED * each["loud"] for each in numbers["cases"].values()))


if __name__ == "__main__":
    raise SystemExit(main())
