"""Time a transient search beside LALSuite's, on one core, and give the sensitivity of both.

    python -m workflows.benchmark_transient --work /tmp/nbdask-speed

It needs Linux, the extra ``dev`` and an otherwise idle machine, and takes about two minutes.
"""

import argparse
import json
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from statistics import median

import numpy as np

import nbdask
from nbdask.inference.running_matrix import RunningMatrix
from nbdask.models.transient.injections import inject, window_edges
from nbdask.models.transient.ladder import Bank, Centre, Ladder
from nbdask.models.transient.limits import draw_signals
from nbdask.search.grid import Axis
from nbdask.search.observation import observe
from nbdask.search.settings import Settings
from workflows.benchmark_speed import one_core, ours
from workflows.manual import publish, scientific, table
from workflows.measuring import hardware, measure
from workflows.speed.inputs import (
    DAY,
    DEC,
    FREQUENCY,
    RA,
    START,
    Case,
    ephemerides,
    lal_command,
    par_file,
    sfts,
)
from workflows.transients.lalsuite import transient_options

HOUR = 3600
CASE = Case(band=0.1, spindowns=64)
ONSETS, DURATIONS = (START, START + 2 * DAY), (HOUR, 88 * DAY)
SPINDOWNS = tuple(CASE.spindown + side * 64 / CASE.span**2 for side in (-1, 1))
#: LALSuite is timed on this many of its templates.
TIMED = 1000
COMPARED = {"1 hour": HOUR, "1 day": DAY, "30 days": 30 * DAY}


def peer_seconds(work: Path, templates: int) -> float:
    """A whole run of ``lalpulsar_ComputeFstatistic_v2`` on this many frequencies, each with its map."""
    (earth, sun), step = ephemerides(work), 0.5 / CASE.span
    command = [
        lal_command("ComputeFstatistic_v2"), f"--DataFiles={sfts(CASE, work)}/*.sft", f"--Alpha={RA}",
        f"--Delta={DEC}", f"--refTime={START + CASE.span / 2}", f"--Freq={FREQUENCY}",
        f"--FreqBand={(templates - 0.9) * step}", f"--dFreq={step}", f"--f1dot={CASE.spindown}",
        *transient_options("rect", ONSETS, DURATIONS, HOUR), f"--outputTransientStats={work / 'maps.txt'}",
        f"--ephemEarth={earth}", f"--ephemSun={sun}",
    ]  # fmt: skip
    seconds = measure(command, one_core()).seconds
    if len(np.loadtxt(work / "maps.txt", comments="%", ndmin=2)) != templates:
        raise RuntimeError(f"LALSuite did not search {templates} templates.")
    return seconds


def speed(work: Path, repeats: int) -> dict:
    """LALSuite's start-up is subtracted before its time is scaled. That of nbdask is counted."""
    options = ["--transient", "rect", "--onset", *ONSETS, "--duration", *DURATIONS, "--spindown", *SPINDOWNS]
    ours(CASE, work, *options)  # This fills the caches that every later run finds.
    mine, theirs = [], []
    for _ in range(repeats):
        theirs.append((peer_seconds(work, TIMED + 1) - peer_seconds(work, 1)) / TIMED)
        mine.append(ours(CASE, work, *options, "--workers", 1, cores=one_core()))
    seconds, result = median(each.seconds for each in mine), json.loads(mine[0].output)
    return {
        "seconds": seconds,
        "peak_bytes": max(each.peak_bytes for each in mine),
        "templates": result["templates"],
        "windows": result["windows"]["searched"],
        "threshold": result["threshold"],
        "peer_seconds_per_template": median(theirs),
        "speedup": median(theirs) * CASE.templates / seconds,
    }


def peer_ladder(ladder: Ladder) -> Ladder:
    """LALSuite's windows, in steps of an hour. Each has the grid of the whole span."""
    step = (SPINDOWNS[1] - SPINDOWNS[0]) / 2 / CASE.spindowns
    quadratic = Axis(step * (1 - CASE.spindowns) / 2, step, range(CASE.spindowns))
    onsets, durations = (np.arange(first, last + 1, HOUR, dtype=float) for first, last in (ONSETS, DURATIONS))
    banks = (Bank(each, CASE.span, onsets, quadratic, Axis(0, 0, range(1)), 0) for each in durations)
    return replace(ladder, banks=tuple(banks))


def sensitivities(work: Path, threshold: float) -> dict:
    """For both sets of templates: the h₀ at which 95% of signals pass the threshold, and the mean loss."""
    data, pulsar = nbdask.open_data(sfts(CASE, work)), nbdask.read_par(par_file(CASE, work))
    ranges = {"band": CASE.band, "spindown": SPINDOWNS, "onset": ONSETS, "duration": DURATIONS}
    ladder = nbdask.Search(data, pulsar, transient="rect", **ranges)._problem.model.ladder
    band, observation = ladder.band, observe(data, ladder.band, for_transients=True)
    exposure, found = RunningMatrix.observed(observation, window_edges(ladder.windows)), {}
    for name, duration in COMPARED.items():
        rng, onsets = np.random.default_rng(0), np.linspace(*ONSETS, 10_000)
        # In the middle of the band, a range of ḟ is a range of λ, so both codes cover these signals.
        signals = draw_signals(ladder, FREQUENCY + np.array([[-1e-4, 1e-4]]), onsets, duration, 3000, rng)
        offsets = (rng.uniform(*SPINDOWNS, 3000) - CASE.spindown) / (2 * FREQUENCY)
        signals = replace(signals, lambda_offset=offsets)
        for code, templates in (("nbdask", ladder), ("lalsuite", peer_ladder(ladder))):
            seen = inject(exposure, templates, Centre.of(band), signals, np.random.default_rng(1), Settings())
            h0 = np.quantile(seen.crossings(threshold, seen.counted), 0.95) * observation.unit
            found.setdefault(name, {})[code] = {
                "h0": h0,
                "loss": np.mean(1 - seen.power.max(axis=1) / seen.optimal),
            }
    return found


def blocks(numbers: dict) -> dict[str, str]:
    each = numbers["peer_seconds_per_template"]
    rows = [
        [
            "nbdask",
            f"{scientific(numbers['templates'])} in {numbers['windows']:,} windows",
            f"{numbers['seconds']:.1f} s",
        ],
        [
            "LALSuite",
            f"{scientific(CASE.templates)}, at {each * 1e3:.1f} ms each",
            f"{each * CASE.templates / DAY:.1f} days",
        ],
    ]
    for row, code in zip(rows, ("nbdask", "lalsuite"), strict=True):
        found = [numbers["sensitivity"][name][code] for name in COMPARED]
        row += [f"{scientific(cell['h0'], 3)} ({cell['loss']:.0%})" for cell in found]
    text = (
        f"nbdask is **{round(numbers['speedup'], -3):,.0f}** times faster, and takes "
        f"{numbers['peak_bytes'] / 1e9:.1f} GB. "
        f"Measured on {numbers['hardware']}, with LALSuite {numbers['lalsuite']}."
    )
    header = ["code", "templates", "time", *(f"h₀ for {name} (loss)" for name in COMPARED)]
    return {"transient speed": f"{table(header, rows)}\n\n{text}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, required=True, help="the folder in which the SFTs are kept")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    numbers = speed(args.work, args.repeats)
    numbers["sensitivity"] = sensitivities(args.work, numbers["threshold"])
    print(numbers, flush=True)
    publish("benchmark_transient", numbers | {"hardware": hardware(), "lalsuite": version("lalsuite")})


if __name__ == "__main__":
    main()
