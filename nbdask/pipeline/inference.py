"""After the verdict: the limits for each prior, their depths, and the targeted result."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np
from dask.delayed import Delayed

from nbdask.candidates.records import Verdict
from nbdask.errors import InputWarning
from nbdask.inference.depth import BandNoise, band_noise
from nbdask.inference.limits.upper_limit import Limits, UpperLimit
from nbdask.inference.targeted import Targeted, targeted_result
from nbdask.problem import Problem
from nbdask.search.finished import Finished, peaks_of
from nbdask.search.graph import Scan
from nbdask.store.evidence import Evidence, SubBandNoise

#: Of the limit without ``--orientation``, these keys are given beside the limit with it.
_OF_EACH_PRIOR = (
    "h0", "h0_error", "H0", "H0_error", "depth", "median_sub_band_h0", "ellipticity", "Q22", "spindown_ratio",
    "by_duration",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Inferred:
    """A quick search has none of these."""

    limit: UpperLimit | None = None
    evidence: Evidence | None = None
    targeted: Targeted | None = None
    noise: BandNoise | None = None


def infer(
    problem: Problem,
    scans: Sequence[Scan],
    grids: Sequence[Finished],
    verdict: Verdict,
    upper_limits: Callable[[Problem, Sequence[Scan], Verdict], Delayed | None],
    gather_evidence: Callable[..., Delayed],
) -> Inferred:
    """Compute it all in one graph, so that the data are read once."""
    settings, sub_bands = problem.settings, verdict.sub_bands
    chosen, unrestricted = upper_limits(problem, scans, verdict), None
    if settings.orientation:
        unrestricted = upper_limits(
            replace(problem, settings=replace(settings, orientation=None)), scans, verdict
        )
    limits, isotropic, evidence, targeted, noise = dask.compute(
        chosen,
        unrestricted,
        gather_evidence(scans, list(map(peaks_of, grids)), verdict, chosen),
        targeted_result(problem, scans, sub_bands),
        band_noise(scans, (sub_bands.low + sub_bands.high) / 2),
    )
    limit = limits and _with_depth(limits, noise, verdict)
    if isotropic:
        other = _with_depth(isotropic, noise, verdict).to_json()
        limit = replace(limit, isotropic={key: other[key] for key in _OF_EACH_PRIOR if key in other})
    evidence = replace(evidence, sub_band_noise=SubBandNoise(noise.sub_bands))
    if targeted:
        targeted.warn_of_priors()
        evidence = replace(evidence, likelihood=targeted.likelihood, marginals=targeted.marginals)
    return Inferred(limit, evidence, targeted, noise)


def warn_of_unused_priors(problem: Problem) -> None:
    named = {name for name, *_ in problem.settings.calibration.errors}
    if named and (exact := sorted(set(problem.data.detectors) - named)):
        message = (
            f"--calibration-error gives no error for {', '.join(exact)}, which is taken as exact. "
            f"To say that it is, give {exact[0]}:0,0."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _with_depth(limits: Limits, noise: BandNoise, verdict: Verdict) -> UpperLimit:
    limit = limits.whole_band
    included = (verdict.sub_bands.statistic <= limit.scope.loudest_statistic) & np.isfinite(limits.h0)
    depths = noise.sub_bands[included] / limits.h0[included]
    median = float(np.median(depths)) if len(depths) else None
    return replace(limit, depth=noise.density / limit.h0, median_sub_band_depth=median)
