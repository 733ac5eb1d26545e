"""Transient signals in SFTs that LALSuite makes, and LALSuite's own statistics for them."""

import subprocess
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import nbdask
from workflows.speed.inputs import DAY, SFT_SECONDS, START, ephemerides, lal_command

POSITION, FREQUENCY, SPINDOWN, NOISE = (1.46, 0.38), 60.0003, -1e-12, 1e-23
DAYS, ONSETS, DURATIONS = 10, (START + DAY, START + 3 * DAY), (2 * 3600, 6 * DAY)
#: For each shape of window: h₀, the onset and τ.
SIGNALS = {"rect": (2.5e-24, START + 160_200, 216_000), "exp": (4e-24, START + 131_400, 108_000)}
#: Its demodulation loses about 1/(π²·terms) of the power.
_TERMS = 64


def make_sfts(shape: str, work: Path) -> Path:
    """H1 and L1, each without a random quarter of its six-hour blocks."""
    folder, rng, (h0, onset, duration) = work / f"sfts-{shape}", np.random.default_rng(1), SIGNALS[shape]
    folder.mkdir()
    starts = START + SFT_SECONDS * np.arange(DAYS * DAY // SFT_SECONDS).reshape(-1, 12)
    for name in ("H1", "L1"):
        kept = rng.random(len(starts)) > 0.25
        kept[[0, -1]] = True
        np.savetxt(work / f"{name}.txt", starts[kept].ravel(), fmt="%d 0")
    signal = (
        f"{{Alpha={POSITION[0]}; Delta={POSITION[1]}; Freq={FREQUENCY}; f1dot={SPINDOWN}; "
        f"refTime={START + DAYS * DAY // 2}; h0={h0}; cosi=0.4; psi=0.3; phi0=1; "
        f"transientWindowType={shape}; transientStartTime={onset}; transientTau={duration}}}"
    )
    earth, sun = ephemerides(work)
    subprocess.run(
        [
            lal_command("Makefakedata_v5"), "--outSingleSFT=TRUE", f"--outSFTdir={folder}", "--IFOs=H1,L1",
            f"--timestampsFiles={work / 'H1.txt'},{work / 'L1.txt'}", f"--sqrtSX={NOISE},{NOISE}",
            "--fmin=59.9", "--Band=0.2", f"--Tsft={SFT_SECONDS}", "--randSeed=1",
            f"--injectionSources={signal}", f"--ephemEarth={earth}", f"--ephemSun={sun}",
        ],
        check=True,
    )  # fmt: skip
    return folder


def transient_options(
    shape: str, onsets: tuple[float, float], durations: tuple[float, float], step: int
) -> list[str]:
    """The options of ``lalpulsar_ComputeFstatistic_v2`` for a map of windows."""
    return [
        f"--transient-WindowType={shape}", f"--transient-t0Epoch={onsets[0]:.0f}",
        f"--transient-t0Band={onsets[1] - onsets[0]:.0f}", f"--transient-dt0={step}",
        f"--transient-tau={durations[0]:.0f}", f"--transient-tauBand={durations[1] - durations[0]:.0f}",
        f"--transient-dtau={step}",
    ]  # fmt: skip


def _statistics(shape: str, result: Mapping, folder: Path) -> dict[str, float]:
    """LALSuite's greatest 2F and its ln B, at the frequency and spin-down of nbdask's candidate."""
    (earth, sun), event, output = ephemerides(folder.parent), result["loudest"], folder / "statistics.txt"
    subprocess.run(
        [
            lal_command("ComputeFstatistic_v2"), f"--DataFiles={folder}/*.sft", f"--Alpha={POSITION[0]}",
            f"--Delta={POSITION[1]}", f"--refTime={result['reference_gps']}",
            f"--Freq={event['frequency']!r}", f"--f1dot={event['spindown']!r}",
            f"--assumeSqrtSX={NOISE}", "--FstatMethod=DemodGeneric",
            f"--Dterms={_TERMS}", *transient_options(shape, ONSETS, DURATIONS, SFT_SECONDS),
            f"--outputTransientStats={output}", f"--ephemEarth={earth}", f"--ephemSun={sun}",
        ],
        check=True,
        capture_output=True,
    )  # fmt: skip
    # The columns are six Doppler parameters, then the best onset and duration, its 2F, and ln B.
    row = np.loadtxt(output, comments="%")
    return {"twoF": row[8], "ln_bayes_factor": row[9]}


def compare(shape: str, work: Path) -> dict:
    folder = make_sfts(shape, work)
    search = nbdask.Search(
        nbdask.open_data(folder / "*.sft"),
        nbdask.Pulsar.directed(*POSITION),
        frequency=(59.999, 60.001),
        spindown=(-2e-11, 2e-11),
        transient=shape,
        onset=ONSETS,
        duration=DURATIONS,
    )
    result = search.run(quick=True)
    found = {
        key: result["loudest"][key] for key in ("twoF", "ln_bayes_factor", "h0", "onset_gps", "duration")
    }
    counts = {"detected": result["detected"], "candidates": len(result["candidates"])}
    return {**counts, "nbdask": found, "lalsuite": _statistics(shape, result, folder)}
