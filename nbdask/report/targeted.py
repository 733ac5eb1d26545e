"""The targeted result and the priors, in words."""

from collections.abc import Mapping
from typing import Any

from nbdask.search.settings import Settings


def is_targeted_significant(p_value: float | None, p_threshold: float | None) -> bool:
    """Whether a search of the par file's own values alone would have passed its threshold."""
    return p_value is not None and p_value <= (p_threshold or Settings.p_threshold)


def targeted_rows(result: Mapping[str, Any]) -> dict[str, str]:
    """The rows of the summary. A result of nbdask 1.0.0 has none."""
    found, settings = {}, result["settings"]
    if targeted := result.get("targeted"):
        p_value = f"= {targeted['p_value']:.2g}" if targeted["p_value"] > 1e-300 else "< 1e-300"
        text = f"2F = {targeted['twoF']:.1f}, p {p_value}, ln B = {targeted['ln_bayes_factor']:.2f}"
        text += f", h0 < {targeted['h0_limit']:.2e} (Bayesian, depth {targeted['depth']:.0f} /√Hz)"
        if targeted["spoilt"]:
            text += "; a vetoed candidate reaches this frequency"
        elif not result["detected"] and is_targeted_significant(targeted["p_value"], settings["p_threshold"]):
            text += "; significant as a single trial"
        found["targeted"] = text
    if settings.get("orientation"):
        found["prior"] = "ι = {:g} ± {:g} rad, ψ = {:g} ± {:g} rad".format(*settings["orientation"])
        limits = [("h0", result["upper_limit"], "h0"), ("targeted h0", targeted, "h0_limit")]
        if known := [f"{name} < {each['isotropic'][key]:.2e}" for name, each, key in limits if each]:
            found["isotropic"] = f"without that prior, {' and '.join(known)}"
    if errors := settings.get("calibration_error"):
        parts = (
            f"{name} {100 * amplitude:g}% and {phase:g} rad" for name, (amplitude, phase) in errors.items()
        )
        found["calibration"] = f"errors of {', '.join(parts)} are included"
    return found
