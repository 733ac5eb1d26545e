"""Vetoes that compare an outlier with its surroundings: wrong sky positions, and the noise beside it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from nbdask.arrays import Floats
from nbdask.candidates.records import Check
from nbdask.candidates.refinement import sidelobe_reach
from nbdask.candidates.vetoes.consistency import DISMISSAL
from nbdask.phasor import phasor
from nbdask.statistics.atoms import Atoms
from nbdask.statistics.coherent import mixing
from nbdask.statistics.noise import noise_threshold
from nbdask.timing.astrometry import sky_angles, sky_axes
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.solar_system import Observer

_BEARINGS = 2 * np.pi * np.arange(6) / 6
#: Distances to try, in radians. Beyond the last, the antenna patterns would change too.
_DISTANCES = np.geomspace(1e-7, 0.1, 41)
#: A position is wrong when it turns the phase by this much, rms, whatever the frequency and spin-down.
_WRONG_RADIANS = 1.5
#: The search there: these changes of ḟ, in 1/T², and this many bins of 1/T on each side, from so many sums.
_SPINDOWNS, _BINS, _SUMS = np.arange(-60, 61, 3), 32, 512
_NODES = 512
#: What a wrong position must gain, as a factor and in 2F.
_GAIN, _MARGIN = 1.1, 10.0


def loudest_at_source(peak: Atoms, phase_model: PhaseModel) -> Check:
    """A wave from the source fades at wrong positions. A disturbance does not know where the source is."""
    name = "sky position"
    tried: list[dict[str, float]] = []
    for (ra, dec), distance, cycles in _wrong_positions(peak, phase_model):
        tried.append({"ra": ra, "dec": dec, "distance": distance, "twoF": _loudest_nearby(peak, cycles)})
    if not tried:
        return Check(name, "not applicable", "These data cannot tell nearby sky positions apart.", {})
    loudest = max(each["twoF"] for each in tried)
    trials = len(tried) * len(_SPINDOWNS) * 4 * _BINS
    limit = max(_GAIN * peak.two_f + _MARGIN, noise_threshold(DISMISSAL, (2, 2), trials))
    summary = (
        f"2F is {peak.two_f:.1f} at the source and up to {loudest:.1f} at {len(tried)} wrong positions; "
        f"the limit is {limit:.1f}."
    )
    numbers = {"twoF": peak.two_f, "loudest_twoF": loudest, "limit": limit, "positions": tried}
    return Check(name, "vetoed" if loudest > limit else "passed", summary, numbers)


def above_local_noise(peak: Atoms, excess: float) -> Check:
    """The outlier, at ``excess`` times the Gaussian threshold, must stand out of the noise beside it."""
    own = np.linalg.pinv(peak.responses.sum(axis=1), 1e-12) @ peak.projections.sum(axis=1)[..., None]
    rest = replace(peak, projections=peak.projections - (peak.responses @ own[:, None])[..., 0])
    offsets, power = rest.spectrum(sidelobe_reach(peak.span), 2)
    weights = peak.weights.sum(axis=0)
    independent = np.ptp(offsets) * (peak.tau[1] - peak.tau[0]) * weights.sum() ** 2 / np.sum(weights**2)
    level, error = float(power.mean() / 4), 1 / math.sqrt(independent)
    limit = max(excess, 1 + 3 * error)
    summary = (
        f"The noise within {offsets[-1] * 1e6:.0f} µHz has {level:.2f} ± {error:.2f} times its due power; "
        f"the limit is {limit:.2f}."
    )
    numbers = {"level": level, "error": error, "limit": limit}
    return Check("local noise", "vetoed" if level > limit else "passed", summary, numbers)


def _loudest_nearby(peak: Atoms, cycles: Floats) -> float:
    """The greatest 2F around the peak, once these turns are added to the template."""
    summed = np.sum(peak.projections * phasor(-cycles)[..., None], axis=0)
    starts = np.arange(0, len(peak.tau), math.ceil(len(peak.tau) / _SUMS))
    series = mixing("2F", peak.matrices.sum(axis=(0, 1))) @ np.add.reduceat(summed, starts).T
    chirps = phasor(np.outer(_SPINDOWNS / 2, np.linspace(-0.5, 0.5, len(starts)) ** 2))
    spectra = fft.fft(chirps[:, None] * series.astype(np.complex64), 3 * _SUMS)
    return float(np.sum(np.abs(spectra[..., np.arange(-3 * _BINS, 3 * _BINS + 1)]) ** 2, axis=1).max())


def _wrong_positions(
    peak: Atoms, phase_model: PhaseModel
) -> Iterator[tuple[tuple[float, float], float, Floats]]:
    """On each bearing, the nearest wrong position, its distance, and the turns that it adds to each stretch.

    The distance is measured, not assumed: latitude matters only in second order in the ecliptic plane, and in
    short data a change of position is mostly one of frequency and spin-down. That part is taken out.
    """
    positions = np.array(
        [_positions(*each, phase_model) for each in zip(peak.gps, peak.detectors, strict=True)]
    )
    weights = (peak.weights / peak.weights.sum()).ravel()
    powers = np.vander(np.tile(peak.tau / peak.span, len(positions)), 3)
    paths, roots = positions.reshape(-1, 3), np.sqrt(weights)[:, None]
    paths = paths - powers @ np.linalg.lstsq(powers * roots, paths * roots)[0]
    paths *= peak.template.frequency
    covariance = (paths.T * weights) @ paths
    towards, east, north = sky_axes(*phase_model.position)
    for bearing in _BEARINGS:
        sideways = math.sin(bearing) * east + math.cos(bearing) * north
        shifts = np.outer(np.cos(_DISTANCES) - 1, towards) + np.outer(np.sin(_DISTANCES), sideways)
        wrong = np.sum(shifts @ covariance * shifts, axis=1) > (_WRONG_RADIANS / (2 * np.pi)) ** 2
        if wrong.any():
            shift, distance = shifts[wrong.argmax()], float(_DISTANCES[wrong.argmax()])
            yield sky_angles(towards + shift), distance, (paths @ shift).reshape(len(positions), -1)


def _positions(gps: Floats, detector: str, phase_model: PhaseModel) -> Floats:
    """The detector's place in light-seconds. When nodes miss its daily turn, the orbit matters far more."""
    nodes = np.linspace(gps.min(), gps.max(), _NODES)
    places = Observer.at(nodes, detector, phase_model.pulsar.ephemeris).position
    return np.stack([np.interp(gps, nodes, each) for each in places.T], axis=-1)
