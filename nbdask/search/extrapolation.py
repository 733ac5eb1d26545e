"""How far a timing solution may be from the star during the data, and which ranges would hold the signal."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from nbdask.errors import InputWarning
from nbdask.io.sources.band import Band
from nbdask.physics.constants import ASTRONOMICAL_UNIT, DAY, JULIAN_YEAR, SPEED_OF_LIGHT
from nbdask.physics.units import utc_date
from nbdask.search.parameters import MU
from nbdask.search.timing_loss import REPORTED_LOSS
from nbdask.timing.noise import Wave
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.uncertainty import propagated

if TYPE_CHECKING:
    from nbdask.search.layout import Layout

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
#: A catalogue also has the star's glitches and the errors of its fit. docs/measured/timing.md tests this.
_CATALOGUE_MARGIN = 3
#: Offsets of 0.25/T in frequency and of 2/T² in spin-down each cost a template 20% of its power:
#: (πT·Δf)²/3 and (πT²·Δḟ)²/180. Smaller drifts are harmless however narrow the region is.
_RESOLVED_FREQUENCY = 0.25
_RESOLVED_SPINDOWN = 2.0
#: So does one of 23/T³ in f̈: (2πT³·Δf̈)²/100,800.
_RESOLVED_SECOND_SPINDOWN = 23.0
#: So does an error of this amplitude, in cycles, at the orbital period: 1 − J₀²(2π·0.1) = 18%.
_ORBITAL_CYCLES = 0.1
_HUGE = Fraction(10**30)
#: An offset in f̈ costs segments of length T_c the power (π·T_c·T²·Δf̈)²/2,160. That is 7% at T_c = 4/(T²·Δf̈).
_COHERENT_SECOND_SPINDOWN = 4.0
#: A pulsar's rate of glitches is taken from its history if that has this many, and a chance below this
#: of one more in the data is passed over.
_FEWEST_GLITCHES, _GLITCH_CHANCE = 3, 0.1

#: The solution keeps the phase; or the searched ranges hold its errors; or the signal may be outside them.
TimingStatus = Literal["keeps phase", "within ranges", "doubtful"]


@dataclass(frozen=True)
class Extrapolation:
    """The use of a band's timing solution for data from GPS ``start`` to ``end``."""

    band: Band
    start: float
    end: float
    #: ``--targeted`` reads the band, but tries only the solution's own template.
    is_targeted: bool = False
    #: The search's `timing_loss`. Without it, the errors of the position and the orbit are judged roughly.
    loss: float | None = None
    #: The number of errors that the ranges must hold, if the user has chosen it.
    margin: float | None = None

    @property
    def pulsar(self) -> Pulsar:
        return self.band.phase_model.pulsar

    @cached_property
    def drifts(self) -> tuple[float, ...]:
        """How wrong the signal's f, ḟ and f̈ may be. They are zero if the fit covers the data."""
        if self._times is None:
            return 0.0, 0.0, 0.0
        drifts = *spin_drift(self.pulsar, *self._times), _second_drift(self.pulsar, self._times[1])
        return tuple(self._harmonic * each for each in drifts)

    @property
    def errors(self) -> tuple[float, ...]:
        """The same, or the errors of the fit itself if those are greater."""
        spin, elapsed = self.pulsar.errors.spin, self.band.phase_model.reference_gps - self.pulsar.epoch_gps
        return tuple(
            max(each, self._harmonic * propagated(spin[order:], elapsed))
            for order, each in enumerate(self.drifts)
        )

    def status(self, layouts: Sequence["Layout"]) -> TimingStatus:
        is_lost = (
            _rounded_orbit_cycles(self.band) > _ORBITAL_CYCLES
            if self.loss is None
            else self.loss > REPORTED_LOSS
        )
        if self.doubts or self.risks(layouts) or is_lost:
            return "doubtful"
        is_resolved = all(drift <= most for drift, most in zip(self.drifts, self._resolved, strict=True))
        return "keeps phase" if is_resolved else "within ranges"

    def ranges(self) -> dict[str, Any]:
        """The settings that widen this band's ranges to hold the drifts, where they need that."""
        model, found = self.band.phase_model, dict[str, Any]()
        centres = None, self._harmonic * model.spindown, self._harmonic * model.second_spindown
        for order, name in enumerate(("band", "spindown", "second_spindown")):
            if self._is_outside(order, self._resolved[order]):
                half = self._margin * self.drifts[order]
                digits = 1 - math.floor(math.log10(half))
                low, high = (((centres[order] or 0) + side * half) * 10.0**digits for side in (-1, 1))
                ends = float(f"{math.floor(low)}e{-digits}"), float(f"{math.ceil(high)}e{-digits}")
                found[name] = ends if order else 2 * ends[1]
        return found

    def risks(self, layouts: Sequence["Layout"]) -> list[str]:
        """A sentence for each parameter that may have drifted further than the search allows."""
        # Shorter segments tolerate more of an error in f̈, as the grid's own step shows.
        step = 6 * self.band.high * layouts[-1].grid[MU].step
        resolved = *self._resolved[:2], max(self._resolved[2], step)
        names = ("The frequency", "Hz", "band"), ("ḟ", "Hz/s", "spindown"), ("f̈", "Hz/s²", "second-spindown")
        return [
            f"{name} may be off by {self.drifts[order]:.1g} {unit}"
            + f", and --{option} covers ±{self._half_ranges[order]:.1g}" * (not self.is_targeted)
            for order, (name, unit, option) in enumerate(names)
            if self._is_outside(order, resolved[order])
        ]

    @cached_property
    def doubts(self) -> list[str]:
        """A sentence for each error that no range covers."""
        errors, orbit, found = self.pulsar.errors, self.pulsar.orbit, list(self.pulsar.errors.doubts)
        if orbit is not None and self._times and self.loss is None:
            revolutions = propagated((0.0, *errors.orbit), self._times[1] - orbit.epoch_gps)
            revolutions = math.hypot(revolutions, errors.orbital_epoch / orbit.period)
            cycles = self.band.centre * orbit.axis[0] * min(2 * math.pi * revolutions, 2)
            if cycles > _ORBITAL_CYCLES:
                found.append(f"The errors of the orbit amount to {cycles:.2g} cycles")
        delay = errors.position * ASTRONOMICAL_UNIT / SPEED_OF_LIGHT * (self.loss is None)
        if delay and (cycles := self.band.centre * delay * _unfitted(self._span)) > _ORBITAL_CYCLES:
            found.append(f"The error of the position (RAJ and DECJ) amounts to {cycles:.2g} cycles")
        return found + (self._glitch_doubts() if errors.is_merged else [])

    def warn(self, layouts: Sequence["Layout"]) -> None:
        """Warn if the signal may lie outside the search, and say which search would hold it."""
        pulsar, risks = self.pulsar, self.risks(layouts)
        _warn_of_rounded_orbit(self.band)
        # A file that states its span is trusted outside it only if its errors show that this is safe.
        is_unjudged = self._times and pulsar.fitted_gps and not any(pulsar.errors.spin)
        if not (risks or self.doubts or is_unjudged):
            return
        offset = (self.start + self.end) / 2 - pulsar.epoch_gps
        where = (
            f"The data are {abs(offset) / JULIAN_YEAR:.1f} years {'after' if offset > 0 else 'before'} the "
        )
        where += f"PEPOCH of {pulsar.name}" + (f" in the {pulsar.origin}" if pulsar.origin else "'s par file")
        if pulsar.fitted_gps and self._times:
            where += f", and reach {np.ptp(self._times) / DAY:.0f} days outside the START and FINISH"
        sentences = (
            [where] if self._times else [f"The timing of {pulsar.name} may be too coarse for this search"]
        )
        if risks or self.doubts:
            sentences += [*risks, *self.doubts]
            sentences.append("A signal could be missed, and an upper limit may not apply to the star")
        else:
            sentences.append("Its timing is extrapolated, and it gives no errors to judge that by")
        sentences.append(
            "Use a par file that was fitted over the time of the data" + self._advice() * bool(risks)
        )
        warnings.warn(f"{'. '.join(sentences)}.", InputWarning, stacklevel=2)

    def _advice(self) -> str:
        if self.band.region:
            return f", or widen the region with --timing-errors {self._margin:g}"
        ranges = self.ranges()
        options = " ".join(
            f"--{name.replace('_', '-')} {' '.join(f'{each:.12g}' for each in np.ravel(value))}"
            for name, value in ranges.items()
        )
        days = _COHERENT_SECOND_SPINDOWN / (self.drifts[2] * self._span**2 * DAY) if self.drifts[2] else 0
        if "second_spindown" in ranges and days > 0.1:
            options += f". --coherence-time {days:.2g}d can take the place of --second-spindown"
        return f", or search {'without --targeted, ' * self.is_targeted}with {options}"

    def _glitch_doubts(self) -> list[str]:
        epochs = self.pulsar.errors.untimed_glitches
        # The segments of a search end at a glitch's arrival, which is within a day of its epoch.
        if inside := [gps for gps in epochs if self.start + DAY < gps < self.end - DAY]:
            dates = ", ".join(utc_date(gps)[:10] for gps in inside[:3]) + " and more" * (len(inside) > 3)
            return [f"Its glitch{'es' * (len(inside) > 1)} of {dates} can be followed only roughly"]
        if len(epochs) < _FEWEST_GLITCHES or self.end <= epochs[-1] or epochs[0] == epochs[-1]:
            return []
        chance = -math.expm1(
            -(len(epochs) - 1) / (epochs[-1] - epochs[0]) * (self.end - max(self.start, epochs[-1]))
        )
        text = f"From its {len(epochs)} listed glitches, the chance of another in the data is {chance:.0%}"
        return [text] * (chance > _GLITCH_CHANCE)

    def _is_outside(self, order: int, resolved: float) -> bool:
        if self.band.region and order == 0:
            # The star's own frequency does not fix that of an r-mode.
            return False
        return self.drifts[order] > self._half_ranges[order] / self._margin + resolved

    @cached_property
    def _times(self) -> tuple[float, float] | None:
        return _extrapolated(self.pulsar, float(self.start), float(self.end))

    @property
    def _span(self) -> float:
        return float(self.end - self.start)

    @property
    def _harmonic(self) -> float:
        return self.band.centre / self.band.phase_model.frequency

    @property
    def _margin(self) -> float:
        usual = _CATALOGUE_MARGIN if self.pulsar.errors.is_merged else _MARGIN
        return min(usual, self.margin or usual)

    @property
    def _resolved(self) -> tuple[float, ...]:
        steps = _RESOLVED_FREQUENCY, _RESOLVED_SPINDOWN, _RESOLVED_SECOND_SPINDOWN
        return tuple(step / self._span**power for power, step in enumerate(steps, 1))

    @property
    def _half_ranges(self) -> tuple[float, ...]:
        band = self.band
        widths = (
            band.high - band.low,
            2 * band.centre * np.ptp(band.lambda_offsets),
            6 * band.centre * np.ptp(band.mu_offsets),
        )
        return tuple(0.0 if self.is_targeted else float(each) / 2 for each in widths)


def _unfitted(span: float) -> float:
    """The part of a yearly sinusoid's amplitude that a change of f and ḟ cannot take up, over this span."""
    times = np.linspace(-0.5, 0.5, 64)
    wave = np.exp(2j * np.pi * times * min(span / JULIAN_YEAR, 10))
    return float(np.std(wave - np.polyval(np.polyfit(times, wave, 2), times)))


def _rounded_orbit_cycles(band: Band) -> float:
    pulsar = band.phase_model.pulsar
    return band.high * pulsar.orbit.axis[0] * pulsar.errors.orbital_phase if pulsar.orbit else 0.0


def _warn_of_rounded_orbit(band: Band) -> None:
    pulsar, cycles = band.phase_model.pulsar, _rounded_orbit_cycles(band)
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
    elif pulsar.errors.is_merged:
        first = last = pulsar.epoch_gps or start
        trusted = False
    elif pulsar.epoch_gps == 0 or not pulsar.errors.are_given:
        # Without PEPOCH there is no spin-down. A file with neither errors nor a span is not from a fit.
        return None
    else:
        known = (pulsar.epoch_gps, *pulsar.glitch_gps, *pulsar.spin.tabulated_gps)
        first, last = min(known), max(known)
        trusted = first - _ASSUMED_REACH <= (start + end) / 2 <= last + _ASSUMED_REACH
    if trusted:
        return None
    return (first, start) if first - start > end - last else (last, end)


def _second_drift(pulsar: Pulsar, gps: float) -> float:
    """How wrong F̈ may be, in Hz/s²: all of it, as in `spin_drift`, and its error."""
    second = _BRAKING_INDEX * pulsar.spindown**2 / pulsar.frequency
    if len(pulsar.spin.frequencies) > 2:
        second = float(min(abs(pulsar.spin.series_at(gps)[3]), _HUGE))
    return math.hypot(second, propagated(pulsar.errors.spin[2:], gps - pulsar.epoch_gps))


def spin_drift(pulsar: Pulsar, edge: float, gps: float) -> tuple[float, float]:
    """How wrong F (Hz) and Ḟ (Hz/s) may be at ``gps``, for a solution that is good up to ``edge``.

    Four parts add in quadrature. The first is the errors of the fit. The second is all that F2 and the
    higher terms add after ``edge``: they mostly describe timing noise, which does not go on as it did. The
    third is another glitch like the largest in the file. The fourth is the ``WAVE`` and WaveX terms,
    which repeat outside the fit although the star does not.
    """
    elapsed, spin = gps - edge, pulsar.spin
    errors = [propagated(pulsar.errors.spin[order:], gps - pulsar.epoch_gps) for order in (0, 1)]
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
