"""The χ² test that three vetoes share: one signal must fit every part of the data.

A true signal is never exactly the template, because of calibration errors and timing noise. So each veto
allows a fraction of the 2F to be left as residual χ². Without that allowance, the loudest signals would be
dismissed first.
"""

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats
from nbdask.followup.vetting import Outcome
from nbdask.statistics.matched_filter import degrees_of_freedom, whitening

#: The false dismissal probability of each veto. Seven vetoes together then dismiss under 1% of true signals,
#: which ``workflows.measure_signals`` checks.
FALSE_DISMISSAL = 1e-3


def residual(projections: Complexes, matrices: Floats, responses: Floats) -> tuple[float, int, list[float]]:
    """The χ² that one signal leaves in these parts, its degrees of freedom, and each part's expected 2F."""
    whitenings = np.array([whitening(each) for each in matrices])
    seen, design = (whitenings @ projections[..., None]).ravel(), (whitenings @ responses).reshape(-1, 2)
    amplitudes, _, rank, _ = np.linalg.lstsq(design, seen, rcond=1e-7)
    fitted, freedoms = design @ amplitudes, np.array([degrees_of_freedom(each) for each in matrices])
    expected = np.sum(np.abs(fitted.reshape(-1, 2)) ** 2, axis=1) + freedoms
    return float(np.sum(np.abs(seen - fitted) ** 2)), int(freedoms.sum() - 2 * rank), expected.tolist()


def chi_squared_test(told: str, chi_squared: float, freedom: int, allowed: float, numbers: dict) -> Outcome:
    """``allowed`` is the part of the χ² that a true signal may cause, and ``told`` starts the summary."""
    if freedom <= 0:
        return Outcome("not applicable", "The data are too short for this test.")
    # Patnaik's scaled χ² stands for the non-central one, and holds for any non-centrality.
    scale = (freedom + 2 * allowed) / (freedom + allowed)
    limit = float(scale * scipy.special.chdtri((freedom + allowed) / scale, FALSE_DISMISSAL))
    return Outcome(
        "vetoed" if chi_squared > limit else "passed",
        f"{told}; χ² = {chi_squared:.1f}, and the limit is {limit:.1f}.",
        {**numbers, "chi_squared": chi_squared, "degrees_of_freedom": freedom, "limit": limit},
    )
