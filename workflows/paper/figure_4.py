"""The density of S for H₀ = 0.038, σ = 1 and T = 1e7 s, against searches of such signals."""

import numpy as np
from scipy.stats import kstest

import nbdask
from workflows.paper.study import DAY, MEASURED, START, THEORY, THIRD, Row, pulsar

PLACE = "Figure 4"
SPAN = 1e7
#: In the paper β = 2·H₀²·⟨|H·A|²⟩·T/σ², and for a real strain it is H₀²·⟨|H·A|²⟩·T/Sₙ.
NOISE = 0.5**0.5
TIMES = {"detectors": "V1", "start": START, "days": SPAN / DAY}
#: One template: the par file's own.
SETTINGS = {"band": 0.5 / SPAN, "grid": "paper"}


def samples(signal, noise, seed=0):
    data = nbdask.simulate(signal, **TIMES, noise=noise, band=1e-3, seed=seed)
    return data, data.read(signal.band())[0]


def run(study):
    source, count = pulsar("example"), 12 if study.small else 150
    plan = nbdask.plan(source, **TIMES, noise=NOISE, cost=False, **SETTINGS)
    middle = np.mean(plan["frequency_range"]), np.mean(plan["spindown_range"]), plan["reference_gps"]
    # The paper names no orientation.
    amplitude = nbdask.Amplitude(0.038 / nbdask.Amplitude(1, 0.4, 0.3, 0).H0, 0.4, 0.3, 0)
    signal = nbdask.Signal(source, amplitude, *middle)

    # The paper knows σ, which a search has to estimate. Its two filters are pure + and × signals.
    pure = [nbdask.Signal(source, nbdask.Amplitude(1, 0, psi, 0), *middle) for psi in (0, np.pi / 4)]
    filters = np.array([samples(each, noise=0)[1].samples.conj() for each in pure], complex)
    known, searched = np.empty((2, count))
    for seed in range(count):
        data, series = samples(signal, NOISE, seed)
        in_noise = np.sum(np.abs(filters) ** 2) * NOISE**2 / (2 * series.step)
        known[seed] = 4 * np.sum(np.abs(filters @ series.samples) ** 2) / in_noise
        searched[seed] = nbdask.Search(data, source, **SETTINGS).dataset()["statistic"].values.item()

    scales, betas = plan["noise_scales"], plan.noncentralities(amplitude)
    mean, width = np.dot(scales, 1 + betas / 2), np.sqrt(np.dot(np.square(scales), 1 + betas))
    s = mean + width * np.linspace(-5, 5, 200)
    with study.figure("figure-4", xlabel="S", ylabel="probability density") as axes:
        axes.hist(known, s[::12], density=True, color=MEASURED, alpha=0.6, label="σ known")
        axes.hist(searched, s[::12], density=True, color=THIRD, histtype="step", label="σ estimated")
        axes.plot(s, nbdask.signal_density(s, scales, betas), color=THEORY, label="formula")
        axes.legend(title=f"{count} simulations")

    test = kstest(known, lambda value: 1 - nbdask.detection_probability(value, scales, betas))
    lost = 1 - searched / known
    return [
        Row(
            "S with a signal: mean; standard deviation",
            f"{mean:.0f}; {width:.0f}, by its formula",
            f"{known.mean():.0f} ± {width / count**0.5:.0f}; {known.std(ddof=1):.0f} ± "
            f"{width / (2 * count) ** 0.5:.0f}; Kolmogorov–Smirnov p = {test.pvalue:.2f}",
            f"The SNR is {betas.sum() ** 0.5:.0f}, at an orientation that we chose. The appendix's first "
            "density should be ½·exp(−(β + λ)/2)·I₀(√(βλ)).",
            "p > 0.001",
            test.pvalue > 1e-3,
        ),
        Row(
            "fraction of that S lost in a search",
            "none: σ is known",
            f"{lost.mean():.1%} ± {lost.std(ddof=1) / count**0.5:.1%} on average, {lost.max():.1%} at worst",
            f"A search estimates the noise from data that are here {1e3 / series.step:.0f} mHz wide, and "
            "counts a part of such a loud signal as noise.",
            "mean under 5%",
            abs(lost.mean()) < 0.05,
        ),
    ]
