"""Warn when a par file is used so far from its own epochs that the star may have left the searched region."""

import math
import warnings
from collections.abc import Sequence
from fractions import Fraction

from nbdask.errors import InputWarning
from nbdask.io.sources.band import Band
from nbdask.physics.constants import DAY, JULIAN_YEAR
from nbdask.timing.noise import Wave
from nbdask.timing.pulsar import Pulsar

#: A fit is trusted for this fraction of its length before ``START`` and after ``FINISH``.
_TRUSTED_FRACTION = 0.1
#: Without those keys, the fit is taken to reach this far either side of ``PEPOCH``, in seconds. It takes a
#: year of timing to separate a pulsar's position from its spin-down.
_ASSUMED_REACH = JULIAN_YEAR
#: F̈ = n·Ḟ²/F stands in for a missing F2. A magnetic dipole has n = 3, but between their glitches young
#: pulsars show far more: the F0, F1 and F2 of Vela give n = 52.
_BRAKING_INDEX = 50
#: The drifts are known only to an order of magnitude, so they must fit into the region this many times.
_MARGIN = 10
#: Offsets of 0.25/T in frequency and of 2/T² in spin-down each cost a template 20% of its power:
#: (πT·Δf)²/3 and (πT²·Δḟ)²/180. Smaller drifts are harmless however narrow the region is.
_RESOLVED_FREQUENCY = 0.25
_RESOLVED_SPINDOWN = 2.0
#: So does an error of this amplitude, in cycles, at the orbital period: 1 − J₀²(2π·0.1) = 18%.
_ORBITAL_CYCLES = 0.1
_HUGE = Fraction(10**30)


def warn_of_extrapolation(band: Band, start: float, end: float) -> None:
    """Warn if the data, from GPS ``start`` to ``end``, lie far outside what the band's par file covers."""
    pulsar = band.phase_model.pulsar
    _warn_of_rounded_orbit(band)
    if (times := _extrapolated(pulsar, float(start), float(end))) is None:
        return
    edge, gps = times
    risks = _risks(band, edge, gps, end - start)
    # A file that states its span is trusted outside it only if its errors show that this is safe.
    if not risks and (pulsar.fitted_gps is None or any(pulsar.errors.spin)):
        return
    offset = (start + end) / 2 - pulsar.epoch_gps
    where = (
        f"The data are {abs(offset) / JULIAN_YEAR:.1f} years {'after' if offset > 0 else 'before'} the "
        f"PEPOCH of {pulsar.name}'s par file"
    )
    if pulsar.fitted_gps:
        where += f", and reach {abs(gps - edge) / DAY:.0f} days outside the START and FINISH"
    consequence = (
        f"{'. '.join(risks)}. A signal could be missed, and an upper limit may not apply to the star"
        if risks
        else "Its timing is extrapolated, and it gives no errors to judge that by"
    )
    warnings.warn(
        f"{where}. {consequence}. Use a par file that was fitted over the time of the data.",
        InputWarning,
        stacklevel=2,
    )


def _warn_of_rounded_orbit(band: Band) -> None:
    pulsar = band.phase_model.pulsar
    cycles = band.high * pulsar.orbit.axis[0] * pulsar.errors.orbital_phase if pulsar.orbit else 0.0
    if cycles > _ORBITAL_CYCLES:
        warnings.warn(
            f"T0 and OM in {pulsar.name}'s par file are rounded to their errors, which leaves the signal's "
            f"phase uncertain by {cycles:.2g} cycles around the orbit. A signal could be missed. Use the "
            "timing program's own par file, or one with TASC.",
            InputWarning,
            stacklevel=3,
        )


def _extrapolated(pulsar: Pulsar, start: float, end: float) -> tuple[float, float] | None:
    """The par file's last known time and the data's farthest from it, or None if it covers the data."""
    if pulsar.fitted_gps:
        first, last = pulsar.fitted_gps
        trusted = max(first - start, end - last) <= _TRUSTED_FRACTION * (last - first)
    elif pulsar.epoch_gps == 0:  # There is no PEPOCH, and so no spin-down.
        return None
    else:
        known = (pulsar.epoch_gps, *pulsar.glitch_gps, *pulsar.spin.tabulated_gps)
        first, last = min(known), max(known)
        trusted = first - _ASSUMED_REACH <= (start + end) / 2 <= last + _ASSUMED_REACH
    if trusted:
        return None
    return (first, start) if first - start > end - last else (last, end)


def _risks(band: Band, edge: float, gps: float, span: float) -> list[str]:
    """A sentence for each parameter that may have drifted further than the search allows."""
    pulsar, centre = band.phase_model.pulsar, (band.low + band.high) / 2
    harmonic = centre / band.phase_model.frequency
    frequency, spindown = (harmonic * drift for drift in spin_drift(pulsar, edge, gps))
    half_band = (band.high - band.low) / 2
    half_range = centre * (band.lambda_offsets[1] - band.lambda_offsets[0])
    risks = []
    if frequency > half_band / _MARGIN + _RESOLVED_FREQUENCY / span:
        risks.append(f"The frequency may be off by {frequency:.1g} Hz, and --band covers ±{half_band:.1g}")
    if spindown > half_range / _MARGIN + _RESOLVED_SPINDOWN / span**2:
        risks.append(f"ḟ may be off by {spindown:.1g} Hz/s, and --spindown covers ±{half_range:.1g}")
    if pulsar.orbit is not None:
        revolutions = _propagated((0.0, *pulsar.errors.orbit), gps - pulsar.orbit.epoch_gps)
        cycles = centre * pulsar.orbit.axis[0] * min(2 * math.pi * revolutions, 2)
        if cycles > _ORBITAL_CYCLES:
            risks.append(f"The errors of the orbit amount to {cycles:.2g} cycles, which no option covers")
    return risks


def spin_drift(pulsar: Pulsar, edge: float, gps: float) -> tuple[float, float]:
    """How wrong F (Hz) and Ḟ (Hz/s) may be at ``gps``, for a solution that is good up to ``edge``.

    Four parts add in quadrature. The first is the errors of the fit. The second is all that F2 and the
    higher terms add after ``edge``: they mostly describe timing noise, which does not go on as it did. The
    third is another glitch like the largest in the file. The fourth is the ``WAVE`` and WaveX terms,
    which repeat outside the fit although the star does not.
    """
    elapsed, spin = gps - edge, pulsar.spin
    errors = [_propagated(pulsar.errors.spin[order:], gps - pulsar.epoch_gps) for order in (0, 1)]
    if len(spin.frequencies) > 2:
        known, later = spin.series_at(edge), spin.series_at(gps)
        curvature = later[1] - known[1] - known[2] * (Fraction(gps) - Fraction(edge))
        change = [float(min(max(each, -each), _HUGE)) for each in (curvature, later[2] - known[2])]
    else:
        second = _BRAKING_INDEX * pulsar.spindown**2 / pulsar.frequency
        change = [second * elapsed**2 / 2, second * abs(elapsed)]
    steps = [max((abs(glitch.steps[order]) for glitch in spin.glitches), default=0.0) for order in (0, 1)]
    waves = [(term, 1.0) for term in spin.waves if isinstance(term, Wave)]
    waves += [(term, pulsar.frequency) for term in pulsar.wave_delays]
    noise = [
        math.hypot(
            *(
                scale * math.hypot(term.sine, term.cosine) * term.angular_frequency**order
                for term, scale in waves
            )
        )
        for order in (1, 2)
    ]
    frequency, spindown = map(math.hypot, errors, change, steps, noise)
    return frequency, spindown


def _propagated(errors: Sequence[float], elapsed: float) -> float:
    """The error of a Taylor series, from independent errors of its value and derivatives."""
    terms = [0.0]
    for order, error in enumerate(errors):
        if error and elapsed:  # In logarithms, because the 50th power of a time overflows.
            logarithm = math.log(error) + order * math.log(abs(elapsed)) - math.lgamma(order + 1)
            terms.append(math.exp(min(logarithm, 100)))
    return math.hypot(*terms)
