import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError
from nbdask.timing.astrometry import sky_angles
from nbdask.timing.ephemeris import FIRST_GPS, LAST_GPS
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.solar_system import Observer
from nbdask.timing.tau import cached_tau
from tests.timing.solutions import GLITCHES, IFUNC, ISOLATED, MOVING, SOLUTIONS, WAVES, pulsar

REFERENCE = 1_136_600_000.0
ELEVEN_MINUTES = ISOLATED + "BINARY ELL1\nPB 0.0079\nA1 0.01\nTASC 57400\n"
EDGE_ON = SOLUTIONS["DDS"].replace("SHAPMAX 9", "SHAPMAX 13")


def summed_tau(phase_model, gps):
    """τ with every term summed at every time."""
    spin, own_time = phase_model.pulsar.spin, gps + phase_model.pulsar.delay(gps, "H1")
    jumps = np.array([spin.jumped_cycles(time) for time in own_time]) - spin.jumped_cycles(
        phase_model.reference_gps
    )
    correction = cached_tau(phase_model.pulsar, phase_model.reference_gps, "H1").correction(gps)
    return gps - phase_model.reference_gps + correction + jumps / phase_model.frequency


@pytest.mark.parametrize(
    "text",
    [SOLUTIONS[name] for name in ("isolated", "waves", "DD", "DD, eccentric", "glitches")]
    + [ELEVEN_MINUTES, EDGE_ON],
    ids=["isolated", "waves", "DD", "periastron", "glitch", "eleven minutes", "edge on"],
)
def test_interpolation_costs_under_twenty_nanoseconds(text):
    phase_model = PhaseModel(pulsar(text), REFERENCE)
    gps = 1_136_400_000 + 4.7 * np.arange(30_000)  # Through the periastron and the second glitch.
    assert np.abs(phase_model.tau(gps, "H1") - summed_tau(phase_model, gps)).max() < 2e-8


@pytest.mark.parametrize("solar_radii", [0.0, 1.0])
def test_interpolation_follows_a_source_past_the_sun(solar_radii):
    ra, dec = sky_angles(-Observer.at(np.array([REFERENCE]), "H1", "DE440").from_sun[0])
    phase_model = PhaseModel(Pulsar.directed(ra, dec + solar_radii * 4.73e-3), REFERENCE)
    gps = REFERENCE + 10.0 * np.arange(-5000, 5000)
    assert np.abs(phase_model.tau(gps, "H1") - summed_tau(phase_model, gps)).max() < 5e-8


@given(st.lists(st.floats(1.13e9, 1.14e9), min_size=1, max_size=8))
def test_a_time_has_the_same_tau_whatever_else_is_asked_for(times):
    phase_model = PhaseModel(pulsar(SOLUTIONS["TCB"]), REFERENCE)
    together = phase_model.tau(times, "L1")
    cached_tau.cache_clear()
    assert [float(phase_model.tau(time, "L1")) for time in times[::-1]][::-1] == together.tolist()


def test_times_keep_their_shape_and_may_be_none():
    phase_model = PhaseModel(pulsar(ISOLATED), REFERENCE)
    gps = REFERENCE + np.array([[5e5, 0], [-3e6, 7]])
    assert phase_model.tau(gps, "H1").tolist() == [phase_model.tau(row, "H1").tolist() for row in gps]
    assert phase_model.tau([], "H1").size == phase_model.pulsar.rotations([], "H1").size == 0


def test_rotations_count_from_the_first_time_given():
    star = pulsar(ISOLATED)
    forward = star.rotations([1_126_000_000, 1_126_000_100, 1_130_000_000], "H1")
    shuffled = star.rotations([1_126_000_100, 1_130_000_000, 1_126_000_000], "H1")
    np.testing.assert_allclose(shuffled, forward[[1, 2, 0]] - forward[1], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["isolated", "waves", "DD", "DDS"])
def test_rate_is_the_derivative_of_tau(name):
    phase_model = PhaseModel(pulsar(SOLUTIONS[name]), REFERENCE)
    gps = REFERENCE + 997.0 * np.arange(300)
    slope = (phase_model.tau(gps + 1, "H1") - phase_model.tau(gps - 1, "H1")) / 2
    np.testing.assert_allclose(phase_model.rate(gps, "H1"), slope, rtol=0, atol=1e-9)


def test_a_glitch_steps_the_phase_and_the_rate_but_does_not_spike_the_rate():
    star = pulsar(ISOLATED + "GLEP_1 57400\nGLPH_1 0.4\nGLF0_1 3e-5\n")
    glitching, steady = PhaseModel(star, 1.13e9), PhaseModel(pulsar(ISOLATED), 1.13e9)
    gps = star.glitch_gps[0] + np.arange(-600, 600, 0.05)
    since = gps + steady.pulsar.delay(gps, "H1") - star.glitch_gps[0]
    gained = (glitching.tau(gps, "H1") - steady.tau(gps, "H1")) * steady.frequency
    np.testing.assert_allclose(gained, np.where(since > 0, 0.4 + 3e-5 * since, 0), rtol=0, atol=1e-5)
    faster = (glitching.rate(gps, "H1") - steady.rate(gps, "H1")) * steady.frequency
    assert -1e-5 < faster.min() < faster.max() < 4e-5
    assert faster[-1] == pytest.approx(3e-5, rel=1e-3)


def test_frequency_and_spindowns_are_the_whole_models():
    star = pulsar(ISOLATED + GLITCHES + WAVES)
    before, now, after = (PhaseModel(star, REFERENCE + step) for step in (-4e3, 0, 4e3))
    assert now.spindown == pytest.approx((after.frequency - before.frequency) / 8e3, rel=1e-4, abs=0)
    assert now.second_spindown == pytest.approx((after.spindown - before.spindown) / 8e3, rel=1e-4, abs=0)
    gps = REFERENCE + np.array([-2e3, 2e3])
    own_time = gps - now.pulsar.delay(gps, "H1")
    assert np.diff(now.tau(own_time, "H1"))[0] / np.diff(
        own_time - REFERENCE + now.pulsar.delay(own_time, "H1")
    )[0] == (pytest.approx(1, abs=1e-11))


def test_tau_is_zero_when_the_reference_time_reaches_the_detector():
    phase_model = PhaseModel(pulsar(SOLUTIONS["TCB"]), REFERENCE)
    gps = np.array([REFERENCE])
    for _ in range(5):
        gps = REFERENCE - phase_model.pulsar.delay(gps, "V1")
    assert abs(phase_model.tau(gps, "V1")[0]) < 3e-7


@pytest.mark.parametrize("harmonic", [1.0, 2.0, 4 / 3])
def test_phase_does_not_depend_on_the_reference_time_even_decades_from_the_epoch(harmonic):
    star = pulsar((SOLUTIONS["TCB"] + WAVES).replace("PEPOCH 56000", "PEPOCH 41000.1234567890123"))
    gps = 1.13e9 + 1e5 * np.arange(200)
    difference = PhaseModel(star, 1.125e9).phase(gps, "H1", harmonic) - PhaseModel(star, 1.15e9 + 0.3).phase(
        gps, "H1", harmonic
    )
    assert np.abs(difference - np.rint(difference)).max() < 1e-5


def test_position_follows_the_proper_motion():
    star = pulsar(MOVING)
    ra, dec = PhaseModel(star, star.astrometry.epoch_gps + 10 * 365.25 * 86_400).position
    moved = np.degrees([(ra - star.ra) * np.cos(dec), dec - star.dec]) * 3600
    np.testing.assert_allclose(moved, [1.2, -0.7], atol=1e-5)


def test_a_used_phase_model_pickles_to_an_equal_one():
    phase_model = PhaseModel(pulsar(SOLUTIONS["TCB"]), REFERENCE)
    tau = phase_model.tau([REFERENCE], "H1")
    copy = pickle.loads(pickle.dumps(phase_model))
    assert (copy, hash(copy), copy.tau([REFERENCE], "H1")) == (phase_model, hash(phase_model), tau)


def test_the_whole_span_of_the_ephemeris_is_usable():
    cycles = Pulsar.directed(1.0, 0.5).rotations([FIRST_GPS, LAST_GPS], "H1")
    assert cycles[1] == pytest.approx(LAST_GPS - FIRST_GPS, abs=30)


@pytest.mark.parametrize("gps", [0.0, 57_000.0, 1.9e9, np.nan, np.inf])
def test_times_outside_the_ephemeris_are_refused(gps):
    with pytest.raises(InputError, match="outside the solar-system ephemeris"):
        PhaseModel(pulsar(ISOLATED), REFERENCE).tau([REFERENCE, gps, REFERENCE], "H1")


def test_a_solution_extrapolated_to_nonsense_is_refused():
    with pytest.raises(InputError, match="no usable rotation frequency"):
        pulsar(ISOLATED + "F2 -1e-13\n").rotations([1.4e9], "H1")


def test_a_solution_that_swings_within_seconds_is_refused():
    with pytest.raises(InputError, match="too fast to follow"):
        pulsar(ISOLATED + "WAVE_OM 100\nWAVE300 1 1\n").rotations([1.4e9], "H1")


@pytest.mark.parametrize("kind", [1, 2])
def test_the_spin_at_the_reference_time_includes_the_derivatives_of_the_ifunc_terms(kind):
    (table,) = pulsar(ISOLATED + f"SIFUNC {kind}\n" + IFUNC).spin.waves
    gps = table.epochs_gps[1] + np.array([-2e7, -1e6, 1e4, 3e6, 4e7])
    for order in (1, 2, 3):
        slope = (table.cycles(gps + 100, order - 1) - table.cycles(gps - 100, order - 1)) / 200
        np.testing.assert_allclose(table.cycles(gps, order), slope, rtol=1e-5, atol=0)
