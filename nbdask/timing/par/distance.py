"""The distance in a par file."""

from nbdask.physics.constants import KILOPARSEC
from nbdask.timing.par.entries import Entries

#: A parallax gives a distance if it is this many times its error. At 3σ the distance is known to −25%, +50%.
_SIGNIFICANT = 3
#: In kpc. The Magellanic Clouds, at 50 and 62 kpc, are the farthest places with timed pulsars.
_FARTHEST_USUAL = 100


def read_distance(entries: Entries) -> float | None:
    """The distance in metres, from ``DIST`` or else from a significant parallax."""
    if distance := float(entries.within("DIST", 0, 1e6, "kpc")):
        if distance > _FARTHEST_USUAL and not entries.stored:
            entries.caution(
                f"DIST is read as {distance:g} kpc, which is outside the Galaxy. If it is in parsecs, write "
                f"DIST {distance:g} pc."
            )
        return distance * KILOPARSEC
    parallax = float(entries.number("PX"))
    return KILOPARSEC / parallax if parallax > 1e-6 and not weak_parallax(entries) else None


def weak_parallax(entries: Entries) -> str | None:
    """Why the parallax gives no distance, if it would otherwise have given one."""
    parallax, error = float(entries.number("PX")), entries.error("PX")
    if entries.number("DIST") or not 0 < parallax < _SIGNIFICANT * error * (1 - 1e-12):
        return None
    return f"the parallax, PX {parallax:g} ± {error:g} mas, is under {_SIGNIFICANT}σ and gives no distance"
