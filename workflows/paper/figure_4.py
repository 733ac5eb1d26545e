"""The density of S for H₀ = 0.038, σ = 1 and T = 1e7 s, against searches of such signals."""

import numpy as np
from scipy.stats import kstest

import nbdask
from workflows.paper.study import DAY, MEASURED, START, THEORY, Row, pulsar

PLACE = "Figure 4"
SPAN = 1e7
#: In the paper β = 2·H₀²·⟨|H·A|²⟩·T/σ², and for a real strain it is H₀²·⟨|H·A|²⟩·T/Sₙ.
NOISE = 0.5**0.5


def run(study):
    source, times = pulsar("example"), {"detectors": "V1", "start": START, "days": SPAN / DAY}
    # One template: the par file's own.
    settings = {"band": 0.5 / SPAN, "grid": "paper"}
    plan = nbdask.plan(source, **times, noise=NOISE, cost=False, **settings)
    # The paper names no orientation.
    amplitude = nbdask.Amplitude(0.038 / nbdask.Amplitude(1, 0.4, 0.3, 0).H0, 0.4, 0.3, 0)
    middle = np.mean(plan["frequency_range"]), np.mean(plan["spindown_range"]), plan["reference_gps"]
    signal = nbdask.Signal(source, amplitude, *middle)

    values = []
    for seed in range(12 if study.small else 200):
        data = nbdask.simulate(signal, **times, noise=NOISE, band=1e-3, seed=seed)
        values.append(nbdask.Search(data, source, **settings).dataset()["statistic"].values.item())

    scales, betas = plan["noise_scales"], plan.noncentralities(amplitude)
    mean, width = np.dot(scales, 1 + betas / 2), np.sqrt(np.dot(np.square(scales), 1 + betas))
    s = mean + width * np.linspace(-4.5, 4.5, 200)
    with study.figure("figure-4", xlabel="S", ylabel="probability density") as axes:
        label = f"{len(values)} searches"
        axes.hist(values, s[::11], density=True, color=MEASURED, alpha=0.6, label=label)
        axes.plot(s, nbdask.signal_density(s, scales, betas), color=THEORY, label="formula")
        axes.legend()

    test = kstest(values, lambda value: 1 - nbdask.detection_probability(value, scales, betas))
    return [
        Row(
            "S with a signal: mean; standard deviation",
            f"{mean:.0f}; {width:.0f}, by its formula",
            f"{np.mean(values):.0f} ± {width / len(values) ** 0.5:.0f}; {np.std(values, ddof=1):.0f} ± "
            f"{width / (2 * len(values)) ** 0.5:.0f}, in {len(values)} searches; p = {test.pvalue:.2f}",
            f"The SNR is {betas.sum() ** 0.5:.0f}, at an orientation that we chose. The appendix's first "
            "density should be ½·exp(−(β + λ)/2)·I₀(√(βλ)).",
            "Kolmogorov–Smirnov p > 0.001",
            test.pvalue > 1e-3,
        )
    ]
