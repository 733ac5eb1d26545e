"""The signal that a par file's amplitude and ``TRANSIENT`` keys describe, as LALSuite reads them."""

import math
import warnings
from fractions import Fraction

from nbdask.errors import InputError, InputWarning
from nbdask.physics.constants import DAY, GPS_ORIGIN_MJD
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.windows import Shape
from nbdask.timing.par.keys import WINDOW
from nbdask.timing.par.line import to_decimal
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar

#: ``COSIOTA`` and the cosine of ``IOTA`` agree to this if both are rounded to two decimals.
_ROUNDING = 0.01
_SHAPES: dict[str, Shape] = {"RECT": "rect", "EXP": "exp"}


def par_amplitude(model: PhaseModel, harmonic: float) -> Amplitude:
    """The par file's amplitude parameters, with the phase at the model's reference time.

    A missing key is zero. ``PHI0`` is the star's rotational phase at ``PEPOCH``, so the signal's phase is
    ``harmonic``·(PHI0 + 2π·N). In a file with no amplitude keys at all, it is zero at the reference time.
    """
    pulsar = model.pulsar
    if pulsar.other_amplitudes:
        warnings.warn(
            f"{' and '.join(pulsar.other_amplitudes)} in {pulsar.name}'s par file would change LALSuite's "
            "signal, but only H0, COSIOTA or IOTA, PSI and PHI0 are injected.",
            InputWarning,
            stacklevel=3,
        )
    given = pulsar.extras
    if not given:
        return Amplitude(0.0, 0.0, 0.0, 0.0)
    cos_iota = math.cos(given["IOTA"]) if "IOTA" in given else given.get("COSIOTA", 0.0)
    if abs(given.get("COSIOTA", cos_iota) - cos_iota) > _ROUNDING:
        raise InputError(f"IOTA (in radians) and COSIOTA disagree in {pulsar.name}'s par file. Delete one.")
    if given.get("H0", 0) < 0 or abs(cos_iota) > 1:
        raise InputError(f"{pulsar.name}'s par file needs an H0 of zero or more, and a COSIOTA from -1 to 1.")
    if not 0 < harmonic < math.inf:
        raise InputError(f"--harmonic {harmonic} is impossible. Give a positive number, usually 2.")
    cycles = Fraction(harmonic) * pulsar.spin_at(model.reference_gps)[0] % 1
    phase = (harmonic * given.get("PHI0", 0.0) + 2 * math.pi * float(cycles)) % (2 * math.pi)
    return Amplitude(given.get("H0", 0.0), cos_iota, given.get("PSI", 0.0), phase)


def par_window(
    pulsar: Pulsar, shape: Shape | None = None, onset_gps: float | None = None, duration: float | None = None
) -> tuple[Shape | None, float | None, float | None]:
    """A transient's shape, GPS onset and τ in seconds. The par file supplies those that are not given.

    Its start is a modified Julian date in TT, whatever the ``UNITS``, and its τ is in days.
    """
    words, source = dict(pulsar.window_keys), f"{pulsar.name}'s par file"
    shape_key, onset_key, duration_key = WINDOW
    named = words.get(shape_key, "").upper()
    if not words or (named == "NONE" and not shape):
        return shape, onset_gps, duration
    if not shape and named not in _SHAPES:
        raise InputError(f"{source} needs a {shape_key} of RECT, EXP or NONE. Add or correct it.")

    def days(key: str, low: float, high: float, meaning: str) -> Fraction:
        if (value := to_decimal(words.get(key, ""))) is None or not low < value < high:
            raise InputError(f"{source} needs a {key} that is {meaning}. Add or correct it.")
        return Fraction(value)

    if onset_gps is None:
        onset_gps = float(days(onset_key, 44_245, 100_000, "a modified Julian date") - GPS_ORIGIN_MJD) * DAY
    if duration is None:
        duration = float(days(duration_key, 0, math.inf, "a positive number of days")) * DAY
    return shape or _SHAPES[named], onset_gps, duration
