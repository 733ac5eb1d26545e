"""The significance of each search within its campaign, and the campaign's one verdict."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

from nbdask.campaign.rows import Row
from nbdask.report.text import probability
from nbdask.search.settings import Settings

#: A headline names this many searches of each kind.
_NAMED = 3


def with_all_trials(rows: Sequence[Row]) -> tuple[Row, ...]:
    """Give each row its ``p_campaign`` = 1 − (1 − p_overall)^(N/n), where it has n of all N trials.

    This is the chance that noise gives so small a single-trial p-value anywhere in the campaign. Searches
    that share data and templates are counted as independent, which errs towards too many trials.
    """
    # A row of nbdask 1.0.0 has only its number of templates.
    trials = [row.trials or row.templates or 0 for row in rows]
    total = math.fsum(trials)
    return tuple(
        row if row.p_overall is None else replace(row, p_campaign=_repeated(row.p_overall, total / own))
        for row, own in zip(rows, trials, strict=True)
    )


def is_significant(row: Row) -> bool:
    """Whether a signal or an outlier still passes its search's threshold with the campaign's trials."""
    if row.status == "outlier" and row.frequency is None:
        # Its peaks were too many to examine, so it has no p-value of its own.
        return True
    threshold = row.p_threshold or Settings.p_threshold
    return (
        row.status in ("detected", "outlier") and row.p_campaign is not None and row.p_campaign <= threshold
    )


def verdict(rows: Sequence[Row]) -> Literal["detection", "outlier", "no_signal"] | None:
    """None until a search has finished."""
    statuses = {row.status for row in rows if is_significant(row)}
    if statuses:
        return "detection" if "detected" in statuses else "outlier"
    return "no_signal" if any(row.is_finished for row in rows) else None


def headline(rows: Sequence[Row], shown: Callable[[str], str] = str) -> str:
    """The verdict in words. It names what passed a search's own threshold, and what was not searched.

    ``shown`` typesets the numbers, and is never given a name.
    """
    finished = sorted((row for row in rows if row.is_finished), key=lambda row: row.p_campaign or 0)
    if not finished:
        return "No search has finished."
    events = [row for row in finished if row.status != "no signal"]
    sentences = [
        f"{opening} {_named(chosen, shown)}."
        for status, opening in (
            ("detected", "Signal detected from"),
            ("outlier", "Outlier to follow up from"),
        )
        if (chosen := [row for row in events if row.status == status and is_significant(row)])
    ]
    marginal = [row for row in events if not is_significant(row)]
    searches = f"{len(finished)} search{'es' * (len(finished) > 1)}"
    if not sentences:
        lowest = f"the lowest p-value with all trials is {finished[0].p_campaign:.2g}"
        sentences = [
            f"No significant signal in {searches}." if marginal else f"No signal in {searches}: {lowest}."
        ]
    if marginal:
        sentences.append(f"Significant only without the other searches' trials: {_named(marginal, shown)}.")
    if unfinished := len(rows) - len(finished):
        sentences.append(f"Not finished: {unfinished} of {len(rows)} searches.")
    return " ".join(sentences)


def _named(rows: Sequence[Row], shown: Callable[[str], str]) -> str:
    names = [
        row.label + shown(f" ({row.frequency:.6f} Hz, p {probability(row.p_campaign or 0)} with all trials)")
        if row.frequency
        else row.label
        for row in rows[:_NAMED]
    ]
    return ", ".join(names) + f" and {len(rows) - _NAMED} more" * (len(rows) > _NAMED)


def _repeated(p: float, times: float) -> float:
    return 1.0 if p >= 1 else max(p, -math.expm1(times * math.log1p(-p)))
