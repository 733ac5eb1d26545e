"""The barycentric motion of the Earth and the Sun, from the JPL tables in ``solar-system-ephemerides``."""

import gzip
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from nbdask.arrays import Floats
from nbdask.cache import cached_bytes
from nbdask.errors import InputError

EPHEMERIDES = ("DE200", "DE405", "DE421", "DE430", "DE435", "DE436", "DE440")
#: The tables run from the start of 2000 to the start of 2040.
FIRST_GPS = 630_720_013.0
LAST_GPS = 1_893_024_018.0

_COLUMNS = 10  # Time, position, velocity and acceleration.
_KEPT_COLUMNS = 7
# Cubics through every fourth row (eight hours, for the Earth) are good to 3 ns.
_STRIDE = 4


def check_covered(first_gps: float, last_gps: float) -> None:
    """Refuse times that the ephemerides do not hold."""
    for gps in (first_gps, last_gps):
        if not FIRST_GPS <= gps <= LAST_GPS:
            raise InputError(
                f"GPS time {gps:.0f} is outside the solar-system ephemeris, which runs from {FIRST_GPS:.0f} "
                f"to {LAST_GPS:.0f} (the years 2000 to 2039). Check that the times are GPS seconds."
            )


def position_and_velocity(body: str, ephemeris: str, gps: Floats) -> tuple[Floats, Floats]:
    """The position, in light-seconds, and the velocity, in units of c, of the "earth" or the "sun".

    Both are on ICRS axes, with shape (n, 3).
    """
    table = _table(body, ephemeris)
    step = table[1, 0] - table[0, 0]
    row = np.clip((gps - table[0, 0]) // step, 0, len(table) - 2).astype(np.intp)
    before, after = table[row], table[row + 1]
    # The cubic that has the tabulated position and velocity at both ends. SciPy has this Hermite spline, but
    # importing scipy.interpolate would add about 0.2 s to every search.
    x = ((gps - before[:, 0]) / step)[:, None]
    rise, linear, final = after[:, 1:4] - before[:, 1:4], before[:, 4:] * step, after[:, 4:] * step
    square, cube = 3 * rise - 2 * linear - final, linear + final - 2 * rise
    position = before[:, 1:4] + x * (linear + x * (square + x * cube))
    return position, (linear + x * (2 * square + 3 * x * cube)) / step


@cache
def _table(body: str, ephemeris: str) -> Floats:
    # Importing the package would import astropy.
    package = find_spec("solar_system_ephemerides")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("nbdask needs the package solar-system-ephemerides. Install nbdask again.")
    path = Path(package.origin).parent / "ephemerides" / body / f"{body}00-40-{ephemeris}.dat.gz"
    name = f"{body}-{ephemeris}-{path.stat().st_size}-{_STRIDE}x{_KEPT_COLUMNS}.f8"
    return np.frombuffer(cached_bytes(name, lambda: _parse(path)), "<f8").reshape(-1, _KEPT_COLUMNS)


def _parse(path: Path) -> bytes:
    """The table as bytes. The file has comments, then a line of three numbers, then one row on each line."""
    with gzip.open(path, "rb") as file:
        lines = [line for line in file.read().splitlines() if line.strip() and not line.startswith(b"#")]
    table = np.loadtxt(lines[1::_STRIDE])
    if table.shape[1] != _COLUMNS or np.ptp(np.diff(table[:, 0])) > 1e-3:
        raise RuntimeError(f"{path} is not an evenly spaced table of {_COLUMNS} columns.")
    return table[:, :_KEPT_COLUMNS].astype("<f8").tobytes()
