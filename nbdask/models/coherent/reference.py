"""The statistic as Astone et al. (2014) write it, one template at a time. It tests the fast code."""

import numpy as np

from nbdask.arrays import Complexes, Floats
from nbdask.physics.response import five_vectors, sidereal_angle
from nbdask.preprocess.weighted import WeightedSeries
from nbdask.statistics.matched_filter import Statistic
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template


def reference_statistic(
    data: list[WeightedSeries], phase_model: PhaseModel, templates: list[Template], statistic: Statistic
) -> Floats:
    """Return the statistic at each template, computed by direct sums."""
    projections = np.zeros((len(templates), 2), complex)
    matrix = np.zeros((2, 2))
    for weighted in data:
        series, weights = weighted.series, 1 / weighted.variance
        # The five sidereal harmonics run in detector time, and so do the templates A⁺ and A× made of them.
        harmonics = np.exp(1j * np.outer(np.arange(-2, 3), sidereal_angle(series.gps)))
        signal_vectors = five_vectors(series.detector, *phase_model.position)
        response = (signal_vectors @ harmonics).real
        matrix += (response * weights) @ response.T

        strain = series.samples * _rotation(series.heterodyne.turns(series.gps, series.detector))
        tau = phase_model.tau(series.gps, series.detector)
        for index, template in enumerate(templates):
            # Rescale time, so that the signal has one frequency (Sec. III).
            rescaled = tau + template.lambda_offset * tau**2 + template.mu_offset * tau**3
            # The data's 5-vector X: its Fourier components at ω₀ + kΩ (Sec. IV).
            data_vector = harmonics.conj() @ (weights * strain * _rotation(-template.frequency * rescaled))
            # The two matched filters, X·A⁺ and X·A×.
            projections[index] += signal_vectors.conj() @ data_vector

    return np.sum(np.abs(projections @ statistic.mixing(matrix).T) ** 2, axis=1)


def _rotation(cycles: Floats) -> Complexes:
    return np.exp(2j * np.pi * (cycles % 1))
