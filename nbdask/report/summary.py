"""A result in a sentence and a few rows: for the terminal, for Jupyter and for the top of the report."""

import math
import re
from collections.abc import Mapping
from html import escape
from typing import Any

from nbdask.report import transient_text
from nbdask.report.outliers import check_named, outlier_text, outliers, outside_text, status_of, verdict_of
from nbdask.report.targeted import targeted_rows

#: The checks that veto nothing, but say why the parameters may be wrong.
CAUTIONS = ("region", "sidelobe", "fluctuation", "shape")
#: How a headline opens, before the name of the source.
OPENINGS = {"detection": "Signal detected", "outlier": "Outlier", "no_signal": "No signal"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def summarise(result: Mapping[str, Any]) -> str:
    lines = [verdict(result), *(f"  {key:<12}{text}" for key, text in rows(result).items())]
    lines += [f"  {'warning':<12}{text}" for text in other_warnings(result)]
    # A name from a file must not send commands to the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", line) for line in lines)


def summarise_in_html(result: Mapping[str, Any]) -> str:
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


def other_warnings(result: Mapping[str, Any]) -> list[str]:
    """The stored warnings, without one that the rows already show as a caution."""
    caution = rows(result).get("caution", "")
    return [
        each
        for each in result.get("warnings", ())
        if not caution or each.partition(": ")[2][:60] != caution[:60]
    ]


def verdict(result: Mapping[str, Any], *, typeset_numbers: bool = False) -> str:
    """The headline."""
    loudest, limit, count = result["loudest"], result["upper_limit"], len(result["candidates"])
    shown = typeset if typeset_numbers else str
    if result["detected"]:
        why = shown(
            f"a candidate at {loudest['frequency']:.6f} Hz, of SNR {loudest['snr']:.1f}"
            f"{transient_text.window_clause(loudest, result)}, survives every veto" + outside_text(loudest)
        )
        if others := outliers(result):
            why += f". There is also an outlier at {others[0]['frequency']:.6f} Hz"
    elif verdict_of(result) == "outlier":
        why = outlier_text(result) + shown(f". Elsewhere, {_limit_text(limit)}" if limit else "")
    else:
        why = {0: "nothing passes the threshold", 1: "the one candidate is vetoed"}.get(
            count, f"all {count} candidates are vetoed"
        )
        if result["unexamined_ranges"]:
            why += ", though some outliers were too many to examine"
        why = shown(why + (f", and {_limit_text(limit)}" if limit else ""))
    return f"{OPENINGS[verdict_of(result)]} from {result['pulsar']['name']}: {why}."


def _limit_text(limit: Mapping[str, Any]) -> str:
    text, ranges = (
        f"h0 < {limit['h0']:.2e} at {percent(limit['confidence'])} confidence"
        f"{transient_text.limit_clause(limit)}",
        limit["excluded_ranges"],
    )
    if not ranges:
        return text
    where = " and ".join(f"{low:.5f} to {high:.5f} Hz" for low, high in ranges[:2])
    where += f", and {len(ranges) - 2} more" * (len(ranges) > 2)
    return f"{text}, excluding {percent(limit['excluded_fraction'], 2)} of the band ({where})"


def combined_text(combined: Mapping[str, Any]) -> str:
    """The result of the sum over the segments between glitches."""
    text = f"all segments, with a free phase at each glitch: loudest {combined['statistic']:.1f}, "
    text += f"p {probability(combined['p_overall'])}"
    if combined["verdict"] != "no_signal":
        text += f" ({combined['verdict']} at {combined['frequency']:.6f} Hz)"
    return text + (f"; {_limit_text(combined['upper_limit'])}" if combined["upper_limit"] else "")


def statistic_name(result: Mapping[str, Any]) -> str:
    """``S`` or ``2F``, with Σ if it is summed over segments. ``result`` may be a plan."""
    name = str(result["settings"]["statistic"])
    return f"Σ{name.removeprefix('Σ')}" if result.get("signal_model") == "semicoherent" else name


def rows(result: Mapping[str, Any]) -> dict[str, str]:
    name, loudest = statistic_name(result), result["loudest"]
    low, high = result["frequency_range"]
    axes = [f"{result['frequency_bins']:,} f", f"{result['lambda_bins']:,} λ"]
    axes += [f"{result['mu_bins']:,} μ"] * (result["mu_bins"] > 1)
    detectors, noise = ", ".join(result["data"]["detectors"]), result["thresholds"]["decided_by"]
    statuses = [status_of(each) for each in result["candidates"]]
    if verdict_of(result) == "outlier" and outliers(result):
        loudest = outliers(result)[0]
    label = {"outlier": " (an outlier)", "vetoed": " (vetoed)"}.get(status_of(loudest))
    found = {
        "searched": f"{low:.6f} to {high:.6f} Hz, over {duration(result['span'])} of {detectors}",
        **_segment_rows(result, loudest),
        "templates": f"{result['templates']:,} ({' × '.join(axes)})",
        **transient_text.size_rows(result),
        "threshold": f"{name} = {result['threshold']:.1f} for a false-alarm probability of "
        f"{percent(result['settings']['p_threshold'])} ({noise.replace('gaussian', 'Gaussian')})",
        "loudest": f"{name} = {loudest['statistic']:.1f}, p {probability(loudest['p_overall'])} with trials"
        + (label or " (after the vetoes)" * ("vetoed" in statuses or "outlier" in statuses)),
        "frequency": f"{loudest['frequency']:.9f} Hz at GPS {result['reference_gps']:.1f}",
        **transient_text.event_rows(loudest),
    }
    if status_of(loudest) in ("signal", "outlier"):
        found |= _parameter_rows(loudest)
    if statuses:
        found["candidates"] = (
            f"{len(statuses)} above the threshold, {statuses.count('vetoed') or 'none'} vetoed"
        )
        found["candidates"] += f", {statuses.count('outlier')} to follow up" * ("outlier" in statuses)
    if ranges := result["unexamined_ranges"]:
        width = sum(high - low for low, high in ranges)
        found["unexamined"] = f"peaks in {width:.3g} Hz were too many to follow up, and may hide a signal"
    return (
        found | (_limit_rows(result["upper_limit"]) if result["upper_limit"] else {}) | targeted_rows(result)
    )


def _segment_rows(result: Mapping[str, Any], loudest: Mapping[str, Any]) -> dict[str, str]:
    if "coherent_segments" not in result:
        return {}
    length = result["settings"].get("coherence_time")
    text = f"{result['coherent_segments']:,} " + (f"of {duration(length)}" if length else "between glitches")
    return {
        "segments": text
        + (f"; the loudest has a mean 2F of {loudest['mean_twoF']:.2f}" if "mean_twoF" in loudest else "")
    }


def _parameter_rows(event: Mapping[str, Any]) -> dict[str, str]:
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
    if kept := event.get("coherence"):
        time = "through all the data" if kept["whole_span"] else f"for {duration(kept['coherence_time'])}"
        found["phase"] = f"kept {time}; there it has SNR {kept['snr']:.1f}, at {kept['frequency']:.9f} Hz"
        found["phase"] += f", ḟ = {kept['spindown']:.6g} and f̈ = {kept['second_spindown']:.2g}"
    if event["vetoes"]:
        found["failed"] = " ".join(event["vetoes"])
    if cautions := [check["summary"] for name in CAUTIONS if (check := check_named(event, name))]:
        found["caution"] = " ".join(cautions)
    return found


def _limit_rows(limit: Mapping[str, Any]) -> dict[str, str]:
    if "by_duration" in limit:
        return transient_text.amplitude_rows(limit["by_duration"], "upper limit", "<")
    found = {
        "upper limit": f"h0 < {with_error(limit, 'h0')}, H0 < {with_error(limit, 'H0')}",
        "sub-bands": f"median h0 < {limit['median_sub_band_h0']:.2e}",
    }
    if limit.get("depth"):
        found["upper limit"] += f", depth {limit['depth']:.0f} /√Hz"
    if limit["distance_kpc"] is not None:
        found["the star"] = "ε < {ellipticity:.2e}, Q22 < {Q22:.2e} kg m² at {distance_kpc:.3g} kpc".format(
            **limit
        )
    if limit["spindown_ratio"] is not None:
        found["spin-down"] = "h0 < {spindown_ratio:.3g} × the spin-down limit of {spindown_limit:.2e}".format(
            **limit
        )
        if intrinsic := limit.get("intrinsic_spindown_limit"):
            found["spin-down"] += f" (intrinsic: {intrinsic:.2e})"
    return found


def with_error(limit: Mapping[str, Any], key: str) -> str:
    return f"{limit[key]:.2e} (±{limit[f'{key}_error'] / (limit[key] or 1):.1%})"


def warranted(event: Mapping[str, Any], key: str) -> str:
    """The format that shows a parameter to two digits of its interval's width."""
    low, high = event["intervals"].get(key) or (0, 0)
    if not high > low:
        return ".12g" if key == "frequency" else ".4g"
    size = max(abs(event[key]), abs(low), abs(high))
    return f"#.{max(2, min(15, 2 + math.floor(math.log10(size)) - math.floor(math.log10(high - low))))}g"


def probability(value: float) -> str:
    """With its sign of relation, since a loud signal's p-value underflows."""
    return f"= {value:.2g}" if value > 1e-300 else "< 1e-300"


def percent(fraction: float, digits: int = 6) -> str:
    rounded = float(f"{100 * fraction:.{digits}g}")
    return f"{rounded if rounded < 100 else math.floor(1e4 * fraction) / 100:g}%"


def duration(seconds: float) -> str:
    size, unit = next(
        (each for each in ((86_400, "days"), (3600, "hours"), (60, "minutes")) if seconds >= 2 * each[0]),
        (1, "seconds"),
    )
    return f"{seconds / size:.1f} {unit}"


def power_of_ten(exponent: int) -> str:
    return f"10{str(exponent).translate(_RAISED)}"


def typeset(text: str) -> str:
    """Our own words, with 1.6e-25 as 1.6×10⁻²⁵, true minus signs and subscripts."""
    text = re.sub(r"(?<=\d)e([-+]?\d+)\b", lambda match: f"×{power_of_ten(int(match[1]))}", text)
    text = re.sub(r"(?<![\w)])-(?=\d)", "−", text)
    text = re.sub(r" ([<=]) ", "\N{NO-BREAK SPACE}\\1\N{NO-BREAK SPACE}", text)
    return re.sub(r"\b([hH])0\b", r"\1₀", text).replace("Q22", "Q₂₂")
