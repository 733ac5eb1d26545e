from dataclasses import replace

import numpy as np
import pytest

import nbdask
from workflows.measure_semicoherent import with_jumps
from workflows.scenes import DAY, ECLIPTIC_POLE, START, Scene

SCENE = Scene(days=16, spindowns=40)


@pytest.fixture(scope="module")
def noise():
    return SCENE.observe(1)


def jumping(noise, snr, days, scene=SCENE, seed=0):
    rng = np.random.default_rng(seed)
    signal = scene.random_signal(noise, snr, rng, 3e-4)
    return with_jumps(noise, signal, band=scene.band, every=days * DAY, rng=rng), signal


def only(data, noise, kept):
    """The data with their signal multiplied by ``kept(series)``."""
    band = SCENE._zero_signal.band(SCENE.band)
    pairs = zip(data.read(band), noise.read(band), strict=True)
    return nbdask.Data.from_series(
        replace(
            plain, samples=(plain.samples + (both.samples - plain.samples) * kept(plain)).astype(np.complex64)
        )
        for both, plain in pairs
    )


def failed(candidate):
    return [each["name"] for each in candidate["checks"] if each["outcome"] == "vetoed"]


@pytest.mark.parametrize(("days", "snr"), [(2, 40), (2, 1000), (0.5, 80)])
def test_a_signal_whose_phase_jumps_is_one_detection_with_its_coherence_time(noise, days, snr):
    data, signal = jumping(noise, snr, days)
    result = SCENE.search(data, coherence_time="1d")
    (found,) = result["candidates"]
    assert (result["verdict"], result["signal_model"], result["coherent_segments"]) == (
        "detection",
        "semicoherent",
        16,
    )
    assert found["coherence"]["coherence_time"] == days * DAY
    assert found["coherence"]["snr"] == pytest.approx(snr, rel=0.1)
    assert found["coherence"]["frequency"] == pytest.approx(signal.frequency, abs=0.1 / days / DAY)
    assert found["h0"] == pytest.approx(signal.amplitude.h0, rel=0.2)
    assert "phase" in found["unconstrained"]


def test_a_signal_that_keeps_its_phase_gets_the_parameters_of_a_coherent_search(noise):
    data, _ = jumping(noise, 20, 100)
    found, coherent = (SCENE.search(data, **each)["loudest"] for each in ({"coherence_time": "1d"}, {}))
    assert found["coherence"]["whole_span"]
    assert found["frequency"] == pytest.approx(coherent["frequency"], abs=1e-3 / (16 * DAY))
    for key in ("twoF", "h0", "phase"):
        assert found[key] == pytest.approx(coherent[key], rel=0.01)


@pytest.mark.filterwarnings("ignore:.*outside the searched region")
def test_a_coherent_searchs_outlier_is_explained_as_wandering_unless_it_fades(noise):
    results = [SCENE.search(jumping(noise, 60, 1, seed=seed)[0]) for seed in range(3)]
    for result in results:
        assert result["candidates"][0]["coherence"]["coherence_time"] == pytest.approx(DAY, rel=0.01)
        assert ("--coherence-time 1d" in repr(result)) == (result["verdict"] == "outlier")
    assert "outlier" in {each["verdict"] for each in results}
    fading = only(jumping(noise, 60, 100)[0], noise, lambda each: each.gps < START + 8 * DAY)
    assert "wanders" not in repr(SCENE.search(fading))


def test_a_signal_in_a_few_segments_is_an_outlier_that_the_limit_leaves_out(noise):
    data, signal = jumping(noise, 60, 1)
    brief = only(data, noise, lambda each: each.gps < START + 3 * DAY)
    region = {"frequency": (59.999, 60.001), "spindown": (-2e-11, 2e-11), "coherence_time": "1d"}
    result = nbdask.Search(brief, SCENE.pulsar, **region).run()
    assert (result["verdict"], failed(result["candidates"][0])) == ("outlier", ["growth"])
    assert any(low < signal.frequency < high for low, high in result["upper_limit"]["excluded_ranges"])


@pytest.mark.parametrize(("gain", "status"), [(0, "vetoed"), (-1, "outlier")])
def test_a_detector_without_the_signal_vetoes_it_but_one_with_the_wrong_sign_does_not(noise, gain, status):
    data = only(jumping(noise, 40, 1)[0], noise, lambda each: 1 if each.detector == "H1" else gain)
    found = SCENE.search(data, coherence_time="1d")["candidates"][0]
    assert found["status"] == status
    assert "detectors" in failed(found)


@pytest.mark.parametrize("snr", [25, 300])
def test_a_line_in_the_only_detector_is_vetoed_but_a_signal_there_is_not(snr):
    scene = replace(SCENE, position=ECLIPTIC_POLE, noise={"H1": 1e-23})
    noise = scene.observe(2)
    result = scene.search(scene.with_line(noise, snr, 2e-4), coherence_time="1d")
    assert result["verdict"] == "no_signal"
    assert "stationary line" in failed(result["candidates"][0])
    assert scene.search(jumping(noise, snr, 1, scene)[0], coherence_time="1d")["verdict"] == "detection"


def test_a_signal_is_detected_beside_a_louder_line_that_it_crosses(noise):
    data, signal = jumping(noise, 40, 1)
    result = SCENE.search(SCENE.with_line(data, 300, 3e-4), coherence_time="1d")
    assert result["verdict"] == "detection"
    assert result["loudest"]["frequency"] == pytest.approx(signal.frequency, abs=0.2 / DAY)


def test_a_listed_line_vetoes_only_a_candidate_that_lies_within_it(noise, tmp_path):
    data, _ = jumping(noise, 30, 1)
    for width, verdict in ((0.02, "no_signal"), (1e-5, "detection")):
        (tmp_path / "lines.txt").write_text(f"{59.9947 - width} {59.9947 + width}\n")
        result = SCENE.search(data, lines=[str(tmp_path / "lines.txt")], coherence_time="1d")
        assert result["verdict"] == verdict


def test_a_peak_outside_the_range_of_spin_down_is_named(noise):
    data, signal = jumping(noise, 60, 1)
    spindown = (signal.spindown + 8e-12, signal.spindown + 2e-11)
    with pytest.warns(nbdask.InputWarning, match="outside the searched region, at .*ḟ"):
        SCENE.search(data, coherence_time="1d", spindown=spindown)


def test_a_third_detector_with_the_wrong_sign_is_named_and_the_frequency_is_the_true_one():
    scene = replace(SCENE, noise=dict.fromkeys(("H1", "L1", "V1"), 1e-23))
    noise = scene.observe(3)
    for seed in range(3):
        data, signal = jumping(noise, 35, 1, scene, seed)
        result = scene.search(
            only(data, noise, lambda each: -1 if each.detector == "V1" else 1), coherence_time="1d"
        )
        (found,) = result["candidates"]
        assert (found["status"], "V1 disagrees" in repr(result)) == ("outlier", True)
        assert found["frequency"] == pytest.approx(signal.frequency, abs=0.2 / DAY)
