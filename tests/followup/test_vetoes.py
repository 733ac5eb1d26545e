"""Each veto dismisses what it is meant for, and spares a signal that is only a little off the model."""

from dataclasses import replace

import numpy as np
import pytest

import nbdask
from workflows.scenes import DAY, ECLIPTIC_POLE, START, Scene

SCENE = Scene(days=20, band=1e-3)
ALONE = {"H1": 1e-23}


def distorted(scene, snr, change, detectors=("H1", "L1")):
    """Noise, and a signal whose samples are multiplied by ``change(series)``."""
    data = scene.observe(0)
    signal = scene.random_signal(data, snr, np.random.default_rng(0), 0.0)
    return scene.with_changed_signal(
        data, signal, lambda series: (series.detector in detectors) * change(series)
    )


def failed(result):
    return [each.split(":")[0] for each in result["candidates"][0]["vetoes"]]


def numbers(result, name):
    return next(each["numbers"] for each in result["candidates"][0]["checks"] if each["name"] == name)


def test_a_signal_in_one_of_two_equal_detectors_is_vetoed():
    result = SCENE.search(distorted(SCENE, 25, lambda _: 1, ["H1"]))
    assert (failed(result), result["verdict"]) == (["detectors"], "no_signal")
    assert "Only H1 has it" in result["candidates"][0]["vetoes"][0]
    assert (
        numbers(result, "detectors")["twoF"]["L1"] < 20 < numbers(result, "detectors")["expected_twoF"]["L1"]
    )


def test_a_signal_that_a_poor_detector_could_not_see_is_spared():
    scene = replace(SCENE, noise={"H1": 1e-23, "L1": 2e-22})
    assert scene.search(distorted(scene, 25, lambda _: 1, ["H1"]))["detected"]


def test_a_signal_that_stops_fails_the_growth_test():
    result = SCENE.search(distorted(SCENE, 40, lambda series: series.gps < START + 7 * DAY))
    assert "growth" in failed(result)
    assert not result["detected"]
    assert numbers(result, "growth")["twoF"][7] > numbers(result, "growth")["twoF"][-1]


def test_a_signal_with_the_wrong_daily_modulation_fails_the_coherence_test():
    scene = replace(SCENE, noise=ALONE)
    data = distorted(scene, 60, lambda series: np.exp(1j * np.sin(2 * np.pi * series.gps / 86164.1)), ["H1"])
    result = scene.search(data)
    assert "coherence" in failed(result)
    assert numbers(result, "coherence")["coherence"] < 0.9


def test_a_signal_from_elsewhere_is_louder_at_a_wrong_position():
    scene = replace(SCENE, days=120, position=(1.0, -0.5), band=4e-4, spindowns=3000)
    quiet, rng = scene.observe(0), np.random.default_rng(0)
    own = scene.search(scene.with_signal(quiet, scene.random_signal(quiet, 60, rng, 0.0)))
    wrong = numbers(own, "sky position")["positions"][0]
    assert wrong["twoF"] < 0.7 * own["loudest"]["twoF"]
    elsewhere = replace(scene, position=(wrong["ra"], wrong["dec"]), spindowns=0)
    result = scene.search(scene.with_signal(quiet, elsewhere.random_signal(quiet, 60, rng, 0.0)))
    assert "sky position" in failed(result)
    # The search at a wrong position is not refined, and its grid loses up to 9% in f and 12% in ḟ.
    assert 0.91 * 0.88 * 58**2 < numbers(result, "sky position")["loudest_twoF"] < 62**2


@pytest.mark.filterwarnings("ignore:.*outside the searched region")
def test_a_narrow_bump_of_noise_that_follows_the_source_is_no_detection():
    scene, rng = replace(SCENE, noise=ALONE, band=4e-3), np.random.default_rng(0)
    offsets, phases = rng.uniform(-1e-4, 1e-4, (2, 400, 1)) * [[[1]], [[1e4]]]

    def many_tones(series):
        return np.exp(2j * np.pi * (offsets * (series.gps - START) + phases)).sum(axis=0)

    result = scene.search(distorted(scene, 1.8, many_tones, ["H1"]))
    assert "local noise" in failed(result)
    assert not result["detected"]


def test_calibration_errors_and_timing_noise_do_not_dismiss_a_loud_signal():
    def errors(series):
        calibration = 1.1 * np.exp(0.15j) if series.detector == "H1" else 0.95
        return calibration * np.exp(0.3j * np.sin((series.gps - START) / (1.5 * DAY)))

    result = SCENE.search(distorted(SCENE, 300, errors))
    assert (failed(result), len(result["candidates"])) == ([], 1)


def test_a_listed_line_vetoes_where_the_signal_is_received_and_not_at_its_barycentric_frequency(tmp_path):
    data = distorted(SCENE, 15, lambda _: 1)
    ends = np.array([data.start, data.end])
    received = SCENE.frequency * SCENE.pulsar.rotations(ends, "H1")[1] / np.ptp(ends)
    assert abs(received - SCENE.frequency) > 4e-3

    def search(frequency, width, prefix=""):
        (tmp_path / "list.csv").write_text(f"{frequency / 6},1,0,1,9,{width},{width},Pump\n")
        return SCENE.search(data, lines=[f"{prefix}{tmp_path / 'list.csv'}"])

    covered = search(received, 1e-3)
    assert (failed(covered), covered["verdict"]) == (["known line"], "no_signal")
    assert "Pump" in covered["candidates"][0]["vetoes"][0]
    assert numbers(search(SCENE.frequency, 1e-3), "known line") == {"lines": []}
    # The other detector still sees the signal, and a narrow line takes only some of the time.
    for spared in search(received, 1e-3, "H1:"), search(received, 0):
        assert spared["detected"]
        assert 0.05 < numbers(spared, "known line")["share"] < 0.7


def test_a_true_signal_at_the_ecliptic_pole_in_one_detector_is_no_line():
    scene = replace(SCENE, position=ECLIPTIC_POLE, noise=ALONE, frequency=20.0, spindowns=0)
    for cos_iota in (-1, 0, 1):
        signal = scene.signal(nbdask.Amplitude(3e-24, cos_iota, 0.2, 0))
        assert failed(scene.search(scene.with_signal(scene.observe(0), signal))) == []
