"""Measure the coverage of the upper limits.

Each case searches some data for its limit. It then adds signals of that amplitude to the time series, one at
a time, and cleans, weights and searches the data again. 95% should be louder than the loudest event.

    python -m workflows.measure_limit_coverage [--o1-crab FOLDER] [--write]
"""

import argparse
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np

import nbdask
from workflows.manual import publish, table

PAR = "PSRJ J0835-4510\nRAJ 08:35:20.6\nDECJ -45:10:35\nF0 11.19\nF1 -1.56e-11\nPEPOCH 58600\nUNITS TDB\n"
SIDEREAL_FREQUENCY = 1 / 86_164.0905
#: A case fails if it is further than this many standard errors from the confidence.
TOLERANCE = 3.0
CONFIDENCE = 0.95


@dataclass(frozen=True)
class Case:
    name: str
    data: nbdask.Data
    pulsar: nbdask.Pulsar
    settings: dict
    injections: int
    amplitude: str = "h0"
    #: Whether each signal has the limit of the sub-band that it falls in.
    by_sub_band: bool = False
    #: How a signal is added to the data, and within what width around it, in Hz.
    add_signal: Callable[..., nbdask.Data] = nbdask.add_signal
    band: float = 0.1


def cases(small: bool, crab: Path | None) -> Iterator[Case]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "star.par").write_text(PAR + "EPHEM DE440\n")
        star = nbdask.read_par(Path(folder, "star.par"))
    count, region = 150 if small else 1000, {"band": 0.004, "spindown": (-3.6e-11, -2.6e-11)}
    noise = {"H1": 1e-23, "L1": 2e-23}
    two = nbdask.simulate(star, days=15, duty_cycle=0.6, noise=noise, band=0.005, seed=1)
    one = nbdask.simulate(star, detectors="V1", days=20, duty_cycle=0.8, band=0.005, seed=2)
    yield Case("H1 and L1 with gaps, S", two, star, region, count)
    if not small:
        paper = region | {"grid": "paper", "statistic": "2F"}
        yield Case("V1, the paper's grid, 2F", one, star, paper, count)
        yield Case("V1, the paper's grid, S, fixed H₀", one, star, region | {"grid": "paper"}, count, "H0")
        wide = region | {"sub_band": 4e-4}
        yield Case("H1 and L1 with gaps, S, sub-bands", two, star, wide, count, by_sub_band=True)
    if crab:
        pulsar = nbdask.read_par(crab / "J0534+2200.par")
        data = nbdask.open_data(sorted(crab.glob("*.txt.gz")), heterodyne_par=pulsar)
        yield Case("O1 Crab data, 2F", data, pulsar, {"band": 0.016, "statistic": "2F"}, count * 2 // 5)


def count_louder(case: Case, rng: np.random.Generator) -> int:
    result = nbdask.Search(case.data, case.pulsar, **case.settings).run()
    limit, sub_bands, louder = result["upper_limit"], result.sub_bands(), 0
    for _ in range(case.injections):
        frequency, (low, high) = rng.uniform(*limit["frequency_range"]), limit["frequency_range"]
        size, level = limit[case.amplitude], limit["loudest_statistic"]
        if case.by_sub_band:
            own = sub_bands.isel(sub_band=np.searchsorted(sub_bands["high"], frequency))
            size, level, low, high = (own[key].item() for key in (case.amplitude, "statistic", "low", "high"))
        angles = rng.uniform(-1, 1), rng.uniform(0, math.pi), rng.uniform(0, 2 * math.pi)
        h0 = size / getattr(nbdask.Amplitude(1, *angles), case.amplitude)
        spindown = 2 * frequency * rng.uniform(*limit["lambda_range"])
        signal = nbdask.Signal(
            case.pulsar, nbdask.Amplitude(h0, *angles), frequency, spindown, result["reference_gps"]
        )
        data = case.add_signal(case.data, signal, band=case.band)
        grid = nbdask.Search(data, case.pulsar, **case.settings).dataset()
        louder += loudest_near(grid, frequency, low, high) > level
    return louder


def loudest_near(grid, frequency: float, low: float, high: float) -> float:
    """The loudest template at the signal or one of its sidereal sidelobes, at any spin-down.

    Other templates must not count: every injection changes the original loudest event slightly, and half
    of the injections raise it.
    """
    axis, step = grid["frequency"].values, grid.attrs["frequency_step"]
    lobes = frequency + SIDEREAL_FREQUENCY * np.arange(-4, 5)
    near = (np.abs(axis[:, None] - lobes).min(axis=1) < 3 * step) & (axis > low - step / 2) & (axis < high)
    return float(grid["statistic"].transpose("frequency", ...).values[near].max())


def standard_error(injections: int) -> float:
    return math.sqrt(CONFIDENCE * (1 - CONFIDENCE) / injections)


def blocks(numbers: dict) -> dict[str, str]:
    counts = numbers["cases"]
    coverage = {name: each["louder"] / each["injections"] for name, each in counts.items()}
    rows = [
        (name, f"{n:,}", f"{coverage[name]:.1%}", f"±{standard_error(n):.1%}")
        for name, each in counts.items()
        for n in [each["injections"]]
    ]
    return {
        "coverage": table(("case", "injections", "louder than the loudest event", "standard error"), rows),
        "coverage headline": f"The {CONFIDENCE:.0%} upper limits cover {min(coverage.values()):.1%} to "
        f"{max(coverage.values()):.1%} of injections.",
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="one case, with few signals")
    parser.add_argument("--o1-crab", type=Path, metavar="FOLDER", help="add a case in these real data")
    parser.add_argument("--write", action="store_true", help="store the numbers, and update the manual")
    args = parser.parse_args(arguments)
    counts, failed = {}, False
    for seed, case in enumerate(cases(args.small, args.o1_crab)):
        with dask.config.set(scheduler="synchronous"):
            louder = count_louder(case, np.random.default_rng(seed))
        failed |= abs(louder / case.injections - CONFIDENCE) > TOLERANCE * standard_error(case.injections)
        counts[case.name] = {"injections": case.injections, "louder": louder}
        print(f"{case.name}: {louder} of {case.injections} injections are louder", flush=True)
    if args.write:
        publish("measure_limit_coverage", {"cases": counts})
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
