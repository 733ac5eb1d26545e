"""The density and the p-value of S in noise, against a search of Gaussian noise."""

import numpy as np
from scipy.stats import kstest

import nbdask
from workflows.paper.study import DAY, MEASURED, START, THEORY, Row, pulsar

PLACE = "Figures 1, 2"


def run(study):
    source, band = pulsar("example"), 0.002 if study.small else 0.05
    data = nbdask.simulate(source, detectors="V1", start=START, days=1e7 / DAY, band=band, seed=1)
    grid = nbdask.Search(data, source, band=band, grid="paper").dataset()
    # At one λ, the paper's frequency bins are almost independent trials.
    values = grid["statistic"].isel(lambda_=0).values
    scales = grid["noise_scales"].values[0]

    s = np.linspace(0, 1.05 * values.max(), 300)
    with study.figure("figure-1", xlabel="S", ylabel="probability density", xlim=(0, 20)) as axes:
        axes.hist(values, np.arange(0, s[-1], 0.25), density=True, color=MEASURED, alpha=0.6, label="search")
        axes.plot(s, nbdask.noise_density(s, scales), color=THEORY, label="formula")
        axes.legend(title=f"{len(values):,} templates of noise")
    with study.figure("figure-2", xlabel="S", ylabel="p-value", yscale="log") as axes:
        axes.plot(s, nbdask.p_value(s, scales), color=THEORY, label="formula")
        above = np.array([np.sum(values > each) for each in s[::8]])
        seen = above > 0
        fractions, errors = above[seen] / len(values), np.sqrt(above[seen]) / len(values)
        axes.errorbar(s[::8][seen], fractions, errors, fmt=".", color=MEASURED, label="search")
        axes.legend()

    test = kstest(values, lambda value: 1 - nbdask.p_value(value, scales))
    loud, expected = int(np.sum(nbdask.p_value(values, scales) < 1e-3)), 1e-3 * len(values)
    return [
        Row(
            "density of S in noise",
            "matches a simulation",
            f"{len(values):,} templates: Kolmogorov–Smirnov p = {test.pvalue:.2f}",
            "nbdask scales S to a mean of 4 in noise.",
            "p > 0.001",
            test.pvalue > 1e-3,
        ),
        Row(
            "templates with a p-value under 0.001",
            f"{expected:.0f}, by its formula",
            f"{loud} ± {expected**0.5:.0f}",
            check="within 3σ",
            holds=abs(loud - expected) < 3 * expected**0.5,
        ),
    ]
