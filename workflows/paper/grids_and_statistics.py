"""The paper's grid against the fine one, and S against 2F, by injections at one false-alarm rate."""

import dask
import numpy as np

import nbdask
from workflows.paper.crossings import added_and_subtracted, crossings, resampled, spread_over, with_error
from workflows.paper.study import DAY, START, Row, isotropic, pulsar

PLACE = "Not in the paper"
DAYS, SIGNALS = 30, 25
TIMES = {"detectors": "V1", "start": START, "days": DAYS, "noise": 1e-23}
CASES = [("paper", "S"), ("fine", "S"), ("fine", "2F")]
#: Wide enough for a signal's sidereal sidelobes, Hz.
REACH = 5 / DAY


def run(study):
    source, rng = pulsar("example"), np.random.default_rng(8)
    spindowns = -1e-10 + np.array([-4, 4]) / (DAYS * DAY) ** 2
    cases = [{"grid": grid, "statistic": name, "band": 0.01, "spindown": spindowns} for grid, name in CASES]
    plans = [nbdask.plan(source, **TIMES, cost=False, **case) for case in cases]
    weak = plans[1]["sensitivity"]["h0"] / 3

    amplitudes = [[] for _ in cases]
    for seed in range(4 if study.small else 64):
        noise = nbdask.simulate(source, **TIMES, band=0.01, seed=seed)
        signals = [
            nbdask.Signal(
                source, isotropic(rng, weak), frequency, rng.uniform(*spindowns), plans[0]["reference_gps"]
            )
            for frequency in spread_over(rng, plans[0]["frequency_range"], SIGNALS)
        ]
        versions = [noise, *added_and_subtracted(noise, signals)]
        searches = [
            [nbdask.Search(data, source, **case).dataset()["statistic"] for data in versions]
            for case in cases
        ]
        for found, grids, plan in zip(amplitudes, dask.compute(*searches), plans, strict=True):
            found += crossings(grids, plan["threshold"], signals, REACH)

    measured = np.quantile(resampled(amplitudes), 0.95, axis=-1)
    planned = [plan["sensitivity"]["h0"] for plan in plans]
    count = f"{len(amplitudes[0]):,} injections"
    coarse, fine = (nbdask.sensitivity(1e6, grid=grid, statistic="2F").h0 for grid in ("paper", "fine"))
    grid_gain, grid_error = with_error(1 - measured[1] / measured[0])
    statistic_gain, statistic_error = with_error(1 - measured[2] / measured[1])
    expected = 1 - planned[1] / planned[0], 1 - planned[2] / planned[1]
    ratios = [with_error(each / plan) for each, plan in zip(measured, planned, strict=True)]
    return [
        Row(
            "reduction of h_min by the fine grid",
            "",
            f"{grid_gain:.1%} ± {grid_error:.1%}, from {count}",
            f"`plan` expects {expected[0]:.1%}. The loss at the nearest template alone, "
            f"at equal trials, gives {1 - fine / coarse:.0%}.",
            "within 3σ of `plan`",
            abs(grid_gain - expected[0]) < 3 * grid_error,
        ),
        Row(
            "reduction of h_min by 2F instead of S",
            "",
            f"{statistic_gain:.1%} ± {statistic_error:.1%}",
            f"`plan` expects {expected[1]:.1%}, for one detector and a source at +10°.",
            "within 3σ of `plan`",
            abs(statistic_gain - expected[1]) < 3 * statistic_error,
        ),
        Row(
            "injections' h_min / `plan`'s: paper's grid; fine; fine with 2F",
            "",
            "; ".join(f"{ratio:.3f} ± {error:.3f}" for ratio, error in ratios),
            check="within 3σ of 1",
            holds=all(abs(ratio - 1) < 3 * error for ratio, error in ratios),
        ),
    ]
