"""Measure the search that tracks a wandering frequency.

python -m workflows.measure_tracking [--small] [--reference FOLDER] [PART ...]

FOLDER holds ``segments`` and ``o1-crab``. Without it the gaps are random, and there is no ``real-noise``.
With it, a run of all the parts also plans the search for Sco X-1.
"""

import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

import nbdask
from nbdask.preprocess.signal import random_walk
from nbdask.timing.parfile import parse_par
from workflows import measure_lines
from workflows.manual import publish, table
from workflows.measure_false_alarms import LEVELS, alarms, moved_pulsar
from workflows.measuring import DOCS
from workflows.scenes import DAY, START, Scene, each_seed, is_louder, isotropic, options, too_few, too_many
from workflows.timing_scenes import ORBIT, Uncertain

NETWORK = {"H1": 1e-23, "L1": 0.8e-23, "V1": 2e-23}
#: Coherence times in days, for 20 days of data.
NOISE_LENGTHS = 1 / 6, 0.5, 1.5, 4
#: The days of data and the coherence time of each row.
LIMIT_CASES = (20, 0.5), (12, 2)
SIGNAL_CASES = list(product(("wandering", "steady"), (16, 30, 300)))
#: The greatest step of the injected frequency in each coherence time, in bins.
RATES = 0, 0.1, 0.2, 0.35, 0.5, 1, 2
SOURCES = {
    "isolated": Uncertain({}, days=12),
    "in a binary": Uncertain({}, ORBIT, days=12),
    "A1 and T0 searched": Uncertain({"A1": 0.01, "T0": 0.008}, ORBIT, days=12),
}
#: The most by which the score may differ from that of LALSuite's 2F.
SCORE_ERROR = 0.03


def tracking(days: float) -> dict:
    return {"coherence_time": days * DAY, "track": True}


def wandering(signal: nbdask.Signal, data: nbdask.Data, days: float, rng, bins: float = 1) -> nbdask.Signal:
    """The signal with a random walk of up to so many bins in each of so many days."""
    walk = random_walk(
        data.start - rng.random() * days * DAY, data.end, signal.reference_gps, days * DAY, rng
    )
    return replace(signal, wandering=[(gps, bins * offset) for gps, offset in walk])


def track_error(found: dict, gps: Sequence[float], frequencies: Sequence[float], length: float) -> float:
    """The rms distance of a candidate's track from the true one, in bins, with the segments' weights."""
    errors = found["track"]["frequency"] - np.interp(found["track"]["gps"], gps, frequencies)
    return float(np.sqrt(np.average(errors**2, weights=found["track"]["weight"])) * 2 * length)


def lalsuite(seed: int, _: Path | None = None) -> dict[str, float]:
    from workflows.speed import orbits, tracking, weave

    scene, rng, length = list(SOURCES.values())[seed % len(SOURCES)], np.random.default_rng(seed), 86_400
    signal = scene.signal(values := scene.draw(rng), 30 * scene.unit_h0, rng)
    keys, count = orbits.source(values, replace(signal, frequency=scene.frequency)), scene.days
    true = scene.frequency + np.cumsum(rng.uniform(-1, 1, count + 1)) / (2 * length)
    with tempfile.TemporaryDirectory() as work:
        ends, sources = (
            scene.frequency + np.array([-0.1, 0.1]),
            tracking.wandering_sources(keys, length, true),
        )
        sfts = weave.make_sfts(Path(work) / "sfts", count * length, ends, sources, seed + 1)
        search = scene.search(nbdask.open_data(sfts), coherence_time=length, track=True, statistic="2F")
        found, axis = (result := search.run(quick=True))["loudest"], result.dataset()["frequency"].values
        if scene.half:
            best = result.dataset()["peak"].max(["sub_band", "lambda_"]).idxmax()
            keys = orbits.source(
                values | {key: float(result.dataset()[key].sel(timing=best)) for key in scene.half}, signal
            )
        band, step = (ends[0] + 0.06, ends[1] - 0.06), result["frequency_step"]
        theirs = [
            tracking.segment(sfts, band, step, length, each, False).two_f(keys | {"Freq": axis[0]}, len(axis))
            for each in range(count)
        ]
    return {
        "detected": result["detected"] and len(result["candidates"]) == 1,
        "ratio": found["statistic"] / tracking.viterbi(np.array(theirs)),
        "error": track_error(found, START + length * np.arange(count + 1), true, length),
    }


def noise(seed: int, reference: Path | None) -> dict[str, bool]:
    network = dict(list(NETWORK.items())[: 1 + seed % 3])
    lists = (
        tuple(f"{name}:{reference}/segments/o3a_{name}_times.dat" for name in network) if reference else ()
    )
    scene = Scene(
        isotropic(np.random.default_rng(seed % 20)), network, band=0.01, spindowns=0, segments=lists
    )
    settings = tracking(NOISE_LENGTHS[seed % len(NOISE_LENGTHS)]) | {"statistic": ("S", "2F")[seed // 12 % 2]}
    return _alarms(scene.search(scene.observe(seed), p_threshold=LEVELS[0], **settings))


@cache
def _crab(folder: Path) -> tuple[nbdask.Pulsar, nbdask.Data]:
    pulsar = nbdask.read_par(folder / "J0534+2200.par")
    return pulsar, nbdask.open_data(sorted(folder.glob("*.txt.gz")), heterodyne_par=pulsar)


def real_noise(seed: int, reference: Path) -> dict[str, bool]:
    pulsar, data = _crab(reference / "o1-crab")
    moved, settings = moved_pulsar(pulsar, np.random.default_rng(seed)), tracking((1, 5)[seed % 2])
    return _alarms(nbdask.Search(data, moved, band=0.012, p_threshold=LEVELS[0], **settings).run(quick=True))


def _alarms(result: nbdask.Result) -> dict[str, bool]:
    return dict(zip(("tenth", "hundredth", "empirical"), alarms(result), strict=True))


def lines(seed: int, _: Path | None = None) -> dict[str, bool]:
    return measure_lines.trial(seed, tracking((0.25, 1)[seed // 45 % 2]))


@cache
def _limit(number: int) -> tuple[Scene, nbdask.Data, nbdask.Result]:
    days, length = LIMIT_CASES[number % len(LIMIT_CASES)]
    scene = Scene(isotropic(np.random.default_rng(number)), days=days, band=3e-3, spindowns=100)
    data = scene.observe(number)
    return scene, data, scene.search(data, quick=False, p_threshold=1e-6, **tracking(length))


def limits(seed: int, _: Path | None = None) -> dict[str, bool]:
    """Whether a signal at the limit, added to the same noise, is louder than its loudest event."""
    (scene, data, quiet), rng = _limit(seed % (3 * len(LIMIT_CASES))), np.random.default_rng(seed)
    length, h0 = LIMIT_CASES[seed % len(LIMIT_CASES)][1], quiet["upper_limit"]["h0"]
    signal = scene.random_signal(data, 1, rng, rng.uniform(-0.45, 0.45) * scene.band)
    signal = wandering(replace(signal, amplitude=replace(signal.amplitude, h0=h0)), data, length, rng)
    search = nbdask.Search(scene.with_signal(data, signal), scene.pulsar, **scene.region | tracking(length))
    return {"louder": is_louder(search, quiet)}


def signals(seed: int, _: Path | None = None) -> dict[str, float]:
    (kind, snr), rng = SIGNAL_CASES[seed % len(SIGNAL_CASES)], np.random.default_rng(seed)
    scene = Scene(isotropic(rng), dict(list(NETWORK.items())[: rng.integers(1, 4)]), 16, spindowns=0)
    signal = scene.random_signal(data := scene.observe(seed), snr, rng, rng.uniform(-3e-4, 3e-4))
    signal = wandering(signal, data, 0.5, rng, kind == "wandering")
    result = scene.search(scene.with_signal(data, signal), **tracking(0.5))
    if not result["candidates"]:
        return {}
    found, (gps, offsets) = result["candidates"][0], np.transpose(signal.wandering)
    true = {"frequency": signal.frequency, "h0": signal.amplitude.h0}
    return {
        "above": True,
        "detected": result["detected"],
        "alone": len(result["candidates"]) == 1,
        "named": (found["simplest_model"] == "tracked") == (kind == "wandering"),
        **{
            key: found["intervals"][key][0] <= each <= found["intervals"][key][1]
            for key, each in true.items()
        },
        "error": track_error(found, gps, signal.frequency + offsets, 0.5 * DAY),
    }


def overtaking(seed: int, _: Path | None = None) -> dict[str, bool]:
    """Whether each search passes its threshold for 0.1 Hz, for one signal of SNR 14 in 60 days."""
    rng, scene, found = np.random.default_rng(seed), Scene(days=60, band=4e-4, spindowns=0), {}
    signal = scene.random_signal(data := scene.observe(seed), 14, rng, rng.uniform(-1e-5, 1e-5))
    both = scene.with_signal(data, wandering(signal, data, 1, rng, RATES[seed % len(RATES)]))
    for name, track in (("sum", False), ("tracked", True)):
        grid = (
            nbdask.Search(both, scene.pulsar, **scene.region, coherence_time=DAY, track=track)
            .dataset()
            .compute()
        )
        trials = 0.1 / grid.attrs["frequency_step"]
        found[name] = bool(grid["peak"].max() > nbdask.threshold(grid, 0.01, lambda _, n=trials: n))
    return found


def sco_x1(reference: Path) -> list[dict]:
    """Plans for O3's times in H1 and L1, with equal noise. The source is that of the guide."""
    text = (DOCS / "guides/tracking.md").read_text("utf-8").partition("sco.par <<END")[2].partition("END")[0]
    lists = [
        f"{name}:{reference}/segments/{run}_{name}_times.dat"
        for name in ("H1", "L1")
        for run in ("o3a", "o3b")
    ]
    settings = {
        "vary": {"A1": (1.45, 3.25)},
        "timing_errors": 3,
        "noise": 1e-23,
        "segments": lists,
        **tracking(10),
    }
    source = parse_par(text, "docs/guides/tracking.md")
    plans = [nbdask.plan(source, frequency=(each, each + 0.1), **settings) for each in (60, 100)]
    return [
        {
            "frequency": each["frequency_range"][0],
            "solutions": each["timing_solutions"],
            "depth": 1e-23 / each["sensitivity"]["h0"],
            "core_hours": each["cost"]["core_seconds"] / 3600,
        }
        for each in plans
    ]


#: Each part's trial, the names of its rows, and the number of trials for each row.
PARTS = {
    "lalsuite": (lalsuite, list(SOURCES), 4),
    "noise": (noise, [f"{24 * each:g}h" for each in NOISE_LENGTHS], 250),
    "real-noise": (real_noise, ["1d", "5d"], 100),
    "lines": (lines, ["; ".join(map(", ".join, each)) for each in measure_lines.NETWORKS], 335),
    "limits": (limits, [f"{days} days in {24 * each:g}h" for days, each in LIMIT_CASES], 300),
    "signals": (signals, [f"{kind}, SNR {snr}" for kind, snr in SIGNAL_CASES], 30),
    "overtaking": (overtaking, [f"{each:g}" for each in RATES], 60),
}


def summarise(part: str, found: list[dict]) -> dict[str, float]:
    """The sum of each number over the trials of one row."""
    sums = {key: float(sum(each.get(key, 0) for each in found)) for key in sorted(set().union(*found))}
    ratios = [each["ratio"] for each in found] if part == "lalsuite" else []
    return sums | {"trials": len(found)} | ({"least": min(ratios), "most": max(ratios)} if ratios else {})


def is_wrong(part: str, rows: dict[str, dict]) -> bool:
    total = sum(map(Counter, rows.values()), Counter())
    count = total["trials"]
    if part == "lalsuite":
        errors = (max(1 - each["least"], each["most"] - 1) for each in rows.values())
        return max(errors) > SCORE_ERROR or total["error"] > count or too_few(total["detected"], count, 0.99)
    if part == "lines":
        return bool(total["small p"]) or too_many(total["detection"], count, measure_lines.FALSE_ALARMS)
    if part == "limits":
        return too_few(total["louder"], count, 0.95)
    if part == "signals":
        return any(too_few(total[key], total["above"], 0.85) for key in ("detected", "frequency", "h0"))
    return too_many(total["tenth"], count, LEVELS[0]) or too_many(total["hundredth"], count, LEVELS[1])


def blocks(numbers: dict) -> dict[str, str]:
    def rows(part: str, keys: Sequence[str], of: str = "trials", title: str = "{}") -> list[list[str]]:
        return [
            [title.format(name), f"{each[of]:,.0f}", *(f"{each.get(key, 0) / each[of]:.1%}" for key in keys)]
            for name, each in numbers[part].items()
        ]

    def with_error(part: str, found: list[list[str]], of: str) -> list[list[str]]:
        pairs = zip(found, numbers[part].values(), strict=True)
        return [[*row, f"{each['error'] / each[of]:.2f}"] for row, each in pairs]

    alarm_keys, error = ("tenth", "hundredth", "empirical"), "error of the track, bins rms"
    scores = [
        [*row, f"{each['least']:.3f} to {each['most']:.3f}"]
        for row, each in zip(rows("lalsuite", ["detected"]), numbers["lalsuite"].values(), strict=True)
    ]
    with_lines = [
        [*row, f"{each.get('small p', 0):.0f}", f"{each['found']:.0f} of {each['signals']:.0f}"]
        for row, each in zip(rows("lines", ["detection", "outlier"]), numbers["lines"].values(), strict=True)
    ]
    kept = rows("signals", ["detected", "alone", "named", "frequency", "h0"], "above")
    return {
        "tracking against lalsuite": table(
            ("source", "signals", "one detection", "score over LALSuite's", error),
            with_error("lalsuite", scores, "trials"),
        ),
        "tracking false alarms": table(
            (
                "noise, and coherence time",
                "searches",
                "alarms at 10%",
                "alarms at 1%",
                "empirical threshold used",
            ),
            rows("noise", alarm_keys, title="Gaussian, {}")
            + rows("real-noise", alarm_keys, title="O1 Crab, {}"),
        ),
        "tracking lines": table(
            (
                "detectors; those with lines",
                "searches",
                "`detection`",
                "`outlier`",
                "detections with p < 1e-4",
                "signal found",
            ),
            with_lines,
        ),
        "tracking coverage": table(
            ("case", "injections", "louder than the loudest event"), rows("limits", ["louder"])
        ),
        "tracking signals": table(
            (
                "signal",
                "above the threshold",
                "detections",
                "one candidate",
                "rightly named",
                "f in its interval",
                "h₀ in its interval",
                error,
            ),
            with_error("signals", kept, "above"),
        ),
        "tracking sco": table(
            ("band", "orbits", "depth, /√Hz", "core-hours"),
            (
                (
                    "{frequency:g} to {frequency:g}.1 Hz".format(**each),
                    f"{each['solutions']:,}",
                    f"{each['depth']:.0f}",
                    f"{each['core_hours']:.0f}",
                )
                for each in numbers["sco"]
            ),
        ),
        "tracking overtakes": table(
            ("greatest step in each segment, bins", "signals", "found by the sum", "found by tracking"),
            rows("overtaking", ["sum", "tracked"]),
        ),
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = options(__doc__)
    parser.add_argument("--reference", type=Path, help="the folder of real segment lists and data")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(PARTS)}")
    args, numbers = parser.parse_args(arguments), {}
    for part in args.parts or [each for each in PARTS if args.reference or each != "real-noise"]:
        trial, names, count = PARTS[part]
        seeds = range(len(names) * (args.trials or (1 if args.small else count)))
        found = each_seed(partial(_quietly, trial, args.reference), seeds)
        numbers[part] = {name: summarise(part, found[n :: len(names)]) for n, name in enumerate(names)}
        print(part, *numbers[part].items(), sep="\n  ")
    if not args.small:
        planned = {"sco": sco_x1(args.reference)} if args.reference and not args.parts else {}
        publish("measure_tracking", numbers | planned, args.page)
    return int(any(is_wrong(*each) for each in numbers.items()))


def _quietly(trial, reference: Path | None, seed: int) -> dict:
    with warnings.catch_warnings(action="ignore", category=nbdask.InputWarning):
        return trial(seed, reference)


if __name__ == "__main__":
    sys.exit(main())
