"""The steps after the scan, which a signal model may replace with its own.

A step's module is imported only by a search that takes that step, so that a quick search starts sooner.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple


def _step(name: str) -> Callable[..., Any]:
    return lambda *arguments: resolve_name(f"nbdask.{name}")(*arguments)


class Analysis(NamedTuple):
    """Each step takes the arguments of its default."""

    select_candidates: Callable[..., Any] = _step("candidates.selection:select_candidates")
    upper_limits: Callable[..., Any] = _step("inference.limits.upper_limit:upper_limits")
    gather_evidence: Callable[..., Any] = _step("pipeline.diagnostics:gather_evidence")
    #: The report's evidence for a ``--quick`` search, from its stored Datasets alone.
    stored_evidence: Callable[..., Any] = _step("pipeline.pooling:stored_map")


#: By `Statistic.signal_model`.
_ANALYSES = {
    "transient": Analysis(
        _step("candidates.transient.selection:select_transients"),
        _step("inference.limits.transient:transient_limits"),
        _step("pipeline.transient_evidence:transient_evidence"),
        _step("pipeline.transient_evidence:stored_evidence"),
    )
}


def analysis_of(signal_model: str) -> Analysis:
    return _ANALYSES.get(signal_model, Analysis())
