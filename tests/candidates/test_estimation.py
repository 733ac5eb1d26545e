import numpy as np
import pytest

import nbdask
from workflows.scenes import Scene

SCENE = Scene(band=2e-4, days=30)
WIDTH = 2 * 1.645


def loudest(amplitude, **settings):
    signal = SCENE.signal(amplitude, 1.234e-5)
    return SCENE.search(SCENE.with_signal(SCENE.observe(0), signal), **settings)["loudest"]


def test_the_intervals_of_a_loud_wave_are_those_of_cramer_and_rao():
    found, span = loudest(nbdask.Amplitude(3e-24, 0.3, 0.2, 1.0)), 30 * 86400
    widths = {name: np.ptp(ends) * found["snr"] / WIDTH for name, ends in found["intervals"].items()}
    assert widths["frequency"] == pytest.approx(3**0.5 / np.pi / span, rel=0.15)
    assert widths["spindown"] == pytest.approx(180**0.5 / np.pi / span**2, rel=0.15)
    assert widths["H0"] == pytest.approx(found["H0"], rel=0.2)
    # The phase in the middle of the data is tied to the spin-down, which widens it by a half.
    assert widths["phase"] > 1.4


def test_a_circular_wave_leaves_psi_unknown_and_cos_iota_near_one():
    intervals = loudest(nbdask.Amplitude(1e-24, 1, 0.2, 1.0))["intervals"]
    assert np.ptp(intervals["psi"]) > 0.5 * np.pi / 2
    assert intervals["cos_iota"][1] > 0.95


def test_estimates_and_intervals_stay_in_the_searched_region():
    top = 60 + 1.234e-5 - 5e-8
    found = loudest(nbdask.Amplitude(1e-24, 0.3, 0.2, 1.0), frequency=(59.9999, top), spindown=(0, 0))
    assert found["intervals"]["frequency"][1] <= found["frequency"] == pytest.approx(top, abs=1e-12)
    assert found["intervals"]["spindown"] == [0, 0]
