"""Time a semi-coherent search beside LALSuite's Weave, and measure what each loses to its grids.

    python -m workflows.benchmark_semicoherent --work /tmp/nbdask-speed

It needs Linux, the extra ``dev`` and an otherwise idle machine. It takes about four minutes.
"""

import argparse
import json
import os
import shutil
import sys
from importlib.metadata import version
from pathlib import Path
from statistics import median

import numpy as np

import nbdask
from nbdask.models.semicoherent.sums import segment_atoms
from nbdask.search.observation import observe
from nbdask.timing.angles import parse_dec, parse_ra
from nbdask.timing.template import Template
from workflows.manual import publish, scientific, table
from workflows.measuring import hardware, measure
from workflows.speed.inputs import DAY, DEC, FREQUENCY, RA, START, Case, sfts

LENGTH, SEGMENTS = 5 * DAY, 18
REFERENCE_GPS = START + LENGTH * SEGMENTS / 2
BAND, SPINDOWNS = (FREQUENCY - 0.05, FREQUENCY + 0.05), (-4e-9, 0.0)
#: The default, and a grid that loses about as much as Weave's.
MISMATCHES = (0.05, 0.1)
#: The loss is measured in the same band, over a range of ḟ that holds a few coarse steps of either program.
SIGNALS, LOSS_SPINDOWNS = 48, (-2.03e-9, -1.97e-9)


def injections() -> np.ndarray:
    """Rows of frequency and spin-down. Each signal has a part of the band to itself."""
    rng = np.random.default_rng(0)
    frequencies = np.interp(np.arange(SIGNALS) + rng.uniform(0.4, 0.6, SIGNALS), [0, SIGNALS], BAND)
    return np.c_[frequencies, np.interp(rng.uniform(0.05, 0.95, SIGNALS), [0, 1], LOSS_SPINDOWNS)]


def mean_loss(frequencies: np.ndarray, values: np.ndarray, exact: np.ndarray) -> dict[str, float]:
    """Compare the loudest mean 2F near each signal with the same program's at the signal's own parameters."""
    loudest, own = np.zeros(SIGNALS), np.interp(frequencies, BAND, [0, SIGNALS - 1e-9]).astype(int)
    np.maximum.at(loudest, own, values)
    if not loudest.all():
        raise RuntimeError("A signal is missing from the list of the loudest templates.")
    losses = 1 - (loudest - 4) / (exact - 4)
    return {"loss": float(losses.mean()), "loss_error": float(losses.std(ddof=1) / SIGNALS**0.5)}


def injected_sfts(work: Path) -> Path:
    from workflows.speed import weave  # Writing the manual from stored numbers must not need LALSuite.

    shape = {"refTime": REFERENCE_GPS, "h0": 4e-25, "cosi": 0.5, "psi": 0.3, "phi0": 1.0}
    signals = [{"Freq": frequency, "f1dot": spindown, **shape} for frequency, spindown in injections()]
    return weave.make_sfts(
        work / "sfts-injected", LENGTH * SEGMENTS, (BAND[0] - 0.06, BAND[1] + 0.06), signals
    )


def our_loss(work: Path, mismatch: float) -> dict[str, float]:
    data, source = nbdask.open_data(injected_sfts(work)), nbdask.Pulsar.directed(parse_ra(RA), parse_dec(DEC))
    settings = {"statistic": "2F", "coherence_time": LENGTH, "mismatch": mismatch, "keep": "peaks"}
    search = nbdask.Search(data, source, frequency=BAND, spindown=LOSS_SPINDOWNS, **settings)
    peaks, problem = search.dataset()["peak"].max("lambda_").compute(), search._problem
    observation, statistic = observe(data, problem.layouts[0].grid.band), problem.model.statistic
    exact = [
        statistic.from_atoms(segment_atoms(observation, Template(f, spindown / (2 * f)), statistic.segments))
        for f, spindown in injections()
    ]
    return mean_loss(peaks["sub_band"].values, peaks.values / SEGMENTS, np.array(exact) / SEGMENTS)


def weave_loss(work: Path) -> dict[str, float]:
    from workflows.speed import weave

    setup, folder = weave.setup_file(work, LENGTH, SEGMENTS), injected_sfts(work)
    measure(weave.command(setup, folder, BAND, LOSS_SPINDOWNS, 100 * SIGNALS))
    method = weave.lalpulsar.FMETHOD_RESAMP_BEST
    exact = weave.segment_two_f(folder, LENGTH, SEGMENTS, REFERENCE_GPS, injections(), method)
    return mean_loss(*weave.toplist(setup)[:2], exact.mean(axis=0))


def our_time(work: Path, mismatch: float, repeats: int, core: list[int]) -> dict[str, float]:
    command = [sys.executable, "-m", "nbdask", "search", "--quick", "--json", "--workers", 1, "--ra", RA]
    command += [
        "--dec",
        DEC,
        "--data",
        sfts(Case(0.1, 1), work),
        "--frequency",
        *BAND,
        "--spindown",
        *SPINDOWNS,
    ]
    command += [
        "--coherence-time",
        LENGTH,
        "--statistic",
        "2F",
        "--mismatch",
        mismatch,
        "--out",
        work / "out",
    ]
    runs = []
    for _ in range(repeats):
        shutil.rmtree(work / "out", ignore_errors=True)
        runs.append(measure(command, core))
    return {
        "seconds": median(run.seconds for run in runs),
        "peak_bytes": max(run.peak_bytes for run in runs),
        "templates": json.loads(runs[0].output)["templates"],
    }


def weave_time(work: Path, core: list[int]) -> dict[str, float]:
    """The time of its set-up program is not counted."""
    from workflows.speed import weave

    setup = weave.setup_file(work, LENGTH, SEGMENTS)
    run = measure(weave.command(setup, sfts(Case(0.1, 1), work), BAND, SPINDOWNS, 100), core)
    return {"seconds": run.seconds, "peak_bytes": run.peak_bytes, "templates": weave.toplist(setup)[2]}


def blocks(numbers: dict) -> dict[str, str]:
    weave = numbers["weave"]
    programs = {"Weave, mismatches 0.1 and 0.2": weave}
    programs |= {f"nbdask, `--mismatch {name}`": each for name, each in numbers["ours"].items()}
    rows = [
        (
            name,
            scientific(each["templates"]),
            f"{each['loss']:.1%} ± {each['loss_error']:.1%}",
            f"{each['seconds']:.1f} s",
            f"{each['peak_bytes'] / 1e9:.2f} GB",
            f"**{weave['seconds'] / each['seconds']:.0f}**",
        )
        for name, each in programs.items()
    ]
    header = ("program", "templates", "mean loss of SNR²", "time", "memory", "speed-up")
    where = f"Measured on {numbers['hardware']}, with LALSuite {numbers['lalsuite']}."
    return {"semi-coherent speed": f"{table(header, rows)}\n\n{where}"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, required=True, help="the folder in which the SFTs are kept")
    parser.add_argument("--repeats", type=int, default=3, help="of nbdask; Weave runs once")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    core = [min(os.sched_getaffinity(0))]
    # These also fill the caches that the timed runs find.
    ours, weave = {each: our_loss(args.work, each) for each in MISMATCHES}, weave_loss(args.work)
    weave |= weave_time(args.work, core)
    for mismatch, row in ours.items():
        row |= our_time(args.work, mismatch, args.repeats, core)
    numbers = {"ours": ours, "weave": weave, "hardware": hardware(), "lalsuite": version("lalsuite")}
    print(blocks(numbers)["semi-coherent speed"])
    publish("benchmark_semicoherent", numbers)
    return int(any(row["loss"] > weave["loss"] for row in ours.values()))


if __name__ == "__main__":
    sys.exit(main())
