"""Subtract a signal whose amplitudes are free in each segment."""

import numpy as np

from nbdask.candidates.subtraction import with_samples
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import SINGULAR, carrier
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.timing.template import Template


def without_segments(observation: Observation, template: Template, segments: Segments) -> Observation:
    """The data without the template's signal, which is fitted to each series and segment on its own."""
    rests = []
    for stream in observation.streams:
        firsts = np.unique(segments.first_samples(stream.weighted.series.gps))
        rotation, patterns = carrier(observation, stream, template), stream.patterns.astype(float)
        projections = np.add.reduceat(patterns * (stream.samples * rotation.conj()), firsts[:-1], axis=1).T
        matrices = np.add.reduceat(patterns[:, None] * patterns, firsts[:-1], axis=2).T
        amplitudes = (np.linalg.pinv(matrices, SINGULAR) @ projections[..., None])[..., 0].T
        rests.append(
            stream.samples - np.sum(np.repeat(amplitudes, np.diff(firsts), axis=1) * patterns, 0) * rotation
        )
    return with_samples(observation, rests)
