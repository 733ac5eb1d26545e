"""The signal that a par file's ``H0``, ``COSIOTA``, ``PSI`` and ``PHI0`` describe, as LALSuite reads them."""

import math
import warnings
from fractions import Fraction

from nbdask.errors import InputError, InputWarning
from nbdask.physics.polarisation import Amplitude
from nbdask.timing.phase_model import PhaseModel

#: ``COSIOTA`` and the cosine of ``IOTA`` agree to this if both are rounded to two decimals.
_ROUNDING = 0.01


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
