"""Compare the two-harmonic result with LALSuite's nested sampler, in its values and in its time.

    python -m workflows.benchmark_dual_harmonic [--case NAME] [--write]

The data are three days of LALSuite's heterodyned model in H1 and L1. In noise the posterior of C₂₁ has a long
tail, which makes the sampler's limit noisy. So the sampler is run with several seeds, and a direct sum over
LALSuite's model is given too. The times are processor times. nbdask's is that of a whole ``--targeted
--dual-harmonic`` search of data in memory, so it includes their cleaning, the result at one harmonic, and
each detector's own results. The workflow takes about 12 minutes on two cores.
"""

import argparse
import resource
import statistics
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import nbdask
from nbdask.timing.parfile import parse_par
from workflows.lal_targeted import DETECTORS, direct_sum, sample, write_text
from workflows.manual import publish, table
from workflows.measure_posteriors import PAR
from workflows.measuring import hardware

STAR = PAR + "EPHEM DE405\n"
SIGNAL = "C21 1.5e-24\nPHI21 1.0\nC22 4e-25\nPHI22 2.2\nCOSIOTA 0.4\nPSI 0.3\n"
#: The signal's keys, and the sampler's runs, live points, and steps in each Markov chain.
CASES = {"noise": ("", 4, 500, 200), "signal": (SIGNAL, 2, 750, 30)}
#: The priors end far beyond the limits, since the sampler's limits do not ignore that end.
END = 1e-23
#: The most by which the limits may differ, the same for ln B in noise, and the least ratio of the times.
LIMITS_WITHIN, LN_B_WITHIN, LEAST_RATIO = 0.1, 0.5, 500


def compare(folder: Path, likelihood: str, keys: str, runs: int, live: int, steps: int) -> dict:
    """Each code's C₂₁ limit, C₂₂ limit, ln B and seconds."""
    paths, star = [write_text(folder, STAR + keys, each) for each in (2, 1)], parse_par(STAR, "the Crab")
    data, seconds = nbdask.open_data(paths[0], data_1f=paths[1], heterodyne_par=star), []
    settings = {"targeted": True, "dual_harmonic": True, "likelihood": likelihood, "h0_max": END}
    for _ in range(5):
        start = time.process_time()
        ours = nbdask.Search(data, star, **settings).run()["targeted"]["dual_harmonic"]
        seconds.append(time.process_time() - start)

    files = [f"{name}_{harmonic}f.txt" for name in DETECTORS for harmonic in (1, 2)]
    priors = {"C21": END, "C22": END, "PHI21": 2 * np.pi, "PHI22": 2 * np.pi}
    flags = ["--harmonics", "1,2", *["--gaussian-like"] * (likelihood == "gaussian"), "--Nmcmc", str(steps)]
    start = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    with ThreadPoolExecutor(2) as pool:
        found = list(
            pool.map(
                lambda seed: sample(folder, STAR, files, priors, live, *flags, seed=seed), range(1, runs + 1)
            )
        )
    taken = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - start

    def values(runs: list) -> list[float]:
        abouts, samples, weights = zip(*runs, strict=True)
        limits = (
            np.quantile(
                np.concatenate(samples)[key], 0.95, weights=np.concatenate(weights), method="inverted_cdf"
            )
            for key in ("C21", "C22")
        )
        return [*map(float, limits), statistics.mean(float(each["log_bayes_factor"]) for each in abouts)]

    return {
        "nbdask": [ours["C21_limit"], ours["C22_limit"], ours["ln_bayes_factor"], statistics.median(seconds)],
        "LALSuite": [*values(found), taken],
        "each run": [values([each]) for each in found],
        "direct sum": direct_sum(folder, STAR, END),
        "sampler": f"{runs} runs of {live:,} live points and {steps} steps",
        "hardware": hardware(),
    }


def blocks(numbers: dict) -> dict[str, str]:
    rows = []
    for name, each in numbers.items():
        for code in ("nbdask", "direct sum", "LALSuite"):
            first, second, ln_bayes_factor, *seconds = each[code]
            time = f"{seconds[0]:.3g} s" if seconds else "–"
            if code == "LALSuite":
                time += f", {seconds[0] / each['nbdask'][3]:,.0f} times as long"
                code = f"the sampler, with {each['sampler']}"
            rows.append([name, code, f"{first:.2e}", f"{second:.2e}", f"{ln_bayes_factor:.2f}", time])
        runs, forms = np.transpose(each["each run"]), (".2e", ".2e", ".2f")
        spreads = (f"{own.min():{form}} to {own.max():{form}}" for own, form in zip(runs, forms, strict=True))
        rows.append([name, "its single runs", *spreads, "–"])
    header = ["data", "code", "limit on C₂₁", "limit on C₂₂", "ln B", "processor time"]
    return {"two harmonics": f"{table(header, rows)}\n\nMeasured on {each['hardware']}."}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=CASES, help="run only this one")
    parser.add_argument("--likelihood", choices=("gaussian", "student-t"), default="gaussian")
    parser.add_argument("--write", action="store_true", help="store the numbers, and update the manual")
    args, numbers, is_wrong = parser.parse_args(arguments), {}, False
    for name in [args.case] if args.case else CASES:
        with tempfile.TemporaryDirectory() as folder:
            found = compare(Path(folder), args.likelihood, *CASES[name])
        numbers[name + ", Student's t" * (args.likelihood != "gaussian")] = found
        ours, theirs = np.array([found["nbdask"], found["LALSuite"]])
        is_wrong |= bool(np.abs(ours[:2] / theirs[:2] - 1).max() > LIMITS_WITHIN)
        is_wrong |= bool(name == "noise" and abs(ours[2] - theirs[2]) > LN_B_WITHIN)
        is_wrong |= bool(theirs[3] < LEAST_RATIO * ours[3])
    print(*blocks(numbers).values())
    if args.write:
        publish("benchmark_dual_harmonic", numbers)
    return int(is_wrong)


if __name__ == "__main__":
    raise SystemExit(main())
