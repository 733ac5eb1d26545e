"""The coherence: the fraction of the power in the data's 5-vectors that the signal's 5-vectors explain."""

import numpy as np

from nbdask.candidates.records import Check
from nbdask.candidates.vetoes.event import Event
from nbdask.candidates.vetoes.residual import chi_squared_test, rank
from nbdask.phasor import phasor
from nbdask.physics.response import sidereal_angle
from nbdask.statistics.atoms import carrier

#: The fraction of 2F that may be left as χ². A calibration that varies by 20% rms within each day leaves
#: 0.04.
_RESIDUAL = 0.05


def test(event: Event) -> Check:
    observation, peak = event.observation, event.peak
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
        freedom += 2 * (int(seen.sum()) - rank(matrix))
    explained = sum(peak.detector_two_f.values())
    coherence = explained / max(total, explained)
    told, left = f"The 5-vector coherence is {coherence:.3f}", max(total - explained, 0.0)
    return chi_squared_test(
        "coherence", told, left, freedom, _RESIDUAL * peak.two_f, {"coherence": coherence}
    )
