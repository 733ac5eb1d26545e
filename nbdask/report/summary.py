"""A result in a few lines of text."""

from collections.abc import Mapping
from typing import Any


def summarise(result: Mapping[str, Any]) -> str:
    name, loudest = result["settings"]["statistic"], result["loudest"]
    low, high = result["frequency_range"]
    verdict = "Signal detected" if result["detected"] else "No signal"
    rows = {
        "searched": f"{low:.6f} to {high:.6f} Hz over {result['span'] / 86400:.1f} days",
        "templates": f"{result['templates']:,} ({result['frequency_bins']:,} f × {result['lambda_bins']:,} λ)",
        "threshold": f"{name} = {result['threshold']:.1f}",
        "loudest": f"{name} = {loudest['statistic']:.1f}, p = {loudest['p_overall']:.2g} with trials",
        "frequency": f"{loudest['frequency']:.9f} Hz at GPS {result['reference_gps']:.1f}",
        "spin-down": f"{loudest['spindown']:.6g} Hz/s",
        "amplitude": f"h0 = {loudest['h0']:.3g}, cos ι = {loudest['cos_iota']:.3f}, ψ = {loudest['psi']:.3f}",
    }
    return "\n".join(
        [
            f"{verdict} from {result['pulsar']['name']}.",
            *(f"  {key:<10} {text}" for key, text in rows.items()),
        ]
    )
