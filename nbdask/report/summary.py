"""A result in a sentence and a few rows: for the terminal, for Jupyter and for the top of the report."""

import re
from collections.abc import Mapping
from html import escape
from typing import Any

from nbdask.followup.hardware import KEY as INJECTION
from nbdask.physics.modes import EMISSIONS, MOUNTAIN, Emission
from nbdask.report.outliers import (
    check_named,
    headline_event,
    outlier_text,
    outliers,
    outside_text,
    status_of,
    verdict_of,
)
from nbdask.report.sections import Sections, leading_limit
from nbdask.report.targeted import targeted_rows
from nbdask.report.text import duration, percent, probability, typeset, warranted
from nbdask.report.timing import loss_sentence, timing_parameters, timing_rows

#: How a headline opens, before the name of the source.
OPENINGS = {"detection": "Signal detected", "outlier": "Outlier", "no_signal": "No signal"}


def summarise(result: Sections) -> str:
    lines = [verdict(result), *(f"  {key:<12}{text}" for key, text in rows(result).items())]
    lines += [f"  {'warning':<12}{text}" for text in other_warnings(result)]
    # A name from a file must not send commands to the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", line) for line in lines)


def summarise_in_html(result: Sections) -> str:
    cells = "".join(
        f'<tr><th>{key}</th><td style="text-align: left">{escape(typeset(text))}</td></tr>'
        for key, text in rows(result).items()
    )
    cells += "".join(
        f'<tr><th>warning</th><td style="text-align: left">{escape(text)}</td></tr>'
        for text in other_warnings(result)
    )
    # These classes keep MathJax from reading a name with dollar signs as mathematics.
    heading = f"<p><b>{escape(verdict(result, typeset_numbers=True))}</b></p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}<table>{cells}</table></div>'


def other_warnings(result: Sections) -> list[str]:
    """The stored warnings, without one that the rows already show."""
    shown = rows(result).get("warning", "")
    return [
        each for each in result.get("warnings", ()) if not shown or each.partition(": ")[2][:60] != shown[:60]
    ]


def verdict(result: Sections, *, typeset_numbers: bool = False) -> str:
    """The headline."""
    loudest, limit, count = result["loudest"], leading_limit(result), len(result["candidates"])
    shown = typeset if typeset_numbers else str
    opening = f"{OPENINGS[verdict_of(result)]} from {result['pulsar']['name']}"
    if own := result.own_headline(shown):
        return f"{opening}: {own}.{loss_sentence(result)}"
    if result["detected"]:
        why = shown(
            f"a candidate at {loudest['frequency']:.6f} Hz, of SNR {loudest['snr']:.1f}"
            f"{result.event_clause(loudest)}, survives every veto" + outside_text(loudest)
        )
        if others := outliers(result):
            why += f". There is also an outlier at {others[0]['frequency']:.6f} Hz"
    elif verdict_of(result) == "outlier":
        why = outlier_text(result) + shown(f". Elsewhere, {_limit_text(result, limit)}" if limit else "")
    else:
        why = {0: "nothing passes the threshold", 1: "the one candidate is vetoed"}.get(
            count, f"all {count} candidates are vetoed"
        )
        if result["unexamined_ranges"]:
            why += ", though some outliers were too many to examine"
        why = shown(why + (f", and {_limit_text(result, limit)}" if limit else ""))
    return f"{opening}: {why}.{loss_sentence(result)}"


def _limit_text(result: Sections, limit: Mapping[str, Any]) -> str:
    text, ranges = (
        f"h0 < {limit['h0']:.2e} at {percent(limit['confidence'])} confidence{result.limit_clause(limit)}",
        limit["excluded_ranges"],
    )
    if not ranges:
        return text
    where = " and ".join(f"{low:.5f} to {high:.5f} Hz" for low, high in ranges[:2])
    where += f", and {len(ranges) - 2} more" * (len(ranges) > 2)
    return f"{text}, excluding {percent(limit['excluded_fraction'], 2)} of the band ({where})"


def combined_text(result: Sections) -> str:
    """The result of the sum over the segments between glitches."""
    combined = result["combined"]
    text = f"all segments, with a free phase at each glitch: loudest {combined['statistic']:.1f}, "
    text += f"p {probability(combined['p_overall'])}"
    if combined["verdict"] != "no_signal":
        text += f" ({combined['verdict']} at {combined['frequency']:.6f} Hz)"
    return text + (f"; {_limit_text(result, combined['upper_limit'])}" if combined["upper_limit"] else "")


def rows(result: Sections) -> dict[str, str]:
    if own := result.own_rows():
        return own | emission_rows(result) | targeted_rows(result)
    name, loudest = result.statistic, headline_event(result)
    low, high = result["frequency_range"]
    detectors, noise = ", ".join(result["data"]["detectors"]), result["thresholds"]["decided_by"]
    statuses = [status_of(each) for each in result["candidates"]]
    label = {"outlier": " (an outlier)", "vetoed": " (vetoed)"}.get(status_of(loudest))
    found = {
        "searched": f"{low:.6f} to {high:.6f} Hz, over {duration(result['span'])} of {detectors}",
        **emission_rows(result),
        **timing_rows(result),
        **result.size_rows(loudest),
        "threshold": f"{name} = {result['threshold']:.1f} for a false-alarm probability of "
        f"{percent(result['settings']['p_threshold'])} ({noise.replace('gaussian', 'Gaussian')})",
        "loudest": f"{name} = {loudest['statistic']:.1f}, p {probability(loudest['p_overall'])} with trials"
        + (label or " (after the vetoes)" * ("vetoed" in statuses or "outlier" in statuses)),
        "frequency": f"{loudest['frequency']:.9f} Hz at GPS {result['reference_gps']:.1f}",
        **result.event_rows(loudest),
    }
    if status_of(loudest) in ("signal", "outlier"):
        found |= _parameter_rows(result, loudest)
    if statuses:
        above = sum(each["above_threshold"] for each in result["candidates"])
        found["candidates"] = f"{above} above the threshold"
        found["candidates"] += f" and {len(statuses) - above} above the Gaussian one" * (
            above < len(statuses)
        )
        found["candidates"] += f", {statuses.count('vetoed') or 'none'} vetoed"
        found["candidates"] += f", {statuses.count('outlier')} to follow up" * ("outlier" in statuses)
    if names := [each[INJECTION] for each in result["candidates"] if INJECTION in each]:
        found["injections"] = f"vetoed as hardware injections: {', '.join(dict.fromkeys(names))}"
    if ranges := result["unexamined_ranges"]:
        width = sum(high - low for low, high in ranges)
        found["unexamined"] = f"peaks in {width:.3g} Hz were too many to follow up, and may hide a signal"
    if limit := leading_limit(result):
        found |= result.limit_rows(limit)
        if limit.get("stretch"):
            is_sum = limit["stretch"] == (result.get("combined") or {}).get("folder")
            part = "all the segments between glitches" if is_sum else limit["stretch"]
            found["upper limit"] += f", from {part}"
    return found | targeted_rows(result)


def emission_of(result: Mapping[str, Any]) -> Emission:
    """A result without the key assumed a mountain at every harmonic."""
    return EMISSIONS[result.get("emission", MOUNTAIN.name)]


def emission_rows(result: Mapping[str, Any]) -> dict[str, str]:
    """What a search or a plan assumes, unless that is the usual mountain at twice the rotation frequency."""
    is_usual = result["settings"]["harmonic"] == 2 and emission_of(result) == MOUNTAIN
    rows = {} if is_usual else {"emission": emission_of(result).description}
    if age := result["settings"].get("age"):
        low, high = result["settings"]["braking_index"]
        rows["region"] = (
            f"that of a star of {age.replace('yr', ' years')}, with braking indices of {low:g} to {high:g}"
        )
    return rows


def _parameter_rows(result: Sections, event: Mapping[str, Any]) -> dict[str, str]:
    """Near circular polarisation the best-fit h₀ is biased high, so the amplitudes come with intervals."""

    def estimate(key: str, form: str, unit: str = "") -> str:
        ends = event["intervals"].get(key)
        note = f" (90%: {ends[0]:{form}} to {ends[1]:{form}})" if ends else ""
        note = " (unconstrained)" if key in event.get("unconstrained", ()) else note
        return f"{event[key]:{form}}{unit}{note}"

    found = {
        # An outlier's rows stand beside those of a limit, which has a row of the first name.
        "ḟ" if event["vetoes"] else "spin-down": estimate("spindown", warranted(event, "spindown"), " Hz/s"),
        "amplitude": f"h0 = {estimate('h0', '.2e')}",
        "orientation": f"cos ι = {estimate('cos_iota', '.3f')}, ψ = {estimate('psi', '.3f')}",
    }
    if event.get("alpha"):
        found["amplitude"] += f", α = {estimate('alpha', '.2e')}"
    found |= {
        key: f"{value} (90%: {ends})".replace(" (unconstrained)", ", unconstrained")
        for key, value, ends in timing_parameters(event)
    }
    found |= result.signal_rows(event)
    if event["vetoes"]:
        found["failed"] = " ".join(event["vetoes"])
    if checks := [check for name in result.warning_checks if (check := check_named(event, name))]:
        found["warning"] = " ".join(each["summary"] for each in checks)
    return found
