"""The gain over brute force, on one core. Run it on a quiet machine."""

import time

import dask
import numpy as np

import nbdask
from workflows.paper.study import DAY, START, Row, figures, pulsar

PLACE = "Conclusions"
SPAN, SAMPLE = 90 * DAY, 20


def best_time(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run(study):
    source, band = pulsar("example"), (2e4 if study.small else 5e5) / SPAN
    data = nbdask.simulate(source, detectors="V1", start=START, days=90, band=band, seed=7)
    # With the range that the band itself adds, this makes 30 spin-downs.
    half = (30 / (2 * SPAN**2) - 1e-10 * band / 60) / 2
    search = nbdask.Search(
        data, source, band=band, spindown=(-1e-10 - half, -1e-10 + half), grid="paper", keep="peaks"
    )
    grid, repeats = search.dataset(), 1 if study.small else 3
    with dask.config.set(scheduler="synchronous"):
        event = nbdask.loudest_event(grid).compute()
        fast = best_time(nbdask.loudest_event(grid).compute, repeats)

    # Brute force also reads and weights the data only once, so that time is subtracted.
    point = float(event["frequency"]), float(event["lambda_"])
    one, more = (
        best_time(lambda count=count: search.reference(np.full(count, point[0]), point[1]), repeats)
        for count in (1, 1 + SAMPLE)
    )
    each, templates = (more - one) / SAMPLE, grid.attrs["templates"]
    gain, error = each * templates / fast, abs(search.reference(*point) / float(event["statistic"]) - 1)
    return [
        Row(
            f"gain over brute force, {figures(templates / grid.sizes['lambda_'])} × {grid.sizes['lambda_']} "
            "templates in 90 days",
            "about 1e4",
            f"{figures(gain, 2)}: {fast:.2f} s in all, against {1e3 * each:.0f} ms per template",
            f"Brute force is the direct sum in NumPy, timed on {SAMPLE} templates. Both run on one core.",
            "the same S to 0.1%",
            bool(error < 1e-3),
        )
    ]
