"""The Crab and Vela in the advanced detectors."""

import nbdask
from workflows.paper import design_curves
from workflows.paper.study import Row, figures, pulsar, skipped

PLACE = "Conclusions"
PAPER = {"Crab": (59.46, 5e-26), "Vela": (22.38, 2e-25)}


def forecast(name, frequency, h_min):
    quantity = f"{name}: h_min at the advanced design"
    if not design_curves.AVAILABLE:
        return skipped(quantity, figures(h_min), design_curves.CURE)

    def smallest_amplitude(detector, curve):
        noise = {detector: design_curves.advanced(curve, frequency)}
        plan = nbdask.plan(pulsar(name.lower()), days=90, noise=noise, band=0.02, grid="paper", cost=False)
        return plan["sensitivity"]["H0"]

    ligo, virgo = smallest_amplitude("H1", "aLIGO"), smallest_amplitude("V1", "AdV")
    return Row(
        quantity,
        figures(h_min),
        f"H₀ = {figures(ligo, 2)} in one LIGO detector; {figures(virgo, 2)} in Virgo",
        "The paper names no detector or span. We use the search of Sec. VIII.",
        "the paper's value lies between",
        ligo <= h_min <= virgo,
    )


def run(study):
    return [forecast(name, *values) for name, values in PAPER.items()]
