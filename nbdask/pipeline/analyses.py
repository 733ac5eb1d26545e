"""The steps after the scan, which a signal model may replace with its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import xarray as xr
from dask.delayed import Delayed

from nbdask.candidates.records import Verdict
from nbdask.candidates.selection import select_candidates
from nbdask.inference.limits.upper_limit import upper_limits
from nbdask.pipeline.diagnostics import gather_evidence
from nbdask.pipeline.pooling import grid_map
from nbdask.store.evidence import Evidence


def _stored_map(datasets: Sequence[xr.Dataset]) -> Evidence:
    return Evidence(grid_map(datasets).compute())


@dataclass(frozen=True)
class Analysis:
    """Each step takes the arguments of its default."""

    select_candidates: Callable[..., Verdict] = select_candidates
    upper_limits: Callable[..., Delayed | None] = upper_limits
    gather_evidence: Callable[..., Delayed] = gather_evidence
    #: The report's evidence for a ``--quick`` search, from its stored Datasets alone.
    stored_evidence: Callable[[Sequence[xr.Dataset]], Evidence] = _stored_map


def _transient() -> Analysis:
    from nbdask.candidates.transient.selection import select_transients
    from nbdask.inference.limits.transient import transient_limits
    from nbdask.pipeline.transient_evidence import stored_evidence, transient_evidence

    return Analysis(select_transients, transient_limits, transient_evidence, stored_evidence)


#: By `Statistic.signal_model`. The modules of a model are imported only by a search that uses it.
_ANALYSES: dict[str, Callable[[], Analysis]] = {"transient": _transient}


def analysis_of(signal_model: str) -> Analysis:
    return _ANALYSES.get(signal_model, Analysis)()
