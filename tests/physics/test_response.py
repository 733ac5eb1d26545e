import lal
import numpy as np
import pytest

from nbdask import InputError
from nbdask.physics.detectors import DETECTORS, get_detector
from nbdask.physics.response import antenna_patterns, five_vectors, sidereal_angle, sidereal_coefficients

SKY = [(1.46, 0.38), (2.25, -0.79), (5.9, 0.0), (0.0, np.pi / 2), (3.0, -np.pi / 2)]
# From 2000 to 2039, across every leap second.
TIMES = np.linspace(6.4e8, 1.89e9, 97)


def lal_detector(name):
    return lal.cached_detector_by_prefix[name]


@pytest.mark.parametrize("name", DETECTORS)
def test_detector_geometry_is_lalsuites(name):
    detector = get_detector(name)
    np.testing.assert_allclose(detector.location, lal_detector(name).location, rtol=0, atol=0.5)
    np.testing.assert_allclose(detector.tensor, lal_detector(name).response, rtol=0, atol=1e-6)


def test_sidereal_angle_is_lalsuites_within_ut1_minus_utc():
    expected = np.array([lal.GreenwichMeanSiderealTime(gps) for gps in TIMES])
    error = np.angle(np.exp(1j * (sidereal_angle(TIMES) - expected)))
    assert np.abs(error).max() < 0.6 * 2 * np.pi / 86_164


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize(("ra", "dec"), SKY)
def test_antenna_patterns_are_lalsuites(name, ra, dec):
    tensor = lal_detector(name).response
    expected = [lal.ComputeDetAMResponse(tensor, ra, dec, 0, lal.GreenwichMeanSiderealTime(t)) for t in TIMES]
    np.testing.assert_allclose(antenna_patterns(name, ra, dec, TIMES).T, expected, rtol=0, atol=1e-4)


def test_five_vectors_sum_to_the_antenna_patterns():
    gps = 1.2e9 + 7.0 * np.arange(20_000)
    harmonics = np.exp(1j * np.outer(np.arange(-2, 3), sidereal_angle(gps)))
    patterns = antenna_patterns("V1", 1.46, 0.38, gps)
    np.testing.assert_allclose(five_vectors("V1", 1.46, 0.38) @ harmonics, patterns, rtol=0, atol=1e-6)


def test_the_cross_response_has_no_steady_term():
    plus, cross = sidereal_coefficients("L1", 1.46, 0.38)[:, 0]
    assert abs(cross) < 1e-15 < abs(plus)


def test_an_unknown_detector_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match=r"'X9'.*H1, L1, V1, K1, G1"):
        five_vectors("X9", 0.0, 0.0)
