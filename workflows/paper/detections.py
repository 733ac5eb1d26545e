"""Signals at `plan`'s h_min, each searched from the time series to the verdict."""

import numpy as np

import nbdask
from workflows.paper.study import DAY, START, Row, isotropic, pulsar

PLACE = "Not in the paper"
DAYS = 10
#: Two unequal detectors, both off from 08:00 to 14:00 on most days.
SEGMENTS = [
    (START + DAY * (day + 14 / 24), START + DAY * (day + 1 + (8 if day % 3 else 14) / 24))
    for day in range(DAYS)
]
TIMES = {"detectors": ("H1", "L1"), "segments": SEGMENTS, "noise": {"H1": 1e-23, "L1": 1.5e-23}}
SETTINGS = {"band": 0.004, "spindown": -1e-10 + np.array([-4, 4]) / (DAYS * DAY) ** 2, "keep": "peaks"}


def run(study):
    source, rng, count = pulsar("example"), np.random.default_rng(10), 20 if study.small else 300
    plan = nbdask.plan(source, **TIMES, cost=False, **SETTINGS)
    detected = loud = 0
    for seed in range(count):
        point = (
            rng.uniform(*plan["frequency_range"]),
            rng.uniform(*SETTINGS["spindown"]),
            plan["reference_gps"],
        )
        signal = nbdask.Signal(source, isotropic(rng, plan["sensitivity"]["h0"]), *point)
        data = nbdask.simulate(signal, **TIMES, band=0.012, seed=seed)
        result = nbdask.Search(data, source, **SETTINGS).run(quick=True)
        detected += result["detected"]
        loud += any(
            each["statistic"] > plan["threshold"] for each in [result["loudest"], *result["candidates"]]
        )
    error = (0.95 * 0.05 / count) ** 0.5
    return [
        Row(
            "fraction detected by `search` at `plan`'s h_min",
            "",
            f"{detected} of {count}: {detected / count:.1%} ± {error:.1%}",
            f"{loud} pass `plan`'s threshold. H1 and L1, unequal and with gaps; "
            "the default grid, statistic and vetoes.",
            "within 3σ of 95%",
            abs(detected / count - 0.95) < 3 * error,
        )
    ]
