"""Two tests that one signal fits all times: the growth of 2F with the data, and the 5-vector coherence."""

from dataclasses import replace

import numpy as np

from nbdask.arrays import phasor
from nbdask.atoms import carrier
from nbdask.followup.biases import CHANCE_GAIN
from nbdask.followup.vetoes.residuals import chi_squared_test, residual
from nbdask.followup.vetting import Fit, Outcome, Veto
from nbdask.physics.response import sidereal_angle
from nbdask.statistics.matched_filter import degrees_of_freedom, two_f

#: The fraction of 2F that timing noise may leave as χ². A phase that wanders by 0.3 rad rms leaves 0.3².
_RESIDUAL = 0.1
#: A fluctuating signal may fit better by this factor, as one that wanders by 0.5 rad rms does.
_FLUCTUATING = 1.3
#: With four parts, a signal that is on for three quarters of the time leaves one part empty. The curve that
#: the report draws has more points.
GROWTH_PARTS, _POINTS_IN_PART = 4, 4
#: The fraction of 2F that may be left as χ². A calibration that varies by 20% rms within each day leaves
#: 0.04.
_DAILY_RESIDUAL = 0.05


def _growth(fit: Fit) -> Outcome:
    """One signal must fit equally sensitive parts of the time, so that 2F grows in proportion to the data."""
    peak = fit.peak
    weights, points = peak.weights.sum(axis=0), GROWTH_PARTS * _POINTS_IN_PART
    point = np.minimum((np.cumsum(weights) - weights / 2) / weights.sum() * points, points - 1).astype(int)
    starts = np.flatnonzero(np.diff(point, prepend=-1))
    projections, matrices, _ = peak.parts(starts)
    numbers = {
        "exposure": (np.cumsum(np.add.reduceat(weights, starts)) / weights.sum()).tolist(),
        "twoF": list(map(two_f, np.cumsum(projections, axis=0), np.cumsum(matrices, axis=0))),
    }
    parts = peak.parts(np.flatnonzero(np.diff(point // _POINTS_IN_PART, prepend=-1)))
    numbers["parts"] = list(map(two_f, *parts[:2]))
    told = "2F in successive parts of the time is " + ", ".join(f"{each:.1f}" for each in numbers["parts"])
    check = chi_squared_test(told, *residual(*parts)[:2], _RESIDUAL * peak.two_f, numbers)
    # Changes within the parts, or ones that the template's free parameters absorb, leave no χ² between parts.
    power = 2 * fit.calibrated_signal.evidence
    if check.status != "vetoed" and power > _FLUCTUATING * peak.two_f + CHANCE_GAIN:
        summary = f"A steady signal explains only {peak.two_f / power:.0%} of its power. {check.summary}"
        return replace(check, status="vetoed", summary=summary)
    return check


GROWTH = Veto("growth", _growth)


def _coherence(fit: Fit) -> Outcome:
    """The fraction of the power in the data's 5-vectors that the signal's 5-vectors explain."""
    observation, peak = fit.observation, fit.peak
    vectors, overlaps = np.zeros((2, len(peak.detectors), 5), complex)
    for stream in observation.streams:
        row, gain = (
            peak.detectors.index(stream.detector),
            observation.unit / np.sqrt(stream.weighted.variance),
        )
        rotation = phasor(-sidereal_angle(stream.weighted.series.gps) / (2 * np.pi)).astype(complex)
        samples = stream.samples * carrier(observation, stream, peak.template).conj() * rotation.conj() ** 2
        harmonic = gain.astype(complex)
        for order in range(5):
            vectors[row, order] += harmonic @ samples
            overlaps[row, order] += harmonic @ gain
            harmonic *= rotation
    total, freedom = 0.0, 0
    lags = np.subtract.outer(np.arange(5), np.arange(5))
    for vector, overlap, matrix in zip(vectors, overlaps, peak.matrices.sum(axis=1), strict=True):
        # Gaps and uneven noise mix the harmonics, and less than a day cannot tell all five apart.
        values, modes = np.linalg.eigh(np.where(lags < 0, overlap[-lags].conj(), overlap[lags]))
        seen = values > 1e-9 * values[-1]
        total += float(2 * np.sum(np.abs(vector @ modes.conj())[seen] ** 2 / values[seen]))
        freedom += 2 * int(seen.sum()) - degrees_of_freedom(matrix)
    explained = sum(peak.detector_two_f.values())
    coherence = explained / max(total, explained)
    told, left = f"The 5-vector coherence is {coherence:.3f}", max(total - explained, 0.0)
    return chi_squared_test(told, left, freedom, _DAILY_RESIDUAL * peak.two_f, {"coherence": coherence})


COHERENCE = Veto("coherence", _coherence)
