"""A simulated signal, and its injection into a series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nbdask.arrays import Complexes, Floats, phasor, pieces
from nbdask.errors import InputError
from nbdask.io.sources.band import Band
from nbdask.io.sources.series import Series
from nbdask.physics.modes import EMISSIONS
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.units import gps_time, in_unit
from nbdask.physics.windows import LENGTHS, Shape, Window
from nbdask.timing.injection import par_amplitude, par_window
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.template import Template, central_lambda
from nbdask.timing.wandering import integral


@dataclass(frozen=True)
class Signal:
    """A signal that follows a pulsar's timing solution, with its own frequency and spin-down.

    Parameters
    ----------
    pulsar : Pulsar
        The source. It gives the position, the orbit, glitches and the higher frequency derivatives.
    amplitude : Amplitude
        The amplitude, polarisation and phase at the reference time.
    frequency : float
        The gravitational-wave frequency at the reference time, in Hz, from 0 to 100,000.
    spindown : float
        The derivative of that frequency at the reference time, in Hz/s.
    reference_gps : float
        The reference time, in GPS seconds. It is the star's own time, like LALSuite's ``refTime``.
    transient : {"rect", "exp"}, optional
        The window of a transient signal. ``rect`` is on for the duration τ. ``exp`` falls as exp(−t/τ) in
        amplitude, and ends at 3τ. The default is a continuous signal.
    onset_gps : float, optional
        The GPS time at the detectors at which a transient starts, with the amplitude h₀. A UTC date is
        converted.
    duration : float, optional
        Its τ, in seconds.
    second_spindown : float, optional
        The second derivative of the frequency at the reference time, in Hz/s². The default is the timing
        solution's, scaled to the signal's frequency.
    wandering : sequence of (float, float), optional
        Rising GPS times, each with the hertz that are then added to the frequency. The offset is linear
        between those times, and constant beyond them.

    Raises
    ------
    InputError
        If the amplitude, frequency or spin-down is not finite or is outside its range.
    """

    pulsar: Pulsar
    amplitude: Amplitude
    frequency: float
    spindown: float
    reference_gps: float
    transient: Shape | None = None
    onset_gps: float | None = None
    duration: float | None = None
    second_spindown: float | None = field(default=None, kw_only=True)
    wandering: Sequence[tuple[float, float]] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for name, unit in (("frequency", "Hz"), ("spindown", "Hz/s"), ("duration", "s")):
            object.__setattr__(self, name, in_unit(getattr(self, name), unit, name))
        object.__setattr__(self, "second_spindown", in_unit(self.second_spindown, "Hz/s2", "second_spindown"))
        if not math.isfinite(self.second_spindown or 0):
            raise InputError("a signal needs a finite second spin-down.")
        if self.onset_gps is not None:
            object.__setattr__(self, "onset_gps", gps_time(self.onset_gps, "--onset"))
        rows = np.asarray(self.wandering, float)
        if rows.size and not (
            rows.shape[1:] == (2,) and np.isfinite(rows).all() and np.all(np.diff(rows[:, 0]) > 0)
        ):
            raise InputError("a signal's wandering needs pairs of a GPS time and hertz, with rising times.")
        object.__setattr__(self, "wandering", tuple(map(tuple, rows.tolist())))
        amplitude = self.amplitude
        if not (0 <= amplitude.h0 < 1e10 and abs(amplitude.cos_iota) <= 1):
            raise InputError("a signal needs an h0 of zero or more, and a cos ι from -1 to 1.")
        if not (0 < self.frequency < 1e5 and math.isfinite(self.spindown + amplitude.psi + amplitude.phase)):
            raise InputError(
                "a signal needs a frequency from 0 to 100,000 Hz, and a finite spin-down, ψ and phase."
            )
        given = self.transient, self.onset_gps, self.duration
        if given != (None, None, None) and not (
            self.transient in LENGTHS
            and 0 < (self.onset_gps or 0) < math.inf
            and 0 < (self.duration or 0) < math.inf
        ):
            raise InputError(
                "a transient signal needs all of --transient (rect or exp), an --onset as a GPS time, and a "
                "--duration above zero."
            )

    @property
    def window(self) -> Window | None:
        return self.transient and Window(self.transient, self.onset_gps, self.duration)

    @classmethod
    def from_par(cls, pulsar: Pulsar, reference_gps: float, harmonic: float = 2.0) -> "Signal":
        """The signal that LALSuite simulates from a par file's ``H0``, ``COSIOTA``, ``PSI`` and ``PHI0``.

        Parameters
        ----------
        pulsar : Pulsar
            The source. An amplitude key that its par file lacks is zero. Its ``TRANSIENT`` keys, if it has
            them, make the signal a transient.
        reference_gps : float
            The time, in GPS seconds, at which the signal's frequency, spin-down and phase are given.
        harmonic : float, default 2
            The signal's frequency divided by the rotation frequency. With 1, the emission has l = 2 and
            m = 1, and the par file's ``C21`` and ``PHI21``.

        Returns
        -------
        Signal
            A signal that follows the timing solution exactly.
        """
        model = PhaseModel(pulsar, reference_gps)
        amplitude = par_amplitude(model, harmonic)
        frequency, spindown = harmonic * model.frequency, harmonic * model.spindown
        return cls(pulsar, amplitude, frequency, spindown, reference_gps, *par_window(pulsar))

    @property
    def phase_model(self) -> PhaseModel:
        return PhaseModel(self.pulsar, self.reference_gps)

    @property
    def lambda_offset(self) -> float:
        """δλ in the signal's phase f·(τ + δλ·τ²): its own λ = ḟ/(2f) minus that of the phase model."""
        return self.spindown / (2 * self.frequency) - central_lambda(self.phase_model)

    @property
    def mu_offset(self) -> float:
        """δμ, the coefficient of τ³ in the same phase."""
        if self.second_spindown is None:
            return 0.0
        return Template.of(self.phase_model, self.frequency, self.spindown, self.second_spindown).mu_offset

    def band(self, width: float = 0.0) -> Band:
        """The band of this full width, in hertz, with the signal in its middle."""
        offsets = (self.lambda_offset, self.lambda_offset), (self.mu_offset, self.mu_offset)
        return Band(self.phase_model, self.frequency - width / 2, self.frequency + width / 2, *offsets)

    def width_holding(self, band: Band, span: float) -> float:
        """The width of the `band` around it that holds all of another, in data ``span`` seconds long."""
        reach = max(band.high - self.frequency, self.frequency - band.low)
        doppler = band.timing.doppler_change if band.timing else 0.0
        return 2 * (reach + band.high * (band.drift(span / 2) + doppler))


def random_walk(
    start: float, end: float, reference_gps: float, length: float, rng: np.random.Generator
) -> list[tuple[float, float]]:
    """A `Signal.wandering` that is zero at the reference time, with uniform steps of up to 1/(2·length)."""
    if (end - start) / length > 1e6:
        raise InputError(f"--wander is {length:g} seconds, which is too short. Give a unit: 12h or 5d.")
    times = start + length * np.arange(math.ceil((end - start) / length) + 1)
    walk = np.cumsum(rng.uniform(-1, 1, len(times))) / (2 * length)
    return list(zip(times.tolist(), (walk - np.interp(reference_gps, times, walk)).tolist(), strict=True))


def inject(series: Series, signal: Signal) -> Series:
    """The series with the signal added, as the heterodyne and any averaging would have left it."""
    samples = series.samples.astype(np.result_type(series.samples, np.complex64))
    for part in pieces(len(samples)):
        samples[part] += _heterodyned_strain(series, series.gps[part], signal)
    return replace(series, samples=samples)


def _heterodyned_strain(series: Series, gps: Floats, signal: Signal) -> Complexes:
    detector, phase_model = series.detector, signal.phase_model
    template, tau = (
        Template(signal.frequency, signal.lambda_offset, signal.mu_offset),
        phase_model.tau(gps, detector),
    )
    offset = template.frequency_at(tau) * phase_model.rate(gps, detector)
    offset -= series.heterodyne.frequency_at(gps, detector)
    cycles = template.cycles(tau) - series.heterodyne.turns(gps, detector)
    if signal.wandering:
        times, added = np.transpose(signal.wandering)
        offset += np.interp(gps, times, added)
        cycles += integral(times, added, gps) - integral(times, added, np.array(signal.reference_gps))
    if (farthest := np.abs(offset).max()) > series.half_band:
        raise InputError(
            f"the signal strays {farthest:.4g} Hz from the middle of {detector}'s data, which hold "
            f"±{series.half_band:.4g} Hz. Change its frequency or spin-down."
        )
    envelope = signal.window.envelope(gps) if signal.window else 1.0
    plus, cross = (
        EMISSIONS[signal.amplitude.emission].patterns(detector, *phase_model.position, gps) * envelope
    )
    first, second = signal.amplitude.complex_amplitudes / 2
    return (first * plus + second * cross) * series.response(offset) * phasor(cycles)
