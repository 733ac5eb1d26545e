"""The coefficient C in h_min = C·√(Sₙ/T), against the number of templates."""

import nbdask
from workflows.paper.study import MEASURED, THEORY, THIRD, Row, within

PLACE = "Figure 5"
CURVES = {None: ("no grid loss", THIRD), "fine": ("fine grid", MEASURED), "paper": ("paper's grid", THEORY)}


def run(study):
    counts = [1, 1e6] if study.small else [1, 1e2, 1e4, 1e6, 1e10]
    draws = 20_000 if study.small else 40_000
    analytic, drawn = {}, {}
    for grid in [None, "paper"] if study.small else CURVES:
        # A search of one template has no grid.
        for count in counts[bool(grid) :]:
            analytic[grid, count] = nbdask.sensitivity(count, grid=grid)
            drawn[grid, count] = nbdask.sensitivity(count, grid=grid, draws=draws, seed=len(drawn))

    with study.figure("figure-5", 2, xlabel="templates", xscale="log", ylim=(0, 50)) as panels:
        for axes, name in zip(panels, ("H0", "h0"), strict=True):
            for grid, (label, colour) in CURVES.items():
                if shown := [count for count in counts if (grid, count) in analytic]:
                    for values, style in ((analytic, {"label": label}), (drawn, {"marker": ".", "ls": ""})):
                        axes.plot(shown, [getattr(values[grid, n], name) for n in shown], c=colour, **style)
            axes.set_ylabel(f"C for ${name[0]}_0$")
        panels[0].legend(title="lines: analytic; points: Monte Carlo", loc="upper left", alignment="left")

    pulls = [
        abs(getattr(drawn[key], name) - getattr(analytic[key], name)) / getattr(drawn[key], f"{name}_error")
        for key in drawn
        for name in ("h0", "H0")
    ]
    error = max(each.h0_error / each.h0 for each in drawn.values())
    one, ideal, binned = analytic[None, 1], analytic[None, 1e6], analytic["paper", 1e6]
    return [
        Row(
            "C for one template",
            "about 11",
            f"{one.H0:.1f} for H₀; {one.h0:.1f} for h₀",
            "The paper's C is for H₀. Virgo; isotropic sky and orientation; 1% false alarm, 95% detection.",
            "to 5%",
            within(one.H0, 11, 0.05),
        ),
        Row(
            "C for 1e6 templates, relative to one",
            "2 to 3",
            f"{binned.H0 / one.H0:.2f} (C = {binned.H0:.1f})",
            f"The ratio reaches 2 only with the loss between the paper's bins. The trials alone give "
            f"{ideal.H0 / one.H0:.2f}.",
            "2 to 3",
            2 <= binned.H0 / one.H0 <= 3,
        ),
        Row(
            "analytic C against a Monte Carlo",
            "errors of about 5%",
            f"{len(pulls)} values, with errors of up to {error:.1%}; the worst is {max(pulls):.1f}σ off",
            check="within 4σ",
            holds=max(pulls) < 4,
        ),
    ]
