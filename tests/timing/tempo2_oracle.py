"""TEMPO2's whole timing model, from its own Hanford site, ephemerides and Earth orientation."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import erfa
import numpy as np
import pytest


def find_tempo2():
    program = shutil.which("tempo2")
    if program is None:
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        missing("tempo2 is not on the PATH: install it from conda-forge, as .ci/tempo2 does")
    return Path(program).resolve()


def _runtime(folder, program):
    """TEMPO2's tables without the radio observatories' clocks, which take it five seconds to read."""
    installed = Path(os.environ.get("TEMPO2", program.parents[1] / "share" / "tempo2"))
    runtime = folder / "runtime"
    if not runtime.exists():
        (runtime / "clock").mkdir(parents=True)
        clocks = [
            f"clock/{name}"
            for name in ("utc2tai.clk", "tai2tt_tai.clk", "utc2ut1.clk", "leap.sec", "ut1.dat")
        ]
        for name in ("earth", "ephemeris", "observatory", "plugins", *clocks):
            (runtime / name).symlink_to(installed / name)
    return runtime


def run_tempo2(folder, text, gps, *options):
    """TEMPO2's output for a par file and arrival times at H1, which must be whole GPS seconds."""
    days, seconds = np.divmod(gps.astype(int), 86_400)
    whole, fraction = erfa.taiutc(2_444_244.5 + days, (seconds + 19) / 86_400)
    utc = (whole - 2_400_000.5).astype(np.longdouble) + fraction
    # A radio frequency of 1e9 MHz has no dispersion, like a gravitational wave.
    rows = [f"gw 1e9 {np.format_float_positional(mjd, 16)} 1 lho\n" for mjd in utc]
    (folder / "star.tim").write_text("FORMAT 1\n" + "".join(rows))
    (folder / "star.par").write_text(text + "CLK TT(TAI)\nCORRECT_TROPOSPHERE N\nPLANET_SHAPIRO N\nDM 0\n")
    program = find_tempo2()
    environment = dict(os.environ, TEMPO2=str(_runtime(folder, program)))
    command = [program, "-f", "star.par", "star.tim", "-nobs", "1000", "-npsr", "1", *options]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True).stdout


def tempo2_rotations(folder, text, gps, frequency):
    """The rotations since the first time, from the pulse number and the residual."""
    output = run_tempo2(folder, text, gps, "-nofit", "-output", "general2", "-s", "row {npulse} {pre}\n")
    rows = np.array(re.findall(r"(?m)^row (\S+) (\S+)$", output), dtype=float)
    assert len(rows) == len(gps), output
    return (rows[:, 0] - rows[0, 0]) + frequency * (rows[:, 1] - rows[0, 1])
