import numpy as np
import pytest
from numpy.polynomial import Polynomial

from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template
from tests.sources import pulsar

TEMPLATE = Template(59.2, 3e-12, 2e-22)
TIME = Polynomial([0, 1])


def test_the_frequency_is_the_derivative_of_the_phase():
    tau, phase = np.array([-2e7, 0, 3e7]), 59.2 * (TIME + 3e-12 * TIME**2 + 2e-22 * TIME**3)
    assert TEMPLATE.cycles(tau) == pytest.approx(phase(tau), rel=1e-14)
    assert TEMPLATE.frequency_at(tau) == pytest.approx(phase.deriv()(tau), rel=1e-14)


def test_the_spindowns_are_the_derivatives_of_the_phase_in_barycentric_time():
    # The reference time is the par file's epoch, MJD 58600.
    phase_model = PhaseModel(pulsar(F2=1e-20), (58600 - 44244) * 86_400 - 51.184)
    tau = (29.6 * TIME - 3.7e-10 * TIME**2 / 2 + 1e-20 * TIME**3 / 6) / 29.6
    phase = 59.2 * (tau + 3e-12 * tau**2 + 2e-22 * tau**3)
    assert TEMPLATE.spindown(phase_model) == pytest.approx(phase.deriv(2)(0))
    assert TEMPLATE.second_spindown(phase_model) == pytest.approx(phase.deriv(3)(0))
