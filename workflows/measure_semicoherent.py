"""Measure a semi-coherent search's false alarms, the coverage of its limits, and its follow-up of signals.

    python -m workflows.measure_semicoherent PART [--small] [--segments FOLDER] [--o1-crab FOLDER]

The parts ``real-noise`` and ``crab`` need the O1 Crab data.
"""

import re
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import numpy as np

import nbdask
from workflows import measure_limit_coverage as coverage
from workflows.manual import publish, scientific, table
from workflows.measure_false_alarms import OFFSET_RANGE
from workflows.scenes import DAY, Scene, isotropic, options, too_few, too_many

#: Each search runs at the first false-alarm probability. Its `p_overall` says whether it passes the second.
LEVELS = (0.1, 0.01)
#: The coherence times of the searches of 20 days of noise, in turn. The last leaves a short segment.
SIMULATED_TIMES, REAL_TIMES = ("4h", "1d", "3d", "9d"), ("1d", "5d", "20d")
SNRS = (14, 30, 100)


def with_jumps(
    data: nbdask.Data, signal: nbdask.Signal, *, band: float, every: float, rng: np.random.Generator
) -> nbdask.Data:
    """The data with a signal whose phase is drawn again ``every`` so many seconds from their start."""
    phases = np.exp(2j * np.pi * rng.random(1 + int((data.end - data.start) / every)))
    pairs = zip(
        *(each.read(signal.band(band)) for each in (data, nbdask.add_signal(data, signal, band=band))),
        strict=True,
    )
    return nbdask.Data.from_series(
        replace(
            noise,
            samples=(
                noise.samples
                + (both.samples - noise.samples) * phases[((noise.gps - data.start) // every).astype(int)]
            ).astype(np.complex64),
        )
        for noise, both in pairs
    )


def alarms(result: nbdask.Result) -> list[bool]:
    """Whether there is a detection or an outlier at each level, and whether the fit set the threshold."""
    live = [each["p_overall"] for each in result["candidates"] if each["status"] != "vetoed"]
    flags = [min(live, default=1) < level for level in LEVELS]
    return [*flags, result["thresholds"]["decided_by"] == "empirical"]


def simulated_alarm(seed: int, segments: Path | None) -> tuple[str, list[bool]]:
    """One to three detectors, S and 2F in turn, and a new sky position for every 48 searches."""
    noise = dict(list({"H1": 1e-23, "L1": 0.8e-23, "V1": 2e-23}.items())[: 1 + seed % 3])
    lists = tuple(f"{name}:{segments}/o3a_{name}_times.dat" for name in noise) if segments else ()
    position, time = isotropic(np.random.default_rng(seed // 48)), SIMULATED_TIMES[seed % 4]
    scene = Scene(position, noise, days=20, band=4e-3, spindowns=100, segments=lists)
    settings = {"coherence_time": time, "statistic": ("S", "2F")[seed // 4 % 2], "p_threshold": LEVELS[0]}
    return time, alarms(scene.search(scene.observe(seed), **settings))


def open_crab(folder: Path) -> tuple[nbdask.Data, nbdask.Pulsar]:
    pulsar = nbdask.read_par(folder / "J0534+2200.par")
    return nbdask.open_data(sorted(folder.glob("*.txt.gz")), heterodyne_par=pulsar), pulsar


def real_alarm(seed: int, data: nbdask.Data, pulsar: nbdask.Pulsar) -> tuple[str, list[bool]]:
    """Short segments see the same noise at nearby positions, so each search also has its own f and ḟ."""
    rng, time = np.random.default_rng(seed), REAL_TIMES[seed % 3]
    shift = np.sqrt(rng.uniform(*np.square(OFFSET_RANGE))) * np.exp(2j * np.pi * rng.random())
    ra, dec = np.degrees([pulsar.ra + shift.real / np.cos(pulsar.dec), pulsar.dec + shift.imag])
    with tempfile.TemporaryDirectory() as scratch:
        timing = re.sub(r"(?m)^(RAJ|DECJ)\s.*\n", "", pulsar.text)
        Path(scratch, "moved.par").write_text(f"RAJD {ra}\nDECJD {dec}\n{timing}")
        moved = nbdask.read_par(Path(scratch, "moved.par"))
    centre = nbdask.Signal.from_par(moved, (data.start + data.end) / 2)
    low, spindown = centre.frequency + rng.uniform(-7e-3, 3e-3), centre.spindown + rng.uniform(-2e-11, 2e-11)
    region = {
        "frequency": (low, low + 4e-3),
        "spindown": (spindown - 5e-13, spindown + 5e-13),
        "keep": "peaks",
    }
    settings = {"coherence_time": time, "statistic": ("S", "2F")[seed // 3 % 2], "p_threshold": LEVELS[0]}
    return time, alarms(nbdask.Search(data, moved, **region, **settings).run(quick=True))


def count_alarms(trial: Callable[[int], tuple[str, list[bool]]], trials: int) -> tuple[dict, bool]:
    """For each coherence time and for all: the searches, their alarms, and the fitted thresholds."""
    times, flags = map(np.array, zip(*map(trial, range(trials)), strict=True))
    groups = {time: times == time for time in dict.fromkeys(times.tolist())} | {"all": times != ""}
    counts = {name: [int(own.sum()), *flags[own].sum(axis=0).tolist()] for name, own in groups.items()}
    pairs = zip(counts["all"][1:], LEVELS, strict=False)
    return counts, not any(too_many(n, trials, level) or too_few(n, trials, level / 2) for n, level in pairs)


def limit_cases(injections: int, crab: Path | None) -> list[coverage.Case]:
    two, rng = next(coverage.cases(True, None)), np.random.default_rng(0)
    one = nbdask.simulate(two.pulsar, detectors="V1", days=10, duty_cycle=0.8, band=0.005, seed=2)

    def case(name: str, data: nbdask.Data, hours: float, statistic: str) -> coverage.Case:
        settings = two.settings | {"coherence_time": hours * 3600, "statistic": statistic}
        add = partial(with_jumps, every=hours * 3600, rng=rng)
        return coverage.Case(name, data, two.pulsar, settings, injections, band=0.004, add_signal=add)

    cases = [
        case("H1 and L1, 15 days in 2d, S", two.data, 48, "S"),
        case("V1, 10 days in 3h, 2F", one, 3, "2F"),
    ]
    if crab:
        settings = {"band": 0.008, "coherence_time": "5d"}
        cases.append(coverage.Case("O1 Crab data in 5d, S", *open_crab(crab), settings, injections // 3))
    return cases


def count_covered(cases: Sequence[coverage.Case]) -> tuple[dict, bool]:
    counts = {
        each.name: [each.injections, coverage.count_louder(each, np.random.default_rng(seed))]
        for seed, each in enumerate(cases)
    }
    return counts, all(
        abs(louder / count - coverage.CONFIDENCE) < coverage.TOLERANCE * coverage.standard_error(count)
        for count, louder in counts.values()
    )


def follow_signal(seed: int, snr: float, days: float) -> list[bool] | None:
    """Search 16 days in segments of one day, for a signal that keeps its phase for ``days``."""
    rng = np.random.default_rng(seed)
    noise = dict(list({"H1": 1e-23, "L1": 1e-23, "V1": 2e-23}.items())[: 1 + seed % 3])
    scene = Scene(isotropic(rng), noise, days=16, spindowns=40)
    data = scene.observe(seed)
    signal = scene.random_signal(data, snr, rng)
    result = scene.search(
        with_jumps(data, signal, band=scene.band, every=days * DAY, rng=rng), coherence_time="1d"
    )
    if not result["candidates"]:
        return None
    best, kept = result["candidates"][0], result["candidates"][0]["coherence"]["coherence_time"] / DAY
    inside = [
        best["intervals"][key][0] <= true <= best["intervals"][key][1]
        for key, true in (("frequency", signal.frequency), ("h0", signal.amplitude.h0))
    ]
    return [best["status"] == "signal", len(result["candidates"]) == 1, abs(kept / days - 1) < 0.1, *inside]


def count_signals(trials: int) -> tuple[dict, bool]:
    counts = {}
    for number, (days, snr) in enumerate((days, snr) for days in (1, 4, 16) for snr in SNRS):
        found = [follow_signal(number * trials + seed, snr, days) for seed in range(trials)]
        passed = np.array([each for each in found if each]).reshape(-1, 5)
        counts[f"{days},{snr}"] = [len(passed), *passed.sum(axis=0).tolist()]
    above, detections, *_ = np.sum(list(counts.values()), axis=0)
    return counts, above > 0 and not too_many(above - detections, above, 0.02)


def crab_limits(folder: Path) -> tuple[dict, bool]:
    data, pulsar = open_crab(folder)
    results = [
        nbdask.Search(data, pulsar, band=0.008, **each).run() for each in ({}, {"coherence_time": "5d"})
    ]
    coherent, summed = (each["upper_limit"]["h0"] for each in results)
    numbers = {"coherent": coherent, "summed": summed, "verdict": results[1]["verdict"]}
    return numbers | {"segments": results[1]["coherent_segments"]}, 1.2 < summed / coherent < 2.2


def _rows(counts: dict[str, list[int]], label: Callable[[str], Sequence[str]]) -> list[list[str]]:
    return [
        [*label(name), f"{total:,}", *(f"{count / max(total, 1):.1%}" for count in rest)]
        for name, (total, *rest) in counts.items()
    ]


def blocks(numbers: dict) -> dict[str, str]:
    rates = _rows(numbers["noise"], lambda time: ("Gaussian, O3a's gaps", time))
    rates += _rows(numbers["real-noise"], lambda time: ("O1 Crab, wrong positions", time))
    levels, crab = [f"alarms at {level:.0%}" for level in LEVELS], numbers["crab"]
    covered = [
        [name, f"{count:,}", f"{louder / count:.1%} ± {coverage.standard_error(count):.1%}"]
        for name, (count, louder) in numbers["limits"].items()
    ]
    outcomes = [
        "detections",
        "one candidate",
        "right coherence time",
        "f in its interval",
        "h₀ in its interval",
    ]
    return {
        "semi-coherent false alarms": table(
            ["noise", "coherence time", "searches", *levels, "empirical threshold used"], rates
        ),
        "semi-coherent coverage": table(["case", "injections", "louder than the loudest event"], covered),
        "semi-coherent signals": table(
            ["phase kept for, days", "SNR", "above the threshold", *outcomes],
            _rows(numbers["signals"], lambda name: name.split(",")),
        ),
        "semi-coherent crab": "In the O1 Crab data, `--band 0.008 --coherence-time 5d` has "
        f"{crab['segments']} segments and the verdict `{crab['verdict']}`. Its limit is\n"
        f"h₀ < {scientific(crab['summed'], 3)}, which is {crab['summed'] / crab['coherent']:.2f} times that "
        "of the coherent search.",
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = options(__doc__)
    parser.add_argument("part", choices=("noise", "real-noise", "limits", "signals", "crab"))
    parser.add_argument("--segments", type=Path, help="a folder with o3a_H1_times.dat and the like")
    parser.add_argument("--o1-crab", type=Path, metavar="FOLDER", help="the real data")
    args = parser.parse_args(arguments)
    if args.part in ("real-noise", "crab") and not args.o1_crab:
        parser.error(f"{args.part} needs --o1-crab")
    if args.part == "noise" and not (args.small or args.segments):
        parser.error("the manual's rate is for real gaps: give --segments")

    def trials(small: int, full: int) -> int:
        return args.trials or (small if args.small else full)

    def real_noise() -> tuple[dict, bool]:
        data, pulsar = open_crab(args.o1_crab)
        return count_alarms(partial(real_alarm, data=data, pulsar=pulsar), trials(3, 300))

    parts = {
        "noise": lambda: count_alarms(partial(simulated_alarm, segments=args.segments), trials(12, 1000)),
        "real-noise": real_noise,
        "limits": lambda: count_covered(
            limit_cases(trials(40, 600), args.o1_crab)[: 1 if args.small else None]
        ),
        "signals": lambda: count_signals(trials(1, 20)),
        "crab": lambda: crab_limits(args.o1_crab),
    }
    with dask.config.set(scheduler="synchronous"):
        numbers, passed = parts[args.part]()
    print(numbers)
    if not args.small:
        publish("measure_semicoherent", {args.part: numbers}, args.page)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
