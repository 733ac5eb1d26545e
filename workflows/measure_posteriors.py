"""Measure how often the targeted posterior's credible intervals hold the true values.

python -m workflows.measure_posteriors [--small]

Each signal is drawn from the prior and added to new noise. The data are then cleaned, weighted and analysed
as in a search. Only the scan of the grid is left out, since the targeted result does not use it.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

import nbdask
from nbdask.atoms import compute_atoms
from nbdask.inference.posterior import Harmonic, Posterior
from nbdask.inference.targeted import likelihood_at
from nbdask.search.observation import observe
from nbdask.search.settings import Settings
from nbdask.timing.parfile import parse_par
from nbdask.timing.template import Template
from workflows.manual import ROOT, publish, table
from workflows.scenes import each_seed, options

START, DAYS, NOISE = 1_238_166_018.0, 4, {"H1": 1e-23, "L1": 1.5e-23}
PAR = "PSRJ J0534+2200\nRAJ 05:34:31.97\nDECJ +22:00:52.1\nF0 29.6\nF1 -3.7e-10\nPEPOCH 58576\nUNITS TDB\n"
SYMBOLS = {"h0": "h₀", "cos_iota": "cos ι", "psi": "ψ", "phase": "φ₀"}
LEVELS = 0.5, 0.9
#: A case fails if a Kolmogorov-Smirnov test of any parameter gives less than this.
SIGNIFICANCE = 1e-3


@dataclass(frozen=True)
class Case:
    h0_max: float
    settings: Settings
    trials: int


CASES = {
    "isotropic, SNR up to about 45": Case(1.5e-24, Settings(), 1000),
    "isotropic, SNR up to about 450": Case(1.5e-23, Settings(), 300),
    "with --orientation and --calibration-error": Case(
        1.5e-24,
        Settings(orientation=(1.085, 0.1, 0.6, 0.05), calibration_error=["H1:0.1,0.1", "L1:0.05,0.2"]),
        300,
    ),
}


def trial(case: Case, seed: int) -> dict[str, float]:
    """The posterior's probability below each true value."""
    rng, settings = np.random.default_rng(seed), case.settings
    pulsar = parse_par(PAR + "EPHEM DE440\n", "the Crab")
    cos_iota, psi = map(float, settings.orientation_prior.angles(*rng.random(2)))
    truth = nbdask.Amplitude(case.h0_max * rng.random(), cos_iota, psi, 2 * np.pi * rng.random())
    series = []
    for (detector, noise), gain in zip(
        NOISE.items(), settings.calibration.gains([*NOISE], (), rng), strict=True
    ):
        recorded = replace(truth, h0=truth.h0 * abs(gain), phase=truth.phase + np.angle(gain))
        signal = nbdask.Signal(pulsar, recorded, 2 * pulsar.frequency, 2 * pulsar.spindown, pulsar.epoch_gps)
        times = {"start": START, "days": DAYS, "duty_cycle": 0.75}
        data = nbdask.simulate(signal, detectors=detector, **times, noise=noise, band=0.004, seed=seed)
        series += data.read(signal.band(0.002))
    observation = observe(nbdask.Data.from_series(series), signal.band(0.002))
    likelihood = likelihood_at(observation, compute_atoms(observation, Template(signal.frequency)))
    points = Posterior([Harmonic(likelihood)], settings.orientation_prior, settings.calibration).spread(2**13)
    # The signals come from a prior that ends at h0_max, so the posterior must end there too.
    weights = points.weights * (points.values["h0"] < case.h0_max)
    points = replace(points, weights=weights / weights.sum()) if weights.any() else points
    # The true angles are given in the same periods as the posterior's.
    quarter_turns = np.floor(
        (psi - points.values["psi"].min()) / (np.pi / 2) + 0.5 - np.ptp(points.values["psi"]) / np.pi
    )
    phase, phases = truth.phase + np.pi * quarter_turns, points.values["phase"]
    phase -= 2 * np.pi * np.rint((phase - (phases.min() + phases.max()) / 2) / (2 * np.pi))
    true = {"h0": truth.h0, "cos_iota": cos_iota, "psi": psi - quarter_turns * np.pi / 2, "phase": phase}
    return {name: points.fraction_below(name, value) for name, value in true.items()}


def summary(ranks: list[dict[str, float]]) -> dict:
    columns = {name: np.array([each[name] for each in ranks]) for name in SYMBOLS}
    return {
        name: {
            "held": [float(np.mean(np.abs(values - 0.5) < level / 2)) for level in LEVELS],
            "p_value": float(stats.kstest(values, "uniform").pvalue),
        }
        for name, values in columns.items()
    }


def draw(results: dict[str, list[dict[str, float]]]) -> None:
    from matplotlib.figure import Figure

    from nbdask.report.canvas import BLUE, GREEN, INK, RED, house_style

    with house_style():
        figure, x = Figure((7.5, 2.9), layout="constrained"), np.linspace(0, 1, 201)
        for axes, (title, ranks) in zip(
            figure.subplots(1, len(results), sharey=True), results.items(), strict=True
        ):
            for level, colour in ((0.997, "#e9ecf0"), (0.95, "#d3d8df")):
                ends = np.array(stats.binom.interval(level, len(ranks), x)) / len(ranks)
                axes.fill_between(x, *ends, color=colour, lw=0)
            for (name, symbol), colour in zip(SYMBOLS.items(), (BLUE, RED, GREEN, INK), strict=True):
                below = np.mean(np.array([each[name] for each in ranks])[:, None] <= x, axis=0)
                axes.plot(x, below, color=colour, label=symbol)
            axes.set(xlim=(0, 1), ylim=(0, 1), aspect=1, xlabel="credible level")
            axes.set_title(f"{title}\n{len(ranks):,} signals", fontsize=8)
        figure.axes[0].set_ylabel("fraction of true values below it")
        figure.axes[0].legend()
        figure.savefig(ROOT / "docs/measured/images/posterior-pp.png", dpi=150)


def blocks(numbers: dict) -> dict[str, str]:
    rows = [
        [
            title,
            f"{case['trials']:,}",
            *(" / ".join(f"{each:.1%}" for each in case[name]["held"]) for name in SYMBOLS),
            f"{min(case[name]['p_value'] for name in SYMBOLS):.2g}",
        ]
        for title, case in numbers["cases"].items()
    ]
    return {"credible intervals": table(["prior", "signals", *SYMBOLS.values(), "lowest KS p-value"], rows)}


def main(arguments: Sequence[str] | None = None) -> int:
    args, results, first = options(__doc__).parse_args(arguments), {}, 0
    for title, case in CASES.items():
        count = args.trials or (4 if args.small else case.trials)
        results[title], first = each_seed(partial(trial, case), range(first, first + count)), first + count
    cases = {title: {"trials": len(ranks), **summary(ranks)} for title, ranks in results.items()}
    print(blocks({"cases": cases})["credible intervals"])
    if not (args.small or args.trials):
        draw(results)
        publish("measure_posteriors", {"cases": cases}, args.page)
    return int(any(case[name]["p_value"] < SIGNIFICANCE for case in cases.values() for name in SYMBOLS))


if __name__ == "__main__":
    sys.exit(main())
