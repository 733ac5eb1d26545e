import numpy as np
import pytest

import nbdask
from nbdask.atoms import compute_atoms
from nbdask.followup.subtraction import reweighted
from nbdask.search.observation import observe
from nbdask.timing.template import Template
from workflows.scenes import Scene

SCENE = Scene(band=2e-4, days=30)
WIDTH = 2 * 1.645


def loudest(amplitude, **settings):
    signal = SCENE.signal(amplitude, 1.234e-5)
    return SCENE.search(SCENE.with_signal(SCENE.observe(0), signal), **settings)["loudest"]


def cramer_rao_bounds(signal):
    """The standard deviations from the Fisher matrix of the scene's own samples, by finite differences."""
    names = ("H0", "eta", "psi", "gamma0", "frequency", "spindown")
    true = np.array([*(getattr(signal.amplitude, name) for name in names[:4]), 0, 0])
    steps = 1e-5 * np.array([signal.amplitude.H0, 1, 1, 1, 1e-6, 1e-12])

    def waveform(values, series):
        patterns = nbdask.antenna_patterns(series.detector, *SCENE.position, series.gps)
        time = series.gps - signal.reference_gps
        phase = 2 * np.pi * (values[4] * time + values[5] * time**2 / 2)
        return nbdask.Amplitude.from_ellipse(*values[:4]).complex_amplitudes @ patterns * np.exp(1j * phase)

    fisher = 0
    for series in SCENE.observe(0).read(signal.band()):
        slopes = np.array([waveform(true + step, series) - waveform(true, series) for step in np.diag(steps)])
        fisher += series.step / SCENE.noise[series.detector] ** 2 * (slopes @ slopes.conj().T).real
    return dict(zip(names, steps * np.sqrt(np.diag(np.linalg.inv(fisher))), strict=True))


def test_the_intervals_of_a_loud_wave_are_those_of_cramer_and_rao():
    amplitude = nbdask.Amplitude(3e-24, 0.3, 0.2, 1.0)
    intervals, bounds = loudest(amplitude)["intervals"], cramer_rao_bounds(SCENE.signal(amplitude))
    # The width of an interval from 4,000 draws has a standard error of 1.4%, and more with unequal weights.
    assert {name: np.ptp(intervals[name]) / WIDTH for name in bounds} == pytest.approx(bounds, rel=0.06)


def test_a_circular_wave_leaves_psi_unknown_and_cos_iota_near_one():
    intervals = loudest(nbdask.Amplitude(1e-24, 1, 0.2, 1.0))["intervals"]
    assert np.ptp(intervals["psi"]) > 0.5 * np.pi / 2
    assert intervals["cos_iota"][1] > 0.95


def test_estimates_and_intervals_stay_in_the_searched_region():
    top = 60 + 1.234e-5 - 5e-8
    found = loudest(nbdask.Amplitude(1e-24, 0.3, 0.2, 1.0), frequency=(59.9999, top), spindown=(0, 0))
    assert found["intervals"]["frequency"][1] <= found["frequency"] == pytest.approx(top, abs=1e-12)
    assert found["intervals"]["spindown"] == [0, 0]


def test_a_signal_does_not_lower_its_own_amplitude_through_the_weights():
    """The same noise with the signal and with its negative: the noise cancels in the difference."""
    scene, kept = Scene(days=10, band=1e-3), []
    for seed in range(4):
        noise = scene.observe(seed)
        signal = scene.random_signal(noise, 22, np.random.default_rng(seed), 0.0)
        template, true = Template(60.0, signal.spindown / 120), signal.amplitude.complex_amplitudes
        band = nbdask.Search(noise, scene.pulsar, frequency=(59.9999, 60.0001), spindown=(0, 0))._problem.band
        pair = (
            observe(scene.with_changed_signal(noise, signal, lambda _, s=sign: s), band) for sign in (1, -1)
        )
        plus, minus = (compute_atoms(reweighted(each, template, band), template) for each in pair)
        found = (plus.complex_amplitudes - minus.complex_amplitudes) / 2
        kept.append(np.vdot(true, plus.matrix @ found).real / np.vdot(true, plus.matrix @ true).real)
    assert np.mean(kept) == pytest.approx(1, abs=0.002)
