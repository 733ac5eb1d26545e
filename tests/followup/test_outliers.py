"""A real signal that is not ideal never ends as "no signal", and a line never as a detection."""

import shlex
from dataclasses import replace

import numpy as np
import pytest

import nbdask
from nbdask.cli.main import main
from nbdask.models.table import sections_of
from nbdask.report.outliers import check_named, next_command
from workflows.scenes import DAY, ECLIPTIC_POLE, START, Scene

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the searched region")
SCENE = Scene(days=10)
THREE = replace(SCENE, noise=dict.fromkeys(["H1", "L1", "V1"], 1e-23))
SIGNAL = SCENE.signal(nbdask.Amplitude(1e-24, 0.3, 0.2, 1.0), 3.3e-4)


def changed(change, scene=SCENE, h0=1e-24):
    signal = replace(SIGNAL, amplitude=replace(SIGNAL.amplitude, h0=h0))
    return scene.with_changed_signal(scene.observe(0), signal, change)


def first_half(series):
    return series.gps < START + 5 * DAY


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("stopped"), changed(first_half, h0=1.5e-24)
    data.save(folder / "data.zarr")
    ra, dec = np.degrees(SCENE.position)
    command = f"search --ra {ra} --dec {dec} --data {folder}/data.zarr --frequency 59.999 60.001"
    command = f"{command} --spindown -8e-12 8e-12 --scheduler threads --out {folder}/out".split()
    assert main(command) == 0
    return nbdask.open_result(folder / "out"), folder, command


def test_a_signal_that_stops_is_an_outlier_that_the_headline_names(stopped):
    result, folder, _ = stopped
    (found,) = result["candidates"]
    assert (result["verdict"], result["detected"], found["status"]) == ("outlier", False, "outlier")
    assert found["frequency"] == pytest.approx(SIGNAL.frequency, abs=1e-6)
    headline = repr(result).splitlines()[0]
    for text in ("Outlier", "60.000330 Hz", f"SNR {found['snr']:.1f}", "growth", "--transient", "excluding"):
        assert text in headline
    page = (folder / "out" / "report.html").read_text("utf-8")
    assert '<h1 class="outlier">Outlier' in page
    assert "out-follow-up" in page


def test_no_limit_covers_an_outlier_or_its_sidelobes(stopped):
    result = stopped[0]
    ((low, high),) = result["upper_limit"]["excluded_ranges"]
    assert low < SIGNAL.frequency - 4 / 86_164 < SIGNAL.frequency + 4 / 86_164 < high
    table = result.sub_bands()
    within = (table["sub_band"] > low) & (table["sub_band"] < high)
    assert np.array_equal(np.isnan(table["h0"]), within)


def test_an_outlier_that_reaches_the_whole_band_leaves_no_limit(tmp_path):
    search = nbdask.Search(changed(first_half), SCENE.pulsar, frequency=(60.00028, 60.00038), spindown=(0, 0))
    result = search.run(tmp_path)
    assert (result["verdict"], result["upper_limit"]) == ("outlier", None)
    assert "because outliers reach the whole band" in (tmp_path / "report.html").read_text("utf-8")


def test_the_next_command_keeps_the_data_and_replaces_the_band_and_the_folder(stopped):
    result, folder, command = stopped
    words = shlex.split(next_command(sections_of(result), ["nbdask", *command]))
    assert words.count("--frequency") == words.count("--out") == 1
    assert f"{folder}/data.zarr" in words
    assert words[-1] == f"{folder}/out-follow-up"
    low, high = map(float, words[words.index("--frequency") + 1 :][:2])
    assert 60.0002 < low < SIGNAL.frequency < high < 60.0005


@pytest.mark.parametrize("position", [SCENE.position, ECLIPTIC_POLE])
def test_a_loud_signal_that_wanders_is_not_taken_for_a_line(position):
    scene = replace(SCENE, position=position)
    signal = scene.signal(replace(SIGNAL.amplitude, h0=6e-24), 3.3e-4)
    data = scene.with_changed_signal(
        scene.observe(0),
        signal,
        lambda series: np.exp(2.4j * np.cos(2 * np.pi * (series.gps - START) / (2.5 * DAY))),
    )
    result = scene.search(data)
    found = result["candidates"][0]
    assert (result["verdict"], found["status"]) == ("outlier", "outlier")
    # With a modulation index of 2.4 the carrier vanishes, and the highest peak is a sideband 4.6 µHz away.
    assert found["frequency"] == pytest.approx(signal.frequency, abs=1e-6)


@pytest.mark.parametrize("gain", [-1, 0.6j])
def test_a_detector_that_disagrees_is_named_and_left_out_of_the_parameters(gain):
    result = THREE.search(changed(lambda series: gain if series.detector == "V1" else 1, THREE))
    (found,) = result["candidates"]
    numbers = check_named(found, "detectors")["numbers"]
    assert (result["verdict"], numbers["disagreeing_detector"]) == ("outlier", "V1")
    assert abs(numbers["amplitude_ratio"] * np.exp(1j * numbers["phase_offset"]) - gain) < 0.2
    assert found["frequency"] == pytest.approx(SIGNAL.frequency, abs=2e-7)
    assert found["h0"] == pytest.approx(1e-24, rel=0.15)
    assert "without the data of V1" in repr(result)


def test_a_weak_signal_with_a_reversed_detector_is_no_clean_detection_on_a_sidelobe():
    result = THREE.search(changed(lambda series: -1 if series.detector == "V1" else 1, THREE, 3.5e-25))
    assert result["verdict"] == "outlier"
    assert result["candidates"][0]["frequency"] == pytest.approx(SIGNAL.frequency, abs=1e-6)


def test_a_sidelobe_that_is_nearly_as_good_is_named():
    """At the celestial pole, a signal is a single tone that either circular polarisation can explain."""
    scene = replace(SCENE, position=(0.0, np.pi / 2), noise={"H1": 1e-23})
    signal = scene.signal(nbdask.Amplitude(5e-25, 1, 0, 0))
    found = scene.search(scene.with_signal(scene.observe(0), signal))["loudest"]
    both = sorted([found["frequency"], check_named(found, "sidelobe")["numbers"]["frequency"]])
    assert both[1] - both[0] == pytest.approx(4 / 86_164, rel=0.02)
    assert check_named(SCENE.search(changed(lambda _: 1))["loudest"], "sidelobe") is None


@pytest.mark.parametrize(
    ("phase", "axis", "option"),
    [(lambda x: 12 * x**2, "ḟ", "--spindown"), (lambda x: 4 * (x**3 - 0.6 * x), "f̈", "--second-spindown")],
)
def test_a_peak_outside_the_region_names_its_axis_and_option(phase, axis, option):
    data = changed(lambda series: np.exp(1j * phase((series.gps - START) / (5 * DAY) - 1)), h0=3e-24)
    result = SCENE.search(data)
    numbers = check_named(result["candidates"][0], "region")["numbers"]
    assert (numbers["axes"], numbers["options"]) == ([axis], [option])
    assert f"in {axis} (widen {option})" in repr(result).splitlines()[0]
    assert option in result["warnings"][0]


def test_a_parameter_that_the_data_do_not_constrain_is_listed():
    data = changed(lambda _: 1)
    assert SCENE.search(data)["loudest"]["unconstrained"] == []
    narrow = SCENE.search(data, spindown=(-1e-15, 1e-15))
    assert narrow["loudest"]["unconstrained"] == ["spindown", "lambda"]
    assert "Hz/s (unconstrained)" in repr(narrow)


def test_a_broad_line_raises_the_threshold_where_it_lies_but_hides_no_loud_signal():
    scene = Scene(ECLIPTIC_POLE, {"H1": 1e-23}, days=10)
    # A Lorentzian of this SNR and coherence time peaks at about three times the noise floor.
    lines = [scene.with_line(scene.observe(n), 22, 0, seed=n, coherence_time=3 * 3600) for n in range(4)]
    results = [scene.search(each) for each in lines]
    found = [each for result in results for each in result["candidates"]]
    assert found
    assert {each["status"] for each in found} == {"vetoed"}
    assert min(each["p_overall"] for each in found) > 0.01
    loud = scene.search(scene.with_signal(lines[0], scene.signal(replace(SIGNAL.amplitude, h0=1.5e-24))))
    assert loud["verdict"] == "detection"
