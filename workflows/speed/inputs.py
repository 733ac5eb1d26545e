"""The benchmark's SFTs, made by LALSuite, and the region that both programs search."""

import gzip
import importlib.util
import math
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

START, DAY, SFT_SECONDS = 1_238_166_018, 86_400, 1800
FREQUENCY = 59.2
RA, DEC = "05:34:31.97", "22:00:52.1"
#: Hertz on each side for the Doppler shift, a year's spin-down, and the peer's running median.
WINGS = 0.07


@dataclass(frozen=True)
class Case:
    band: float
    spindowns: int
    detectors: tuple[str, ...] = ("H1", "L1")
    days: float = 90
    spindown: float = -7.4e-10
    #: GWOSC's segment lists of O3, as ``o3a_H1_times.dat`` and so on. Without them there are no gaps.
    segments: Path | None = None

    @property
    def span(self) -> float:
        return self.days * DAY

    @property
    def frequencies(self) -> int:
        return round(2 * self.band * self.span)

    @property
    def spindown_step(self) -> float:
        """That of nbdask's default mismatch, 0.05."""
        return 6 / math.pi / self.span**2

    @property
    def templates(self) -> int:
        return self.frequencies * self.spindowns


def lal_command(name: str) -> str:
    return str(Path(sys.executable).with_name(f"lalpulsar_{name}"))


def ephemerides(work: Path) -> list[Path]:
    """The Earth's and the Sun's, unpacked so that the peer reads them as quickly as it can."""
    package = Path(importlib.util.find_spec("solar_system_ephemerides").origin).parent
    paths = [work / f"{body}00-40-DE405.dat" for body in ("earth", "sun")]
    for path in paths:
        if not path.exists():
            path.write_bytes(gzip.decompress(next(package.rglob(f"{path.name}.gz")).read_bytes()))
    return paths


def par_file(case: Case, work: Path) -> Path:
    epoch = 44244 + (START + case.span / 2 + 51.184) / DAY
    path = work / "source.par"
    path.write_text(
        f"PSRJ J0534+2200\nRAJ {RA}\nDECJ {DEC}\nF0 {FREQUENCY / 2}\nF1 {case.spindown / 2}\nPEPOCH {epoch}\n"
        "UNITS TDB\nEPHEM DE405\n"
    )
    return path


def sfts(case: Case, work: Path) -> Path:
    """A folder with one merged file of Gaussian noise for each detector."""
    folder = work / f"sfts-{case.band:g}-{case.days:g}-{''.join(case.detectors)}"
    if folder.exists():
        return folder
    draft = folder.with_name(f"{folder.name}-draft")
    draft.mkdir(exist_ok=True)
    times = [f"--startTime={START}", f"--duration={case.span:.0f}"]
    if case.segments:
        times = [
            "--timestampsFiles=" + ",".join(str(_timestamps(case, name, work)) for name in case.detectors)
        ]
    earth, sun = ephemerides(work)
    subprocess.run(
        [
            lal_command("Makefakedata_v5"), "--outSingleSFT=TRUE", f"--outSFTdir={draft}", *times,
            f"--IFOs={','.join(case.detectors)}", f"--sqrtSX={','.join('1e-23' for _ in case.detectors)}",
            f"--fmin={FREQUENCY - case.band / 2 - WINGS:.3f}", f"--Band={case.band + 2 * WINGS:.3f}",
            f"--Tsft={SFT_SECONDS}", "--randSeed=1", f"--ephemEarth={earth}", f"--ephemSun={sun}",
        ],
        check=True,
    )  # fmt: skip
    return draft.rename(folder)


def _timestamps(case: Case, detector: str, work: Path) -> Path:
    rows = np.concatenate([np.loadtxt(path) for path in sorted(case.segments.glob(f"o3?_{detector}_*"))])
    starts = np.concatenate([np.arange(start, end - SFT_SECONDS + 1, SFT_SECONDS) for start, end, _ in rows])
    path = work / f"{detector}-timestamps.txt"
    np.savetxt(path, starts[starts + SFT_SECONDS <= START + case.span], fmt="%d 0")
    return path
