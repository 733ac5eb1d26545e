"""A candidate must stand out of the noise at the frequencies beside it."""

import math
from dataclasses import replace

import numpy as np

from nbdask.candidates.records import Check
from nbdask.candidates.refinement import sidelobe_reach
from nbdask.candidates.vetoes.event import Event
from nbdask.statistics.atoms import SINGULAR


def test(event: Event) -> Check:
    peak, excess = event.peak, event.value / event.criteria.gaussian
    own = np.linalg.pinv(peak.responses.sum(axis=1), SINGULAR) @ peak.projections.sum(axis=1)[..., None]
    rest = replace(peak, projections=peak.projections - (peak.responses @ own[:, None])[..., 0])
    offsets, power = rest.spectrum(sidelobe_reach(peak.span), 2)
    weights = peak.weights.sum(axis=0)
    independent = np.ptp(offsets) * (peak.tau[1] - peak.tau[0]) * weights.sum() ** 2 / np.sum(weights**2)
    level, error = float(power.mean() / 4), 1 / math.sqrt(independent)
    limit = max(excess, 1 + 3 * error)
    summary = (
        f"The noise within {offsets[-1] * 1e6:.0f} µHz has {level:.2f} ± {error:.2f} times the usual power; "
        f"the limit is {limit:.2f}."
    )
    numbers = {"level": level, "error": error, "limit": limit}
    return Check("local noise", "vetoed" if level > limit else "passed", summary, numbers)
