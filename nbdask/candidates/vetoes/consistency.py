"""Vetoes that ask whether one wave fits every part of the data: each detector, time and sidereal harmonic.

Each is a χ² test. A true wave is never quite the template, because of calibration errors and timing noise,
so each test allows a share of the 2F to be misfit. Or else the loudest signals would be dismissed first.
"""

import numpy as np
from scipy.special import chdtri

from nbdask.arrays import Complexes, Floats
from nbdask.candidates.records import Check
from nbdask.phasor import phasor
from nbdask.physics.response import sidereal_angle
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import Atoms, carrier, two_f
from nbdask.statistics.coherent import mixing

#: How often each test dismisses a wave whose misfit is just what is allowed.
DISMISSAL = 1e-3
#: Calibrations that differ by 25% and 0.25 rad leave this much between two equal detectors.
CALIBRATION_MISFIT = 0.03
_GROWTH_MISFIT, _HARMONICS_MISFIT = 0.1, 0.05
_PARTS, _POINTS_IN_PART = 4, 4


def detectors_agree(peak: Atoms) -> Check:
    """One pair of amplitudes must fit all detectors, each as well as its own sensitivity lets it tell."""
    name, own = "detectors", peak.detector_two_f
    if len(own) < 2:
        return Check(name, "not applicable", "There is one detector.", {})
    parts = [each.sum(axis=1) for each in (peak.projections, peak.matrices, peak.responses)]
    chi_squared, freedom, expected = _misfit(*parts)
    told = ", ".join(
        f"{value:.1f} in {key} ({due:.1f} expected)"
        for (key, value), due in zip(own.items(), expected, strict=True)
    )
    numbers = {"twoF": own, "expected_twoF": dict(zip(own, expected, strict=True))}
    return _test(name, f"2F is {told}", (chi_squared, freedom, CALIBRATION_MISFIT * peak.two_f), numbers)


def snr_grows(peak: Atoms) -> Check:
    """One pair of amplitudes must fit four equally sensitive parts of the time, so 2F grows in step."""
    weights, points = peak.weights.sum(axis=0), _PARTS * _POINTS_IN_PART
    point = np.minimum((np.cumsum(weights) - weights / 2) / weights.sum() * points, points - 1).astype(int)
    starts = np.flatnonzero(np.diff(point, prepend=-1))
    sums = [
        np.add.reduceat(each.sum(axis=0), starts)
        for each in (peak.projections, peak.matrices, peak.responses)
    ]
    part_starts = np.flatnonzero(np.diff(point[starts] // _POINTS_IN_PART, prepend=-1))
    parts = [np.add.reduceat(each, part_starts) for each in sums]
    chi_squared, freedom, _ = _misfit(*parts)
    numbers = {
        "exposure": (np.cumsum(np.add.reduceat(weights, starts)) / weights.sum()).tolist(),
        "twoF": list(map(two_f, np.cumsum(sums[0], axis=0), np.cumsum(sums[1], axis=0))),
    }
    told = ", ".join(f"{value:.1f}" for value in map(two_f, parts[0], parts[1]))
    misfit = (chi_squared, freedom, _GROWTH_MISFIT * peak.two_f)
    return _test("growth", f"2F in successive parts of the time is {told}", misfit, numbers)


def harmonics_cohere(observation: Observation, peak: Atoms) -> Check:
    """The coherence: the share of the power in the data's 5-vectors that the two signal 5-vectors explain."""
    vectors, overlaps = np.zeros((2, len(peak.detectors), 5), complex)
    for stream in observation.streams:
        row, gain = (
            peak.detectors.index(stream.detector),
            observation.unit / np.sqrt(stream.weighted.variance),
        )
        turn = phasor(-sidereal_angle(stream.weighted.series.gps) / (2 * np.pi)).astype(complex)
        samples = stream.samples * carrier(observation, stream, peak.template).conj() * turn.conj() ** 2
        harmonic = gain.astype(complex)
        for order in range(5):
            vectors[row, order] += harmonic @ samples
            overlaps[row, order] += harmonic @ gain
            harmonic *= turn
    total, freedom = 0.0, 0
    lags = np.subtract.outer(np.arange(5), np.arange(5))
    for vector, overlap, matrix in zip(vectors, overlaps, peak.matrices.sum(axis=1), strict=True):
        # Gaps and uneven noise mix the harmonics, and less than a day cannot tell all five apart.
        values, modes = np.linalg.eigh(np.where(lags < 0, overlap[-lags].conj(), overlap[lags]))
        seen = values > 1e-9 * values[-1]
        total += float(2 * np.sum(np.abs(vector @ modes.conj())[seen] ** 2 / values[seen]))
        freedom += 2 * (int(seen.sum()) - _rank(matrix))
    explained = sum(peak.detector_two_f.values())
    coherence = explained / max(total, explained)
    misfit = (max(total - explained, 0.0), freedom, _HARMONICS_MISFIT * peak.two_f)
    return _test("coherence", f"The 5-vector coherence is {coherence:.3f}", misfit, {"coherence": coherence})


def _rank(matrix: Floats) -> int:
    return int(mixing("2F", matrix).any(axis=1).sum())


def _misfit(projections: Complexes, matrices: Floats, responses: Floats) -> tuple[float, int, list[float]]:
    """The χ² that one wave leaves in these parts, its degrees of freedom, and each part's due 2F."""
    whitening = np.array([mixing("2F", each) for each in matrices])
    seen, design = (whitening @ projections[..., None]).ravel(), (whitening @ responses).reshape(-1, 2)
    amplitudes, _, rank, _ = np.linalg.lstsq(design, seen, rcond=1e-7)
    fitted, ranks = design @ amplitudes, np.array([_rank(each) for each in matrices])
    expected = np.sum(np.abs(fitted.reshape(-1, 2)) ** 2, axis=1) + 2 * ranks
    return float(np.sum(np.abs(seen - fitted) ** 2)), 2 * int(ranks.sum() - rank), expected.tolist()


def _test(name: str, told: str, misfit: tuple[float, int, float], numbers: dict) -> Check:
    """``misfit`` is the χ², its degrees of freedom, and the part of it that a true wave may cause."""
    chi_squared, freedom, allowed = misfit
    if freedom <= 0:
        return Check(name, "not applicable", "The data are too short for this test.", {})
    # Patnaik's scaled χ² stands for the non-central one, and holds for any non-centrality.
    scale = (freedom + 2 * allowed) / (freedom + allowed)
    limit = float(scale * chdtri((freedom + allowed) / scale, DISMISSAL))
    return Check(
        name,
        "vetoed" if chi_squared > limit else "passed",
        f"{told}; χ² = {chi_squared:.1f}, and the limit is {limit:.1f}.",
        {**numbers, "chi_squared": chi_squared, "degrees_of_freedom": freedom, "limit": limit},
    )
