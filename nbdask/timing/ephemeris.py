"""The barycentric motion of the Earth and the Sun, from the JPL tables in ``solar-system-ephemerides``."""

import gzip
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicHermiteSpline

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
    position = _spline(body, ephemeris)
    return position(gps), position(gps, nu=1)


@cache
def _spline(body: str, ephemeris: str) -> CubicHermiteSpline:
    """The cubics that have the tabulated position and velocity at both ends of each step."""
    table = _table(body, ephemeris)
    return CubicHermiteSpline(table[:, 0], table[:, 1:4], table[:, 4:])


def _table(body: str, ephemeris: str) -> Floats:
    # Only the package's files are needed. Importing it would import Astropy's coordinates and tables.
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
