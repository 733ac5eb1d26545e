"""Measure how often the targeted result is called significant, and whether its p-values are uniform.

python -m workflows.measure_targeted [--o1-crab FOLDER] [--small]

The data are cleaned, weighted and analysed as in a search. No veto is used, so only the targeted result's own
tests stand between a tone and a significant result. The 1% correction of amplitudes for the weights is left
out, since it takes most of the time and enters no test.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import nbdask
from nbdask.arrays import phasor
from nbdask.atoms import compute_atoms
from nbdask.inference.coherence import off_source_p, off_source_two_f
from nbdask.inference.likelihood import Likelihood
from nbdask.inference.targeted import Targeted, infer
from nbdask.io.sources.band import Band
from nbdask.preprocess.signal import inject
from nbdask.search.observation import Observation, observe
from nbdask.search.settings import Settings
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template
from workflows.manual import publish, table
from workflows.measure_posteriors import PAR, SIGNIFICANCE, START
from workflows.scenes import each_seed, options

DAYS, BAND, NOISE = 3, 0.002, 1e-23
#: At most this fraction of the disturbances may be called significant.
MOST_FALSE = 0.02


@dataclass(frozen=True)
class Case:
    #: A "tone" in H1 has the signal's phase and a steady size. A "copy" is a signal in H1 alone. A "line"
    #: in H1 is at a fixed frequency, through which the signal passes.
    kind: str
    snr: tuple[float, float]
    trials: int


CASES = {
    "Gaussian noise": Case("signal", (0, 0), 300),
    "a tone in H1, SNR 3 to 12": Case("tone", (3, 12), 200),
    "a perfect signal in H1 alone, SNR 3 to 8": Case("copy", (3, 8), 200),
    "a signal in both, SNR 6": Case("signal", (6, 6), 50),
    "a signal in both, SNR 8": Case("signal", (8, 8), 50),
}


def observed(case: Case, seed: int) -> tuple[Observation, Template]:
    rng, pulsar = np.random.default_rng(seed), parse_par(PAR + "EPHEM DE440\n", "the Crab")
    shape = nbdask.Amplitude(1e-24, rng.uniform(-1, 1), *rng.uniform(0, 2 * np.pi, 2))
    signal = nbdask.Signal(pulsar, shape, 2 * pulsar.frequency, 2 * pulsar.spindown, pulsar.epoch_gps)
    times = {"start": START, "days": DAYS, "duty_cycle": 0.75, "band": BAND, "seed": seed}
    band, snr = signal.band(BAND), rng.uniform(*case.snr)
    noise = nbdask.simulate(pulsar, noise=NOISE, **times).read(band)
    added = [
        inject(replace(each, samples=0 * each.samples), signal).samples.astype(complex) for each in noise
    ]
    if case.kind != "signal":
        added[1] *= 0
    if case.kind in ("tone", "line"):
        gps, model = noise[0].gps, signal.phase_model
        cycles = model.phase(gps, "H1", 2)
        if case.kind == "line":
            cycles = signal.frequency * rng.choice(model.rate(gps, "H1")) * (gps - START)
        cycles -= noise[0].heterodyne.turns(gps, "H1")
        added[0] = 1e-24 * phasor(cycles + rng.random()).astype(complex)
    power = sum(
        4 * each.step * np.sum(np.abs(own / NOISE) ** 2) for each, own in zip(noise, added, strict=True)
    )
    series = [
        replace(each, samples=each.samples + own * snr / power**0.5)
        for each, own in zip(noise, added, strict=True)
    ]
    return observe(nbdask.Data.from_series(series), band), Template(signal.frequency)


def analysed(case: Case, seed: int) -> Targeted:
    observation, template = observed(case, seed)
    atoms = compute_atoms(observation, template)
    return infer(observation, atoms, Likelihood.of(atoms), Settings())


def trial(case: Case, seed: int) -> tuple[float, float, bool]:
    found = analysed(case, seed)
    return found.tests.p_value, found.tests.p_off_source, found.significant


def crab_observation(folder: Path) -> Observation:
    pulsar = nbdask.read_par(folder / "J0534+2200.par")
    data = nbdask.open_data(f"{folder}/O1_Crab_*.txt.gz", heterodyne_par=pulsar)
    model = PhaseModel(pulsar, (data.start + data.end) / 2)
    return observe(data, Band(model, 2 * model.frequency - 0.008, 2 * model.frequency + 0.008))


def crab_p_values(folder: Path, count: int) -> list[float]:
    """The off-source p-values of the Crab's O1 data, at wrong frequencies within ±7 mHz."""
    observation = crab_observation(folder)
    model = observation.phase_model
    found = []
    for offset in np.linspace(-0.007, 0.007, count + count % 2):
        atoms = compute_atoms(observation, Template(2 * model.frequency + offset))
        found.append(off_source_p(atoms.two_f, off_source_two_f(observation, atoms)))
    return found


def uniformity(p_values: Sequence[float]) -> dict:
    low = float(np.mean(np.less_equal(p_values, 0.1)))
    return {"trials": len(p_values), "under_a_tenth": low, "ks": stats.kstest(p_values, "uniform").pvalue}


def blocks(numbers: dict) -> dict[str, str]:
    rates = [[name, *each.values()] for name, each in numbers["cases"].items()]
    uniform = [
        [name, f"{each['trials']:,}", f"{each['under_a_tenth']:.1%}", f"{each['ks']:.2g}"]
        for name, each in numbers["uniform"].items()
    ]
    return {
        "targeted rates": table(["data", "tries", "`p_value` ≤ 1%", "`significant`"], rates),
        "targeted p-values": table(["p-value and data", "tries", "at most 0.1", "KS p-value"], uniform),
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = options(__doc__)
    parser.add_argument("--o1-crab", type=Path, metavar="FOLDER", help="the Crab's O1 data")
    args, cases, uniform, first = parser.parse_args(arguments), {}, {}, 0
    for name, case in CASES.items():
        count = args.trials or (2 if args.small else case.trials)
        gaussian, off_source, significant = np.transpose(
            each_seed(partial(trial, case), range(first, first + count))
        )
        cases[name] = {
            "trials": count,
            "low_p": int(np.sum(gaussian <= 0.01)),
            "significant": int(significant.sum()),
        }
        if not case.snr[1]:
            uniform["off-source, Gaussian noise"] = uniformity(off_source)
        first += count
    if args.o1_crab:
        found = crab_p_values(args.o1_crab, args.trials or (4 if args.small else 200))
        uniform["off-source, the Crab's O1 data at wrong frequencies"] = uniformity(found)
    numbers = {"cases": cases, "uniform": uniform}
    print(*blocks(numbers).values(), sep="\n\n")
    if not (args.small or args.trials):
        publish("measure_targeted", numbers, args.page)
    false = [cases[name] for name, case in CASES.items() if case.kind != "signal" or not case.snr[1]]
    is_wrong = any(each["significant"] > MOST_FALSE * each["trials"] for each in false)
    return int(is_wrong or any(each["ks"] < SIGNIFICANCE for each in uniform.values()))


if __name__ == "__main__":
    sys.exit(main())
