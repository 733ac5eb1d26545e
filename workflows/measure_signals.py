"""What vetoes and intervals do to true signals: python -m workflows.measure_signals [--small]."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

import nbdask
from workflows.measuring import table, write_section
from workflows.scenes import ECLIPTIC_POLE, Scene, each_seed, isotropic, options, too_few, too_many

NETWORKS = {
    "H1": {"H1": 1e-23},
    "H1, L1": {"H1": 1e-23, "L1": 1e-23},
    "H1, L1, V1 with noise 1 : 2 : 5": {"H1": 1e-23, "L1": 2e-23, "V1": 5e-23},
}
SNRS = (8, 300)
DAYS = (1, 10, 40)
MOST_DISMISSED, COVERAGE = 0.02, 0.9


@dataclass(frozen=True)
class Outcome:
    network: str
    #: The vetoes of the loudest candidate, and which intervals hold the truth. None without an outlier.
    vetoes: list[str] | None
    held: dict[str, bool] | None
    candidates: int


def trial(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    network = list(NETWORKS)[seed % len(NETWORKS)]
    # One source in ten is where a signal looks most like a line.
    position = ECLIPTIC_POLE if rng.random() < 0.1 else isotropic(rng)
    days = rng.choice(DAYS)
    scene = Scene(position, NETWORKS[network], days, frequency=rng.choice([30.0, 100.0]), band=1e-3)
    noise = scene.observe(seed)
    signal = scene.random_signal(noise, np.exp(rng.uniform(*np.log(SNRS))), rng)
    settings = {"grid": rng.choice(["fine", "paper"]), "statistic": rng.choice(["S", "2F"])}
    result = scene.search(
        scene.with_signal(noise, signal), **{key: str(each) for key, each in settings.items()}
    )
    if not result["candidates"]:
        return Outcome(network, None, None, 0)
    found = result["candidates"][0]
    held = {
        name: low <= value <= high
        for name, value in truth(signal, found).items()
        for low, high in [found["intervals"][name]]
    }
    return Outcome(network, [each.split(":")[0] for each in found["vetoes"]], held, len(result["candidates"]))


def truth(signal: nbdask.Signal, found: dict) -> dict[str, float]:
    """The injected values. Of the pairs (ψ, φ₀) that give the same wave, the one nearest to the estimate."""
    amplitude = signal.amplitude
    quarter_turns = round((found["psi"] - amplitude.psi) / (np.pi / 2))
    phase = amplitude.phase + quarter_turns * np.pi
    return {
        "frequency": signal.frequency,
        "spindown": signal.spindown,
        **asdict(amplitude),
        "psi": amplitude.psi + quarter_turns * np.pi / 2,
        "phase": phase + 2 * np.pi * round((found["phase"] - phase) / (2 * np.pi)),
        "H0": amplitude.H0,
        "eta": amplitude.eta,
    }


def main(arguments: Sequence[str] | None = None) -> int:
    args = options(__doc__).parse_args(arguments)
    outcomes = each_seed(trial, range(len(NETWORKS) * (args.trials or (12 if args.small else 300))))
    outliers = [each for each in outcomes if each.vetoes is not None]
    rows, holds = [], True
    for network in NETWORKS:
        own = [each for each in outliers if each.network == network]
        dismissed = sum(bool(each.vetoes) for each in own)
        reasons = Counter(name for each in own for name in each.vetoes)
        holds &= not too_many(dismissed, len(own), MOST_DISMISSED)
        told = ", ".join(f"{name} {count}" for name, count in reasons.items())
        counts = (
            len(own),
            f"{dismissed} ({dismissed / len(own):.1%})",
            told,
            sum(each.candidates > 1 for each in own),
        )
        rows.append([network, len(outcomes) // len(NETWORKS), *counts])
    vetoes = table(
        ["detectors", "signals", "above threshold", "dismissed", "by", "with a second candidate"], rows
    )

    held = {name: sum(each.held[name] for each in outliers) for name in outliers[0].held}
    total = len(outliers)
    holds &= not any(
        too_many(count, total, COVERAGE) or too_few(count, total, COVERAGE) for count in held.values()
    )
    intervals = table([f"`{name}`" for name in held], [[f"{count / total:.1%}" for count in held.values()]])
    intervals += (
        f"\n\nOf {total} signals, so the counting error is {np.sqrt(COVERAGE * (1 - COVERAGE) / total):.1%}."
    )
    print(vetoes, intervals, sep="\n\n")
    if not args.small:
        write_section(args.page, "vetoes", vetoes)
        write_section(args.page, "intervals", intervals)
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
