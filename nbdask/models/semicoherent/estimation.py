"""A signal's parameters and their 90% intervals, if its phase is free in each segment.

The priors are those of a coherent search. A segment's phase integrates to a Bessel function, so its
likelihood is I₀(|s†·z|)·exp(−|s|²/2), where z is its whitened X·A, and s is what the signal adds to that.
"""

import math

import numpy as np
import scipy

from nbdask.arrays import Complexes, Floats
from nbdask.followup.estimation import DRAWS, POSTERIOR_DEPTH, summarise_draws
from nbdask.followup.records import Estimate
from nbdask.followup.refinement import room
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.sums import Sums, Surface, lattice
from nbdask.physics.calibration import EXACT, Calibration
from nbdask.physics.modes import MOUNTAIN, Emission
from nbdask.physics.polarisation import Amplitude
from nbdask.timing.template import Template

#: The templates' lattice has this many steps on each side, each this many standard deviations long.
_LATTICE_REACH, _STEP = 8, 0.6
#: The amplitudes' grid has this many cells on each axis, or the second number if there are so many segments
#: that it would have more values than the third. Such segments are weak, and their posterior is broad.
_AMPLITUDE_CELLS, _FEW_CELLS, _MOST_LIKELIHOODS = 16, 10, 1e6
#: The grid shrinks at most this many times.
_SHRINKINGS = 6


def estimate_in_segments(
    peak: Sums, coherent: Sums, region: Band, emission: Emission, calibration: Calibration = EXACT
) -> Estimate:
    """The spin parameters are those of ``peak``, and the amplitudes those of the segments of ``coherent``."""
    rng, template = np.random.default_rng(0), peak.atoms.template
    templates = _draw_templates(peak, region, rng)
    best, drawn = _draw_amplitudes(coherent, rng)
    if calibration.errors:
        weights = peak.atoms.weights.sum(axis=1)
        drawn /= np.abs(calibration.gains(peak.atoms.detectors, (DRAWS,), rng) @ weights / weights.sum())
    found = template, Amplitude.from_complex(best, emission), peak.atoms.two_f, math.sqrt(max(peak.power, 0))
    return summarise_draws(found, Template(*templates), drawn, np.ones(DRAWS), region, has_phase=False)


def _draw_templates(peak: Sums, region: Band, rng: np.random.Generator) -> Floats:
    """Rows of f, δλ and δμ. A segment whose squared SNR is 4β adds F·β/(1 + β) to ln L."""
    surface, power = Surface.of(peak), max(peak.power, 1.0)
    ratio = power * (peak.exposures @ peak.exposures) / peak.exposures.sum() ** 2 / 4
    factor, (low, high) = ratio / (1 + ratio), room(surface.origin, region)
    # The lattice must put several points within a narrow range.
    size = math.sqrt(power * factor)
    basis = surface.basis((high - low) * size / 4) * _STEP / size
    points = lattice(_LATTICE_REACH, len(basis)) @ basis
    points = points[np.all((points >= low) & (points <= high), axis=1)]
    values = surface.at(points) * factor / 2
    odds = np.exp(values - values.max())
    drawn = (
        rng.choice(points, DRAWS, p=odds / odds.sum()) + rng.uniform(-0.5, 0.5, (DRAWS, len(basis))) @ basis
    )
    return (surface.origin + np.clip(drawn, low, high)).T


def _draw_amplitudes(sums: Sums, rng: np.random.Generator) -> tuple[Complexes, Complexes]:
    """The most likely (c₊, c×), and draws of them. The grid's axes are the SNR, and a mountain's angles."""
    atoms = sums.atoms
    seen = (sums.whitenings @ sums.add(atoms.projections)[..., None])[..., 0]
    responses = sums.whitenings @ sums.add(atoms.responses) / 2
    filters, norm = (
        np.einsum("ki,kij->kj", seen.conj(), responses),
        np.einsum("kij,kil->jl", responses, responses),
    )

    def polarisations(cos_iota: Floats, psi: Floats) -> tuple[np.ndarray, Floats]:
        """Unit signals, and the SNR of h₀ = 1 in the data's unit."""
        amplitudes = MOUNTAIN.complex_amplitudes(1.0, cos_iota, psi, 0.0)
        snr = np.sqrt(
            np.einsum("i...,ij,j...->...", amplitudes.conj(), norm, amplitudes).real + 1e-12 * np.trace(norm)
        )
        return amplitudes / snr, snr

    count = _AMPLITUDE_CELLS if _AMPLITUDE_CELLS**3 * len(seen) < _MOST_LIKELIHOODS else _FEW_CELLS
    loudest = math.sqrt(max(float(np.sum(sums.two_f - sums.freedoms)), 0) + 8 * math.sqrt(len(seen))) + 6
    box = np.array([[0, 1.2 * loudest], [-1, 1], [-np.pi / 4, np.pi / 4]])
    for number in range(_SHRINKINGS + 1):
        widths = np.diff(box)[:, 0] / count
        snr, cos_iota, psi = axes = box[:, :1] + widths[:, None] * (np.arange(count) + 0.5)
        units, per_h0 = polarisations(*np.meshgrid(cos_iota, psi, indexing="ij"))
        overlaps = np.abs(np.tensordot(units, filters, (0, 1)))
        likelihood = np.array(
            [
                np.sum(np.log(scipy.special.i0e(each * overlaps)) + each * overlaps, -1) - each**2 / 2
                for each in snr
            ]
        )
        best = axes[range(3), np.unravel_index(likelihood.argmax(), likelihood.shape)]
        cells = np.argwhere(likelihood > likelihood.max() - POSTERIOR_DEPTH)
        shrunk = box[:, :1] + widths[:, None] * np.c_[cells.min(axis=0) - 1, cells.max(axis=0) + 2]
        # ψ has the period π/2, so its range is centred on the best value.
        if number == 0 or np.ptp(shrunk[2]) >= np.pi / 2:
            shrunk[2] = best[2] + np.array([-1, 1]) * np.pi / 4
        shrunk[:2] = np.maximum(shrunk[0], 0), np.clip(shrunk[1], -1, 1)
        if number == _SHRINKINGS or (number and np.prod(np.diff(shrunk)) > np.prod(np.diff(box)) / 2):
            break
        box = shrunk

    odds = np.exp(likelihood - likelihood.max()) / per_h0
    cells = np.array(np.unravel_index(rng.choice(odds.size, DRAWS, p=odds.ravel() / odds.sum()), odds.shape))
    snr, cos_iota, psi = box[:, :1] + widths[:, None] * (cells + rng.random(cells.shape))
    # The phase is that of the segment with the most signal.
    unit = polarisations(best[1], best[2])[0]
    overlaps = filters @ unit
    phase = np.exp(-1j * np.angle(overlaps[np.abs(overlaps).argmax()]))
    return atoms.unit * best[0] * unit * phase, atoms.unit * snr * polarisations(cos_iota, psi)[0]
