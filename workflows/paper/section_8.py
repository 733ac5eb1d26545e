"""The Crab and Vela in 90 days of Virgo's fourth science run."""

import nbdask
from workflows.paper import design_curves
from workflows.paper.study import DAY, Row, figures, pulsar, skipped, within

PLACE = "Section VIII"
SEARCH = {"detectors": "V1", "band": 0.02, "grid": "paper", "cost": False}
#: The paper's frequency, δ, Δḟ, spin-down bins, templates and h_min.
PAPER = {
    "Crab": (59.46, 1.68e-4, 2.49e-13, 33, 5.28e6, 7e-25),
    "Vela": (22.38, 4.47e-4, 2.81e-14, 3, 4.80e5, 3e-24),
}
AGAINST_THE_LIMIT = {"Crab": ("about 0.5", 0.5), "Vela": ("about 1", 1.0)}


def grid_rows(name, source):
    _, delta, width, bins, templates, _ = PAPER[name]
    plan, longer = (nbdask.plan(source, days=days, **SEARCH) for days in (90, 94.2))
    return [
        Row(
            f"{name}: δ; Δḟ in Hz/s",
            f"{delta:.2e}; {width:.2e}".replace("e-0", "e-"),
            f"{plan['delta']:.2e}; {plan['spindown_width']:.2e}".replace("e-0", "e-"),
            check="to 1%",
            holds=within(plan["delta"], delta, 0.01) and within(plan["spindown_width"], width, 0.01),
        ),
        Row(
            f"{name}: bins in f × ḟ × f̈ = templates",
            f"1.6e5 × {bins} × 1 = {figures(templates)}",
            f"{plan['frequency_bins']:,} × {plan['lambda_bins']} × {plan['mu_bins']} "
            f"= {figures(plan['templates'])}",
            f"The paper rounds before it multiplies. In 94.2 days there are {longer['lambda_bins']} "
            "spin-downs, so its two counts are for different spans.",
            "f to two figures; ḟ at 90 or 94.2 days",
            round(plan["frequency_bins"], -4) == 1.6e5
            and bins in (plan["lambda_bins"], longer["lambda_bins"])
            and plan["mu_bins"] == 1,
        ),
    ]


def sensitivity_rows(name, source):
    frequency, *_, templates, h_min = PAPER[name]
    if not design_curves.AVAILABLE:
        return [skipped(f"{name}: h_min", figures(h_min), design_curves.CURE)]
    noise = design_curves.initial_virgo(frequency)
    sensitivity = nbdask.plan(source, days=90, noise=noise, **SEARCH)["sensitivity"]
    implied = h_min / nbdask.sensitivity(templates, grid="paper", statistic="2F", seconds=90 * DAY).H0
    words, ratio = AGAINST_THE_LIMIT[name]
    ours = sensitivity["H0"] / sensitivity["spindown_limit"]
    return [
        Row(
            f"{name}: h_min",
            figures(h_min),
            f"H₀ = {figures(sensitivity['H0'], 2)}; h₀ = {figures(sensitivity['h0'], 2)}",
            f"The paper prints no noise curve. Ours is Virgo's design, {figures(noise, 2)}/√Hz; "
            f"its h_min implies {figures(implied, 2)}/√Hz.",
            "H₀ to 25%",
            within(sensitivity["H0"], h_min, 0.25),
        ),
        Row(
            f"{name}: h_min / spin-down limit",
            words,
            f"{ours:.2f} for H₀; {sensitivity['spindown_ratio']:.2f} for h₀",
            f"The limit, {figures(sensitivity['spindown_limit'], 2)}, is on h₀, "
            "so the ratio for h₀ is the right one.",
            "H₀ to 25%",
            within(ours, ratio, 0.25),
        ),
    ]


def run(study):
    sources = {name: pulsar(name.lower()) for name in PAPER}
    return [row for each in sources.items() for row in grid_rows(*each) + sensitivity_rows(*each)]
