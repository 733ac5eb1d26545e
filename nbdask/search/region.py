"""The ranges of frequency and spin-down to search (Astone et al. (2014), Sec. VI)."""

import warnings
from dataclasses import replace

import numpy as np

from nbdask.errors import InputError, InputWarning
from nbdask.io.sources.band import DEFAULT_BAND, Band
from nbdask.io.sources.data import Data
from nbdask.physics.constants import DAY, JULIAN_YEAR
from nbdask.search.extrapolation import Extrapolation
from nbdask.search.settings import Settings, age_in_years
from nbdask.search.timing_region import timing_region
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.spin_region import Remnant, RMode, SpinRegion
from nbdask.timing.template import central_lambda, central_mu
from nbdask.warning_log import record

# The largest fractional change of frequency. The resampled time must stay close to τ, or it cannot be
# inverted.
_GREATEST_DRIFT = 0.05
#: The same, from ``--reference-gps`` to the data.
_GREATEST_CARRIED = 0.5


def is_directed(phase_model: PhaseModel) -> bool:
    """Return whether the source is only a sky position. Its phase model then has f = 1 Hz and ḟ = 0."""
    return phase_model.frequency == 1 and phase_model.spindown == 0


def own_data(data: Data, pulsar: Pulsar, settings: Settings) -> Data:
    """Leave out the data of other frequencies. A search's span, identity and warnings are its own."""
    # The reference time will lie between these two, whichever data are left.
    models = [PhaseModel(pulsar, gps) for gps in (data.start, data.end)]
    own = data.reaching([_about(each, settings) for each in models])
    for message in own.warnings:
        record(message)
    return own


def requested_band(
    phase_model: PhaseModel, settings: Settings, span: float, data: Data | None = None
) -> Band:
    """Return the region to search over ``span`` seconds. If ``data`` are given, they must cover it."""
    ends = phase_model.reference_gps - span / 2, phase_model.reference_gps + span / 2
    band = _about(phase_model, settings)
    if band.region and settings.frequency and not settings.age:
        _check_r_modes(band.region.phase_model, *settings.frequency)
    timing = timing_region(phase_model, band.high, ends, settings.vary, settings.timing_errors)
    band = _with_errors(replace(band, timing=timing), settings, ends)
    drift = max(map(abs, band.lambda_offsets)) * span + max(map(abs, band.mu_offsets)) * span**2
    if drift > _GREATEST_DRIFT:
        cure = "Narrow --spindown (Hz/s) or --second-spindown (Hz/s²)."
        raise InputError(
            f"The spin-down range would change the frequency by {drift:.0%} within the data. The limit is "
            f"{_GREATEST_DRIFT:.0%}. {'Check --age and --braking-index.' if settings.age else cure}"
        )
    return held_by(data, band, settings) if data else band


def _check_r_modes(phase_model: PhaseModel, first: float, last: float) -> None:
    low, high = RMode(phase_model).frequencies
    if last < low or first > high:
        raise InputError(
            f"--frequency {first:g} {last:g} is outside the r-modes of {phase_model.pulsar.name}, which lie "
            f"from {low:.4f} to {high:.4f} Hz. Give a range within that, or none."
        )


def held_by(data: Data, band: Band, settings: Settings, read: Band | None = None) -> Band:
    """The band, if the data hold it. A default one is cut to them. ``read`` has the ranges that are read."""
    low, high = data.held_range(read or band)
    if low <= band.low <= band.high <= high:
        return band
    if not (_has_default_band(settings) and low < band.centre < high):
        raise InputError(" ".join([_not_held(band, low, high), *data.remarks]))
    half = min(band.centre - low, high - band.centre)
    cut = replace(band, low=band.centre - half, high=band.centre + half)
    if settings.reference_gps or settings.timing_errors:
        return cut
    return replace(band_between(band.phase_model, settings, cut.low, cut.high), timing=band.timing)


def asked_band(phase_model: PhaseModel, settings: Settings) -> Band:
    """The ranges that the settings give, at their own reference time if they have one."""
    own = replace(phase_model, reference_gps=settings.reference_gps or phase_model.reference_gps)
    return band_between(own, settings, *_frequencies(own, settings))


def _about(phase_model: PhaseModel, settings: Settings) -> Band:
    band = asked_band(phase_model, settings)
    if not settings.reference_gps:
        return band
    elapsed = abs(settings.reference_gps - phase_model.reference_gps)
    if band.drift(elapsed) > _GREATEST_CARRIED:
        raise InputError(
            f"From --reference-gps to the data, {elapsed / DAY:.0f} days away, these spin-downs would "
            f"change the frequency by {band.drift(elapsed):.0%}. Check that time, and --spindown (Hz/s)."
        )
    return band.at(phase_model)


def _has_default_band(settings: Settings) -> bool:
    return not (settings.band or settings.delta or settings.frequency or settings.r_mode)


def _with_errors(band: Band, settings: Settings, ends: tuple[float, float]) -> Band:
    """The default ranges hold ``--timing-errors`` errors of the spin."""
    if not settings.timing_errors:
        return band
    if not band.phase_model.pulsar.errors.are_given:
        message = (
            f"{band.phase_model.pulsar.name} has no errors in its timing, so --timing-errors adds nothing."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    errors = settings.timing_errors * np.array(Extrapolation(band, *ends).errors)
    errors *= _has_default_band(settings), settings.spindown is None, settings.second_spindown is None
    middles = band.ranges.mean(axis=1, keepdims=True)
    # A signal may lie at the very edge of a physical region, so the errors are added to that.
    widen = np.add if band.region else np.maximum
    half = widen(np.ptp(band.ranges, axis=1) / 2, errors / (1, 2 * band.centre, 6 * band.centre))
    if half[0] >= band.centre:
        raise InputError(f"The error of the frequency, {errors[0]:.2g} Hz, reaches zero. Give --frequency.")
    return band.with_ranges(middles + np.outer(half, (-1, 1)))


def band_between(phase_model: PhaseModel, settings: Settings, low: float, high: float) -> Band:
    """Return the band from ``low`` to ``high`` Hz, with the spin-down ranges that the settings imply."""
    if region := spin_region(phase_model, settings):
        return Band.of_region(region, low, high)

    def offsets(absolute: tuple[float, float] | None, factor: int, central: float) -> tuple[float, float]:
        if absolute is None:
            # Δλ = Δḟ/(2·f_min) with Δḟ = 2·|ḟ₀|·δ, and the same for μ.
            half = abs(central) * (high - low) / (2 * low)
            return -half, half
        corners = [value / (factor * end) - central for value in absolute for end in (low, high)]
        return min(corners), max(corners)

    lambdas = offsets(settings.spindown, 2, central_lambda(phase_model))
    mus = offsets(settings.second_spindown, 6, central_mu(phase_model))
    return Band(phase_model, low, high, lambdas, mus)


def spin_region(phase_model: PhaseModel, settings: Settings) -> SpinRegion | None:
    """Return the region of ``--age`` or of ``--r-mode``, if the settings have one."""
    name, given = phase_model.pulsar.name, settings.spindown
    if settings.age and settings.braking_index:
        if not is_directed(phase_model):
            raise InputError(
                f"--age is for a star whose spin is not known, and {name} has a timing solution. Leave out "
                "--age, or give only the position, as --ra and --dec."
            )
        age = age_in_years(settings.age) * JULIAN_YEAR
        return Remnant(
            phase_model, age, settings.braking_index, spindown=given, second_spindown=settings.second_spindown
        )
    if not settings.r_mode:
        return None
    if is_directed(phase_model):
        raise InputError(
            "--r-mode takes its region from the star's spin and spin-down. Give --par or --pulsar, or for a "
            "star with no known spin, --age and --frequency."
        )
    if not phase_model.spindown < 0:
        raise InputError(
            f"--r-mode needs a star that spins down, and the spin-down of {name} is {phase_model.spindown:g} "
            "Hz/s. Give a par file with a negative F1."
        )
    return RMode(phase_model, spindown=given, second_spindown=settings.second_spindown)


def _frequencies(phase_model: PhaseModel, settings: Settings) -> tuple[float, float]:
    if spin_region(phase_model, settings) and not settings.age:
        ends = RMode(phase_model).frequencies
        low, high = np.clip(settings.frequency or ends, *ends).tolist()
        return low, high
    if is_directed(phase_model):
        if settings.frequency is None:
            raise InputError(
                "A search without a par file has no frequency to centre on. Give --frequency LO HI."
            )
        if settings.spindown is None and not settings.age:
            warnings.warn(
                "Only ḟ = 0 is searched. For a range, give --spindown LO HI.", InputWarning, stacklevel=2
            )
    if settings.frequency is not None:
        return settings.frequency
    centre = settings.harmonic * phase_model.frequency
    half = centre * settings.delta if settings.delta else (settings.band or DEFAULT_BAND) / 2
    if half >= centre:
        raise InputError(
            f"A band {2 * half:g} Hz wide around {centre:g} Hz reaches zero. Give a narrower --band."
        )
    return centre - half, centre + half


def _not_held(band: Band, low: float, high: float) -> str:
    asked = f"The data do not hold the band from {band.low:.6f} to {band.high:.6f} Hz."
    if band.timing:
        keys, shift = ", ".join(band.timing.varied), band.high * band.timing.doppler_change
        asked += f" The ranges of {keys} add up to ±{shift:.2g} Hz to its Doppler shift."
    if not low < high:
        return (
            f"{asked} With this source's Doppler shift and spin-down range they hold none at all. "
            f"{'Check' if band.region else 'Narrow --spindown, check'} the source, or give wider data. "
            "`nbdask inspect` shows what files hold."
        )
    if band.region:
        return (
            f"{asked} For this region they hold {low:.6f} to {high:.6f} Hz. Search a part of it that they "
            "hold, with --frequency LO HI, or give other data."
        )
    widest = 2 * min(band.centre - low, high - band.centre)
    cure = (
        f"Search inside that (--band {0.999 * widest:.4g} at most)"
        if widest > 0
        else "Check the par file and --harmonic, search inside that with --frequency"
    )
    return (
        f"{asked} For this source and spin-down range they hold {low:.6f} to {high:.6f} Hz. "
        f"{cure}, or give other data."
    )
