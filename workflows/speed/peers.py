"""What nbdask is measured against: LALSuite's resampling F-statistic, and bare FFTs."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import lal
import lalpulsar
import numpy as np
import pyfftw

from workflows.speed.inputs import DEC, FREQUENCY, RA, START, Case, ephemerides, lal_command, sfts

#: Whether to pad to a power of two, and how hard FFTW plans. Measuring an unpadded length takes many minutes.
FFT_SETTINGS = ((True, "MEASURE"), (False, "ESTIMATE"))


def fastest_loop(case: Case, work: Path) -> Callable[[], float]:
    """A function that gives the seconds per template of the `ComputeFstat` loop, with its faster setting."""
    return min((_loop(case, work, *setting) for setting in FFT_SETTINGS), key=lambda timed: timed())


def _loop(case: Case, work: Path, power_of_two: bool, planning: str) -> Callable[[], float]:
    os.environ["LAL_FSTAT_FFT_PLAN_MODE"] = planning
    spins = lalpulsar.PulsarSpinRange()
    spins.refTime = lal.LIGOTimeGPS(START + case.span / 2)
    width = case.spindowns * case.spindown_step
    spins.fkdot = [FREQUENCY - case.band / 2, case.spindown - width / 2, 0, 0, 0, 0, 0]
    spins.fkdotBand = [case.band, width, 0, 0, 0, 0, 0]
    ends = lal.LIGOTimeGPS(START), lal.LIGOTimeGPS(START + case.span)
    options = lalpulsar.FstatOptionalArgs(lalpulsar.FstatOptionalArgsDefaults)
    options.FstatMethod, options.resampFFTPowerOf2 = lalpulsar.FMETHOD_RESAMP_BEST, power_of_two
    ephemeris = lalpulsar.InitBarycenter(*map(str, ephemerides(work)))
    catalogue = lalpulsar.SFTdataFind(f"{sfts(case, work)}/*.sft", None)
    covering = lalpulsar.CWSignalCoveringBand(*ends, spins, 0, 0, 0)
    data = lalpulsar.CreateFstatInput(catalogue, *covering, 0.5 / case.span, ephemeris, options)
    point, results = lalpulsar.PulsarDopplerParams(), lalpulsar.FstatResults()
    point.Alpha, point.Delta = lal.TranslateHMStoRAD(RA), lal.TranslateDMStoRAD(DEC)
    point.refTime = spins.refTime

    def timed(_keep_alive: object = ephemeris) -> float:
        times = []
        for index in range(6):
            point.fkdot = spins.fkdot + np.array([0, index * case.spindown_step, 0, 0, 0, 0, 0])
            start = time.perf_counter()
            lalpulsar.ComputeFstat(results, data, point, case.frequencies, lalpulsar.FSTATQ_2F)
            times.append(time.perf_counter() - start)
        # The first call also resamples, which later ones reuse.
        return float(np.median(times[1:])) / case.frequencies

    return timed


def whole_program(case: Case, work: Path, power_of_two: bool) -> list[str]:
    """The command of `lalpulsar_ComputeFstatistic_v2`, keeping only the loudest event."""
    earth, sun = ephemerides(work)
    width = (case.spindowns - 1) * case.spindown_step
    return [
        "env", "LAL_FSTAT_FFT_PLAN_MODE=ESTIMATE", lal_command("ComputeFstatistic_v2"),
        f"--DataFiles={sfts(case, work)}/*.sft", f"--Alpha={RA}", f"--Delta={DEC}",
        f"--refTime={START + case.span / 2}", f"--Freq={FREQUENCY - case.band / 2}",
        f"--FreqBand={case.band}",
        f"--dFreq={0.5 / case.span}", f"--f1dot={case.spindown - width / 2}", f"--f1dotBand={width * 1.0001}",
        f"--df1dot={case.spindown_step}", "--FstatMethod=ResampBest", f"--resampFFTPowerOf2={power_of_two}",
        "--TwoFthreshold=100", f"--outputLoudest={work / 'loudest.txt'}", f"--ephemEarth={earth}",
        f"--ephemSun={sun}",
    ]  # fmt: skip


def bare_ffts() -> float:
    """Seconds per template of two single-precision FFTs in the cache, by FFTW at its best length."""
    times = []
    for length in (512, 1024, 2048, 4096):
        given, found = (pyfftw.zeros_aligned((16_384 // length, length), np.complex64) for _ in range(2))
        plan = pyfftw.FFTW(given, found, flags=["FFTW_MEASURE"])
        given[:] = 1
        start = time.perf_counter()
        for _ in range(3000):
            plan.execute()
        times.append(2 * (time.perf_counter() - start) / (3000 * given.size))
    return min(times)
